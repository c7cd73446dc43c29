"""Collecting terms, where a batch shares much of its work.

Each sum becomes a list of shared coefficients times products of a path's own values. The
coefficients are computed once for many paths, and a path is left one operation for each term.
"""

import functools
from collections.abc import Sequence

from . import sharing
from .analysis import Survey
from .copying import Copier
from .graph import Graph, Node

# For each product, given by its factors, its coefficient.
Terms = dict[tuple[Node, ...], Node]


def collected(source: Graph, axes: Sequence[Sequence[bool]]) -> Graph:
    """`axes` is as for `prepare`."""
    own = [buffer for buffer, mapped in zip(source.inputs, axes, strict=True) if any(mapped)]
    survey = Survey(source, own)
    return _Collect(survey).graph if sharing.pays(survey) else source


class _Collect(Copier):
    def __init__(self, survey: Survey) -> None:
        super().__init__(survey.graph, survey.keep)
        self.survey, self.graph.outputs = survey, survey.graph.outputs
        self.sums: dict[Node, Terms] = {}
        self.products: dict[tuple[Node, ...], Node] = {}
        self.body(survey.graph.root)

    def get(self, node: Node) -> Node:
        if node in self.sums and node not in self.new:
            ordered = sorted(self.sums[node].items(), key=lambda term: len(term[0]))
            self.new[node] = functools.reduce(self.graph.add, (self.term(*t) for t in ordered))
        return super().get(node)

    def term(self, factors: tuple[Node, ...], coefficient: Node) -> Node:
        if not factors:
            return coefficient
        if coefficient.op == "const":
            return coefficient * self.products[factors]
        # A plain product would take the constants out of the coefficient again.
        return coefficient.apply("times", self.products[factors])

    def terms(self, operand: Node, reader: Node, several: bool = True) -> Terms:
        """A sum that is read twice, or in an inner loop, is computed once and stays whole."""
        if operand not in self.survey.varying:
            return {(): self.get(operand)}
        found = self.sums.get(operand) if operand.loop is reader.loop else None
        if found and (len(found) == 1 or (several and self.survey.uses[operand] == 1)):
            return found
        whole = self.products[self.get(operand),] = self.get(operand)
        return {(whole,): whole.like(1)}

    def visit(self, node: Node) -> None:
        varying = self.survey.varying
        if node not in varying or node.op not in ("add", "mul", "scale") or node.dtype[0] != "f":
            super().visit(node)
        elif node.op == "add":
            first, second = (self.terms(arg, node) for arg in node.args)
            alike = {key: first[key] + second[key] for key in first if key in second}
            self.sums[node] = first | second | alike
        elif len(own := [arg for arg in node.args if arg in varying]) == 1:
            shared = [self.get(arg) for arg in node.args if arg not in varying] or [node.attr]
            self.sums[node] = {key: c * shared[0] for key, c in self.terms(own[0], node).items()}
        else:
            ((a, p),), ((b, q),) = (self.terms(arg, node, False).items() for arg in own)
            key = tuple(sorted(a + b, key=lambda factor: factor.id))
            if key not in self.products:
                self.products[key] = self.products[a] * self.products[b]
            self.sums[node] = {key: p * q}
