"""Contraction plans: the terms, factored so that nothing is contracted twice.

Terms that end in the same block are summed before that block is contracted, as in Horner's rule,
and equal partial sums are one step. Blocks that a batch shares come first, so each path costs
about one matrix product per block and equation. For a ξ leg, the sum of grade 0 that this finds
is A − ΓCᵀR⁻¹C, and for a ζ leg it is A: the generators of the paper's Φ_r.
"""

import collections
import dataclasses
import graphlib
from collections.abc import Collection
from fractions import Fraction
from typing import NamedTuple

from .terms import Block, Template, Term
from .vertices import NO_LEGS, Legs, Vertex, total

# Stands for r among a term's blocks. It takes the sensor leg of an innovation vertex.
INNOVATION = Block(Template(0, 0, -1), NO_LEGS)


class Contraction(NamedTuple):
    """A block contracted with an earlier step.

    A step's axes are its open ξ legs, open ζ legs, the ξ and ζ legs that wait for a block, and
    last the sensor leg if it still has one. `open`, `waiting` and `sensor` describe `operand`.
    """

    block: Block
    operand: int
    open: Legs
    waiting: Legs
    sensor: bool


class Sum(NamedTuple):
    parts: tuple[tuple[Fraction, int], ...]


Step = Vertex | Contraction | Sum
_Product = tuple[Fraction, Vertex, tuple[Block, ...]]


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """`steps` refer to each other by index; `rates` gives each template's factor and step."""

    terms: tuple[Term, ...]
    steps: tuple[Step, ...]
    rates: dict[Template, tuple[Fraction, int]]

    def sweep(self) -> tuple[list[Template], int]:
        """For a triangular system, return an order to solve it in, and its degree in time."""
        by_target = _by_target(self.terms)
        reads = {
            target: sorted({b.template for term in terms for b in term.blocks} & by_target.keys())
            for target, terms in by_target.items()
        }
        degree: dict[Template, int] = {}
        for target in graphlib.TopologicalSorter(reads).static_order():
            degree[target] = 1 + max(
                sum(degree.get(block.template, 0) for block in term.blocks)
                for term in by_target[target]
            )
        return list(degree), max(degree.values(), default=0)


def plan(terms: Collection[Term], per_path: Collection[Template] | None = None) -> Plan:
    """Factor the terms. `per_path` are the templates that a batch does not share; None is all."""
    steps: dict[Step, int] = {}

    def intern(step: Step) -> int:
        return steps.setdefault(step, len(steps))

    def priority(block: Block) -> tuple:
        shared = per_path is not None and block != INNOVATION and block.template not in per_path
        growth = -1 if block == INNOVATION else sum(block.open) - sum(block.contracted)
        return not shared, growth, block

    def factor(products: list[_Product]) -> tuple[Fraction, int]:
        parts, endings = [], collections.defaultdict(list)
        for weight, vertex, blocks in products:
            if blocks:
                endings[blocks[-1]].append((weight, vertex, blocks[:-1]))
            else:
                parts.append((weight, intern(vertex)))
        for block in sorted(endings, key=priority):
            weight, operand = factor(endings[block])
            _, vertex, before = endings[block][0]
            taken = total(*(b.contracted for b in before))
            step = Contraction(
                block,
                operand,
                open=total(vertex.theta, *(b.open for b in before)),
                waiting=(vertex.legs[0] - taken[0], vertex.legs[1] - taken[1]),
                sensor=vertex.role == "innovation" and INNOVATION not in before,
            )
            parts.append((weight, intern(step)))
        if len(parts) == 1:
            return parts[0]
        lead = parts[0][0]
        return lead, intern(Sum(tuple((weight / lead, step) for weight, step in parts)))

    def product(term: Term) -> _Product:
        blocks = term.blocks + (INNOVATION,) * (term.vertex.role == "innovation")
        return term.weight, term.vertex, tuple(sorted(blocks, key=priority))

    rates = {
        target: factor([product(term) for term in group])
        for target, group in _by_target(terms).items()
    }
    return Plan(tuple(terms), tuple(steps), rates)


def _by_target(terms: Collection[Term]) -> dict[Template, list[Term]]:
    groups = collections.defaultdict(list)
    for term in terms:
        groups[term.target].append(term)
    return dict(sorted(groups.items()))
