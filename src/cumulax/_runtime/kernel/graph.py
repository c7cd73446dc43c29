"""One path's program, as operations on scalars and on `blocks`, in nested loops.

A node is built once for each operation and operands, with constants folded, and lies in the
outermost loop that holds its operands. Types are NumPy's codes, such as "f8", "i4" and "b1".

Simplifying may skip an intermediate value or change its sign, but never its size. A factor that
moved across a product could make it overflow, as (x/K)⁸ would if it became x⁸/K⁸.
"""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

INDEX, BOOL = "i4", "b1"
_COMPARISONS = {"lt": np.less, "le": np.less_equal, "eq": np.equal, "ne": np.not_equal}
_COMMUTING = frozenset(("and", "or", "xor", "eq", "ne", "max", "min"))
_NORMAL = {code: (float(np.finfo(code).tiny), float(np.finfo(code).max)) for code in ("f4", "f8")}
FOLDED: dict[str, Any] = {
    **_COMPARISONS,
    **{name: getattr(np, name) for name in ("sqrt", "abs", "floor", "ceil", "trunc", "rint")},
    **{name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "sin", "cos", "tanh")},
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "times": np.multiply,
    "pow": np.power, "rem": np.fmod,
    "div": lambda a, b: a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b,
    "max": np.maximum, "min": np.minimum,
    "and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor,
}  # fmt: skip


class Unsupported(Exception):
    """The kernel does not support this program. The message says why."""


class TooLarge(Unsupported):
    """The program has too many operations to be written out."""


@dataclasses.dataclass(eq=False)
class Buffer:
    """Memory: an "input", an "output", a "constant" array, or one column of "scratch".

    `key` is the operand's number, the array, or what the columns of one table have in common.
    """

    kind: str
    dtype: str
    size: int
    key: Any


class Place(NamedTuple):
    """The entry `stride * index + offset` of a buffer, or a block of `size` from there on."""

    buffer: Buffer
    stride: int = 1
    offset: int = 0
    size: int = 0


class Layout(NamedTuple):
    """The sizes of an operation of `blocks` and of its operands, its table, and a row's width."""

    size: int
    operands: tuple[int, ...]
    table: bytes = b""
    width: int = 1


class Node:
    """A scalar, a block of `size` entries, or a statement: a "store", an "add_to" or a "loop"."""

    __slots__ = ("args", "attr", "dtype", "graph", "id", "loop", "op", "size")

    def __init__(
        self, loop: "Loop", op: str, args: tuple, attr: Any, dtype: str, size: int = 0
    ) -> None:
        self.graph, self.loop, self.id = loop.graph, loop, next(loop.graph.ids)
        self.op, self.args, self.attr, self.dtype, self.size = op, args, attr, dtype, size

    def like(self, value: Any) -> "Node":
        return value if type(value) is Node else self.graph.const(value, self.dtype)

    def apply(self, op: str, *others: Any) -> "Node":
        return self.graph.apply(op, self, *map(self.like, others))

    def where(self, yes: Any, no: Any) -> "Node":
        typed = yes if type(yes) is Node else no
        return self.graph.select(self, typed.like(yes), typed.like(no))

    def to(self, dtype: str) -> "Node":
        return self.graph.convert(self, dtype)

    def __add__(self, other: Any) -> "Node":
        return self.graph.add(self, self.like(other))

    def __mul__(self, other: Any) -> "Node":
        return self.graph.mul(self, self.like(other))

    def __neg__(self) -> "Node":
        return self.graph.mul(self, self.like(-1))

    def __sub__(self, other: Any) -> "Node":
        return self + -self.like(other)

    def __rsub__(self, other: Any) -> "Node":
        return -self + other

    def __truediv__(self, other: Any) -> "Node":
        return self.graph.div(self, self.like(other))

    def __rtruediv__(self, other: Any) -> "Node":
        return self.graph.div(self.like(other), self)

    def __lt__(self, other: Any) -> "Node":
        return self.apply("lt", other)

    def __le__(self, other: Any) -> "Node":
        return self.apply("le", other)

    def __gt__(self, other: Any) -> "Node":
        return self.like(other) < self

    def __ge__(self, other: Any) -> "Node":
        return self.like(other) <= self

    def __and__(self, other: Any) -> "Node":
        return self.apply("and", other)

    def __or__(self, other: Any) -> "Node":
        return self.apply("or", other)

    def __invert__(self) -> "Node":
        return self.apply("xor", -1)

    def __abs__(self) -> "Node":
        return self.apply("abs")

    __radd__, __rmul__ = __add__, __mul__


