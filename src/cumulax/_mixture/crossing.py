"""Crossing an interval in parts, with a cut before each, and one more before a curved sensor.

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
        own |= {"length": length, "before": before, "after": after}
        return cls(**own, whole=interval.divisor)

    def if_wanted(self, wanted: Array) -> "Part":
        return dataclasses.replace(self, length=jnp.where(wanted, self.length, 0.0))


class Progress(NamedTuple):
    """`done` is the share of the interval that is crossed."""

    components: Components
    done: Array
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
    """`degrees` says which of the model's derivatives, up to the third, can differ from zero."""

    model: Model
    request: Request
    interval: Interval
    degrees: Degrees

    def run(self, components: Components) -> Outcome:
        going = (self.interval.length > 0) | self._ends_with_cut()
        going &= jnp.isfinite(components.log_likelihood)
        end = loop(lambda *given: self.attempt(*given)[:3], going, self.start(components))
        return Outcome(end.components, end.failure, end.guarded)

    def start(self, components: Components) -> Progress:
        zero, done = jnp.int32(0), jnp.where(self.interval.length > 0, 0.0, 1.0)
        return Progress(components.replace(passes=zero), done, zero, zero, jnp.bool_(False))

    def attempt(self, keep: Any, state: Progress) -> tuple[Array, Array, Progress, Pass]:
        """The body of `loop`, and what it did."""
        interval, before = self.interval, state.components
        done, pace, length = held((state.done, before.pace, interval.length))
        moves = done < 1
        # The quotient is often a whole number, which rounding must not tip either way.
        parts = jnp.ceil((1 - done) * jnp.minimum(length * reciprocal(pace), _MOST_PARTS) - 1e-3)
        share = (1 - done) / jnp.maximum(parts, 1.0)
        windows = self._windows(before, done, jnp.where(moves, share, 1.0))
        fresh = windows.variance / (1 + windows.variance)
        stale = windows.possible & (crowding(held(before), held(windows)) > _STALE * fresh)
        sliced = jax.lax.cond(stale, cut, lambda same, _: same, before, windows)
        part = Part.of(interval, done, jnp.where(keep, share, 0.0))

        def advance() -> tuple[Stepped, Array]:
            stepped = self._evolve_each(part, sliced)
            return stepped, self._excess(*held((self.model, part, windows, sliced, stepped)))

        def stay() -> tuple[Stepped, Array]:
            return Stepped(sliced, jnp.int32(0), jnp.bool_(False)), jnp.zeros(())

        (found, failure, guarded), excess = jax.lax.cond(moves, advance, stay)
        kept = keep & ((excess <= _REFUSED) | (state.refusals >= _MOST_REFUSALS))
        growth = jnp.clip(jnp.maximum(excess, 1e-6) ** -0.7, 0.1, 4.0)
        # A short interval that went well is no reason to slow down.
        pace = jnp.maximum(share * length * growth, jnp.where(growth > 1, pace, 0.0))
        reached, found = (
            jnp.where(parts > 1, done + share, 1.0),
            found.replace(passes=before.passes + 1),
        )
        new = Progress(found, reached, jnp.int32(0), failure, state.guarded | guarded)
        state = either(kept, new, state._replace(refusals=state.refusals + 1))
        state = state._replace(components=state.components.replace(pace=pace))
        going = (state.failure == 0) & ((state.done < 1) | (moves & self._ends_with_cut()))
        return going, kept, state, Pass(before, windows, stale, sliced, part)

    def _ends_with_cut(self) -> Array:
        curved = self.degrees.observation > 1 and not self.request.increments
        return self.interval.seen.any() & curved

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
