"""Arrays of nodes. A small one is a NumPy array of objects, and a long one is read by rows."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .graph import INDEX, Buffer, Graph, Loop, Node, Place, Unsupported

# An array is written out as scalars up to this many entries, and always up to this many rows.
MOST_ENTRIES, SHORT = 20_000, 32
# Among more rows than this, a row is read from memory and not chosen by comparisons.
_COMPARED = 4
_TYPES = ("f8", "f4", "b1", *(kind + size for kind in "iu" for size in "1248"))


class Table:
    """An array that is read a row at a time, by `row(index)`.

    If a loop fills it, `stores` are the nodes that do so.
    """

    def __init__(self, graph: Graph, shape: tuple, row: Callable, stores: Any = None) -> None:
        self.graph, self.shape, self.stores = graph, shape, stores
        self.row = functools.cache(lambda index: boxed(row(index)))

    @functools.cached_property
    def entries(self) -> np.ndarray:
        if math.prod(self.shape) > MOST_ENTRIES:
            raise Unsupported(f"it works on the whole of an array of shape {self.shape}")
        rows = [self.row(self.graph.const(index, INDEX)) for index in range(self.shape[0])]
        return np.stack(rows) if rows else np.empty(self.shape, object)


Value = np.ndarray | Table


def code(dtype: Any) -> str:
    name = dtype.str[1:] if isinstance(dtype, np.dtype) else ""
    if name not in _TYPES:
        raise Unsupported(f"it has no numbers of type {dtype}")
    return name


def boxed(value: Any) -> np.ndarray:
    return np.asarray(value, object)


def whole(value: Value) -> np.ndarray:
    return value.entries if isinstance(value, Table) else value


def is_long(value: Value) -> bool:
    return isinstance(value, Table) and value.shape[0] > SHORT


def shaped(nodes: Sequence, shape: tuple) -> np.ndarray:
    return np.fromiter(nodes, object, len(nodes)).reshape(shape)


def each(function: Callable, *values: Value) -> Value:
    """A function of nodes, entry by entry."""
    at_hand = (not isinstance(v, Table) and v.shape[:1] not in ((), (1,)) for v in values)
    if not any(map(is_long, values)) or any(at_hand):
        with np.errstate(all="ignore"):  # Folding a constant may set the processor's flags.
            return boxed(np.frompyfunc(function, len(values), 1)(*map(whole, values)))
    graph = next(value.graph for value in values if isinstance(value, Table))
    tables = [value if not value.shape else as_table(graph, value) for value in values]

    def row(index: Node) -> Value:
        return each(function, *(t.row(index) if isinstance(t, Table) else t for t in tables))

    return Table(graph, np.broadcast_shapes(*(value.shape for value in values)), row)


def constant(graph: Graph, array: Any) -> Value:
    array = np.asarray(array)
    dtype = code(array.dtype)
    if array.ndim and len(array) > SHORT:
        return stored(graph, Buffer("constant", dtype, array.size, array), array.shape)
    return shaped([graph.const(entry, dtype) for entry in array.ravel().tolist()], array.shape)


def stored(graph: Graph, buffer: Buffer, shape: tuple) -> Value:
    """The contents of an input or of a constant buffer."""
    width = math.prod(shape[1:])

    def row(index: Node) -> np.ndarray:
        return shaped([graph.load(Place(buffer, width, k), index) for k in range(width)], shape[1:])

    return Table(graph, shape, row) if shape else row(graph.const(0, INDEX))


class Sheet:
    """Scratch memory for the rows of an array, with a column for each entry of a row."""

    def __init__(self, graph: Graph, length: int, like: np.ndarray) -> None:
        self.graph, self.shape = graph, (length, *like.shape)
        self.places = [Place(Buffer("scratch", node.dtype, length, self)) for node in like.flat]

    def write(self, index: Node, row: np.ndarray, loop: Loop | None = None) -> list[Node]:
        pairs = zip(self.places, row.flat, strict=True)
        return [self.graph.store(place, index, node, loop) for place, node in pairs]

    def table(self, loop: Loop | None = None, stores: Any = None) -> Table:
        """Return it as a table. Call this only after all its rows are written."""
        token = self.graph.token(loop)

        def row(index: Node) -> np.ndarray:
            return shaped([self.graph.load(p, index, token) for p in self.places], self.shape[1:])

        return Table(self.graph, self.shape, row, stores)


def as_table(graph: Graph, value: Value) -> Table:
    if isinstance(value, Table):
        return value
    rows = [value[index, ...] for index in range(len(value))]
    alike = all((row == rows[0]).all() for row in rows[1:])
    if not alike and all(node.op == "const" for node in value.flat):
        numbers = np.array([node.attr for node in value.flat], value.flat[0].dtype)
        buffer = Buffer("constant", code(numbers.dtype), value.size, numbers)
        return as_table(graph, stored(graph, buffer, value.shape))
    if alike or len(rows) <= _COMPARED:
        return Table(graph, value.shape, lambda index: choose(index, rows))
    loop = max((node.loop for node in value.flat), key=lambda loop: loop.depth)
    sheet = Sheet(graph, len(rows), rows[0])
    for index, row in enumerate(rows):
        sheet.write(graph.const(index, INDEX), row, loop)
    return sheet.table(loop)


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
    width = math.prod(value.shape[1:])
    if isinstance(value, Table) and value.stores is not None:
        for offset, store in enumerate(value.stores):
            graph.store(Place(buffer, width, offset), store.args[0], store.args[1], store.loop)
    elif isinstance(value, Table) and is_long(value):
        index = graph.count(value.shape[0]).index
        for offset, node in enumerate(value.row(index).flat):
            graph.store(Place(buffer, width, offset), index, node)
        graph.close({})
    else:
        for offset, node in enumerate(whole(value).flat):
            graph.store(Place(buffer, 0, offset), graph.const(0, INDEX), node)
