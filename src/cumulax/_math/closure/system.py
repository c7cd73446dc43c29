"""The plans that one expansion needs, for one order and one choice of outputs."""

import dataclasses
import functools
from collections.abc import Collection

from .plan import Plan, plan
from .terms import GAMMA, LIKELIHOOD, MU, Template, Term, close, driven, leading, needed
from .vertices import LINEAR, Degrees, Pieces, balanced_pieces, mapping_pieces, vertices


@dataclasses.dataclass(frozen=True)
class System:
    """The closed equations of an expansion.

    Attributes:
        pieces, order, moving: the expansion, and whether its reference follows the mean.
        degrees: which of the model's derivatives can differ from zero.
        cumulants, log_likelihood: the outputs; templates that they do not need are dropped.
    """

    pieces: Pieces
    order: int
    moving: bool
    degrees: Degrees
    cumulants: int
    log_likelihood: bool

    @functools.cached_property
    def terms(self) -> tuple[Term, ...]:
        def wanted(template: Template) -> bool:
            if template.rank == 0:
                return self.log_likelihood
            return self.moving or template.rank <= self.cumulants or template in (MU, GAMMA)

        active = vertices(self.pieces, self.degrees, self.order)
        return needed(close(active, (MU, GAMMA), self.order, self.moving), wanted)

    @functools.cached_property
    def templates(self) -> tuple[Template, ...]:
        always = {MU, GAMMA, LIKELIHOOD} if self.log_likelihood else {MU, GAMMA}
        return tuple(sorted(always | {term.target for term in self.terms}))

    @functools.cached_property
    def per_path(self) -> frozenset[Template] | None:
        """The templates that depend on the data; None where the reference itself does."""
        return None if self.moving else driven(self.terms) | {MU, LIKELIHOOD}

    def plan(self, observed: bool) -> Plan:
        return self.increments if observed else self.dynamics

    @functools.cached_property
    def dynamics(self) -> Plan:
        """The prediction equations, which hold between samples."""
        return self._of_roles("drift", "diffusion")

    @functools.cached_property
    def increments(self) -> Plan:
        """The filtering equations under continuous observation of Y."""
        return self._of_roles("drift", "diffusion", "innovation", "information")

    @functools.cached_property
    def sample(self) -> tuple[Plan, Plan]:
        """The measurement update, as two triangular systems that keep the grades apart.

        The first is what the Gaussian factor of the likelihood does to the grades above 0, in the
        frame that moves with μ and Γ. The second multiplies by the rest of the likelihood.
        """
        observing = [v for v in vertices(self.pieces, self.degrees, self.order) if v.observes]
        above = {template for template in self.templates if template.grade}
        gaussian = close([v for v in observing if not v.grade], above, self.order)
        seeds = {*self.templates, *(term.target for term in gaussian)}
        rest = close([v for v in observing if v.grade], seeds, self.order)
        return self._kept(gaussian), self._kept(rest)

    def _of_roles(self, *roles: str) -> Plan:
        return plan([term for term in self.terms if term.vertex.role in roles], self.per_path)

    def _kept(self, terms: Collection[Term]) -> Plan:
        def kept(template: Template) -> bool:
            return (leading(template.rank) if self.moving else template) in self.templates

        return plan([term for term in terms if kept(term.target)], self.per_path)


# Equal systems are one object, so that their terms and plans are derived once.
system = functools.cache(System)
# The Kalman–Bucy filter's mean and covariance, round a fixed reference.
KALMAN = system(balanced_pieces, 1, False, LINEAR, 2, False)


@functools.cache
def mapping(
    known: tuple[int, ...], order: int, degree: int, cumulants: int, mixed: bool = False
) -> Plan:
    """The flow that takes cumulants of the `known` ranks through a function of that degree.

    If `mixed`, it also gives the joint cumulants of the argument and the value.
    """
    active = vertices(mapping_pieces, Degrees(degree, 0, 0), order)
    terms = close(active, [leading(rank) for rank in known], order)
    return plan(needed(terms, lambda t: (mixed or t.xi == 0) and t.rank <= cumulants))
