"""Blocks: nodes that hold many numbers, so that one loop does the work of many operations.

An entrywise operation takes blocks of one size as it does scalars, and a scalar stands for a block
with that value throughout. The operations here are the only ones that move or join entries. Each
has a constant table of indices, and the transpose of each is another of them.

    gather    out[k] = x[table[k]]
    scatter   the parts end to end, or with a table out[table[k]] += (parts end to end)[k]
    product   out[r, :] += a[s] · x[d, :]        for each row (r, s, d) of the table
    dots      out[s] += g[r, :] · x[d, :]        likewise
    reduce_*  all the entries, joined into a scalar
"""

from collections.abc import Callable, Sequence

import numpy as np

from .graph import Graph, Layout, Node

GATHER, SCATTER, PRODUCT, DOTS, SUM = "gather", "scatter", "product", "dots", "reduce_add"
MOVING = (GATHER, SCATTER, PRODUCT, DOTS, SUM, "reduce_max", "reduce_min")


def table_of(node: Node) -> np.ndarray:
    return np.frombuffer(node.attr.table, node.dtype if node.op == "table" else np.int32)


def _layout(size: int, operands: Sequence[int], table: np.ndarray, width: int = 1) -> Layout:
    return Layout(size, tuple(operands), np.asarray(table, np.int32).tobytes(), width)


def constant(graph: Graph, values: np.ndarray) -> Node:
    return graph.node("table", (), Layout(values.size, (), values.tobytes()), values.dtype.str[1:])


def gather(x: Node, places: np.ndarray) -> Node:
    """A block, or for one index a scalar."""
    if not x.size or (places.shape == (x.size,) and (places == np.arange(x.size)).all()):
        return x
    return x.graph.moving(GATHER, [x], _layout(places.size * places.ndim, [x.size], places))


def joined(parts: Sequence[Node]) -> Node:
    sizes = tuple(part.size for part in parts)
    return parts[0].graph.moving(SCATTER, parts, Layout(sum(max(n, 1) for n in sizes), sizes))


def product(a: Node, x: Node, terms: np.ndarray, rows: int, width: int) -> Node:
    return a.graph.moving(PRODUCT, [a, x], _layout(rows * width, [a.size, x.size], terms, width))


def reduced(op: str, x: Node, size: int) -> Node:
    """`op` names a binary operation, such as "add"."""
    return x.graph.moving(f"reduce_{op}", [x], Layout(0, (size,)))


def tangent(node: Node, get: Callable[[Node], Node], changes: Sequence[Node]) -> Node:
    """The change of a `MOVING` node, from those of its operands. `get` gives a node's value."""
    graph = changes[0].graph
    if node.op in (PRODUCT, DOTS):
        first, second = map(get, node.args)
        return graph.again(node, [changes[0], second]) + graph.again(node, [first, changes[1]])
    if node.op in (GATHER, SCATTER, SUM):
        return graph.again(node, list(changes))
    return reduced("add", _ties(node, get) * changes[0], node.attr.operands[0])


def cotangents(node: Node, get: Callable[[Node], Node], adjoint: Node) -> list[Node]:
    """Each operand's share of a `MOVING` node's adjoint. For a gather, see `scattered`."""
    graph, (size, operands, _, width) = adjoint.graph, node.attr
    if node.op == SCATTER:
        places = table_of(node) if node.attr.table else np.arange(size)
        parts = np.split(places, np.cumsum(np.maximum(operands, 1)))
        return [gather(adjoint, p if n else p[0]) for p, n in zip(parts, operands, strict=False)]
    if node.op not in (PRODUCT, DOTS):
        return [adjoint if node.op == SUM else _ties(node, get) * adjoint]
    terms, (first, x) = table_of(node).reshape(-1, 3), map(get, node.args)
    other = DOTS if node.op == PRODUCT else PRODUCT
    by_first = graph.moving(
        other, [adjoint, x], _layout(operands[0], [size, operands[1]], terms, width)
    )
    way = 1 if node.op == PRODUCT else -1
    layout = _layout(operands[1], [operands[0], size][::way], terms[:, ::-1], width)
    return [by_first, graph.moving(PRODUCT, [first, adjoint][::way], layout)]


def scattered(gathers: Sequence[tuple[Node, Node]]) -> Node:
    """The adjoint of one block, from some gathers of it with their adjoints."""
    nodes, adjoints = zip(*gathers, strict=True)
    places, sizes = np.concatenate(list(map(table_of, nodes))), [node.size for node in nodes]
    layout = _layout(nodes[0].attr.operands[0], sizes, places)
    return adjoints[0].graph.moving(SCATTER, adjoints, layout)


def _ties(node: Node, get: Callable[[Node], Node]) -> Node:
    """Entries that tie for the largest or smallest share its derivative evenly."""
    ties = get(node.args[0]).apply("eq", get(node)).to(node.dtype)
    return ties * (1 / reduced("add", ties, node.attr.operands[0]))
