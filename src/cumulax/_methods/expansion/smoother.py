"""The backward pass of an expansion: what it keeps of each row, and what it reports."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp

from ..._common.arrays import stop_gradient
from ..._math.closure.system import System, system
from ..._math.closure.terms import leading
from ..._math.closure.vertices import LINEAR, balanced_pieces
from ..._math.joint_draws import Draws, skewed
from ..._math.tensors.templates import Templates
from ..._problem.blocks.base import AbstractPredictive
from ..._problem.interval import Interval
from ..._problem.problem import Problem
from ..checked import Pair
from ..protocol import AbstractConditional, AbstractSmoother, Request
from .backward import Conditional, Filtered, Moments, Smoothed, conditional
from .series import Series
from .stepwise import Stepwise

# The backward pass keeps the terms of at most this order, whatever the filter's is.
_BACKWARD_ORDER = 3


class SeriesSmoother(AbstractSmoother):
    """The Rauch–Tung–Striebel smoother, with the series' corrections. `system` is the filter's."""

    carries_error: ClassVar[bool] = True
    system: System = eqx.field(static=True)
    order: int = eqx.field(static=True)
    request: Request = eqx.field(static=True)

    def keep(self, problem: Problem, predicted: Any, updated: Any) -> Filtered:
        def unpacked(belief: Any) -> tuple[Templates, Any]:
            """The templates, and the check's mean."""
            if isinstance(belief, Pair):
                return unpacked(belief.main)[0], belief.check.centre()
            return belief.templates, None

        before, after = unpacked(predicted), unpacked(updated)
        anchor = after[0].reference if self.order == 1 and not self.system.moving else None
        return Filtered(self.moments(2, *before), self.moments(self.ranks(problem), *after), anchor)

    def ranks(self, problem: Problem) -> int:
        """How many cumulants to keep. The inverse transform of coordinates needs them all."""
        order = min(self.order, _BACKWARD_ORDER) if problem.coordinates is None else self.order
        return 2 if self.system.degrees == LINEAR else order + 1

    def moments(self, ranks: int, templates: Templates, check: Any = None) -> Moments:
        """The cumulants, and the mean's distance from `check` or from the neighbouring order."""
        cumulants = tuple(templates.cumulant(rank, self.order) for rank in range(1, ranks + 1))
        if not self.system.moving:
            check = templates.cumulant(1, self.order - 1 or 2)
        error = jnp.zeros_like(cumulants[0]) if check is None else cumulants[0] - check
        return Moments(cumulants, stop_gradient(error))

    def last(self, problem: Problem, row: Filtered, draws: Draws | None) -> Smoothed:
        mean, cov, *higher = row.updated.cumulants
        gaussian = row.updated._replace(cumulants=(mean, cov))
        moments = gaussian if problem.coordinates is None else row.updated
        if draws is not None:
            placed = skewed(mean, cov, next(iter(higher), None))
            draws = draws.moved(lambda x, stream: placed(stream.paired_normal(len(x))))
        return Smoothed(moments, gaussian, jnp.bool_(False), self.order, draws)

    def predictive(self, smoothed: Smoothed) -> AbstractPredictive:
        (mean, *higher), moving = smoothed.moments.cumulants, self._backward_system()
        tensors = {leading(tensor.ndim): tensor for tensor in higher[: moving.order]}
        return Series(Templates(mean, tensors, moving), moving.order)

    def conditional(
        self, problem: Problem, interval: Interval, row: Filtered, later: Smoothed
    ) -> AbstractConditional:
        if problem.is_map:
            return Stepwise(problem, interval, row, self._backward_system(), self.at_once)
        return self.at_once(problem, interval, row, later)

    def at_once(
        self, problem: Problem, interval: Interval, row: Filtered, later: Smoothed
    ) -> Conditional:
        """Across an interval that holds at most one step of a map."""
        moving, fixed = self._backward_system(), not self.system.moving
        return conditional(problem, self.request, interval, moving, row, later, fixed)

    def _backward_system(self) -> System:
        order = min(self.order, _BACKWARD_ORDER)
        degrees = self.system.degrees.at_order(order)
        return system(balanced_pieces, order, True, degrees, order + 1, False)
