"""JAX's primitives that only move entries, or leave them as they are."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._math.tensors.symmetry import sorted_entries
from . import arrays
from .arrays import Table, Value, is_long, moved
from .declaring import ANY, FLOATS, NUMBERS, Context, Rule
from .graph import Node


def _iota(c: Context) -> Value:
    def at_once() -> Value:
        return arrays.forced(arrays.constant(c.graph, np.indices(c.shape, c.dtype)[c.dimension]))

    if len(c.shape) == 1 and c.shape[0] > arrays.SHORT:
        return Table(c.graph, c.shape, lambda index: index.to(c.dtype), at_once)
    return at_once()


def _by_rows(c: Context, x: Table, of_row: Callable, of_all: Callable) -> Table:
    """The result of a move that keeps each row apart."""
    return Table(c.graph, c.shape, lambda i: moved(of_row, x.row(i)), lambda: moved(of_all, x))


def _broadcast(c: Context, x: Value) -> Value:
    sizes = dict(zip(c.broadcast_dimensions, x.shape, strict=True))
    padded = [sizes.get(axis, 1) for axis in range(len(c.shape))]
    order = np.argsort(c.broadcast_dimensions).astype(int)

    def spread(array: np.ndarray) -> np.ndarray:
        return np.broadcast_to(array.transpose(order).reshape(padded), c.shape)

    if isinstance(x, Table) and is_long(x) and c.broadcast_dimensions[0] == 0:
        return _by_rows(
            c, x, lambda row: np.broadcast_to(row.reshape(padded[1:]), c.shape[1:]), spread
        )
    repeated = moved(spread, x)
    if c.shape and padded[0] == 1 and c.shape[0] > arrays.SHORT:
        return Table(c.graph, c.shape, lambda _: arrays.row_of(repeated, 0), lambda: repeated)
    return repeated


def _reshape(c: Context, x: Value) -> Value:
    order = c.eqn.params.get("dimensions") if c.eqn.primitive.name == "reshape" else None

    def reshape(array: np.ndarray) -> np.ndarray:
        return (array if order is None else array.transpose(order)).reshape(c.shape)

    if isinstance(x, Table) and is_long(x) and order is None and x.shape[:1] == c.shape[:1]:
        return _by_rows(c, x, lambda row: row.reshape(c.shape[1:]), reshape)
    return moved(reshape, x)


def _slice(c: Context, x: Value) -> Value:
    strides = c.strides or [1] * len(c.shape)
    parts = tuple(map(slice, c.start_indices, c.limit_indices, strides))
    if not isinstance(x, Table) or x.shape == c.shape:
        return x if x.shape == c.shape else moved(lambda array: array[parts], x)
    first: slice = parts[0]
    rest: Any = *parts[1:], ...

    def row(index: Node) -> Value:
        return moved(lambda array: array[rest], x.row(index * first.step + first.start))

    return Table(c.graph, c.shape, row, lambda: moved(lambda array: array[parts], x))


def _pad(c: Context, x: np.ndarray, filler: np.ndarray) -> np.ndarray:
    padded = np.full(c.shape, filler.item())
    config = list(zip(c.padding_config, x.shape, strict=True))
    targets = [low + (inner + 1) * np.arange(size) for (low, _, inner), size in config]
    kept = [(0 <= t) & (t < size) for t, size in zip(targets, c.shape, strict=True)]  # noqa: SIM300
    padded[np.ix_(*map(operator.getitem, targets, kept))] = x[np.ix_(*kept)]
    return padded


def _move(function: Callable, handled: str, types: str = ANY) -> Rule:
    """The rule for `function(context, *NumPy arrays)`."""
    return Rule(lambda c, *xs: moved(functools.partial(function, c), *xs), types, handled)


def _identity(ignored: str = "") -> Rule:
    return Rule(lambda c, *xs: xs if c.eqn.primitive.multiple_results else xs[0], ANY, "", ignored)


RULES: dict[str, Rule] = {
    "copy": _identity(),
    "name": _identity("name"),
    "optimization_barrier": _identity(),
    "pvary": _identity("axes"),
    # Equinox's marks, which Diffrax's solvers leave.
    "nonbatchable": _identity("msg allow_constant_across_batch"),
    "nondifferentiable_backward": _identity("msg symbolic"),
    "nontraceable": _identity("name"),
    "select_if_vmap": Rule(lambda c, condition, yes, no: yes, ANY),
    "cumulax_symmetric": _move(
        lambda c, x: x.ravel()[sorted_entries(c.shape, c.groups)], "groups", FLOATS
    ),
    "cumulax_take": _move(lambda c, x: x.take(c.places.table, c.axis), "places axis"),
    "iota": Rule(_iota, NUMBERS, "dtype shape dimension", "sharding"),
    "broadcast_in_dim": Rule(_broadcast, ANY, "shape broadcast_dimensions", "sharding"),
    "reshape": Rule(_reshape, ANY, "new_sizes dimensions", "sharding"),
    "squeeze": Rule(_reshape, ANY, "dimensions"),
    "slice": Rule(_slice, ANY, "start_indices limit_indices strides"),
    "pad": _move(_pad, "padding_config"),
    "transpose": _move(lambda c, x: x.transpose(c.permutation), "permutation"),
    "rev": _move(lambda c, x: np.flip(x, c.dimensions), "dimensions"),
    "tile": _move(lambda c, x: np.tile(x, c.reps), "reps"),
    "concatenate": _move(lambda c, *xs: np.concatenate(xs, c.dimension), "dimension"),
    "stack": _move(lambda c, *xs: np.stack(xs, c.axis), "axis"),
    "unstack": _move(lambda c, x: list(np.moveaxis(x, c.axis, 0)), "axis"),
    "split": _move(lambda c, x: np.split(x, np.cumsum(c.sizes)[:-1], c.axis), "sizes axis"),
}
