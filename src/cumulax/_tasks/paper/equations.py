"""The generated equations, written out for a reader."""

from collections.abc import Iterator
from fractions import Fraction
from typing import Any, Literal

import equinox as eqx

from ..._common.arrays import whole_number
from ..._common.signatures import checks_arguments
from ..._math.closure.system import System
from ..._math.closure.terms import MU, Template, Term
from ..._math.closure.vertices import Degrees, Legs, Piece
from ..._methods.expansion.methods import AbstractExpansion

_SYMBOLS = {"drift": ("α", r"\alpha"), "diffusion": ("b", "b"), "observation": ("g", "g")}
_LEGEND = """\
b = εβ, g = σ⁻¹h and r = σ⁻¹(dY/dt − h), all at x̄; primes are derivatives; Stratonovich form.
κk[…] is grade k of a cumulant. Its legs after a bar are contracted with the derivatives, and each
term is averaged over the orders of its open legs. In one dimension, all products are plain ones."""


class Equations(eqx.Module):
    """`print` gives text and a notebook shows LaTeX."""

    _system: System = eqx.field(static=True)
    _title: str = eqx.field(static=True)
    _states: int = eqx.field(static=True)

    @property
    def tensors(self) -> int:
        """The number of unknown tensors, beside x̄."""
        return len(self._unknowns())

    def size(self, d: Any = None) -> int:
        """The number of scalar unknowns for `d` states: d^rank for each tensor, and not x̄."""
        states = self._states if d is None else whole_number(d, "d")
        return sum(states**template.rank for template in self._unknowns())

    def latex(self) -> str:
        rows = [
            rf"\tfrac{{d}}{{dt}}{left} &= " + r" \\ &\quad ".join(_lines(right, 4))
            for left, right in self._equations(latex=True)
        ]
        return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"

    def __str__(self) -> str:
        rows = [
            f"d {left}/dt = " + "\n      ".join(_lines(right, 4))
            for left, right in self._equations(latex=False)
        ]
        return "\n".join([self._heading(), _LEGEND, "", *rows])

    def __repr__(self) -> str:
        return str(self)

    def _repr_latex_(self) -> str:
        return f"$${self.latex()}$$"

    def _repr_markdown_(self) -> str:
        return f"{self._heading()}\n\n{_LEGEND}\n\n{self._repr_latex_()}"

    def _heading(self) -> str:
        count = f"{self.tensors} tensors, {self.size():,} scalar unknowns at d = {self._states}"
        return f"{self._title}: {count}, beside x̄."

    def _unknowns(self) -> list[Template]:
        kept = [t for t in self._system.templates if not (self._system.moving and t == MU)]
        return sorted(kept, key=lambda template: (template.grade, template.rank, template.zeta))

    def _equations(self, latex: bool) -> Iterator[tuple[str, list[str]]]:
        def right(target: Template) -> list[str]:
            terms = [term for term in self._system.terms if term.target == target]
            return [text for term in terms for text in _products(term, latex)]

        drift = _SYMBOLS["drift"][latex]
        yield r"\bar x" if latex else "x̄", [drift, *(right(MU) if self._system.moving else [])]
        for template in self._unknowns():
            yield _tensor(template, (0, 0), latex), right(template)


@checks_arguments
def equations(
    method: AbstractExpansion, d: int = 1, *, cumulants: int | Literal["all"] = 1
) -> Equations:
    """An expansion's equations on increments, for the cumulants up to that rank.

    Args:
        method: `cx.SmallNoise(order)`, `cx.Balanced(order)` or `cx.Tracking(order)`.
        d: the number of states for which the size is stated. The equations hold for any.
        cumulants: the highest rank wanted, or "all".

    Returns:
        An object that prints as text and shows as mathematics in a notebook. Its `size(d)` counts
        the unknowns.
    """
    if not isinstance(method, AbstractExpansion):
        raise ValueError(f"`equations` takes an expansion, such as `cx.SmallNoise(3)`: {method!r}.")
    ranks = method.capabilities.rank if cumulants == "all" else whole_number(cumulants, "cumulants")
    degrees = Degrees(*[method.order] * 3)
    system = method.system(method.order, degrees, ranks)
    return Equations(system, method.label(), whole_number(d, "d"))


def _products(term: Term, latex: bool) -> Iterator[str]:
    blocks = [_tensor(block.template, block.contracted, latex) for block in term.blocks]
    for share, pieces in term.vertex.products:
        weight = term.weight * share
        factors = ["r"] * (term.vertex.role == "innovation") + [_piece(p, latex) for p in pieces]
        number = [] if abs(weight) == 1 else [_number(abs(weight), latex)]
        yield " ".join(["+" if weight > 0 else "-", *number, *factors, *blocks])


def _number(value: Fraction, latex: bool) -> str:
    if latex and value.denominator > 1:
        return rf"\tfrac{{{value.numerator}}}{{{value.denominator}}}"
    return str(value)


def _piece(piece: Piece, latex: bool) -> str:
    symbol, degree = _SYMBOLS[piece.function][latex], sum(piece.legs)
    if degree < 4:
        return symbol + "'" * degree
    return f"{symbol}^{{({degree})}}" if latex else f"{symbol}^({degree})"


def _tensor(template: Template, contracted: Legs, latex: bool) -> str:
    xi, zeta = (r"\xi ", r"\zeta ") if latex else ("ξ", "ζ")
    legs = xi * (template.xi - contracted[0]) + zeta * (template.zeta - contracted[1])
    if any(contracted):
        legs += (r"\vert " if latex else "|") + xi * contracted[0] + zeta * contracted[1]
    return rf"\kappa_{{{template.grade}}}[{legs}]" if latex else f"κ{template.grade}[{legs}]"


def _lines(terms: list[str], each: int) -> list[str]:
    lines = [" ".join(terms[start : start + each]) for start in range(0, len(terms), each)]
    return [lines[0].removeprefix("+ "), *lines[1:]]
