"""What depends on what in a graph: the nodes that are needed, and those that a value reaches."""

import collections
from collections.abc import Callable, Collection, Iterable, Sequence

from .graph import Buffer, Graph, Node

STORES = ("store", "add_to")
Edges = Callable[[Node], Sequence[Node]]


def operands(node: Node) -> Sequence[Node]:
    """The nodes that a node reads directly. A custom "rule" also reads its derivatives."""
    if node.op == "carry":
        return *node.args, node.loop.next[node], node.loop.statement
    if node.op == "result":
        return (node.attr,)
    if node.op == "loop":
        loop = node.attr
        return loop.first, loop.again, *filter(None, [loop.kept])
    return node.args


def values(node: Node) -> Sequence[Node]:
    """The operands that a node's value needs."""
    return node.args[:1] if node.op == "rule" else operands(node)


def smooth(node: Node) -> Sequence[Node]:
    """The operands through which a derivative passes."""
    if node.op in ("stop_gradient", "floor", "ceil", "trunc", "rint", "loop"):
        return ()
    if node.op in STORES:
        return node.args[1:]
    args = node.args[1::2] if node.op == "rule" else operands(node)
    return [arg for arg in args if arg.dtype[:1] == "f"] if node.dtype[:1] == "f" else ()


def stores(graph: Graph) -> dict[Buffer, list[Node]]:
    by_buffer = collections.defaultdict(list)
    for node in graph.root.walk():
        if node.op in STORES:
            by_buffer[node.attr.buffer].append(node)
    return by_buffer


def needed(graph: Graph, outputs: Iterable[Buffer], edges: Edges = operands) -> set[Node]:
    """The nodes on which these outputs depend."""
    writers = stores(graph)
    waiting = [node for buffer in outputs for node in writers.pop(buffer, ())]
    visited: set[Node] = set()
    while waiting:
        if (node := waiting.pop()) in visited:
            continue
        visited.add(node)
        waiting += edges(node)
        if node.op == "load":
            waiting += writers.pop(node.attr.buffer, ())
        elif node.op in (*STORES, "loop") and node.loop.parent is not None:
            waiting.append(node.loop.statement)
    return visited


def reached(nodes: Collection[Node], seeds: Iterable[Node | Buffer], edges: Edges) -> set:
    """Those of `nodes`, and the buffers, that depend on the seeds."""
    readers: dict[Node | Buffer, list] = collections.defaultdict(list)
    for node in nodes:
        for operand in edges(node):
            readers[operand].append(node)
        if node.op == "load":
            readers[node.attr.buffer].append(node)
        elif node.op in STORES:
            readers[node].append(node.attr.buffer)
    visited, waiting = set(), list(seeds)
    while waiting:
        if (item := waiting.pop()) not in visited:
            visited.add(item)
            waiting += readers.get(item, ())
    return visited


class Survey:
    """A graph's needed `nodes`, in order, and how often each is read.

    `columns` is the scratch that it reads, and `varying` is what may differ between paths. Only a
    graph that is not yet prepared must be told which inputs are `per_path`.
    """

    def __init__(self, graph: Graph, per_path: Iterable[Buffer] = ()) -> None:
        self.graph, self.keep = graph, needed(graph, graph.outputs)
        self.nodes = [node for node in graph.root.walk() if node in self.keep]
        self.uses = collections.Counter(arg for node in self.keep for arg in operands(node))
        read = dict.fromkeys(node.attr.buffer for node in self.nodes if node.op == "load")
        self.columns = [buffer for buffer in read if buffer.kind == "scratch"]
        self.has_blocks = any(node.size for node in self.nodes)
        seeds = [*per_path, *self.columns, *(node for node in self.nodes if node.op == "path")]
        self.varying = reached(self.keep, seeds, operands)
