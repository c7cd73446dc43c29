"""Forward mode on a graph."""

import dataclasses
from collections.abc import Sequence

from . import analysis, blocks, slopes
from .copying import Copier
from .graph import Buffer, Graph, Loop, Node


def forward(source: Graph, moved: Sequence[int], wanted: Sequence[int]) -> Graph:
    """The Jacobian-vector product, for the outputs `wanted`.

    Its graph takes the inputs, and then the tangents of those at `moved`.
    """
    return _Forward(source, moved, wanted).graph


class _Forward(Copier):
    def __init__(self, source: Graph, moved: Sequence[int], wanted: Sequence[int]) -> None:
        inputs, outputs = [source.inputs[i] for i in moved], [source.outputs[i] for i in wanted]
        super().__init__(source, analysis.needed(source, outputs))
        self.active = analysis.reached(self.keep, inputs, analysis.smooth)
        self.tangents: dict[Node, Node] = {}
        self.twins = {b: self.graph.operand(b.kind, b.dtype, b.size) for b in (*inputs, *outputs)}
        self.body(source.root)

    def tangent(self, node: Node) -> Node:
        return self.tangents[node] if node in self.active else self.graph.const(0, node.dtype)

    def twin(self, buffer: Buffer) -> Buffer:
        return self.twins.setdefault(buffer, dataclasses.replace(buffer))

    def visit(self, node: Node) -> None:
        if node.op in analysis.STORES:
            buffer, (index, value) = node.attr.buffer, node.args
            if buffer.kind == "scratch":
                super().visit(node)
            if buffer.kind == "output" or buffer in self.active:
                place = node.attr._replace(buffer=self.twin(buffer))
                self.graph.pinned(node.op, (self.get(index), self.tangent(value)), place)
            return
        super().visit(node)
        if node in self.active:
            self.tangents[node] = self.derivative(node)

    def derivative(self, node: Node) -> Node:
        if node.op == "load":
            place = node.attr._replace(buffer=self.twin(node.attr.buffer))
            return self.graph.load(place, *map(self.get, node.args))
        if node.op == "select":
            return self.get(node.args[0]).where(*map(self.tangent, node.args[1:]))
        if node.op in blocks.MOVING:
            return blocks.tangent(node, self.get, list(map(self.tangent, node.args)))
        if node.op == "inside":
            return self.graph.again(node, [self.tangent(node.args[0])])
        terms = (
            slopes.along(node, place, self.get, self.tangents[node.args[place]]).to(node.dtype)
            for place in slopes.places(node)
            if node.args[place] in self.active
        )
        return sum(terms, self.graph.const(0, node.dtype))

    def loop(self, loop: Loop) -> None:
        opened = self.enter(loop)
        moving = [carry for carry in self.carries(loop) if carry in self.active]
        for carry in moving:
            self.tangents[carry] = opened.carry(self.tangent(carry.args[0]), carry.size)
        self.body(loop)
        results = self.leave(loop, {self.tangents[c]: self.tangent(loop.next[c]) for c in moving})
        self.tangents.update(zip((loop.result[c] for c in moving), results, strict=True))
