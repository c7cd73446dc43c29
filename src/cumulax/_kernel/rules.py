"""JAX's primitives on arrays of nodes: arithmetic, shapes and reductions."""

import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.extend.core import Literal

from .._tensors.symmetry import sorted_entries
from . import arrays
from .arrays import Table, Value, boxed, each, is_long, shaped, whole
from .functions import FUNCTIONS, power
from .graph import BOOL, INDEX, Graph, Node, Unsupported


class Context:
    """An equation's parameters as attributes, with the shape and type of its first result."""

    def __init__(self, graph: Graph, eqn: Any) -> None:
        self.graph, self.eqn = graph, eqn
        self.shape, self.dtype = eqn.outvars[0].aval.shape, arrays.code(eqn.outvars[0].aval.dtype)

    def __getattr__(self, name: str) -> Any:
        return self.eqn.params[name]


def _operation(name: str) -> Callable:
    return lambda first, *rest: first.apply(name, *rest)


def _sign(x: Node) -> Node:
    return (x > 0).where(1, (x < 0).where(-1, x.apply("hold")))


def _polygamma(order: Node, x: Node) -> Node:
    if order.op != "const":
        raise Unsupported("it has a `polygamma` whose order is not fixed")
    return order.apply("polygamma", x)


def _total_order(compare: Callable) -> Callable:
    """With NaN as the largest number."""
    return lambda a, b: compare(a, b) | (b.apply("ne", b) & compare(a.apply("ne", a).to("i1"), 1))


def _either(boolean: str, other: Callable) -> Callable:
    return lambda a, b: a.apply(boolean, b) if a.dtype == BOOL else other(a, b)


_NAMED = ("sqrt", "floor", "ceil", "rem", "and", "or", "xor", "eq", "ne", "shift_left", *FUNCTIONS)
SCALAR: dict[str, Callable] = {
    **{name: _operation(name) for name in _NAMED},
    **{name: getattr(operator, name) for name in ("add", "sub", "neg", "lt", "le", "gt", "ge")},
    "add_any": operator.add,
    "div": operator.truediv,
    "not": operator.invert,
    "abs": lambda x: abs(x) if x.dtype[0] == "f" else x.apply("max", -x),
    "max": _either("or", _operation("max")),
    "min": _either("and", _operation("min")),
    "pow": lambda x, y: x.apply("pow", y.to(x.dtype)),
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "exp2": lambda x: (math.log(2) * x).apply("exp"),
    "log2": lambda x: x.apply("log") / math.log(2),
    "digamma": lambda x: x.like(0).apply("polygamma", x),
    "polygamma": _polygamma,
    "sign": _sign,
    "is_finite": lambda x: abs(x) < math.inf,
    "clamp": lambda low, x, high: x.apply("max", low).apply("min", high),
    "lt_to": _total_order(operator.lt),
    "le_to": _total_order(operator.le),
    "shift_right_logical": _operation("shift_right"),
    "shift_right_arithmetic": _operation("shift_signed"),
    "stop_gradient": lambda x: (
        x if x.op in ("const", "hold") or x.dtype[0] != "f" else x.apply("hold")
    ),
}


def _multiply(c: Context, a: Value, b: Value) -> Value:
    """A 0 that is written as a factor does not hide a NaN."""
    written = any(isinstance(atom, Literal) and np.all(atom.val == 0) for atom in c.eqn.invars)
    return each(
        _operation("times") if written else lambda x, y: x.to(c.dtype) * y.to(c.dtype), a, b
    )


def _round(c: Context, x: Value) -> Value:
    def away(x: Node) -> Node:
        low = x.apply("trunc")
        return (abs(x - low) >= 0.5).where(low + _sign(x), low).apply("hold")

    return each(_operation("rint") if c.rounding_method else away, x)


def _select(c: Context, index: Value, *cases: Value) -> Value:
    def one(index: Node, *cases: Node) -> Node:
        if index.dtype == BOOL:
            return index.where(cases[-1], cases[0])
        return arrays.choose(index, list(map(boxed, cases))).item()

    return each(one, index, *cases)


def _bitcast(c: Context, x: Value) -> Value:
    if x.shape != c.shape:
        raise Unsupported("it reads numbers as others of another width")
    return each(lambda node: c.graph.node("bitcast", (node,), None, c.dtype), x)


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
    found = np.broadcast_to(whole(x).transpose(order).reshape(padded), c.shape)
    if c.shape and padded[0] == 1 and c.shape[0] > arrays.SHORT:
        return Table(c.graph, c.shape, lambda _: found[0, ...])
    return found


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
    found = np.full(c.shape, whole(filler).item())
    config = list(zip(c.padding_config, x.shape, strict=True))
    targets = [low + (inner + 1) * np.arange(size) for (low, _, inner), size in config]
    kept = [(0 <= t) & (t < size) for t, size in zip(targets, c.shape, strict=True)]  # noqa: SIM300
    found[np.ix_(*map(operator.getitem, targets, kept))] = whole(x)[np.ix_(*kept)]
    return found


def _lines(x: Value, axes: Any) -> list[list[Node]]:
    """The entries that a reduction over these axes joins."""
    size, moved = math.prod(x.shape[a] for a in axes), np.moveaxis(whole(x), axes, range(len(axes)))
    return moved.reshape(size, math.prod(moved.shape[len(axes) :])).T.tolist()


