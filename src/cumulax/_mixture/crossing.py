"""Crossing an interval in parts, with a cut before each, and before each share of a curved sample.

A part ends when the model has bent the components enough to matter *and* they have widened enough
for a cut to help. As with the solver's steps, what is left is divided evenly, so the parts are
piecewise constant in the model's parameters.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import held
from .._closure.vertices import Degrees
from .._expansion.evolve import evolve
from .._expansion.factor import reciprocal
from .._interval import Interval
from .._method import Outcome, Request
from .._model import Model
from .._solve.loop import loop
from .._tensors.templates import Templates
from .bends import Gauge, bend_forms, dynamic_bend
from .components import Components, Stepped, either, step_each
from .cut import cut
from .sample import take_in, take_share
from .windows import Windows, crowding, lay_windows

# A part may bend the components by `_BENT` standard deviations, or else add `_WIDENED` times to
# their share of the variance.
_BENT, _WIDENED = 0.15, 1.5
# Components are cut again once they are this many times as crowded as a cut leaves them.
_STALE = 1.3
# A part that proves this many times too long is tried again, at most so often in a row.
_REFUSED, _MOST_REFUSALS = 3.0, 3
_MOST_PARTS = 4096


class Part(Interval):
    """A stretch of an interval. Its increment and inputs still change at the whole one's rates."""

    whole: Float[Array, ""]

    @property
    def divisor(self) -> Float[Array, ""]:
        return self.whole

    @classmethod
    def of(cls, interval: Interval, first: Array, share: Array) -> "Part":
        elapsed, length = first * interval.length, share * interval.length
        before = interval.inputs_after(elapsed)
        after = {k: u + interval.after[k] - interval.before[k] for k, u in before.items()}
        own = {field.name: getattr(interval, field.name) for field in dataclasses.fields(interval)}
        own |= {"start": interval.start + elapsed, "end": interval.start + elapsed + length}
        own |= {"length": length, "before": before, "after": after, "jumps": None}
        return cls(**own, whole=interval.divisor)

    def if_wanted(self, wanted: Array) -> "Part":
        return dataclasses.replace(self, length=jnp.where(wanted, self.length, 0.0))


class Progress(NamedTuple):
    """`done` and `taken` are the shares of the interval that is crossed, and of its sample.

    `predicted` holds the components before the first share of a curved sample.
    """

    components: Components
    predicted: Components | None
    done: Array
    taken: Array
    refusals: Array
    failure: Array
    guarded: Array


class Pass(NamedTuple):
    """What one pass did: `before` became `sliced`, if `was_cut`, and that crossed `part`."""

    before: Components
    windows: Windows
    was_cut: Array
    sliced: Components
    part: Part


