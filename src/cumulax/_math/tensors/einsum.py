"""Contracting and symmetrising the tensors of one path."""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..contract import contract, spread
from .packed import pack, transformed, unpack
from .symmetry import symmetric


def einsum(a: Array, a_axes: Sequence, b: Array, b_axes: Sequence, out: Sequence) -> Array:
    """`jnp.einsum` of two tensors, with any hashable labels.

    Where nothing is summed it is a plain product, which fuses and vectorises over paths.
    """
    sizes = dict(zip((*a_axes, *b_axes), a.shape + b.shape, strict=True))
    shape = tuple(sizes[label] for label in out)
    if a.size == b.size == 1:
        return jax.lax.mul(a.reshape(()), b.reshape(())).reshape(shape)
    if math.prod(sizes.values()) > math.prod(shape):
        number = list(sizes).index
        return contract(a, b, tuple(tuple(map(number, axes)) for axes in (a_axes, b_axes, out)))
    return spread(a, a_axes, out) * spread(b, b_axes, out)


def symmetrise(tensor: Array, first: int, count: int) -> Array:
    """The average over all orders of `count` axes, from the axis `first` on."""
    if count < 2 or tensor.shape[first] == 1:
        return tensor
    for last in range(first + 1, first + count):
        swapped = (jnp.swapaxes(tensor, axis, last) for axis in range(first, last))
        tensor = sum(swapped, tensor) * (1 / (last - first + 1))
    return symmetric(tensor, (first, count))


def on_legs(matrix: Array, tensor: Array, legs: Sequence[int]) -> Array:
    """Multiply each of these legs by the matrix."""
    if matrix.size == 1:
        return functools.reduce(jax.lax.mul, [matrix.reshape(())] * len(legs), tensor)
    axes = list(range(tensor.ndim))
    for leg in legs:
        tensor = einsum(matrix, [leg, "old"], tensor, [*axes[:leg], "old", *axes[leg + 1 :]], axes)
    return tensor


def on_alike_legs(matrix: Array, tensor: Array, first: int, count: int) -> Array:
    """As `on_legs`, for `count` legs from `first` on, in which the tensor is symmetric."""
    legs = range(first, first + count)
    if count < 3 or matrix.size == 1:
        return symmetric(
            on_legs(matrix, symmetric(tensor, (first, count)), legs[::-1]), (first, count)
        )
    packed = transformed(matrix, pack(jnp.moveaxis(tensor, legs, range(count)), count), count)
    return jnp.moveaxis(unpack(packed, len(matrix), count), range(count), legs)
