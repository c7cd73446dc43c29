"""JAX's primitives that join many entries into one: reductions and tensor products."""

import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from . import large
from .arrays import Value, each, from_handles, handles, is_large, moved, shaped, whole
from .declaring import ANY, BITS, FLOATS, INTEGERS, NUMBERS, Context, Rule
from .entrywise import maximum, minimum, stop_gradient
from .graph import BOOL, INDEX, Node, TooLarge, Unsupported

# The operations by which one loop can join a block's entries, for numbers and for booleans.
_FOLDS: dict[Callable, tuple[str, str]] = {
    operator.add: ("add", "or"),
    maximum: ("max", "or"),
    minimum: ("min", "and"),
    operator.and_: ("and", "and"),
    operator.or_: ("or", "or"),
}


def _columns(x: np.ndarray, axes: Any) -> np.ndarray:
    """Each column has entries that a reduction over these axes joins."""
    size, x = math.prod(x.shape[a] for a in axes), np.moveaxis(x, axes, range(len(axes)))
    return x.reshape(size, math.prod(x.shape[len(axes) :]))


def _lines(x: Value, axes: Any) -> list[list[Node]]:
    return _columns(whole(x), axes).T.tolist()


def _joined(c: Context, join: Callable, line: list[Node], empty: int | None) -> Node:
    if join is operator.add:
        return c.graph.total(line, c.dtype)
    if line:
        return functools.reduce(join, line if join is operator.mul else dict.fromkeys(line))
    if empty is None:
        raise Unsupported("it takes the largest or smallest entry of an empty array")
    return c.graph.const(empty, c.dtype)


def _reduction(join: Callable, empty: int | None = None) -> Callable:
    """A primitive with no `axes`, as Equinox's `unvmap` ones are, reduces over all of them."""

    def rule(c: Context, x: Value) -> Value:
        axes = c.eqn.params.get("axes", range(len(x.shape)))
        if not is_large(c.graph, x.shape):
            return shaped([_joined(c, join, line, empty) for line in _lines(x, axes)], c.shape)
        op = _FOLDS[join][c.dtype == BOOL] if join in _FOLDS else None
        joined = large.reduced(c.graph, op, join, _columns(handles(x), axes))
        return from_handles(c.graph, joined.reshape(c.shape))

    return rule


def _extreme(join: Callable) -> Callable:
    """Entries that tie share the derivative evenly."""
    plain = _reduction(join)

    def rule(c: Context, x: Value) -> Any:
        def one(best: Node, line: list[Node]) -> Node:
            ties = [node.apply("eq", best).to(c.dtype) for node in line]
            share = 1 / c.graph.total(ties, c.dtype)
            pairs = [(node, tie * share) for node, tie in zip(line, ties, strict=True)]
            return c.graph.node("rule", sum(pairs, (best,)), None, c.dtype)

        extremes = plain(c, x)
        if c.dtype[0] == "f" and is_large(c.graph, x.shape):
            return extremes if extremes.shape == () else _sharing_ties(c, x, extremes)
        if c.dtype[0] != "f" or all(node.op == "const" for node in extremes.flat):
            return extremes
        return shaped(list(map(one, extremes.flat, _lines(x, c.axes))), c.shape)

    return rule


def _sharing_ties(c: Context, x: Value, extremes: Value) -> Value:
    """The extremes of a large array, with the derivative of the mean of the entries that tie."""
    graph, lines = c.graph, _columns(handles(x), c.axes)
    best = large.each(graph, stop_gradient, [handles(extremes).ravel()])

    def total(function: Callable) -> np.ndarray:
        return large.reduced(graph, "add", operator.add, large.each(graph, function, [lines, best]))

    def result(best: Node, sums: Node, ties: Node) -> Node:
        return (abs(best) < math.inf).where(best + sums / ties, best)

    sums = total(lambda entry, best: entry.apply("eq", best).where(entry - best, 0))
    ties = total(lambda entry, best: entry.apply("eq", best).to(c.dtype))
    return from_handles(graph, large.each(graph, result, [best, sums, ties]).reshape(c.shape))


def _place_of(better: Callable) -> Callable:
    def rule(c: Context, x: Value) -> np.ndarray:
        def one(line: list[Node]) -> Node:
            best, place = line[0], c.graph.const(0, c.dtype)
            for index, node in enumerate(line[1:], 1):
                a, b = (n.to(INDEX) if n.dtype == BOOL else n for n in (node, best))
                wins = better(a, b) | (a.apply("ne", a) & b.apply("eq", b))
                best, place = wins.where(node, best), wins.where(index, place)
            return place

        return shaped([one(line) for line in _lines(x, c.axes)], c.shape)

    return rule


def _running(join: Callable) -> Callable:
    def rule(c: Context, x: Value) -> np.ndarray:
        def one(line: np.ndarray) -> np.ndarray:
            way = -1 if c.reverse else 1
            return shaped(list(itertools.accumulate(line[::way], join))[::way], line.shape)

        return np.apply_along_axis(one, c.axis, whole(x))

    return rule


