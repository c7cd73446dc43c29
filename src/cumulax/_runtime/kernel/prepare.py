"""The last pass over a graph: only what is needed, in the operations that a processor has."""

import collections
import math
from collections.abc import Sequence

from . import analysis
from .copying import Copier
from .functions import FUNCTIONS, remainder
from .graph import INDEX, Buffer, Graph, Node, Place

_ARITHMETIC = ("add", "mul", "scale")


def prepare(source: Graph, axes: Sequence[Sequence[bool]], rank: int) -> Graph:
    """The program for one point of a grid of paths, with `rank` axes.

    Input k has a leading axis for each true entry of `axes[k]`, and outputs have them all. A new
    last input holds the grid's size and shape. An access to an operand gains a last argument:
    where this path's part begins.
    """
    return _Prepare(source, axes, rank).graph


class _Prepare(Copier):
    def __init__(self, source: Graph, axes: Sequence[Sequence[bool]], rank: int) -> None:
        super().__init__(source, analysis.needed(source, source.outputs, analysis.values))
        graph = self.graph
        graph.outputs = source.outputs
        shape, zero = graph.operand("input", INDEX, rank + 1), graph.const(0, INDEX)
        sizes = [graph.load(Place(shape, 0, 1 + axis), zero).to("i8") for axis in range(rank)]
        path = graph.node("path", (), None, "i8")
        self.starts: dict[Buffer, Node] = {b: path * b.size for b in source.outputs}
        for buffer, mapped in zip(source.inputs, axes, strict=True):
            place = path.like(0)
            for axis in (axis for axis in range(rank) if mapped[axis]):
                position = path / math.prod(sizes[axis + 1 :], start=path.like(1))  # type: ignore[call-overload]
                place = place * sizes[axis] + (
                    position.apply("rem", sizes[axis]) if axis else position
                )
            self.starts[buffer] = place * buffer.size
        # A quotient that is rounded or compared must be the true one.
        exact = {arg for n in self.keep if n.op not in _ARITHMETIC for arg in n.args}
        self.loose = {n for n in self.keep if n.op == "div" and n.dtype[0] == "f"} - exact
        self.divisors = collections.Counter(node.args[1] for node in self.loose)
        self.body(source.root)

    def visit(self, node: Node) -> None:
        if node.op in ("stop_gradient", "rule"):
            self.new[node] = self.get(node.args[0])
        else:
            super().visit(node)

    def copy(self, node: Node, args: list[Node]) -> Node:
        if node.op in FUNCTIONS or (node.op == "rem" and node.dtype[0] == "f"):
            function = FUNCTIONS.get(node.op, remainder)
            if node.op == "pow" and node.args[0].op == "exp" and args[1].op != "const":
                function, args = FUNCTIONS["exp"], [self.get(node.args[0].args[0]) * args[1]]
            return function(*(arg.to("f8") for arg in args)).to(node.dtype)
        if node in self.loose and self.divisors[node.args[1]] > 1:
            return args[0] * (1 / args[1])
        if node.op in ("load", *analysis.STORES) and node.attr.buffer in self.starts:
            given = (*args, self.starts[node.attr.buffer])
            if node.op == "load":
                return self.graph.node("load", given, node.attr, node.dtype)
            return self.graph.pinned(node.op, given, node.attr)
        return super().copy(node, args)
