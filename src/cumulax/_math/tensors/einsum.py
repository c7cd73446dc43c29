"""Contracting and symmetrising the tensors of one path."""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._common.arrays import cached_table
from ..contract import contract, spread
from .symmetry import symmetric

# Up to this many entries, two matrix products symmetrise a tensor faster than its transposes do.
_PROJECTED = 256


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
    if count < 2 or (size := tensor.shape[first]) == 1:
        return tensor
    if count > 2 and size**count <= _PROJECTED:
        members = _orbits(size, count)
        flat = tensor.reshape(math.prod(tensor.shape[:first]), size**count, -1)
        distinct = einsum(flat, "aib", jnp.asarray(members / members.sum(0)), "io", "aob")
        return einsum(distinct, "aob", jnp.asarray(members), "io", "aib").reshape(tensor.shape)
    for last in range(first + 1, first + count):
        swapped = (jnp.swapaxes(tensor, axis, last) for axis in range(first, last))
        tensor = sum(swapped, tensor) * (1 / (last - first + 1))
    return symmetric(tensor, (first, count))


@cached_table
def _orbits(size: int, count: int) -> np.ndarray:
    """1 where an entry (row) is a permutation of a distinct entry (column)."""
    indices = np.sort(np.indices((size,) * count).reshape(count, -1), axis=0)
    orbit = np.unique(indices, axis=1, return_inverse=True)[1].ravel()
    return np.equal.outer(orbit, np.arange(orbit.max() + 1)).astype(float)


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
    tensor = symmetric(tensor, (first, count))
    # From the last leg on, a lower triangular matrix needs the fewest distinct entries.
    for left in range(count - 1, -1, -1):
        tensor = on_legs(matrix, tensor, [first + left])
        tensor = symmetric(tensor, (first, left), (first + left, count - left))
    return tensor
