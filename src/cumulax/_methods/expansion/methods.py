"""The three expansions. Each is a description, which one engine runs.

Use `Tracking` unless the state stays near its noiseless path. There, `Balanced` and `SmallNoise`
are many times faster on a batch, because all its paths share the model's derivatives.
"""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx

from ..._common.arrays import whole_number
from ..._common.errors import Finding, Remedy
from ..._common.signatures import checks_arguments
from ..._math.closure.system import System, system
from ..._math.closure.vertices import LINEAR, Degrees, balanced_pieces, small_noise_pieces
from ..._math.tensors.derivatives import degree_of
from ..._problem.dynamics import Coefficients
from ..._problem.problem import Problem
from ..checked import Checked
from ..diagnostics import FinishedRun
from ..protocol import AbstractFilter, AbstractMethod, Capabilities, Request, refusal
from .curvature import with_curvature
from .diagnostics import series_findings
from .filter import SeriesFilter
from .maps import Motion, is_affine

# The series is asymptotic, so orders beyond this cost much and do not help.
MAX_ORDER = 8
# Above this many states, order 2 costs too much to be order 1's check.
_FEW_STATES = 6


class AbstractExpansion(AbstractMethod):
    """A series in the size of the noise, kept through `order` terms."""

    pieces: eqx.AbstractClassVar[Any]
    moving: eqx.AbstractClassVar[bool]
    order: int = eqx.field(static=True)

    @checks_arguments
    def __init__(self, order: int = 3) -> None:
        self.order = whole_number(order, "order")
        if self.order > MAX_ORDER:
            raise ValueError(
                f"`order` is {order}, and the limit is {MAX_ORDER}. The series is asymptotic: "
                "orders 3 to 5 are usually best."
            )

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(
            rank=self.order + 1,
            rank_limit=MAX_ORDER + 1,
            laws=self.moving,
            smoothing=True,
            exact=self.moving,
            solvers=True,
            shares_work=not self.moving,
            single_mode=True,
            remedies=(Remedy.TRACKING,) * (not self.moving)
            + (Remedy.LOWER_ORDER,) * (self.order > 1),
        )

    def prepare(self, problem: Problem, now: Coefficients, request: Request) -> AbstractFilter:
        """The error estimate is the last term on a fixed reference, and else needs a check."""
        order, highest = self.order, max(self.order, 2)
        degrees = degrees_of(problem, now, highest)
        if not self.moving and problem.events and not is_affine(now.jump, problem.prior.mean):
            raise refusal(self, "a `jump` that is not affine in the working coordinates")
        if not self.moving and problem.is_map and degrees.drift > 1:
            raise refusal(self, "a `transition` that is not affine in the working coordinates")
        # A linear model needs no estimate: order 1 is exact.
        checked, ranks = request.cumulants > 1 and degrees != LINEAR, request.cumulants
        if request.smoothing or (problem.coordinates is not None and ranks):
            ranks = highest + 1
        kept = highest if checked and not self.moving else order
        main = SeriesFilter(
            self.system(kept, degrees, ranks, request.log_likelihood), order, request
        )
        if not (checked and self.moving):
            return main
        other = order - 1 or (2 if problem.prior.mean.size <= _FEW_STATES else 1)
        coarser = self.system(other, degrees, ranks, request.log_likelihood)
        check = dataclasses.replace(main, system=coarser, order=other)
        return Checked(main, check, with_curvature if other == order else None)

    def system(
        self, order: int, degrees: Degrees, ranks: int, log_likelihood: bool = False
    ) -> System:
        """The closed equations for the cumulants through rank `ranks`."""
        kind = type(self)
        ranks = order + 1 if kind.moving else min(ranks, order + 1)
        return system(
            kind.pieces, order, kind.moving, degrees.at_order(order), ranks, log_likelihood
        )

    def diagnose(self, run: FinishedRun) -> list[Finding]:
        return series_findings(run, self.order, self.moving)


def degrees_of(problem: Problem, now: Coefficients, highest: int) -> Degrees:
    """Which of the model's derivatives, up to `highest`, can differ from zero."""
    x = problem.prior.mean
    # A law or a curved jump skews the posterior, and needs the templates of a curved sensor.
    skewed = problem.likelihoods or (problem.events and not is_affine(now.jump, x))
    curved = now.is_map and not Motion(now.moved, now.shocks).is_affine(x)
    return Degrees(
        max(degree_of(now.drift, x, highest), 2 if curved else 1),
        degree_of(now.diffusion, x, highest - 1),
        max(degree_of(now.observation, x, highest), 2 if skewed else 1),
    )


class SmallNoise(AbstractExpansion):
    """The paper's expansion round the noiseless path, with the sensors' noise held fixed."""

    pieces: ClassVar = staticmethod(small_noise_pieces)
    moving: ClassVar[bool] = False


class Balanced(AbstractExpansion):
    """The expansion round the noiseless path that counts the sensors' noise as small too."""

    pieces: ClassVar = staticmethod(balanced_pieces)
    moving: ClassVar[bool] = False


class Tracking(AbstractExpansion):
    """`Balanced`'s terms round the posterior mean, guarded. Order 1 is an EKF."""

    pieces: ClassVar = staticmethod(balanced_pieces)
    moving: ClassVar[bool] = True
