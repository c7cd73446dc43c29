"""Arrays of nodes. A small one is a NumPy array of objects, and a long one is read by rows.

In a program with loops, any other is `Large`. A rule that needs scalars asks for the `whole` array.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from . import large
from .blocks import table_of
from .graph import INDEX, Buffer, Graph, Loop, Node, Place, TooLarge, Unsupported
from .large import Large

# An array is written out as scalars up to this many entries, and always up to this many rows.
MOST_ENTRIES, SHORT = 20_000, 32
# The most entries that a `Large` array may have.
_MOST_HANDLES = 2**23
# Among more rows than this, a row is read from memory and not chosen by comparisons.
_COMPARED = 4
_TYPES = ("f8", "f4", "b1", *(kind + size for kind in "iu" for size in "1248"))


class Table:
    """An array that is read a row at a time, by `row(index)`.

    `at_once()` gives it as a `Large` array. If a loop fills it, `stores` are the nodes that do so.
    """

    def __init__(
        self,
        graph: Graph,
        shape: tuple,
        row: Callable,
        at_once: Callable | None = None,
        stores: Any = None,
    ) -> None:
        self.graph, self.shape, self.at_once, self.stores = graph, shape, at_once, stores
        self.row = functools.cache(lambda index: boxed(row(index)))

    @functools.cached_property
    def entries(self) -> np.ndarray | Large:
        in_blocks = is_large(self.graph, self.shape)
        if math.prod(self.shape) > (_MOST_HANDLES if in_blocks else MOST_ENTRIES):
            raise TooLarge(f"it works on the whole of an array of shape {self.shape}")
        if in_blocks and self.at_once is not None:
            return self.at_once()
        rows = [self.row(self.graph.const(index, INDEX)) for index in range(self.shape[0])]
        return stacked(rows) if rows else np.empty(self.shape, object)


Value = np.ndarray | Large | Table


def is_large(graph: Graph, shape: Sequence[int]) -> bool:
    return math.prod(shape) > graph.few


def code(dtype: Any) -> str:
    name = dtype.str[1:] if isinstance(dtype, np.dtype) else ""
    if name not in _TYPES:
        raise Unsupported(f"it has no numbers of type {dtype}")
    return name


def boxed(value: Any) -> Any:
    return value if isinstance(value, Large | Table) else np.asarray(value, object)


def forced(value: Value) -> np.ndarray | Large:
    return value.entries if isinstance(value, Table) else value


def whole(value: Value) -> np.ndarray:
    value = forced(value)
    return large.nodes(value.graph, value.handles) if isinstance(value, Large) else value


def handles(value: Value) -> np.ndarray:
    return large.handles_of(forced(value))


def from_handles(graph: Graph, array: Any) -> np.ndarray | Large:
    array = np.asarray(array)
    return Large(graph, array) if is_large(graph, array.shape) else large.nodes(graph, array)


def moved(function: Callable, *values: Value) -> Any:
    """Apply a function of NumPy arrays that only moves entries. It may give a list of arrays."""
    given = list(map(forced, values))
    graph = next((value.graph for value in given if isinstance(value, Large)), None)
    results = function(*(given if graph is None else map(handles, given)))
    wrap = boxed if graph is None else functools.partial(from_handles, graph)
    return list(map(wrap, results)) if isinstance(results, list) else wrap(results)


def stacked(rows: Sequence[Value]) -> Any:
    return moved(lambda *arrays: np.stack(arrays), *rows)


def row_of(value: Value, index: int) -> Any:
    return moved(lambda x: x[index, ...], value)


def parts(graph: Graph, value: Value) -> list[Node]:
    """The nodes that hold a value from end to end: one block, or a scalar for each entry."""
    if is_large(graph, value.shape):
        return [large.block(graph, handles(value))]
    return list(whole(value).flat)


def part_sizes(graph: Graph, shape: tuple) -> list[int]:
    return [math.prod(shape)] if is_large(graph, shape) else [0] * math.prod(shape)


def from_parts(graph: Graph, nodes: Sequence[Node], shape: tuple) -> np.ndarray | Large:
    return Large.of(nodes[0], shape) if is_large(graph, shape) else shaped(nodes, shape)


def is_long(value: Value) -> bool:
    return isinstance(value, Table) and value.shape[0] > SHORT


def shaped(nodes: Sequence, shape: tuple) -> np.ndarray:
    return np.fromiter(nodes, object, len(nodes)).reshape(shape)


def each(function: Callable, *values: Value) -> Any:
    """A function of nodes, entry by entry."""
    shape = np.broadcast_shapes(*(value.shape for value in values))
    at_hand = (not isinstance(v, Table) and v.shape[:1] not in ((), (1,)) for v in values)

    def at_once() -> np.ndarray | Large:
        if not math.prod(shape):
            return np.empty(shape, object)
        first = values[0]
        graph = first.flat[0].graph if isinstance(first, np.ndarray) else first.graph
        if is_large(graph, shape):
            return Large(graph, large.each(graph, function, list(map(handles, values))))
        with np.errstate(all="ignore"):  # Folding a constant may set the processor's flags.
            return boxed(np.frompyfunc(function, len(values), 1)(*map(whole, values)))

    if not any(map(is_long, values)) or any(at_hand):
        return at_once()
    graph = next(value.graph for value in values if isinstance(value, Table))
    tables = [value if not value.shape else as_table(graph, value) for value in values]

    def row(index: Node) -> Value:
        return each(function, *(t.row(index) if isinstance(t, Table) else t for t in tables))

    return Table(graph, shape, row, at_once)


def constant(graph: Graph, array: Any) -> Value:
    array = np.asarray(array)
    dtype = code(array.dtype)

    def at_once() -> Large:
        return Large(graph, large.constants(graph, array))

    if array.ndim and len(array) > SHORT:
        read = _reader(graph, Buffer("constant", dtype, array.size, array), array.shape[1:])

        def row(index: Node) -> Value:
            return constant(graph, array[index.attr]) if index.op == "const" else read(index)

        return Table(graph, array.shape, row, at_once)
    if is_large(graph, array.shape):
        return at_once()
    return shaped([graph.const(entry, dtype) for entry in array.ravel().tolist()], array.shape)


def _places(graph: Graph, buffer: Buffer, row: tuple) -> list[Place]:
    """Where the `parts` lie of a row of this shape."""
    return [Place(buffer, math.prod(row), *part) for part in enumerate(part_sizes(graph, row))]


def _reader(graph: Graph, buffer: Buffer, row: tuple, token: Node | None = None) -> Callable:
    places = _places(graph, buffer, row)
    return lambda index: from_parts(graph, [graph.load(p, index, token) for p in places], row)


def stored(graph: Graph, buffer: Buffer, shape: tuple, token: Node | None = None) -> Any:
    """The contents of a buffer."""

    def at_once() -> Value:
        return _reader(graph, buffer, shape, token)(graph.const(0, INDEX))

    if not shape:
        return at_once()
    return Table(graph, shape, _reader(graph, buffer, shape[1:], token), at_once)


class Sheet:
    """Scratch memory for an array's rows: one buffer, or one for each entry of a small row."""

    def __init__(self, graph: Graph, shape: tuple, dtype: str) -> None:
        self.graph, self.shape, self.buffer = graph, shape, None
        if is_large(graph, shape):
            self.buffer = Buffer("scratch", dtype, math.prod(shape), self)
            self.places = _places(graph, self.buffer, shape[1:])
        else:
            columns = range(math.prod(shape[1:]))
            self.places = [Place(Buffer("scratch", dtype, shape[0], self)) for _ in columns]

    def write(self, index: Node, row: Value, loop: Loop | None = None) -> list[Node]:
        pairs = zip(self.places, parts(self.graph, row), strict=True)
        return [self.graph.store(place, index, node, loop) for place, node in pairs]

    def table(self, loop: Loop | None = None, stores: Any = None) -> Table:
        """Return it as a table. Call this only after all its rows are written."""
        token = self.graph.token(loop)

        def row(index: Node) -> np.ndarray:
            return shaped([self.graph.load(p, index, token) for p in self.places], self.shape[1:])

        if self.buffer is None:
            return Table(self.graph, self.shape, row, stores=stores)
        table = stored(self.graph, self.buffer, self.shape, token)
        table.stores = stores
        return table