class Loop:
    """A loop over `nodes`, which starts if `first` is true and repeats while `again` is.

    The whole program is a loop of one pass.

    Attributes:
        bound, exact: the most passes, where known, and whether it always makes that many.
        index: the number of the pass.
        next, result: for each carry, its value after a pass and after the loop.
        kept: false in a rejected step, which reverse mode skips. None if no step is rejected.
        parallel: whether its passes are independent, apart from sums.
    """

    first: Node
    again: Node
    statement: Node

    def __init__(
        self, graph: "Graph", parent: "Loop | None", bound: int | None, exact: bool
    ) -> None:
        self.graph, self.parent, self.bound, self.exact = graph, parent, bound, exact
        self.depth: int = 0 if parent is None else parent.depth + 1
        self.nodes: list[Node] = []
        self.next: dict[Node, Node] = {}
        self.result: dict[Node, Node] = {}
        self.kept: Node | None = None
        self.parallel = False
        self.index = Node(self, "index", (), None, INDEX)

    def carry(self, start: Node, size: int = 0) -> Node:
        return Node(self, "carry", (start,), None, start.dtype, size)

    def outwards(self) -> Iterator["Loop"]:
        """This loop and those round it, without the whole program."""
        if self.parent is not None:
            yield self
            yield from self.parent.outwards()

    def walk(self) -> Iterator[Node]:
        """All its nodes, with those of inner loops."""
        yield from self.next
        for node in self.nodes:
            yield node
            if node.op == "loop":
                yield from node.attr.walk()
                yield from node.attr.result.values()


