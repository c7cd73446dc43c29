"""JAX's primitives that read, write or sort by an index which may be known only at run time."""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from . import arrays
from .arrays import Table, Value, boxed, clamped, each, moved, whole
from .declaring import ANY, NUMBERS, Context, Rule, is_none
from .entrywise import maximum, minimum, sorts_before, sorts_no_later
from .graph import BOOL, INDEX, Graph, Node


def window(graph: Graph, x: Value, starts: Sequence[Node], sizes: Sequence[int]) -> Value:
    """The block at `starts`, which is moved inside the array if it must be."""
    for axis, (start, size) in enumerate(zip(starts, sizes, strict=True)):
        if size == x.shape[axis]:
            continue
        first = clamped(start, x.shape[axis] - size)
        source = moved(functools.partial(np.moveaxis, source=axis, destination=0), x) if axis else x
        if first.op == "const" and not isinstance(source, Table):
            block = moved(operator.itemgetter(slice(first.attr, first.attr + size)), source)
        else:
            table = arrays.as_table(graph, source)
            block = arrays.stacked([table.row(first + offset) for offset in range(size)])
        x = moved(functools.partial(np.moveaxis, source=0, destination=axis), block)
    return x


def _scalars(values: Sequence[Value]) -> list[Node]:
    return [whole(value).item() for value in values]


def _windows(
    c: Context, indices: Value, shape: tuple, sizes: Sequence, axes: Sequence, batch: tuple
) -> Iterator[tuple[tuple, list[Node], Node]]:
    """For each vector of indices: its place, the block's starts, and whether that lies inside."""
    vectors = whole(indices)
    for place in np.ndindex(vectors.shape[:-1]):
        starts, inside = [c.graph.const(0, INDEX)] * len(shape), c.graph.const(True, BOOL)
        for axis, start in zip(axes, vectors[place], strict=True):
            starts[axis] = start
            inside &= start.apply("eq", clamped(start, shape[axis] - sizes[axis]).to(start.dtype))
        for axis, index_axis in zip(*batch, strict=True):
            starts[axis] = c.graph.const(place[index_axis], INDEX)
        yield place, starts, inside


def _canvas(c: Context) -> tuple[Callable, Callable]:
    """Functions from a value to a NumPy array that can be written into, and back."""
    if arrays.is_large(c.graph, c.shape):
        return arrays.handles, functools.partial(arrays.from_handles, c.graph)
    return whole, boxed


def _gather(c: Context, x: Value, indices: Value) -> Value:
    numbers, (entries, value_of) = c.dimension_numbers, _canvas(c)
    gathered = np.empty(c.shape, object if entries is whole else int)
    count = len(numbers.offset_dims)
    view = np.moveaxis(gathered, numbers.offset_dims, range(gathered.ndim - count, gathered.ndim))
    batch = numbers.operand_batching_dims, numbers.start_indices_batching_dims
    for place, starts, inside in _windows(
        c, indices, x.shape, c.slice_sizes, numbers.start_index_map, batch
    ):
        block = window(c.graph, x, starts, c.slice_sizes)
        if c.mode.name == "FILL_OR_DROP" and not (inside.op == "const" and inside.attr):
            filler = boxed(c.graph.const(np.asarray(c.fill_value).item(), c.dtype))
            block = each(inside.where, block, filler)
        view[(*place, ...)] = entries(block).reshape(view.shape[view.ndim - count :])
    return value_of(gathered)


def _write(
    c: Context, x: np.ndarray, block: np.ndarray, starts: Sequence, wanted: Node, join: Any
) -> None:
    """`x` and `block` are in the form of `_canvas`."""
    entries, value_of = _canvas(c)
    rooms = [size - extent for size, extent in zip(x.shape, block.shape, strict=True)]
    firsts = list(map(clamped, starts, rooms))
    counts = [1 if f.op == "const" or not r else r + 1 for f, r in zip(firsts, rooms, strict=True)]
    for choice in np.ndindex(*counts):
        here, parts = wanted, []
        for first, count, k, size in zip(firsts, counts, choice, block.shape, strict=True):
            k = first.attr if first.op == "const" else k
            here &= first.apply("eq", k) if count > 1 else True
            parts.append(slice(k, k + size))
        place: Any = *parts, ...
        old = value_of(x[place].copy())
        x[place] = entries(each(here.where, each(join, old, value_of(block)), old))