def as_table(graph: Graph, value: Value) -> Table:
    if isinstance(value, Table):
        return value
    if len(value.shape) and value.shape[0] > _COMPARED and is_large(graph, value.shape):
        return _stored_at_once(graph, value)
    rows = [row_of(value, index) for index in range(value.shape[0])]
    if isinstance(value, Large):
        return Table(graph, value.shape, lambda index: choose(index, rows))
    alike = all((row == rows[0]).all() for row in rows[1:])
    if not alike and all(node.op == "const" for node in value.flat):
        numbers = np.array([node.attr for node in value.flat], value.flat[0].dtype)
        return stored(
            graph, Buffer("constant", code(numbers.dtype), value.size, numbers), value.shape
        )
    if alike or len(rows) <= _COMPARED:
        return Table(graph, value.shape, lambda index: choose(index, rows))
    loop = max((node.loop for node in value.flat), key=lambda loop: loop.depth)
    sheet = Sheet(graph, value.shape, value.flat[0].dtype)
    for index, row in enumerate(rows):
        sheet.write(graph.const(index, INDEX), row, loop)
    return sheet.table(loop)


def _stored_at_once(graph: Graph, value: Value) -> Table:
    (block,), size = parts(graph, value), math.prod(value.shape)
    if block.op == "table":
        return stored(graph, Buffer("constant", block.dtype, size, table_of(block)), value.shape)
    if not block.size:
        return Table(graph, value.shape, lambda _: row_of(value, 0))
    buffer = Buffer("scratch", block.dtype, size, object())
    graph.store(Place(buffer, 0, 0, size), graph.const(0, INDEX), block, block.loop)
    return stored(graph, buffer, value.shape, graph.token(block.loop))


def choose(index: Node, cases: Sequence[Any]) -> Any:
    """The case at `index`, or the last."""
    chosen = cases[-1]
    for place in range(len(cases) - 2, -1, -1):
        chosen = each(index.apply("eq", place).where, cases[place], chosen)
    return chosen


def clamped(index: Node, highest: int) -> Node:
    return index.apply("max", 0).apply("min", min(highest, np.iinfo(index.dtype).max)).to(INDEX)


def write(graph: Graph, buffer: Buffer, value: Value) -> None:
    """Make a value an output. A loop's rows go there as they are made."""
    if isinstance(value, Table) and value.stores is not None:
        for place, store in zip(_places(graph, buffer, value.shape[1:]), value.stores, strict=True):
            graph.store(place, store.args[0], store.args[1], store.loop)
        return
    if isinstance(value, Table) and is_long(value):
        index = graph.count(value.shape[0]).index
        _write_row(graph, buffer, index, value.row(index))
        graph.close({})
    else:
        _write_row(graph, buffer, graph.const(0, INDEX), value)


def _write_row(graph: Graph, buffer: Buffer, index: Node, row: Value) -> None:
    for place, node in zip(_places(graph, buffer, row.shape), parts(graph, row), strict=True):
        graph.store(place, index, node)
