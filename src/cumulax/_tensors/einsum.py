"""Contracting and symmetrising the tensors of one path."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._linalg import SMALL


def einsum(a: Array, a_axes: Sequence, b: Array, b_axes: Sequence, out: Sequence) -> Array:
    """`jnp.einsum` of two tensors, with any hashable labels.

    A short sum is written out, so that it fuses with its neighbours. Under `vmap`, a matrix
    product of that size would be one library call for each path.
    """
    sizes = dict(zip((*a_axes, *b_axes), a.shape + b.shape, strict=True))
    summed = [label for label in a_axes if label not in out]
    length = math.prod(sizes[label] for label in summed)
    if length > SMALL:
        number = list(sizes).index
        lists = [[number(label) for label in axes] for axes in (a_axes, b_axes, out)]
        return jnp.einsum(a, lists[0], b, lists[1], lists[2], precision="highest")
    shape = tuple(sizes[label] for label in out)
    if a.size == b.size == 1:
        return jax.lax.mul(a.reshape(()), b.reshape(())).reshape(shape)

    def slices(tensor: Array, axes: Sequence) -> list[Any]:
        kept = [label for label in out if label in axes]
        tensor = tensor.transpose([axes.index(label) for label in summed + kept])
        tensor = tensor.reshape(length, *(sizes[label] for label in kept))
        places = [out.index(label) for label in kept]
        return [jax.lax.broadcast_in_dim(part, shape, places) for part in jnp.unstack(tensor)]

    first, *rest = map(jax.lax.mul, slices(a, a_axes), slices(b, b_axes))
    return sum(rest, first)


def symmetrise(tensor: Array, first: int, count: int) -> Array:
    """The average over all orders of `count` axes, from the axis `first` on."""
    if count < 2 or tensor.shape[first] == 1:
        return tensor
    for last in range(first + 1, first + count):
        swapped = (jnp.swapaxes(tensor, axis, last) for axis in range(first, last))
        tensor = sum(swapped, tensor) * (1 / (last - first + 1))
    return tensor


def on_legs(matrix: Array, tensor: Array, legs: Sequence[int]) -> Array:
    """Multiply each of these legs by the matrix."""
    axes = list(range(tensor.ndim))
    for leg in legs:
        tensor = einsum(matrix, [leg, "old"], tensor, [*axes[:leg], "old", *axes[leg + 1 :]], axes)
    return tensor
