"""Large arrays, whose entries lie in blocks.

Such an array is a table of *handles*, each of which names a scalar or one entry of a block. So
transposing or slicing it costs nothing at run time. Its known zeros and its equal entries stay
known, and an operation computes each distinct result once.
"""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from . import blocks
from .graph import FOLDED, Graph, Node

# A handle's high bits are its node's number. Two more say what constant that is, if it is one, and
# the lowest bits are the place within a block.
_NODE, _KIND = 32, 30
_VARIABLE, _ZERO, _TRUE, _CONSTANT = range(4)
# What a row of a product costs beside its multiplications, in those.
_ROW_COST = 4


class Large:
    def __init__(self, graph: Graph, handles: np.ndarray) -> None:
        self.graph, self.handles, self.shape = graph, handles, handles.shape

    @classmethod
    def of(cls, node: Node, shape: tuple[int, ...]) -> "Large":
        """A block's entries, or a scalar's copies."""
        places = np.arange(node.size).reshape(shape) if node.size else np.zeros(shape, int)
        return cls(node.graph, handle(node) + places)


def handle(node: Node) -> int:
    if node.op == blocks.GATHER and not node.size:
        return handle(node.args[0]) + int(blocks.table_of(node)[0])
    kind = _VARIABLE
    if node.op == "const":
        kind = _TRUE if node.attr is True else _CONSTANT if node.attr else _ZERO
    node.graph.named[node.id] = node
    return node.id << _NODE | kind << _KIND


def handles_of(value: Large | np.ndarray) -> np.ndarray:
    if isinstance(value, Large):
        return value.handles
    # An array that was broadcast holds each node many times.
    core = value[(*(slice(None if step else 1) for step in value.strides), ...)]
    known = {node: handle(node) for node in set(core.flat)}
    handles = np.fromiter(map(known.__getitem__, core.flat), int, core.size)
    return np.broadcast_to(handles.reshape(core.shape), value.shape)


def constants(graph: Graph, values: np.ndarray) -> np.ndarray:
    distinct, inverse = np.unique(values.ravel(), return_inverse=True)
    known = [handle(graph.const(value, values.dtype.str[1:])) for value in distinct.tolist()]
    return np.array(known, int)[inverse].reshape(values.shape)


def nodes(graph: Graph, handles: np.ndarray) -> np.ndarray:
    """A scalar for each handle."""
    distinct, inverse = np.unique(handles, return_inverse=True)
    scalars = [blocks.gather(graph.named[each >> _NODE], _place(each)) for each in distinct]
    return np.fromiter(scalars, object, len(scalars))[inverse.ravel()].reshape(handles.shape)


def replaced(value: Large, function: Callable[[Node], Node]) -> Large:
    """The array with each node that holds some of its entries replaced by another of that size."""
    sources, inverse = np.unique(value.handles >> _NODE, return_inverse=True)
    new = np.array([handle(function(value.graph.named[source])) for source in sources.tolist()])
    return Large(value.graph, new[inverse.reshape(value.shape)] + _place(value.handles))


def block(graph: Graph, handles: np.ndarray) -> Node:
    """A node with these entries in order. It is a scalar if they are all the same."""
    handles = handles.ravel()
    if (handles == handles[0]).all():
        return nodes(graph, handles[:1])[0]
    return blocks.gather(*_located(graph, handles))


def _place(handles: Any) -> Any:
    return handles & ((1 << _KIND) - 1)


def _kinds(handles: np.ndarray) -> np.ndarray:
    return handles >> _KIND & 3


def _located(graph: Graph, handles: np.ndarray) -> tuple[Node, np.ndarray]:
    """A block that holds these entries, and the place of each in it."""
    if (first := graph.named[handles.flat[0] >> _NODE]).size and (
        handles >> _NODE == first.id
    ).all():
        return first, _place(handles)
    if _kinds(handles).all():
        return _table(graph, handles.ravel()), np.arange(handles.size).reshape(handles.shape)
    distinct, inverse = np.unique(handles, return_inverse=True)
    fixed, sources = _kinds(distinct) > 0, distinct >> _NODE
    groups = np.split(np.flatnonzero(~fixed), np.flatnonzero(np.diff(sources[~fixed])) + 1)
    parts = [blocks.gather(graph.named[sources[g[0]]], _place(distinct[g])) for g in groups]
    if fixed.any():
        groups.append(np.flatnonzero(fixed))
        parts.append(_table(graph, distinct[fixed]))
    return blocks.joined(parts), np.argsort(np.concatenate(groups))[inverse.reshape(handles.shape)]


def _table(graph: Graph, handles: np.ndarray) -> Node:
    distinct, inverse = np.unique(handles >> _NODE, return_inverse=True)
    known = [graph.named[source] for source in distinct.tolist()]
    return blocks.constant(graph, np.array([node.attr for node in known], known[0].dtype)[inverse])


