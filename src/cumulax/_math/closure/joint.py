"""The joint cumulants of the state and its value at the start of an interval, for smoothing.

As in a fixed-point smoother, the state is augmented: ξ is the state less its moving mean, and ζ is
a frozen copy of the start. No vertex has a leg in ζ, so the closure that gives `Tracking` gives the
joint cumulants too.
"""

import functools

from .plan import Plan, plan
from .system import System
from .terms import GAMMA, Template, Term, close
from .vertices import vertices

START_MEAN, CROSS, START_COV = Template(0, 1, 0), Template(1, 1, 0), Template(0, 2, 0)


def higher_templates(system: System, skewed: bool, observed: bool) -> tuple[Template, ...]:
    """The joint cumulants above rank 2 that the smoother needs.

    The third cumulant of the start alone is needed only for a `skewed` result. Observed increments
    update the start's cumulants too, each through those of one rank more.
    """
    most = 3 if skewed else 2
    frozen = {3: most, 4: most if observed else 1}
    return tuple(
        Template(template.rank - zeta, zeta, template.grade)
        for template in system.templates
        for zeta in range(frozen.get(template.rank, -1) + 1)
    )


@functools.cache
def corrections(system: System, skewed: bool, observed: bool) -> Plan:
    """The terms above grade 0, for a moving `system` of order 3 at most."""
    every = vertices(system.pieces, system.degrees, system.order)
    active = tuple(vertex for vertex in every if observed or not vertex.observes)
    kept = {GAMMA, CROSS, START_COV, *higher_templates(system, skewed, observed)}

    def wanted(term: Term) -> bool:
        read = [block.template for block in term.blocks]
        graded = term.vertex.grade or any(template.grade for template in read)
        return bool(graded) and set(read) <= kept and (term.target in kept or term.target.rank == 1)

    return plan(list(filter(wanted, close(active, kept, system.order, moving=True))))