def _second(old: Node, new: Node) -> Node:
    return new


def _update(c: Context, x: Value, block: Value, *starts: Value) -> Value:
    entries, value_of = _canvas(c)
    updated = entries(x).copy()
    _write(c, updated, entries(block), _scalars(starts), c.graph.const(True, BOOL), _second)
    return value_of(updated)


def _scatter(join: Callable) -> Callable:
    def rule(c: Context, x: Value, indices: Value, updates: Value) -> Value:
        entries, value_of = _canvas(c)
        numbers, updated, blocks = c.dimension_numbers, entries(x).copy(), entries(updates)
        window_axes = numbers.update_window_dims
        thin = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
        widths = (blocks.shape[axis] for axis in window_axes)
        sizes = [1 if axis in thin else next(widths) for axis in range(updated.ndim)]
        blocks = np.moveaxis(
            blocks, window_axes, range(blocks.ndim - len(window_axes), blocks.ndim)
        )
        batch = numbers.operand_batching_dims, numbers.scatter_indices_batching_dims
        axes = numbers.scatter_dims_to_operand_dims
        for place, starts, inside in _windows(c, indices, updated.shape, sizes, axes, batch):
            wanted = inside | (c.mode.name == "CLIP")
            _write(c, updated, blocks[(*place, ...)].reshape(sizes), starts, wanted, join)
        return value_of(updated)

    return rule


def _sort(c: Context, *xs: Value) -> list[np.ndarray]:
    """An odd-even transposition sort, which is stable."""
    ordered = [np.moveaxis(whole(x), c.dimension, -1).copy() for x in xs]
    *batch, size = ordered[0].shape
    for place in np.ndindex(*batch):
        lines = [x[place] for x in ordered]
        for k in (k for turn in range(size) for k in range(turn % 2, size - 1, 2)):
            swap = c.graph.const(False, BOOL)
            for keys in lines[: c.num_keys][::-1]:
                a, b = (key.to(INDEX) if key.dtype == BOOL else key for key in keys[k : k + 2])
                swap = sorts_before(b, a) | (swap & sorts_no_later(b, a))
            for line in lines:
                a, b = line[k : k + 2]
                line[k], line[k + 1] = swap.where(b, a), swap.where(a, b)
    return [np.moveaxis(x, -1, c.dimension) for x in ordered]


def _slice(c: Context, x: Value, *starts: Value) -> Value:
    return window(c.graph, x, _scalars(starts), c.slice_sizes)


def _is_known_mode(mode: Any) -> bool:
    return mode.name in ("CLIP", "FILL_OR_DROP", "PROMISE_IN_BOUNDS")


_HINTS = "unique_indices indices_are_sorted out_sharding"


def _combining(join: Callable, types: str = NUMBERS) -> Rule:
    """The primitive's name says how it combines, and its `update_jaxpr` only repeats that."""
    ignored = f"{_HINTS} update_jaxpr update_consts"
    return Rule(_scatter(join), types, "dimension_numbers", ignored, mode=_is_known_mode)


RULES: dict[str, Rule] = {
    "dynamic_slice": Rule(_slice, ANY, "slice_sizes"),
    "dynamic_update_slice": Rule(_update, ANY),
    "gather": Rule(
        _gather, ANY, "dimension_numbers slice_sizes fill_value", _HINTS, mode=_is_known_mode
    ),
    "scatter": Rule(
        _scatter(_second),
        ANY,
        "dimension_numbers",
        f"{_HINTS} update_consts",
        mode=_is_known_mode,
        update_jaxpr=is_none,
    ),
    "scatter-add": _combining(operator.add),
    "scatter-sub": _combining(operator.sub),
    "scatter-mul": _combining(operator.mul),
    "scatter-max": _combining(maximum, ANY),
    "scatter-min": _combining(minimum, ANY),
    "sort": Rule(_sort, ANY, "dimension num_keys", "is_stable"),
}
