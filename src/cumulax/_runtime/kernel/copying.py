"""Building a new graph from the needed part of an old one. Each pass over a graph extends this."""

from collections.abc import Collection

from .analysis import STORES
from .graph import Buffer, Graph, Loop, Node, Place


class Copier:
    """Copies the nodes in `keep` into `graph`. `new` holds the latest copy of each."""

    def __init__(self, source: Graph, keep: Collection[Node]) -> None:
        self.source, self.keep, self.graph = source, keep, Graph()
        self.graph.inputs = list(source.inputs)
        self.new: dict[Node, Node] = {}

    def get(self, node: Node) -> Node:
        return self.graph.const(node.attr, node.dtype) if node.op == "const" else self.new[node]

    def carries(self, loop: Loop) -> list[Node]:
        return [carry for carry in loop.next if carry in self.keep]

    def body(self, loop: Loop) -> None:
        for node in loop.nodes:
            if node in self.keep:
                self.visit(node)

    def visit(self, node: Node) -> None:
        if node.op == "loop":
            self.loop(node.attr)
        else:
            self.new[node] = self.copy(node, [self.get(arg) for arg in node.args])

    def copy(self, node: Node, args: list[Node]) -> Node:
        if node.op in STORES:
            return self.graph.pinned(node.op, tuple(args), node.attr)
        if node.op == "load":
            return self.graph.load(node.attr, *args)
        return self.graph.again(node, args)

    def loop(self, loop: Loop) -> None:
        self.enter(loop)
        self.body(loop)
        self.leave(loop, {})

    def enter(self, loop: Loop) -> Loop:
        opened = self.graph.open(self.get(loop.first), loop.bound)
        self.new[loop.index], opened.parallel = opened.index, loop.parallel
        for carry in self.carries(loop):
            self.new[carry] = opened.carry(self.get(carry.args[0]), carry.size)
        return opened

    def leave(self, loop: Loop, more: dict[Node, Node]) -> list[Node]:
        """Close the loop's copy. `more` are further carries, whose results are returned."""
        carries = self.carries(loop)
        self.graph.current.kept = loop.kept and self.get(loop.kept)
        changes = {self.new[carry]: self.get(loop.next[carry]) for carry in carries}
        results = self.graph.close(changes | more, self.get(loop.again))
        self.new.update(zip((loop.result[carry] for carry in carries), results, strict=False))
        return results[len(carries) :]

    def clear(self, buffer: Buffer) -> None:
        """Fill it with zeros."""
        index = self.graph.count(buffer.size).index
        self.graph.store(Place(buffer), index, self.graph.const(0, buffer.dtype))
        self.graph.close({})
