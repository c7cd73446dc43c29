"""Any filter, with a second and coarser run beside it. Their distance is the error estimate.

The check is not differentiated, and the path does not fail when the check does.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float, Int

from .._common.arrays import stop_gradient
from .._math.joint_draws import Draws
from .._problem.blocks.base import AbstractPredictive, Sensor, Value
from .._problem.dynamics import Coefficients
from .._problem.interval import Interval
from .._problem.problem import Problem
from .protocol import (
    AbstractBelief,
    AbstractConditional,
    AbstractFilter,
    AbstractSmoothed,
    AbstractSmoother,
    Outcome,
    Request,
    Summary,
)


class Pair(AbstractBelief):
    """The main belief, which gives every result but the error estimate, and its check."""

    main: AbstractBelief
    check: AbstractBelief

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        return self.main.log_likelihood

    def summary(self, problem: Problem, request: Request) -> Summary:
        coarse = self.check.summary(stop_gradient(problem), Request(2, False))
        return self.main.summary(problem, request).beside(coarse.cumulants)

    def log_likelihood_error(self) -> Float[Array, ""]:
        return stop_gradient(self.main.log_likelihood - self.check.log_likelihood)

    def observed(self, now: Coefficients) -> tuple[Array, Array]:
        return self.main.observed(now)

    def factored(self, now: Coefficients) -> tuple[Array, Array, Array] | None:
        return self.main.factored(now)

    def centre(self) -> Float[Array, " d"]:
        return self.main.centre()

    def average(self, sensor: Sensor, function: Callable, value: Value | None = None) -> Array:
        return self.main.average(sensor, function, value)

    def is_finite(self) -> Array:
        return self.main.is_finite()

    def saved(self) -> dict[str, Any]:
        return self.main.saved() | _as_check(self.check.saved())

    def adopt(self, stored: dict[str, Array]) -> dict[str, Array]:
        """A stream that had no check starts one from its main belief."""
        main = {name: x for name, x in stored.items() if not name.startswith("check/")}
        names = self.check.saved()
        check = {n: stored[c] for n, c in zip(names, _as_check(names), strict=True) if c in stored}
        return self.main.adopt(main) | _as_check(self.check.adopt(check or main))


def _as_check(saved: dict[str, Any]) -> dict[str, Any]:
    """A belief's names begin with its group, such as "main/". The check's group is "check/"."""
    return {f"check/{name.split('/', 1)[-1]}": leaf for name, leaf in saved.items()}


class Checked(AbstractFilter[Pair]):
    """Runs both filters. `steer(problem, interval, main outcome)` may alter the check's problem."""

    main: AbstractFilter
    check: AbstractFilter
    steer: Callable | None = eqx.field(static=True, default=None)

    def init(self, problem: Problem, path: Int[Array, ""]) -> Pair:
        return Pair(self.main.init(problem, path), self.check.init(stop_gradient(problem), path))

    def predict(self, problem: Problem, interval: Interval, belief: Pair) -> Outcome:
        return self._both(self.main.predict, self.check.predict, problem, interval, belief)

    def update(self, problem: Problem, interval: Interval, belief: Pair) -> Outcome:
        return self._both(self.main.update, self.check.update, problem, interval, belief)

    def step(self, problem: Problem, interval: Interval, belief: Pair) -> Outcome:
        return self._both(self.main.step, self.check.step, problem, interval, belief)

    def jump(self, now: Coefficients, belief: Pair) -> Outcome:
        main = self.main.jump(now, belief.main)
        check = self.check.jump(*stop_gradient((now, belief.check)))
        return main._replace(belief=Pair(main.belief, check.belief))

    def smoother(self) -> AbstractSmoother:
        main = self.main.smoother()
        return main if main.carries_error else _CheckedSmoother(main, self.check.smoother())

    @property
    def repeats(self) -> int:
        return self.main.repeats

    def _both(
        self, main: Callable, check: Callable, problem: Problem, interval: Interval, belief: Pair
    ) -> Outcome:
        first = main(problem, interval, belief.main)
        problem, interval, guide, coarse = stop_gradient((problem, interval, first, belief.check))
        if self.steer is not None:
            problem = self.steer(problem, interval, guide)
        second = check(problem, interval, coarse)
        predicted = first.predicted and Pair(first.predicted, second.predicted)
        return first._replace(belief=Pair(first.belief, second.belief), predicted=predicted)


class _SmoothedPair(AbstractSmoothed):
    main: AbstractSmoothed
    check: AbstractSmoothed

    @property
    def draws(self) -> Draws | None:
        return self.main.draws

    def summary(self, problem: Problem) -> tuple[Summary, Array]:
        summary, blurred = self.main.summary(problem)
        return summary.beside(self.check.summary(stop_gradient(problem))[0].cumulants), blurred


class _ConditionalPair(AbstractConditional):
    main: AbstractConditional
    check: AbstractConditional

    def marginalise(self, later: _SmoothedPair) -> Outcome:
        main = self.main.marginalise(later.main)
        check = self.check.marginalise(stop_gradient(later.check))
        return main._replace(belief=_SmoothedPair(main.belief, check.belief))


class _CheckedSmoother(AbstractSmoother):
    main: AbstractSmoother
    check: AbstractSmoother

    def keep(self, problem: Problem, predicted: Pair, updated: Pair) -> tuple[Any, Any]:
        main = self.main.keep(problem, predicted.main, updated.main)
        return main, self.check.keep(problem, predicted.check, updated.check)

    def last(self, problem: Problem, row: tuple[Any, Any], draws: Draws | None) -> _SmoothedPair:
        main = self.main.last(problem, row[0], draws)
        return _SmoothedPair(main, self.check.last(problem, row[1], None))

    def predictive(self, smoothed: _SmoothedPair) -> AbstractPredictive:
        return self.main.predictive(smoothed.main)

    def conditional(
        self, problem: Problem, interval: Interval, row: tuple[Any, Any], later: _SmoothedPair
    ) -> _ConditionalPair:
        main = self.main.conditional(problem, interval, row[0], later.main)
        check = self.check.conditional(*stop_gradient((problem, interval, row[1], later.check)))
        return _ConditionalPair(main, check)