def _contract(c: Context, a: Value, b: Value) -> Value:
    left, right, out = c.labels
    summed, batch = ([x for x in left if x in right and (x in out) == k] for k in (False, True))
    numbers = [
        [[labels.index(x) for x in both] for labels in (left, right)] for both in (summed, batch)
    ]
    order = batch + [x for x in left + right if x in out and x not in batch]
    shape, axes = [c.shape[out.index(x)] for x in order], [order.index(x) for x in out]
    return moved(lambda x: x.reshape(shape).transpose(axes), _products(c, a, b, numbers))


def _products(c: Context, a: Value, b: Value, numbers: Any) -> Value:
    """`numbers` are as for `lax.dot_general`."""
    (summed_a, summed_b), (batch_a, batch_b) = numbers

    def matrices(x: np.ndarray, batch: Any, summed: Any) -> np.ndarray:
        free = [axis for axis in range(x.ndim) if axis not in (*batch, *summed)]
        sizes = [math.prod(x.shape[axis] for axis in axes) for axes in (batch, free, summed)]
        return x.transpose(*batch, *free, *summed).reshape(sizes)

    def lines(x: Value, batch: Any, summed: Any) -> list:
        entries = matrices(whole(x), batch, summed).tolist()
        return [[_sparse(line, c.dtype) for line in block] for block in entries]

    work = math.prod(c.shape) * math.prod(a.shape[axis] for axis in summed_a)
    if work > c.graph.few and c.dtype[0] == "f":
        a, b = (
            handles(each(lambda x: x.to(c.dtype), x) if atom.aval.dtype != c.dtype else x)
            for x, atom in zip((a, b), c.eqn.invars, strict=True)
        )
        left, right = matrices(a, batch_a, summed_a), matrices(b, batch_b, summed_b)
        return from_handles(
            c.graph, large.products(c.graph, left, right.mT, c.dtype).reshape(c.shape)
        )
    if work > c.graph.widest and c.dtype[0] == "f":
        raise TooLarge("it has a large product")
    mul, total = c.graph.mul, c.graph.total
    known: dict[tuple, Node] = {}
    entries = []
    for rows, columns in zip(lines(a, batch_a, summed_a), lines(b, batch_b, summed_b), strict=True):
        for row, column in itertools.product(rows, columns):
            few, many = (row, column) if len(row) < len(column) else (column, row)
            pairs = tuple([(node, many[k]) for k, node in few.items() if k in many])
            if pairs not in known:
                known[pairs] = total(itertools.starmap(mul, pairs), c.dtype)
            entries.append(known[pairs])
    return shaped(entries, c.shape)


def _sparse(line: list[Node], dtype: str) -> dict[int, Node]:
    return {k: node.to(dtype) for k, node in enumerate(line) if node.op != "const" or node.attr}


def _dot(c: Context, a: Value, b: Value) -> Value:
    """The operands are converted first, which equals XLA's result only if nothing is lost."""
    for atom in c.eqn.invars:
        dtype = atom.aval.dtype
        if dtype.kind != c.dtype[0] or not np.can_cast(dtype, c.dtype):
            raise Unsupported(f"it has a product of {dtype} that gives {np.dtype(c.dtype)}")
    return _products(c, a, b, c.dimension_numbers)


def _is_plain_precision(precision: Any) -> bool:
    """A named algorithm may ask for rounding to a narrower type."""
    levels = precision if type(precision) is tuple else (precision,)
    return all(level is None or isinstance(level, lax.Precision) for level in levels)


RULES: dict[str, Rule] = {
    "reduce_sum": Rule(_reduction(operator.add), NUMBERS, "axes", "out_sharding"),
    "reduce_prod": Rule(_reduction(operator.mul, 1), NUMBERS, "axes"),
    "reduce_and": Rule(_reduction(operator.and_, -1), BITS, "axes"),
    "reduce_or": Rule(_reduction(operator.or_, 0), BITS, "axes"),
    "reduce_max": Rule(_extreme(maximum), ANY, "axes", "out_sharding"),
    "reduce_min": Rule(_extreme(minimum), ANY, "axes", "out_sharding"),
    "unvmap_all": Rule(_reduction(operator.and_, 1), BOOL[0]),
    "unvmap_any": Rule(_reduction(operator.or_, 0), BOOL[0]),
    "unvmap_max": Rule(_reduction(maximum), INTEGERS),
    "argmax": Rule(_place_of(operator.gt), ANY, "axes index_dtype"),
    "argmin": Rule(_place_of(operator.lt), ANY, "axes index_dtype"),
    "cumsum": Rule(_running(operator.add), NUMBERS, "axis reverse"),
    "cumprod": Rule(_running(operator.mul), NUMBERS, "axis reverse"),
    "cummax": Rule(_running(maximum), NUMBERS, "axis reverse"),
    "cummin": Rule(_running(minimum), NUMBERS, "axis reverse"),
    "dot_general": Rule(
        _dot,
        ANY,
        "dimension_numbers preferred_element_type",
        "out_sharding",
        precision=_is_plain_precision,
    ),
    "cumulax_contract": Rule(_contract, FLOATS, "labels"),
}
