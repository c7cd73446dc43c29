"""Collecting terms, where a batch shares much of its work.

Each sum becomes a list of shared coefficients times products of values that differ between paths.
The coefficients are computed once for many paths, and a path is left one operation for each term.

This regroups products of values that are known only at run time, so a group can be far larger or
smaller than anything in the program. It is therefore done only in float64, and only for terms of a
few factors.
"""

import functools
from collections.abc import Sequence

from . import sharing
from .analysis import Survey
from .copying import Copier
from .graph import Graph, Node

# Float64 holds any product of this many numbers between 1e-38 and 1e38.
_MOST_FACTORS = 8

# For each product, given by its factors, its coefficient.
Terms = dict[tuple[Node, ...], Node]


def collected(source: Graph, axes: Sequence[Sequence[bool]]) -> Graph:
    """The graph with its terms collected, if the batch shares enough. See `prepare` for `axes`."""
    per_path = [buffer for buffer, mapped in zip(source.inputs, axes, strict=True) if any(mapped)]
    survey = Survey(source, per_path)
    return _Collect(survey).graph if sharing.is_worthwhile(survey) else source


class _Collect(Copier):
    def __init__(self, survey: Survey) -> None:
        super().__init__(survey.graph, survey.keep)
        self.survey, self.graph.outputs = survey, survey.graph.outputs
        self.sums: dict[Node, Terms] = {}
        self.products: dict[tuple[Node, ...], Node] = {}
        # For each of `sums`, the most factors in one of its terms.
        self.degrees: dict[Node, int] = {}
        self.body(survey.graph.root)

    def get(self, node: Node) -> Node:
        if node in self.sums and node not in self.new:
            ordered = sorted(self.sums[node].items(), key=lambda term: len(term[0]))
            self.new[node] = functools.reduce(self.graph.add, (self.term(*t) for t in ordered))
        return super().get(node)

    def term(self, factors: tuple[Node, ...], coefficient: Node) -> Node:
        if not factors:
            return coefficient
        return coefficient * self.products[factors]

    def terms(self, operand: Node, reader: Node, several: bool = True) -> tuple[Terms, int]:
        """The operand's terms, and the most factors in one of them.

        A sum that is read twice, or in an inner loop, is computed once and stays whole.
        """
        if operand not in self.survey.varying:
            return {(): self.get(operand)}, 1
        terms = self.sums.get(operand) if operand.loop is reader.loop else None
        spread = terms and (len(terms) == 1 or (several and self.survey.uses[operand] == 1))
        if terms and spread and self.degrees[operand] < _MOST_FACTORS:
            return terms, self.degrees[operand]
        whole = self.products[self.get(operand),] = self.get(operand)
        return {(whole,): whole.like(1)}, 1

    def visit(self, node: Node) -> None:
        varying = self.survey.varying
        if node not in varying or node.op not in ("add", "mul", "scale") or node.dtype != "f8":
            super().visit(node)
        elif node.op == "add":
            (first, m), (second, n) = (self.terms(arg, node) for arg in node.args)
            alike = {key: first[key] + second[key] for key in first if key in second}
            self.sums[node], self.degrees[node] = first | second | alike, max(m, n)
        elif len(per_path := [arg for arg in node.args if arg in varying]) == 1:
            shared = [self.get(arg) for arg in node.args if arg not in varying] or [node.attr]
            terms, degree = self.terms(per_path[0], node)
            self.sums[node] = {key: c * shared[0] for key, c in terms.items()}
            self.degrees[node] = degree + 1
        else:
            self.multiply(node)

    def multiply(self, node: Node) -> None:
        """Collect a product of two values that both differ between paths."""
        (first, m), (second, n) = (self.terms(arg, node, False) for arg in node.args)
        if m + n > _MOST_FACTORS:
            super().visit(node)
            return
        ((a, p),), ((b, q),) = first.items(), second.items()
        key = tuple(sorted(a + b, key=lambda factor: factor.id))
        if key not in self.products:
            self.products[key] = self.products[a] * self.products[b]
        self.sums[node], self.degrees[node] = {key: p * q}, m + n
