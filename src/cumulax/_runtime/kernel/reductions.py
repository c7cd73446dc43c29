"""JAX's primitives that join many entries into one: reductions and tensor products."""

import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from .arrays import Value, shaped, whole
from .declaring import ANY, BITS, FLOATS, INTEGERS, NUMBERS, Context, Rule
from .entrywise import maximum, minimum
from .graph import BOOL, INDEX, Node, Unsupported


def _lines(x: Value, axes: Any) -> list[list[Node]]:
    """The entries that a reduction over these axes joins."""
    size, moved = math.prod(x.shape[a] for a in axes), np.moveaxis(whole(x), axes, range(len(axes)))
    return moved.reshape(size, math.prod(moved.shape[len(axes) :])).T.tolist()


def _joined(c: Context, join: Callable, line: list[Node], empty: int | None) -> Node:
    if join is operator.add:
        return c.graph.total(line, c.dtype)
    if line:
        return functools.reduce(join, line if join is operator.mul else dict.fromkeys(line))
    if empty is None:
        raise Unsupported("it takes the largest or smallest entry of an empty array")
    return c.graph.const(empty, c.dtype)


def _reduction(join: Callable, empty: int | None = None) -> Callable:
    def rule(c: Context, x: Value) -> np.ndarray:
        return shaped([_joined(c, join, line, empty) for line in _lines(x, c.axes)], c.shape)

    return rule


def _extreme(join: Callable) -> Callable:
    """Entries that tie share the derivative evenly."""
    plain = _reduction(join)

    def rule(c: Context, x: Value) -> np.ndarray:
        def one(best: Node, line: list[Node]) -> Node:
            ties = [node.apply("eq", best).to(c.dtype) for node in line]
            share = 1 / c.graph.total(ties, c.dtype)
            pairs = [(node, tie * share) for node, tie in zip(line, ties, strict=True)]
            return c.graph.node("rule", sum(pairs, (best,)), None, c.dtype)

        extremes = plain(c, x)
        if c.dtype[0] != "f" or all(node.op == "const" for node in extremes.flat):
            return extremes
        return shaped(list(map(one, extremes.flat, _lines(x, c.axes))), c.shape)

    return rule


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


def _contract(c: Context, a: Value, b: Value) -> np.ndarray:
    left, right, out = c.labels
    summed, batch = ([x for x in left if x in right and (x in out) == k] for k in (False, True))
    numbers = [
        [[labels.index(x) for x in both] for labels in (left, right)] for both in (summed, batch)
    ]
    order = batch + [x for x in left + right if x in out and x not in batch]
    product = _products(c, a, b, numbers).reshape([c.shape[out.index(x)] for x in order])
    return product.transpose([order.index(x) for x in out])


def _products(c: Context, a: Value, b: Value, numbers: Any) -> np.ndarray:
    """`numbers` are as for `lax.dot_general`."""
    (summed_a, summed_b), (batch_a, batch_b) = numbers

    def lines(x: Value, batch: Any, summed: Any) -> list:
        free = [axis for axis in range(len(x.shape)) if axis not in (*batch, *summed)]
        sizes = [math.prod(x.shape[axis] for axis in axes) for axes in (batch, free, summed)]
        entries = whole(x).transpose(*batch, *free, *summed).reshape(sizes).tolist()
        return [[_sparse(line, c.dtype) for line in block] for block in entries]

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


def _dot(c: Context, a: Value, b: Value) -> np.ndarray:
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


def _of_all(join: Callable, empty: int | None = None) -> Callable:
    """Equinox's `unvmap` primitives reduce over all axes."""
    return lambda c, x: _joined(c, join, list(whole(x).flat), empty)


RULES: dict[str, Rule] = {
    "reduce_sum": Rule(_reduction(operator.add), NUMBERS, "axes", "out_sharding"),
    "reduce_prod": Rule(_reduction(operator.mul, 1), NUMBERS, "axes"),
    "reduce_and": Rule(_reduction(operator.and_, -1), BITS, "axes"),
    "reduce_or": Rule(_reduction(operator.or_, 0), BITS, "axes"),
    "reduce_max": Rule(_extreme(maximum), ANY, "axes", "out_sharding"),
    "reduce_min": Rule(_extreme(minimum), ANY, "axes", "out_sharding"),
    "unvmap_all": Rule(_of_all(operator.and_, 1), BOOL[0]),
    "unvmap_any": Rule(_of_all(operator.or_, 0), BOOL[0]),
    "unvmap_max": Rule(_of_all(maximum), INTEGERS),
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
