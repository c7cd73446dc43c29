"""Crossing an interval in substeps, and then its sample in tempering steps.

Before each, the components are split and merged if they have grown wide. A substep ends when the
nonlinearity has come to matter *and* the components have widened enough for a split to help. What
is left is divided evenly, so the substeps are piecewise constant in the model's parameters.

A split loses the far tails, which a surprising sample needs. So where the dynamics are mild, it is
put off until the sample, whose windows are laid with its value in view.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._common.arrays import stop_gradient
from ..._common.trees import either
from ..._math.closure.vertices import Degrees
from ..._math.linalg import reciprocal
from ..._math.solve.loop import loop
from ..._math.tensors.templates import Templates
from ..._problem.interval import Interval, Part
from ..._problem.pieces import Steps
from ..._problem.problem import Problem
from ..expansion.evolve import evolve
from ..protocol import Outcome, Request
from .components import Components
from .nonlinearity import Gauge, dynamic_nonlinearity, nonlinearity_forms
from .preview import Preview, preview
from .reflection import reflected
from .split import split
from .stepping import step_each
from .tempering import take_in, tempering_step
from .windows import Windows, crowding, lay_windows

# In a substep, nonlinear terms may reach `_NONLINEARITY` standard deviations, or else the share of
# the variance within components may grow by `_WIDENED` times itself.
_NONLINEARITY, _WIDENED = 0.15, 1.5
# Components are split again once their `crowding` is this many times what a split leaves.
_STALE = 1.3
# A substep that proves this many times too long is tried again, at most so often in a row.
_REFUSED, _MOST_REFUSALS = 3.0, 3
# Bounds the work: an interval is divided into at most this many, however short the `pace`.
_MOST_SUBSTEPS = 4096


class Progress(NamedTuple):
    """`done` is the fraction of the interval crossed, and `taken` the likelihood's power so far.

    `predicted` holds the components before the first tempering step.
    """

    components: Components
    predicted: Components | None
    done: Array
    taken: Array
    refusals: Array
    failure: Array
    guarded: Array


class Pass(NamedTuple):
    """One pass: `before` was split into `refined`, if `was_split`, and that crossed `substep`."""

    before: Components
    windows: Windows
    was_split: Array
    refined: Components
    substep: Part


class Crossing(NamedTuple):
    """One loop runs the substeps and the tempering steps, so that the split is compiled once.

    Attributes:
        degrees: which of the model's derivatives, up to the third, can differ from zero.
        sampled: whether the sample at the end is taken in too.
    """

    problem: Problem
    request: Request
    interval: Interval
    degrees: Degrees
    sampled: bool

    @property
    def curved(self) -> bool:
        return self.sampled and self.degrees.observation > 1

    def run(self, components: Components) -> Outcome:
        start = self.start(components)
        going = (jnp.minimum(start.done, start.taken) < 1) & jnp.isfinite(components.log_likelihood)
        end = loop(lambda *given: self.attempt(*given)[:3], going, start)
        if self.curved or not self.sampled:
            return Outcome(
                end.components, end.failure, end.guarded, end.predicted or end.components
            )
        crossed = Outcome(end.components, end.failure, end.guarded)
        updated = take_in(self.problem, self.interval, end.components)
        # The guard counts once in a row.
        return crossed.then(updated)._replace(
            guarded=end.guarded | updated.guarded, predicted=end.components
        )

    def start(self, components: Components) -> Progress:
        zero, done = jnp.int32(0), jnp.where(self.interval.length > 0, 0.0, 1.0)
        # A curved jump needs the last split too.
        may_curve = any(not event.affine for event in self.problem.events)
        due = (self.interval.seen.any() | may_curve) & self.curved
        components = components.replace(passes=zero)
        predicted, taken = components if self.curved else None, jnp.where(due, 0.0, 1.0)
        return Progress(components, predicted, done, taken, zero, zero, jnp.bool_(False))

    def attempt(self, keep: Any, state: Progress) -> tuple[Array, Array, Progress, Pass]:
        """Try one pass. Return what `loop` needs of its body, and a record of the pass."""
        interval, before = self.interval, state.components
        done, taken, pace, length = stop_gradient(
            (state.done, state.taken, before.pace, interval.length)
        )
        moves = done < 1
        # The quotient is often a whole number, which rounding must not tip either way.
        count = jnp.ceil((1 - done) * jnp.minimum(length * reciprocal(pace), _MOST_SUBSTEPS) - 1e-3)
        if self.problem.is_map:  # Each step is a substep.
            count = jnp.round((1 - done) * Steps.of(self.problem, interval).number)
        span = (1 - done) / jnp.maximum(count, 1.0)
        windows = self._windows(before, done, taken, jnp.where(moves, span, 1.0))
        fresh = windows.variance / (1 + windows.variance)
        stale = windows.possible & (crowding(*stop_gradient((before, windows))) > _STALE * fresh)
        put_off = stale & moves & windows.mild & self.curved
        stale &= ~put_off
        refined = jax.lax.cond(stale, split, lambda same, _: same, before, windows)
        substep = interval.part(
            done * interval.length, jnp.where(keep, span, 0.0) * interval.length
        )

        def advance() -> tuple[Outcome, Array, Array]:
            stepped = self._evolve_each(substep, refined)
            if self.problem.is_map:
                return stepped, taken, jnp.zeros(())
            crowded = jnp.where(put_off, fresh, crowding(refined, windows))
            given = self.problem, substep, windows, crowded, stepped
            return stepped, taken, self._excess(*stop_gradient(given))

        def observe() -> tuple[Outcome, Array, Array]:
            degree = self.degrees.observation
            return *tempering_step(self.problem, interval, degree, taken, refined), jnp.zeros(())

        stepped, total, excess = jax.lax.cond(moves, advance, observe) if self.curved else advance()
        advanced = stepped.belief.replace(passes=before.passes + 1)
        kept = keep & ((excess <= _REFUSED) | (state.refusals >= _MOST_REFUSALS))
        growth = jnp.clip(jnp.maximum(excess, 1e-6) ** -0.7, 0.1, 4.0)
        # A short interval that went well is no reason to slow down.
        pace = jnp.maximum(span * length * growth, jnp.where(growth > 1, pace, 0.0))
        reached, guarded = jnp.where(count > 1, done + span, 1.0), state.guarded | stepped.guarded
        predicted = state.predicted and either(
            moves, advanced, either(taken > 0, state.predicted, refined)
        )
        new = Progress(advanced, predicted, reached, total, jnp.int32(0), stepped.failure, guarded)
        state = either(kept, new, state._replace(refusals=state.refusals + 1))
        state = state._replace(components=state.components.replace(pace=pace))
        going = (state.failure == 0) & (jnp.minimum(state.done, state.taken) < 1)
        return going, kept, state, Pass(before, windows, stale, refined, substep)

    def _windows(
        self, components: Components, done: Array, taken: Array, fraction: Array
    ) -> Windows:
        # An SDE is gauged halfway along. At the start a total has no spread to measure it by.
        place = done if self.problem.is_map else jnp.minimum(done + fraction / 2, 1.0)
        now = self.problem.during(self.interval, place * self.interval.length)
        span = jnp.ones(()) if now.is_map else fraction * self.interval.length
        gauge = Gauge(now, self.degrees, span)
        nonlinearity = functools.partial(nonlinearity_forms, self.problem, gauge)
        look = functools.partial(preview, self.problem, self.interval, components.system, 1 - taken)

        def at_sample(*given: Array) -> Preview:
            return jax.lax.cond(done < 1, lambda *_: Preview.none(), look, *given)

        return lay_windows(components, now, nonlinearity, at_sample if self.curved else None)

    def _evolve_each(self, substep: Part, components: Components) -> Outcome:
        def one(templates: Templates, wanted: Array) -> Outcome:
            return evolve(self.problem, self.request, substep.if_wanted(wanted), templates)

        now = self.problem.during(substep, 0.0)
        if self.degrees.diffusion and not now.is_map:
            components = reflected(components, now, substep.length)
        return step_each(components, now, one)

    def _excess(
        self, problem: Problem, substep: Part, windows: Windows, crowded: Array, after: Outcome
    ) -> Array:
        """About how many times too long the substep was, from the `crowding` at its start."""
        gauge = Gauge(problem.during(substep, substep.length), self.degrees, substep.length)
        squares = after.belief.each(functools.partial(dynamic_nonlinearity, gauge))
        square = jnp.where(jnp.isfinite(squares), after.belief.weights * squares, 0.0).sum()
        widened = crowding(after.belief, windows) / crowded
        helps = jnp.where(windows.possible, (widened - 1) / _WIDENED, jnp.inf)
        excess = jnp.minimum(jnp.sqrt(jnp.abs(square)) / _NONLINEARITY, helps)
        return jnp.where((after.failure == 0) & ~jnp.isnan(excess), excess, jnp.inf)
