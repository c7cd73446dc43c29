"""The closure: which templates exist, and the terms of each one's equation.

E_θ of a monomial is a sum over set partitions of products of derivatives of K: Wick's formula
with all cumulants kept. So a term joins each z leg of a vertex to one of a multiset of templates.
"""

import collections
import itertools
import math
from collections.abc import Callable, Collection, Iterator
from fractions import Fraction
from typing import NamedTuple

from .vertices import NO_LEGS, Legs, Vertex, factorial, total


class Template(NamedTuple):
    """One grade of the joint cumulant of `xi` copies of ξ and `zeta` copies of ζ."""

    xi: int
    zeta: int
    grade: int

    @property
    def rank(self) -> int:
        return self.xi + self.zeta

    def __str__(self) -> str:
        # Stored states use this as a key.
        return f"xi{self.xi}_zeta{self.zeta}_grade{self.grade}"


LIKELIHOOD, MU, GAMMA = Template(0, 0, 0), Template(1, 0, 0), Template(2, 0, 0)


def leading(rank: int) -> Template:
    """The lowest grade at which a cumulant appears with one kind of leg."""
    return Template(rank, 0, max(rank - 2, 0))


class Block(NamedTuple):
    """A template inside a term, with the legs that the vertex takes."""

    template: Template
    contracted: Legs

    @property
    def open(self) -> Legs:
        return self.template.xi - self.contracted[0], self.template.zeta - self.contracted[1]


class Term(NamedTuple):
    """d(target)/dt gains weight · vertex[blocks], averaged over the orders of its open legs."""

    target: Template
    weight: Fraction
    vertex: Vertex
    blocks: tuple[Block, ...]


def close(
    vertices: Collection[Vertex], seeds: Collection[Template], order: int, moving: bool = False
) -> tuple[Term, ...]:
    """All terms of grade below `order` that start from `seeds` or from what they give rise to.

    A `moving` reference absorbs the mean, and keeps one tensor per rank.
    """
    known = set(seeds)
    while True:
        blocks = [
            Block(template, contracted)
            for template in sorted(known)
            if not (moving and template.rank == 1)
            for contracted in itertools.product(range(template.xi + 1), range(template.zeta + 1))
            if contracted != NO_LEGS
        ]
        terms = [
            _term(vertex, chosen, moving)
            for vertex in vertices
            for chosen in _multisets(blocks, vertex.legs, order - 1 - vertex.grade)
        ]
        if (targets := {term.target for term in terms}) <= known:
            return tuple(terms)
        known |= targets


def needed(terms: Collection[Term], wanted: Callable[[Template], bool]) -> tuple[Term, ...]:
    """The terms on which the wanted templates depend."""
    keep = {term.target for term in terms if wanted(term.target)}
    while more := {b.template for t in terms if t.target in keep for b in t.blocks} - keep:
        keep |= more
    return tuple(term for term in terms if term.target in keep)


def driven(terms: Collection[Term]) -> frozenset[Template]:
    """The templates that depend on the data. On a fixed reference, a batch shares the others."""
    reached = {term.target for term in terms if term.vertex.role == "innovation"}
    while (
        more := {t.target for t in terms if any(b.template in reached for b in t.blocks)} - reached
    ):
        reached |= more
    return frozenset(reached)


def _multisets(blocks: list[Block], legs: Legs, grades: int) -> Iterator[tuple[Block, ...]]:
    if legs == NO_LEGS:
        yield ()
        return
    fitting = [
        block
        for block in blocks
        if block.template.grade <= grades
        and block.contracted[0] <= legs[0]
        and block.contracted[1] <= legs[1]
    ]
    for index, block in enumerate(fitting):
        left = legs[0] - block.contracted[0], legs[1] - block.contracted[1]
        for rest in _multisets(fitting[index:], left, grades - block.template.grade):
            yield block, *rest


def _term(vertex: Vertex, blocks: tuple[Block, ...], moving: bool) -> Term:
    legs = total(vertex.theta, *(block.open for block in blocks))
    grade = vertex.grade + sum(block.template.grade for block in blocks)
    symmetry = (
        factorial(vertex.theta)
        * math.prod(factorial(block.contracted) * factorial(block.open) for block in blocks)
        * math.prod(map(math.factorial, collections.Counter(blocks).values()))
    )
    target = Template(*legs, leading(sum(legs)).grade if moving else grade)
    return Term(target, Fraction(factorial(legs), symmetry), vertex, blocks)