class Graph:
    """Builds a program. More than `limit` nodes raise `TooLarge`.

    So does writing out a tensor product of over `widest` multiplications, zeros included.
    An array of more than `few` entries is kept in blocks. `named` holds the nodes of such arrays.
    """

    def __init__(
        self, limit: float = math.inf, few: float = math.inf, widest: float = math.inf
    ) -> None:
        self.ids, self.limit, self.few, self.widest = itertools.count(), limit, few, widest
        self.named: dict[int, Node] = {}
        self.root = self.current = Loop(self, None, 1, True)
        self.known: dict[tuple, Node] = {}
        self.inputs: list[Buffer] = []
        self.outputs: list[Buffer] = []

    def operand(self, kind: str, dtype: str, size: int) -> Buffer:
        """Add a buffer to the program's inputs or outputs."""
        buffers = self.inputs if kind == "input" else self.outputs
        buffers.append(Buffer(kind, dtype, size, len(buffers)))
        return buffers[-1]

    def const(self, value: Any, dtype: str) -> Node:
        key = (dtype, repr(value) if value == 0 or value != value else value)
        if (node := self.known.get(key)) is None:
            with np.errstate(all="ignore"):
                exact = np.asarray(value).astype(dtype).item()
            same = (dtype, repr(exact) if exact == 0 or exact != exact else exact)
            node = self.known.get(same) or Node(self.root, "const", (), exact, dtype)
            self.known[key] = self.known[same] = node
        return node

    def node(self, op: str, args: tuple, attr: Any, dtype: str) -> Node:
        key = (op, args, attr, dtype)
        if (node := self.known.get(key)) is None:
            loop = self.root
            for arg in args:
                if arg.loop.depth > loop.depth:
                    loop = arg.loop
            node = self.known[key] = self.pinned(op, args, attr, dtype, loop)
        return node

    def pinned(
        self, op: str, args: tuple = (), attr: Any = None, dtype: str = "", loop: Loop | None = None
    ) -> Node:
        """A node that is neither shared nor moved out of its loop."""
        node = Node(loop or self.current, op, args, attr, dtype)
        for part in (attr,) if isinstance(attr, tuple) else args:
            node.size = node.size or part.size  # type: ignore[attr-defined]
        node.loop.nodes.append(node)
        if node.id > self.limit:
            raise TooLarge("the program is too large to be worth compiling")
        return node

    def apply(self, op: str, *args: Node) -> Node:
        """Any operation whose operands have one type."""
        first, last = args[0], args[-1]
        dtype = BOOL if op in _COMPARISONS else first.dtype
        by_zero = op in ("div", "rem") and last.attr == 0  # NumPy's integers differ from XLA's.
        if first.op == last.op == "const" and op in FOLDED and (dtype[0] == "f" or not by_zero):
            with np.errstate(all="ignore"):
                value = FOLDED[op](*(np.asarray(arg.attr, arg.dtype) for arg in args))
            return self.const(value.item(), dtype)
        if op in ("and", "or") and dtype == BOOL:
            for one, other in ((first, last), (last, first)):
                if one.op == "const":
                    return other if one.attr == (op == "and") else one
        if first is last and op in ("and", "or", "max", "min"):
            return first
        if op in _COMMUTING and first.id > last.id:
            args = last, first
        return self.node(op, args, None, dtype)

    def add(self, a: Node, b: Node) -> Node:
        if a.dtype == BOOL:
            return a | b
        if a.op == "const":
            a, b = b, a
        if b.op == "const" and (b.attr == 0 or a.op == "const"):
            return self.apply("add", a, b) if b.attr else a
        (p, x), (q, y) = _factored(a), _factored(b)
        if x is y and p * q > 0 and a.dtype[0] == "f" and _is_normal(p + q, a.dtype):
            return self.scale(p + q, x)
        return self.node("add", (a, b) if a.id < b.id else (b, a), None, a.dtype)

    def mul(self, a: Node, b: Node) -> Node:
        """Multiply. A factor of 0 gives 0, which drops the zeros of sparse derivatives.

        The operation "times" is a product that is never simplified.
        """
        if a.op == "const":
            a, b = b, a
        if b.op == "const":
            if a.op == "const":
                return self.apply("mul", a, b)
            if a.dtype[0] == "f" and math.isfinite(b.attr):
                return self.scale(b.attr, a)
            if b.attr in (0, 1):
                return a if b.attr else b
        (p, x), (q, y) = self.signed(a), self.signed(b)
        return self.scale(p * q, self.node("mul", (x, y) if x.id < y.id else (y, x), None, a.dtype))

    def signed(self, a: Node) -> tuple[int, Node]:
        """Take the sign out of a constant factor, so that x·y and -x·y share one product."""
        factor, x = _factored(a)
        return (-1, self.scale(-factor, x)) if factor < 0 else (1, a)

    def scale(self, factor: float, a: Node) -> Node:
        """Multiply by a constant. Two in a row merge, if the type can hold their product."""
        if factor == 1:
            return a
        if factor == 0 or a.op == "const":
            return self.const(factor and factor * a.attr, a.dtype)
        if a.op == "scale" and _is_normal(factor * a.attr, a.dtype):
            return self.scale(factor * a.attr, a.args[0])
        return self.node("scale", (a,), factor, a.dtype)

    def div(self, a: Node, b: Node) -> Node:
        """A float 0 divided by anything is 0, as in `mul`."""
        if b.op == "const" and b.attr == 1:
            return a
        if a.dtype[0] != "f" or (a.op == "const") == (b.op == "const"):
            return self.apply("div", a, b)
        if a.op == "const" and a.attr == 0:
            return a
        if b.op == "const" and b.attr and _is_normal(1 / b.attr, a.dtype):
            return self.scale(1 / b.attr, a)
        return self.apply("div", a, b)

    def total(self, terms: Iterable[Node], dtype: str) -> Node:
        """Sum the terms in a fixed order, so that equal sums become one node."""
        if dtype[0] != "f":
            return functools.reduce(self.add, terms, self.const(0, dtype))
        weights: dict[Node, float] = {}
        result = self.const(0, dtype)
        for term in terms:
            if term.op == "const":
                result = self.add(result, term)
            else:
                weight, x = _factored(term)
                weights[x] = weights.get(x, 0) + weight
        for x in sorted(weights, key=operator.attrgetter("loop.depth", "id")):
            result = self.add(result, self.scale(weights[x], x))
        return result

    def select(self, condition: Node, yes: Node, no: Node) -> Node:
        if condition.op == "const":
            return yes if condition.attr else no
        if yes is no:
            return yes
        if yes.op == "select" and yes.args[0] is condition:
            yes = yes.args[1]
        if no.op == "select" and no.args[0] is condition:
            no = no.args[2]
        return self.node("select", (condition, yes, no), None, yes.dtype)

    def convert(self, a: Node, dtype: str) -> Node:
        if a.dtype == dtype:
            return a
        if dtype == BOOL:
            return a.args[0] if a.op == "convert" and a.args[0].dtype == BOOL else a.apply("ne", 0)
        if a.op == "const" and (dtype[0] == "f" or a.dtype[0] != "f" or 0 <= a.attr < 127):
            return self.const(a.attr, dtype)
        return self.node("convert", (a,), None, dtype)

    def moving(self, op: str, args: Sequence[Node], layout: Layout) -> Node:
        """One of the operations of `blocks`. A scalar in a block's place is spread over one."""
        dtype, zeros = args[0].dtype, [arg.op == "const" and arg.attr == 0 for arg in args]
        if all(zeros) or (any(zeros) and op in ("product", "dots")):
            return self.const(0, dtype)
        pairs = zip(args, layout.operands, strict=True)
        return self.node(
            op, tuple(a if a.size == n else self.copy(a, n) for a, n in pairs), layout, dtype
        )

    def copy(self, a: Node, size: int) -> Node:
        return self.node("spread", (a,), Layout(size, (a.size,)), a.dtype)

    def again(self, node: Node, args: list[Node]) -> Node:
        """Repeat the operation of a node from another graph, on these operands."""
        op = node.op
        if op in ("add", "mul", "div", "select"):
            return getattr(self, op)(*args)
        if op == "scale":
            return self.scale(node.attr, *args)
        if op == "convert":
            return self.convert(args[0], node.dtype)
        if op in FOLDED:
            return self.apply(op, *args)
        if args and type(node.attr) is Layout:
            return args[0] if op == "spread" else self.moving(op, args, node.attr)
        if op in ("token", "inside"):
            return self.pinned(op, tuple(args), None, node.dtype)
        return self.node(op, tuple(args), node.attr, node.dtype)

    def load(self, place: Place, index: Node, token: Node | None = None) -> Node:
        """A read of scratch names a `token` that was made after the stores that it must see."""
        if index.op == "const":
            place = place._replace(stride=0, offset=place.stride * index.attr + place.offset)
            index = index.like(0)
            if place.buffer.kind == "constant" and not place.size:
                return self.const(place.buffer.key.flat[place.offset].item(), place.buffer.dtype)
        return self.node("load", (index, token) if token else (index,), place, place.buffer.dtype)

    def token(self, loop: Loop | None = None) -> Node:
        return self.pinned("token", loop=loop)

    def store(self, place: Place, index: Node, value: Node, loop: Loop | None = None) -> Node:
        return self.pinned("store", (index, value), place, loop=loop)

    def open(self, first: Node, bound: int | None = None) -> Loop:
        """What is built from here to `close` is the loop's body."""
        exact = bound is not None and bound > 1 and first.op == "const" and first.attr
        self.current = Loop(self, self.current, bound, exact)
        self.current.first = first
        return self.current

    def count(self, passes: int) -> Loop:
        return self.open(self.const(passes > 0, BOOL), passes)

    def close(self, changes: Mapping[Node, Node], again: Node | None = None) -> list[Node]:
        """End the loop, and return its carries' last values.

        Without `again`, a loop that starts runs to its bound.
        """
        loop = self.current
        assert loop.parent is not None
        loop.again = again or (loop.index + 1 < loop.bound if loop.exact else loop.first.like(0))
        # Blocks are carried in place, so one that becomes another must be copied first.
        swapped = {c: n for c, n in changes.items() if n.size and n.op == "carry" and n is not c}
        loop.next = {**changes, **{c: self.copy(n, n.size) for c, n in swapped.items()}}
        self.current = loop.parent
        loop.statement = self.pinned("loop", (), loop)
        loop.result = {c: Node(loop.parent, "result", (), c, c.dtype, c.size) for c in changes}
        # After a pass that is sure to be made, carries that were given one value are one.
        alike: dict[Any, Node] = {}
        keys = [(n, c.size) for c, n in changes.items()] if loop.exact else changes
        return list(map(alike.setdefault, keys, loop.result.values()))


def _is_normal(value: float, dtype: str) -> bool:
    smallest, largest = _NORMAL[dtype]
    return smallest <= abs(value) <= largest


def _factored(node: Node) -> tuple[float, Node]:
    return (node.attr, node.args[0]) if node.op == "scale" else (1, node)