class Crossing(NamedTuple):
    """One loop serves the parts and the shares, so that the cut is compiled once.

    Attributes:
        degrees: which of the model's derivatives, up to the third, can differ from zero.
        sampled: whether the sample at the end is taken in too.
    """

    model: Model
    request: Request
    interval: Interval
    degrees: Degrees
    sampled: bool

    @property
    def curved(self) -> bool:
        return self.sampled and self.degrees.observation > 1

    def run(self, components: Components) -> tuple[Components, Outcome]:
        """The components just before the sample, and after it."""
        start = self.start(components)
        going = (jnp.minimum(start.done, start.taken) < 1) & jnp.isfinite(components.log_likelihood)
        end = loop(lambda *given: self.attempt(*given)[:3], going, start)
        if self.curved or not self.sampled:
            found = Outcome(end.components, end.failure, end.guarded)
            return end.predicted or end.components, found
        after, failure, guarded = take_in(self.model, self.interval, end.components)
        failure = jnp.where(end.failure == 0, failure, end.failure)
        return end.components, Outcome(after, failure, end.guarded | guarded)

    def start(self, components: Components) -> Progress:
        zero, done = jnp.int32(0), jnp.where(self.interval.length > 0, 0.0, 1.0)
        # A curved jump needs the last cut too.
        due = (self.interval.seen.any() | (self.model.jump is not None)) & self.curved
        components = components.replace(passes=zero)
        predicted, taken = components if self.curved else None, jnp.where(due, 0.0, 1.0)
        return Progress(components, predicted, done, taken, zero, zero, jnp.bool_(False))

    def attempt(self, keep: Any, state: Progress) -> tuple[Array, Array, Progress, Pass]:
        """The body of `loop`, and what it did."""
        interval, before = self.interval, state.components
        done, taken, pace, length = held((state.done, state.taken, before.pace, interval.length))
        moves = done < 1
        # The quotient is often a whole number, which rounding must not tip either way.
        parts = jnp.ceil((1 - done) * jnp.minimum(length * reciprocal(pace), _MOST_PARTS) - 1e-3)
        share = (1 - done) / jnp.maximum(parts, 1.0)
        windows = self._windows(before, done, jnp.where(moves, share, 1.0))
        fresh = windows.variance / (1 + windows.variance)
        stale = windows.possible & (crowding(held(before), held(windows)) > _STALE * fresh)
        sliced = jax.lax.cond(stale, cut, lambda same, _: same, before, windows)
        part = Part.of(interval, done, jnp.where(keep, share, 0.0))

        def advance() -> tuple[Stepped, Array, Array]:
            stepped = self._evolve_each(part, sliced)
            return stepped, taken, self._excess(*held((self.model, part, windows, sliced, stepped)))

        def observe() -> tuple[Stepped, Array, Array]:
            degree = self.degrees.observation
            return *take_share(self.model, interval, degree, taken, sliced), jnp.zeros(())

        stepped, total, excess = jax.lax.cond(moves, advance, observe) if self.curved else advance()
        found = stepped.components.replace(passes=before.passes + 1)
        kept = keep & ((excess <= _REFUSED) | (state.refusals >= _MOST_REFUSALS))
        growth = jnp.clip(jnp.maximum(excess, 1e-6) ** -0.7, 0.1, 4.0)
        # A short interval that went well is no reason to slow down.
        pace = jnp.maximum(share * length * growth, jnp.where(growth > 1, pace, 0.0))
        reached, guarded = jnp.where(parts > 1, done + share, 1.0), state.guarded | stepped.guarded
        predicted = state.predicted and either(
            moves, found, either(taken > 0, state.predicted, sliced)
        )
        new = Progress(found, predicted, reached, total, jnp.int32(0), stepped.failure, guarded)
        state = either(kept, new, state._replace(refusals=state.refusals + 1))
        state = state._replace(components=state.components.replace(pace=pace))
        going = (state.failure == 0) & (jnp.minimum(state.done, state.taken) < 1)
        return going, kept, state, Pass(before, windows, stale, sliced, part)

    def _windows(self, components: Components, done: Array, share: Array) -> Windows:
        now = self.interval.during(self.model, done * self.interval.length)
        gauge = Gauge(now, self.degrees, share * self.interval.length)
        bend = functools.partial(bend_forms, gauge, self.request.increments)
        return lay_windows(components, now, bend)

    def _evolve_each(self, part: Part, components: Components) -> Stepped:
        def one(templates: Templates, wanted: Array) -> Outcome:
            return evolve(self.model, self.request, part.if_wanted(wanted), templates)

        return step_each(components, part.during(self.model, jnp.zeros(())), one)

    def _excess(
        self, model: Model, part: Part, windows: Windows, before: Components, after: Stepped
    ) -> Array:
        """About how many times too long the part was."""
        gauge = Gauge(part.during(model, part.length), self.degrees, part.length)
        squares = after.components.each(functools.partial(dynamic_bend, gauge))
        square = jnp.where(jnp.isfinite(squares), after.components.weights * squares, 0.0).sum()
        widened = crowding(after.components, windows) / crowding(before, windows)
        helps = jnp.where(windows.possible, (widened - 1) / _WIDENED, jnp.inf)
        excess = jnp.minimum(jnp.sqrt(jnp.abs(square)) / _BENT, helps)
        return jnp.where((after.failure == 0) & ~jnp.isnan(excess), excess, jnp.inf)
