"""The derivatives of H, which is all that tells one expansion from another.

With X = x̄ + z, the log of the unnormalised moment generating function obeys ∂K/∂t = E_θ[H] for

    H(θ, z) = θ·a(z) + ½ |b(z)ᵀθ|² − ½ |r − g(z)|²,

where a, b and g are the drift, diffusion and whitened observation round x̄, and r is the
innovation. An expansion gives each Taylor term of a, b and g a *grade*, and order n keeps the
grades below n. An index of a tensor is called a *leg*, as in a Feynman diagram, and a derivative
of H is a *vertex*. A leg is of kind ξ or ζ; only `SmallNoise` uses ζ.
"""

import collections
import itertools
import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import NamedTuple

Legs = tuple[int, int]
NO_LEGS, XI, ZETA = (0, 0), (1, 0), (0, 1)


class Degrees(NamedTuple):
    """The highest derivative of each function that is not zero everywhere."""

    drift: int
    diffusion: int
    observation: int

    def at_order(self, order: int) -> "Degrees":
        """Those that an expansion of this order reads. A curved sensor always counts as curved."""
        return Degrees(*map(min, self, (order, order - 1, max(order, 2))))


LINEAR = Degrees(1, 0, 1)


class Piece(NamedTuple):
    """A Taylor term of a, b or g: the kind of θ that it meets, and its legs in z."""

    function: str
    theta: Legs
    legs: Legs
    grade: int


class Vertex(NamedTuple):
    """A derivative of H: a weighted sum of single pieces, or of products of two.

    `role` is "drift", "diffusion", "innovation" (r·g) or "information" (−½|g|²).
    """

    role: str
    theta: Legs
    legs: Legs
    grade: int
    products: tuple[tuple[Fraction, tuple[Piece, ...]], ...]

    @property
    def observes(self) -> bool:
        return self.role in ("innovation", "information")


# The pieces that come from the derivatives of one function of one degree.
Pieces = Callable[[str, int], Iterator[Piece]]


def balanced_pieces(function: str, degree: int) -> Iterator[Piece]:
    """One kind of leg, and observation noise that is as small as the state's."""
    if function == "diffusion":
        yield Piece(function, XI, (degree, 0), degree)
    elif degree:
        yield Piece(function, XI if function == "drift" else NO_LEGS, (degree, 0), degree - 1)


def small_noise_pieces(function: str, degree: int) -> Iterator[Piece]:
    """The paper's split z = ξ + ζ, where ξ = εX⁽¹⁾ takes the linear part of each function."""
    for zeta in range(degree + 1):
        legs = (degree - zeta, zeta)
        if function == "diffusion":
            yield Piece(function, ZETA if degree else XI, legs, degree)
        elif degree and function == "drift":
            yield Piece(function, XI if legs == XI else ZETA, legs, degree - 1)
        elif degree:
            yield Piece(function, NO_LEGS, legs, 0 if legs == XI else degree)


def mapping_pieces(function: str, degree: int) -> Iterator[Piece]:
    """dζ = f(ξ) dτ with ξ at rest, which at τ = 1 leaves the cumulants of f(ξ) in ζ."""
    if degree and function == "drift":
        yield Piece(function, ZETA, (degree, 0), degree - 1)


def vertices(describe: Pieces, degrees: Degrees, order: int) -> tuple[Vertex, ...]:
    """Every vertex of grade below `order` that is not zero for a model of these degrees."""
    drift, diffusion, observation = (
        [piece for degree in range(highest + 1) for piece in describe(function, degree)]
        for function, highest in degrees._asdict().items()
    )
    grouped = collections.defaultdict(list)

    def add(role: str, weight: Fraction, *pieces: Piece) -> None:
        legs, grade = total(*(p.legs for p in pieces)), sum(p.grade for p in pieces)
        # Leibniz's rule: the ways to deal the legs out to the pieces.
        ways = factorial(legs) // math.prod(factorial(p.legs) for p in pieces)
        if grade < order:
            theta = total(*(p.theta for p in pieces))
            grouped[role, theta, legs, grade].append((weight * ways, pieces))

    for piece in drift:
        add("drift", Fraction(1), piece)
    for piece in observation:
        add("innovation", Fraction(1), piece)
    for role, sign, pieces in (("diffusion", 1, diffusion), ("information", -1, observation)):
        ordered = sorted(pieces, reverse=True)
        for first, second in itertools.combinations_with_replacement(ordered, 2):
            half = Fraction(sign * factorial(total(first.theta, second.theta)), 2)
            add(role, half if first == second else 2 * half, first, second)
    return tuple(Vertex(*key, tuple(products)) for key, products in sorted(grouped.items()))


def total(*legs: Legs) -> Legs:
    return sum(xi for xi, _ in legs), sum(zeta for _, zeta in legs)


def factorial(legs: Legs) -> int:
    return math.factorial(legs[0]) * math.factorial(legs[1])
