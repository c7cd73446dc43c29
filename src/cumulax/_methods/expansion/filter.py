"""The filter that runs an expansion."""

import equinox as eqx
from jaxtyping import Array, Int

from ..._math.closure.system import System
from ..._math.tensors.templates import Templates
from ..._problem.dynamics import Coefficients
from ..._problem.interval import Interval
from ..._problem.problem import Problem
from ..protocol import AbstractFilter, Outcome, Request
from .evolve import evolve
from .maps import jump
from .series import Series
from .smoother import SeriesSmoother
from .update import update


class SeriesFilter(AbstractFilter[Series]):
    system: System = eqx.field(static=True)
    order: int = eqx.field(static=True)
    request: Request = eqx.field(static=True)

    def init(self, problem: Problem, path: Int[Array, ""]) -> Series:
        return Series(Templates.gaussian(self.system, *problem.prior), self.order)

    def predict(self, problem: Problem, interval: Interval, belief: Series) -> Outcome:
        return self._wrapped(evolve(problem, self.request, interval, belief.templates))

    def update(self, problem: Problem, interval: Interval, belief: Series) -> Outcome:
        smoothing = self.request.smoothing
        return self._wrapped(update(problem, interval, belief.templates, smoothing=smoothing))

    def jump(self, now: Coefficients, belief: Series) -> Outcome:
        return self._wrapped(jump(now, belief.templates))

    def smoother(self) -> SeriesSmoother:
        return SeriesSmoother(self.system, self.order, self.request)

    def _wrapped(self, outcome: Outcome) -> Outcome:
        return outcome._replace(belief=Series(outcome.belief, self.order))
