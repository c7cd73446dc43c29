"""`cx.Mixture`: a Gaussian-sum filter whose components are expansions.

The series converges when the posterior is narrow for the model. So the mixture is a grid along the
one direction where the model is most nonlinear, and an expansion along all the others.
"""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._common.arrays import whole_number
from ..._common.errors import Finding, Remedy
from ..._common.signatures import checks_arguments
from ..._math.closure.system import System
from ..._math.closure.vertices import LINEAR, Degrees
from ..._math.tensors.templates import Templates
from ..._problem.dynamics import Coefficients
from ..._problem.interval import Interval
from ..._problem.problem import Problem
from ..checked import Checked
from ..diagnostics import FinishedRun
from ..expansion.diagnostics import disagreements
from ..expansion.methods import Tracking, degrees_of
from ..protocol import AbstractFilter, AbstractMethod, Capabilities, Outcome, Request
from .backward import MixtureSmoother
from .components import Components
from .crossing import Crossing
from .stepping import jump_each

# The check is a mixture too. It is far closer than a single expansion's where the components
# suffice, and understates the error where a second direction needs them.
_TOLERANCE = 0.15


class Mixture(AbstractMethod):
    """`components` expansions of one `order` side by side, for wide posteriors and several modes.

    On a linear model, or with one component, it is `Tracking`.
    """

    components: int = eqx.field(static=True)
    order: int = eqx.field(static=True)

    @checks_arguments
    def __init__(self, components: int = 12, order: int = 3) -> None:
        self.components = whole_number(components, "components")
        self.order = Tracking(order).order

    @property
    def capabilities(self) -> Capabilities:
        single = Tracking(self.order).capabilities
        remedies = Remedy.MORE_COMPONENTS, *single.remedies
        if self.components > 1:
            single = dataclasses.replace(single, single_mode=False, tolerance=_TOLERANCE)
        return dataclasses.replace(
            single, rank_limit=None, final_distribution=True, remedies=remedies
        )

    @property
    def pilot(self) -> Tracking | None:
        return Tracking(1) if self.components > 1 else None

    def prepare(self, problem: Problem, now: Coefficients, request: Request) -> AbstractFilter:
        single, degrees = Tracking(self.order), degrees_of(problem, now, max(self.order, 3))
        if degrees == LINEAR or self.components == 1:
            return single.prepare(problem, now, request)

        def gaussian_sum(order: int, count: int) -> GaussianSum:
            # The weights are likelihoods, whether or not the caller wants the total.
            system = single.system(order, degrees, order + 1, log_likelihood=True)
            return GaussianSum(system, count, degrees.at_order(3), request)

        main = gaussian_sum(self.order, self.components)
        if request.cumulants < 2:
            return main
        # With one component fewer, the check does not repeat the errors of the splits.
        return Checked(main, gaussian_sum(self.order - 1 or 2, max(self.components - 1, 2)))

    def diagnose(self, run: FinishedRun) -> list[Finding]:
        if self.components == 1:
            return Tracking(self.order).diagnose(run)
        remedies = [Remedy.MORE_COMPONENTS] + [Remedy.OTHER_COORDINATES] * (not run.transformed)
        return disagreements(run, remedies)


class GaussianSum(AbstractFilter[Components]):
    """`count` components. `degrees` are those through which nonlinearity is measured."""

    system: System = eqx.field(static=True)
    count: int = eqx.field(static=True)
    degrees: Degrees = eqx.field(static=True)
    request: Request = eqx.field(static=True)

    def init(self, problem: Problem, path: Int[Array, ""]) -> Components:
        return Components.whole(Templates.gaussian(self.system, *problem.prior), self.count)

    def predict(self, problem: Problem, interval: Interval, belief: Components) -> Outcome:
        return Crossing(problem, self.request, interval, self.degrees, False).run(belief)

    def update(self, problem: Problem, interval: Interval, belief: Components) -> Outcome:
        instant = dataclasses.replace(interval, start=interval.end, length=jnp.zeros(()))
        return self.step(problem, instant, belief)

    def step(self, problem: Problem, interval: Interval, belief: Components) -> Outcome:
        return Crossing(problem, self.request, interval, self.degrees, True).run(belief)

    def jump(self, now: Coefficients, belief: Components) -> Outcome:
        return jump_each(now, belief)

    def smoother(self) -> MixtureSmoother:
        return MixtureSmoother(self.request, self.degrees)

    @property
    def repeats(self) -> int:
        return self.count
