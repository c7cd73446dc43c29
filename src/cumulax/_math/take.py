"""Picking an array's entries by a table that is fixed when the program is traced.

The table is a parameter of a primitive, and no operand. So the kernel always knows which entries
are meant, and moves nothing, and JAX traces it much faster than it does indexing.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

_take = jax.extend.core.Primitive("cumulax_take")


class Places:
    """A table of indices that can be hashed."""

    def __init__(self, table: np.ndarray) -> None:
        self.table = np.asarray(table, np.int32)
        self._key = self.table.shape, self.table.tobytes()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Places) and self._key == other._key

    def __repr__(self) -> str:
        return f"Places{self.table.shape}"


def take(array: Array, table: np.ndarray, axis: int = 0) -> Array:
    """As `np.take`."""
    length = array.shape[axis]
    if table.size == length and (table.ravel() == np.arange(length)).all():
        return array.reshape(_shape_after(array.shape, table, axis))
    return _take.bind(array, places=Places(table), axis=axis)


def _shape_after(shape: tuple[int, ...], table: np.ndarray, axis: int) -> tuple[int, ...]:
    return *shape[:axis], *table.shape, *shape[axis + 1 :]


def _at(array: Any, places: Places, axis: int) -> Any:
    return jnp.asarray(array).at[(slice(None),) * axis + (places.table,)]


def _gather(array: Array, *, places: Places, axis: int) -> Array:
    return _at(array, places, axis).get(mode="promise_in_bounds", wrap_negative_indices=False)


def _scatter(cotangent: Array, array: Any, *, places: Places, axis: int) -> list[Array]:
    zeros = jnp.zeros(array.aval.shape, array.aval.dtype)
    return [_at(zeros, places, axis).add(cotangent, mode="promise_in_bounds")]


def _batch(args: Sequence, axes: Sequence, *, places: Places, axis: int) -> tuple[Any, int]:
    (array,), (batch,) = args, axes
    taken = _take.bind(array, places=places, axis=axis + (batch <= axis))
    return taken, batch if batch <= axis else batch + places.table.ndim - 1


_take.def_impl(_gather)
_take.def_abstract_eval(
    lambda array, places, axis: jax.core.ShapedArray(
        _shape_after(array.shape, places.table, axis), array.dtype
    )
)
mlir.register_lowering(_take, mlir.lower_fun(_gather, multiple_results=False))
ad.deflinear2(_take, _scatter)
batching.primitive_batchers[_take] = _batch
