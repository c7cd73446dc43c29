"""The backward pass of a discrete model across a gap: one step after another, the last one first.

The steps are not stored, since their number has no bound. They are taken again to find each one,
from the row or from a checkpoint.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._common.trees import either
from ..._math.closure.system import System
from ..._math.solve.loop import loop
from ..._math.solve.repeat import repeat
from ..._math.tensors.templates import Templates
from ..._problem.interval import Interval
from ..._problem.pieces import Steps
from ..._problem.problem import Problem
from ..protocol import AbstractConditional, Outcome
from . import maps
from .backward import Filtered, Moments, Smoothed

# Steps between checkpoints.
_STRIDE = 32


class Stepwise(AbstractConditional):
    """`conditional(problem, step, row, later)` is that of one step. `system` is a moving one."""

    problem: Problem
    interval: Interval
    row: Filtered
    system: System = eqx.field(static=True)
    conditional: Callable = eqx.field(static=True)

    def marginalise(self, later: Smoothed) -> Outcome:
        problem, row, jumps = self.problem, self.row._replace(anchor=None), self.interval.jumps
        steps, origin = Steps.of(problem, self.interval), (self._origin(), jnp.int32(0))

        def forward(carry: tuple) -> tuple:
            (templates, done), checkpoint = carry
            checkpoint = either(done % _STRIDE == 0, carry[0], checkpoint)
            moved = maps.step(problem.during(steps.part(done), 0.0), templates).belief
            return (moved, done + 1), checkpoint

        def back(_: Any, carry: tuple) -> tuple:
            later, index, checkpoint = carry
            start = either(checkpoint[1] <= index, checkpoint, origin)
            reached, checkpoint = repeat(lambda now: now[0][1] < index, forward, (start, start))
            step = steps.part(index).if_wanted(steps.number > 0)
            step = dataclasses.replace(step, jumps=None if jumps is None else jumps & (index == 0))
            earlier = either(index == 0, row, self._as_row(reached[0]))
            smoothed = self.conditional(problem, step, earlier, later).marginalise(later).belief
            return index > 0, True, (smoothed, index - 1, checkpoint)

        return Outcome(loop(back, True, (later, jnp.maximum(steps.number - 1, 0), origin))[0])

    def _origin(self) -> Templates:
        """The filter's posterior at the row, after its jump."""
        cumulants, interval = self.row.updated.cumulants, self.interval
        start = Templates.gaussian(self.system, *cumulants[:2])
        start = start.replace(start.reference, {t: cumulants[t.rank - 1] for t in start.tensors})
        if interval.jumps is None:
            return start
        now = self.problem.at(interval.start)
        return jax.lax.cond(interval.jumps, lambda: maps.jump(now, start).belief, lambda: start)

    def _as_row(self, templates: Templates) -> Filtered:
        ranks = range(1, len(self.row.updated.cumulants) + 1)
        cumulants: tuple[Array, ...] = tuple(map(templates.cumulant, ranks))
        exact = jnp.zeros_like(cumulants[0])
        return Filtered(Moments(cumulants[:2], exact), Moments(cumulants, exact), None)
