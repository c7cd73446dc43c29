"""Saying that a tensor is symmetric, so that a compiler may compute each distinct entry once."""

from collections.abc import Sequence
from typing import Any

import jax.extend
import numpy as np
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from ..._common.arrays import cached_table

# The identity. Each of `groups` is (first axis, number of axes).
_symmetric = jax.extend.core.Primitive("cumulax_symmetric")


def symmetric(tensor: Array, *groups: tuple[int, int]) -> Array:
    """The same tensor, which is symmetric in each group: (first axis, number of axes)."""
    groups = tuple(
        (first, count) for first, count in groups if count > 1 and tensor.shape[first] > 1
    )
    return _symmetric.bind(tensor, groups=groups) if groups else tensor


@cached_table
def sorted_entries(shape: tuple[int, ...], groups: tuple[tuple[int, int], ...]) -> np.ndarray:
    """For each entry, the flat index of the equal one whose indices are in order."""
    indices = np.indices(shape)
    for first, count in groups:
        indices[first : first + count].sort(axis=0)
    return np.ravel_multi_index(tuple(indices), shape)


def _batch(args: Sequence, axes: Sequence, *, groups: tuple) -> tuple[Any, Any]:
    tensor, axis = args[0], axes[0]
    if any(first < axis < first + count for first, count in groups):
        tensor, axis = jax.numpy.moveaxis(tensor, axis, 0), 0
    return symmetric(tensor, *((first + (first >= axis), count) for first, count in groups)), axis


_symmetric.def_impl(lambda tensor, groups: tensor)
_symmetric.def_abstract_eval(lambda tensor, groups: tensor)
mlir.register_lowering(_symmetric, lambda _, tensor, groups: [tensor])
ad.primitive_jvps[_symmetric] = lambda values, tangents, groups: (
    symmetric(values[0], *groups),
    symmetric(tangents[0], *groups),
)
ad.primitive_transposes[_symmetric] = lambda cotangent, _, groups: [cotangent]
batching.primitive_batchers[_symmetric] = _batch