def _reduction(join: Callable, empty: Any = None) -> Callable:
    def rule(c: Context, x: Value) -> np.ndarray:
        def one(line: list[Node]) -> Node:
            if join is operator.add:
                return c.graph.total(line, c.dtype)
            line = line if join is operator.mul else list(dict.fromkeys(line))
            return functools.reduce(join, line) if line else c.graph.const(empty, c.dtype)

        return shaped([one(line) for line in _lines(x, c.axes)], c.shape)

    return rule


def _extreme(name: str) -> Callable:
    """Entries that tie share the derivative evenly."""
    plain = _reduction(SCALAR[name], -math.inf if name == "max" else math.inf)

    def rule(c: Context, x: Value) -> np.ndarray:
        def one(best: Node, line: list[Node]) -> Node:
            ties = [node.apply("eq", best).to(c.dtype) for node in line]
            share = 1 / c.graph.total(ties, c.dtype)
            pairs = [(node, tie * share) for node, tie in zip(line, ties, strict=True)]
            return c.graph.node("rule", sum(pairs, (best,)), None, c.dtype)

        found = plain(c, x)
        if c.dtype[0] != "f" or all(node.op == "const" for node in found.flat):
            return found
        return shaped(list(map(one, found.flat, _lines(x, c.axes))), c.shape)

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
    numbers = [[[own.index(x) for x in both] for own in (left, right)] for both in (summed, batch)]
    order = batch + [x for x in left + right if x in out and x not in batch]
    found = _products(c, a, b, numbers).reshape([c.shape[out.index(x)] for x in order])
    return found.transpose([order.index(x) for x in out])


def _products(c: Context, a: Value, b: Value, numbers: Any) -> np.ndarray:
    """`numbers` are as for `lax.dot_general`."""
    (summed_a, summed_b), (batch_a, batch_b) = numbers

    def lines(x: Value, batch: Any, summed: Any) -> list:
        free = [axis for axis in range(len(x.shape)) if axis not in (*batch, *summed)]
        sizes = [math.prod(x.shape[axis] for axis in axes) for axes in (batch, free, summed)]
        found = whole(x).transpose(*batch, *free, *summed).reshape(sizes).tolist()
        return [[_sparse(line, c.dtype) for line in block] for block in found]

    mul, total = c.graph.mul, c.graph.total
    known: dict[tuple, Node] = {}
    found = []
    for rows, columns in zip(lines(a, batch_a, summed_a), lines(b, batch_b, summed_b), strict=True):
        for row, column in itertools.product(rows, columns):
            few, many = (row, column) if len(row) < len(column) else (column, row)
            pairs = tuple([(node, many[k]) for k, node in few.items() if k in many])
            if pairs not in known:
                known[pairs] = total(itertools.starmap(mul, pairs), c.dtype)
            found.append(known[pairs])
    return shaped(found, c.shape)


def _sparse(line: list[Node], dtype: str) -> dict[int, Node]:
    return {k: node.to(dtype) for k, node in enumerate(line) if node.op != "const" or node.attr}


def _entrywise(function: Callable) -> Callable:
    return lambda c, *args: each(function, *args)


def _same(c: Context, *args: Value) -> Any:
    return args if c.eqn.primitive.multiple_results else args[0]


RULES: dict[str, Callable] = {
    **{name: _entrywise(function) for name, function in SCALAR.items()},
    **dict.fromkeys(("copy", "copy_p", "name", "optimization_barrier", "pvary", "real"), _same),
    # Equinox's marks, which Diffrax's solvers leave.
    **dict.fromkeys(("nonbatchable", "nondifferentiable_backward", "nontraceable"), _same),
    **dict.fromkeys(("unvmap_any", "unvmap_all", "unvmap_max"), _same),
    "select_if_vmap": lambda c, condition, yes, no: yes,
    "platform_index": lambda c: c.graph.const(0, c.dtype),
    "cumulax_symmetric": lambda c, x: whole(x).ravel()[sorted_entries(c.shape, c.groups)],
    "mul": _multiply,
    "polynomial": _entrywise(lambda x, *c: functools.reduce(lambda y, k: y * x + k, c[::-1])),
    "round": _round,
    "select_n": _select,
    "integer_pow": lambda c, x: each(lambda node: power(node, c.y), x),
    "convert_element_type": lambda c, x: each(lambda node: node.to(c.dtype), x),
    "bitcast_convert_type": _bitcast,
    "iota": _iota,
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": _reshape,
    "slice": _slice,
    "pad": _pad,
    "transpose": lambda c, x: whole(x).transpose(c.permutation),
    "rev": lambda c, x: np.flip(whole(x), c.dimensions),
    "tile": lambda c, x: np.tile(whole(x), c.reps),
    "concatenate": lambda c, *xs: np.concatenate(list(map(whole, xs)), c.dimension),
    "stack": lambda c, *xs: np.stack(list(map(whole, xs)), c.axis),
    "unstack": lambda c, x: list(np.moveaxis(whole(x), c.axis, 0)),
    "split": lambda c, x: np.split(whole(x), np.cumsum(c.sizes)[:-1], c.axis),
    "reduce_sum": _reduction(operator.add),
    "reduce_prod": _reduction(operator.mul, 1),
    "reduce_and": _reduction(operator.and_, -1),
    "reduce_or": _reduction(operator.or_, 0),
    "reduce_max": _extreme("max"),
    "reduce_min": _extreme("min"),
    "argmax": _place_of(operator.gt),
    "argmin": _place_of(operator.lt),
    "cumsum": _running(operator.add),
    "cumprod": _running(operator.mul),
    "cummax": _running(SCALAR["max"]),
    "cummin": _running(SCALAR["min"]),
    "dot_general": lambda c, a, b: _products(c, a, b, c.dimension_numbers),
    "cumulax_contract": _contract,
}