def _distinct(columns: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The first of each distinct row of these columns, in order, and which of them each row is."""
    count = len(columns[0])
    if any((column[1:] > column[:-1]).all() for column in columns):
        return np.arange(count), np.arange(count)
    codes = np.zeros(count, int)
    for column in columns:
        if (column != column[0]).any():
            keys = codes * count + np.unique(column, return_inverse=True)[1]
            codes = np.unique(keys, return_inverse=True)[1] if codes.any() else keys
    first = np.unique(codes, return_index=True)[1]
    order = np.argsort(first)
    return first[order], np.argsort(order)[codes]


def each(graph: Graph, function: Callable, operands: Sequence[np.ndarray]) -> np.ndarray:
    """A function of nodes, entry by entry, from handles to handles."""
    operands = np.broadcast_arrays(*operands)
    results = np.empty(operands[0].size, int)
    for group, columns in _groups([operand.ravel() for operand in operands]):
        first, inverse = _distinct(columns)
        results[group] = _apply(graph, function, [column[first] for column in columns])[inverse]
    return results.reshape(operands[0].shape)


def _groups(columns: list[np.ndarray]) -> Iterator[tuple[Any, list[np.ndarray]]]:
    """Entries go together if the same operands are 0 or true, since the function may simplify."""
    kinds = list(map(_kinds, columns))
    keys = functools.reduce(operator.and_, [kind > 0 for kind in kinds]).astype(int)
    for kind in kinds:
        keys = 3 * keys + kind % _CONSTANT
    for key in np.unique(keys) if (keys != keys[0]).any() else keys[:1]:
        group = keys == key
        yield group, [column[group] for column in columns]


def _apply(graph: Graph, function: Callable, columns: list[np.ndarray]) -> np.ndarray:
    count = len(columns[0])
    if count == 1 or (count <= graph.few and not any(_place(x).any() for x in columns)):
        scalars = map(function, *(nodes(graph, column) for column in columns))
        return np.array(list(map(handle, scalars)))
    operands = [block(graph, column) for column in columns]
    if (result := function(*operands)) in operands:
        return columns[operands.index(result)]
    with np.errstate(all="ignore"):
        values = _folded(result) if result.size else None
    return Large.of(result, (count,)).handles if values is None else constants(graph, values)


def _folded(node: Node) -> np.ndarray | None:
    """The entries of a node that is made of constants, as an identity matrix is."""
    if node.op in ("const", "table"):
        return blocks.table_of(node) if node.size else np.asarray(node.attr, node.dtype)
    # NumPy's integers differ from XLA's when they are divided by 0, or made of large floats.
    safe = node.dtype[0] == "f" or node.op not in ("div", "rem", "convert")
    special: dict[str, Callable] = {
        "select": np.where,
        "scale": lambda x: x * node.attr,
        "convert": lambda x: x,
        "stop_gradient": lambda x: x,
    }
    if not safe or (operation := special.get(node.op) or FOLDED.get(node.op)) is None:
        return None
    operands = []
    for arg in node.args:
        if (operand := _folded(arg)) is None:
            return None
        operands.append(operand)
    return np.asarray(operation(*operands), node.dtype)


def reduced(graph: Graph, op: str | None, join: Callable, lines: np.ndarray) -> np.ndarray:
    """Join the entries of each column: by one loop for each if `op` names that and they are few."""
    if op is not None and len(lines) > max(lines.shape[1], graph.few):
        return np.array([_reduced_line(graph, op, line) for line in lines.T])
    rows = list(lines)
    while len(rows) > 1:
        pairs = zip(rows[::2], rows[1::2], strict=False)
        rows = [each(graph, join, pair) for pair in pairs] + rows[len(rows) // 2 * 2 :]
    return rows[0]


def _reduced_line(graph: Graph, op: str, line: np.ndarray) -> int:
    kept = line[_kinds(line) != _ZERO] if op == "add" else line[_distinct([line])[0]]
    if len(kept) < 2:
        return int(kept[0] if len(kept) else line[0])
    return handle(blocks.reduced(op, block(graph, kept), len(kept)))


def products(graph: Graph, a: np.ndarray, b: np.ndarray, dtype: str) -> np.ndarray:
    """A batch of matrix products, (n, i, k) by (n, k, j), which skips the known zeros."""
    in_a, in_b = _kinds(a) != _ZERO, _kinds(b) != _ZERO
    counts = in_a.astype(np.float32) @ in_b.astype(np.float32)
    results = np.full(counts.shape, handle(graph.const(0, dtype)))
    if counts.max() <= 1:  # As with a diagonal matrix, there is nothing to sum.
        n, i, j = np.nonzero(counts)
        k = (in_a[n, i] & in_b[n, :, j]).argmax(1)
        if len(k):
            results[n, i, j] = each(graph, operator.mul, [a[n, i, k], b[n, k, j]])
    elif counts.sum() <= _ROW_COST * graph.few:
        for n, i, j in np.argwhere(counts):
            k = in_a[n, i] & in_b[n, :, j]
            terms = map(graph.mul, nodes(graph, a[n, i, k]), nodes(graph, b[n, k, j]))
            results[n, i, j] = handle(graph.total(terms, dtype))
    elif _cost(in_a, in_b) <= _cost(in_b.mT, in_a.mT):
        results = np.where(counts > 0, _by_rows(graph, a, b), results)
    else:
        results = np.where(counts > 0, _by_rows(graph, b.mT, a.mT).mT, results)
    return results


def _cost(in_a: np.ndarray, in_b: np.ndarray) -> int:
    return (in_a & in_b.mT.any(1, keepdims=True)).sum() * (in_b.any((0, 1)).sum() + _ROW_COST)


def _by_rows(graph: Graph, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Each row of the result adds up rows of `b`, one for each entry of `a` that is not zero."""
    in_b = _kinds(b) != _ZERO
    columns, live = in_b.any((0, 1)), in_b.any(2)
    n, i, k = np.nonzero((_kinds(a) != _ZERO) & live[:, None])
    rows, row = np.unique(n * a.shape[1] + i, return_inverse=True)
    factors, places = _located(graph, a[n, i, k])
    dense = blocks.gather(*_located(graph, b[live][:, columns].ravel()))
    terms = np.column_stack([row, places, (live.cumsum() - 1).reshape(live.shape)[n, k]])
    product = blocks.product(factors, dense, terms, len(rows), int(columns.sum()))
    results = np.zeros((len(a) * a.shape[1], len(columns)), int)
    results[np.ix_(rows, columns)] = Large.of(product, (len(rows), -1)).handles
    return results.reshape(*a.shape[:2], -1)
