"""JAX's primitives that only move entries, or leave them as they are."""

import operator
from typing import Any

import numpy as np

from ..._math.tensors.symmetry import sorted_entries
from . import arrays
from .arrays import Table, Value, is_long, whole
from .declaring import ANY, FLOATS, NUMBERS, Context, Rule


def _iota(c: Context) -> Value:
    if len(c.shape) == 1 and c.shape[0] > arrays.SHORT:
        return Table(c.graph, c.shape, lambda index: index.to(c.dtype))
    return arrays.constant(c.graph, np.indices(c.shape, c.dtype)[c.dimension])


def _broadcast(c: Context, x: Value) -> Value:
    sizes = dict(zip(c.broadcast_dimensions, x.shape, strict=True))
    padded = [sizes.get(axis, 1) for axis in range(len(c.shape))]
    if isinstance(x, Table) and is_long(x) and 0 in sizes:
        spread = lambda i: np.broadcast_to(x.row(i).reshape(padded[1:]), c.shape[1:])  # noqa: E731
        return Table(c.graph, c.shape, spread)
    order = np.argsort(c.broadcast_dimensions).astype(int)
    repeated = np.broadcast_to(whole(x).transpose(order).reshape(padded), c.shape)
    if c.shape and padded[0] == 1 and c.shape[0] > arrays.SHORT:
        return Table(c.graph, c.shape, lambda _: repeated[0, ...])
    return repeated


def _reshape(c: Context, x: Value) -> Value:
    order = c.eqn.params.get("dimensions") if c.eqn.primitive.name == "reshape" else None
    if isinstance(x, Table) and is_long(x) and order is None and x.shape[:1] == c.shape[:1]:
        return Table(c.graph, c.shape, lambda index: x.row(index).reshape(c.shape[1:]))
    return (whole(x) if order is None else whole(x).transpose(order)).reshape(c.shape)


def _slice(c: Context, x: Value) -> Value:
    strides = c.strides or [1] * len(c.shape)
    parts = tuple(map(slice, c.start_indices, c.limit_indices, strides))
    if not isinstance(x, Table) or x.shape == c.shape:
        return x if x.shape == c.shape else whole(x)[parts]
    first: slice = parts[0]
    rest: Any = *parts[1:], ...
    return Table(c.graph, c.shape, lambda index: x.row(index * first.step + first.start)[rest])


def _pad(c: Context, x: Value, filler: Value) -> np.ndarray:
    padded = np.full(c.shape, whole(filler).item())
    config = list(zip(c.padding_config, x.shape, strict=True))
    targets = [low + (inner + 1) * np.arange(size) for (low, _, inner), size in config]
    kept = [(0 <= t) & (t < size) for t, size in zip(targets, c.shape, strict=True)]  # noqa: SIM300
    padded[np.ix_(*map(operator.getitem, targets, kept))] = whole(x)[np.ix_(*kept)]
    return padded


def _symmetric(c: Context, x: Value) -> np.ndarray:
    return whole(x).ravel()[sorted_entries(c.shape, c.groups)]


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
    "cumulax_symmetric": Rule(_symmetric, FLOATS, "groups"),
    "cumulax_take": Rule(lambda c, x: whole(x).take(c.places.table, c.axis), ANY, "places axis"),
    "iota": Rule(_iota, NUMBERS, "dtype shape dimension", "sharding"),
    "broadcast_in_dim": Rule(_broadcast, ANY, "shape broadcast_dimensions", "sharding"),
    "reshape": Rule(_reshape, ANY, "new_sizes dimensions", "sharding"),
    "squeeze": Rule(_reshape, ANY, "dimensions"),
    "slice": Rule(_slice, ANY, "start_indices limit_indices strides"),
    "pad": Rule(_pad, ANY, "padding_config"),
    "transpose": Rule(lambda c, x: whole(x).transpose(c.permutation), ANY, "permutation"),
    "rev": Rule(lambda c, x: np.flip(whole(x), c.dimensions), ANY, "dimensions"),
    "tile": Rule(lambda c, x: np.tile(whole(x), c.reps), ANY, "reps"),
    "concatenate": Rule(
        lambda c, *xs: np.concatenate(list(map(whole, xs)), c.dimension), ANY, "dimension"
    ),
    "stack": Rule(lambda c, *xs: np.stack(list(map(whole, xs)), c.axis), ANY, "axis"),
    "unstack": Rule(lambda c, x: list(np.moveaxis(whole(x), c.axis, 0)), ANY, "axis"),
    "split": Rule(
        lambda c, x: np.split(whole(x), np.cumsum(c.sizes)[:-1], c.axis), ANY, "sizes axis"
    ),
}
