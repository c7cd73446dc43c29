"""Crossing an interval in parts, with a cut before each.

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
from .._interval import Interval
from .._method import Outcome, Request
from .._model import Model
from .._solve.loop import loop
from .._tensors.templates import Templates
from .bends import Gauge, bend_form, dynamic_bend
from .components import Components, Stepped, either, step_each
from .cut import cut
from .windows import Windows, crowding, lay_windows

_BENT = 0.15
_WIDENED = 1.5
_STALE = 0.0
_REFUSED, _MOST_REFUSALS, _MOST_PARTS = 3.0, 3, 4096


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
        start, rest = interval.start + elapsed, (interval.value, interval.seen, before, after)
        return cls(start, start + length, length, *rest, interval.hold, interval.divisor)


class _Progress(NamedTuple):
    components: Components
    done: Array
    refusals: Array
    failure: Array
    guarded: Array


def cross(
    model: Model, request: Request, interval: Interval, degrees: Degrees, components: Components
) -> Outcome:
    curved = degrees.observation > 1 and not request.increments
    last_cut = interval.seen.any() & curved
    moves = interval.length > 0

    def attempt(keep: Any, state: _Progress) -> tuple:
        done, pace = held((state.done, state.components.pace))
        left = (1 - done) * held(interval.length)
        parts = jnp.where(
            pace > 0, jnp.ceil(left / jnp.where(pace > 0, pace, 1.0) * (1 - 1e-5)), 1.0
        )
        parts = jnp.clip(parts, 1.0, jnp.ceil((1 - done) * _MOST_PARTS))
        share = (1 - done) / jnp.maximum(parts, 1.0)
        now = interval.during(model, done * interval.length)
        gauge = Gauge(now, degrees, jnp.where(done < 1, share, 1.0) * interval.length)
        bend = functools.partial(bend_form, gauge, interval, request.increments)
        windows = lay_windows(state.components, now, bend)
        crowded = crowding(held(state.components), held(windows))
        wanted = windows.possible & (crowded > _STALE * windows.variance / (1 + windows.variance))
        sliced = jax.lax.cond(wanted, cut, lambda same, _: same, state.components, windows)
        part = Part.of(interval, done, jnp.where(keep, share, 0.0))

        def advance() -> tuple[Stepped, Array]:
            stepped = _evolve_each(model, request, part, sliced)
            return stepped, _excess(degrees, *held((model, part, windows, sliced, stepped)))

        def stay() -> tuple[Stepped, Array]:
            return Stepped(sliced, jnp.int32(0), jnp.bool_(False)), jnp.zeros(())

        (found, failure, guarded), excess = jax.lax.cond(done < 1, advance, stay)
        kept = keep & ((excess <= _REFUSED) | (state.refusals >= _MOST_REFUSALS))
        growth = jnp.clip(jnp.maximum(excess, 1e-6) ** -0.7, 0.1, 4.0)
        length = share * held(interval.length)
        pace = jnp.where(
            done < 1, jnp.maximum(length * growth, jnp.where(growth > 1, pace, 0)), pace
        )
        reached = jnp.where(parts > 1, done + share, 1.0)
        new = _Progress(found, reached, jnp.int32(0), failure, state.guarded | guarded)
        state = either(kept, new, state._replace(refusals=state.refusals + 1))
        state = state._replace(components=dataclasses.replace(state.components, pace=pace))
        going = (state.failure == 0) & ((state.done < 1) | (last_cut & (done < 1)))
        return going, kept, state

    start = _Progress(
        components, jnp.where(moves, 0.0, 1.0), jnp.int32(0), jnp.int32(0), jnp.bool_(False)
    )
    end = loop(attempt, (moves | last_cut) & jnp.isfinite(components.log_likelihood), start)
    return Outcome(end.components, end.failure, end.guarded)


def _evolve_each(model: Model, request: Request, part: Part, components: Components) -> Stepped:
    def one(templates: Templates, wanted: Array) -> Outcome:
        own = dataclasses.replace(part, length=jnp.where(wanted, part.length, 0.0))
        return evolve(model, request, own, templates)

    return step_each(components, part.during(model, jnp.zeros(())), one)


def _excess(
    degrees: Degrees, model: Model, part: Part, windows: Windows, before: Components, after: Stepped
) -> Array:
    """About how many times too long the part was."""
    gauge = Gauge(part.during(model, part.length), degrees, part.length)

    def bend(templates: Templates) -> Array:
        square = dynamic_bend(gauge, templates)
        return jnp.where(jnp.isfinite(square), square, 0.0)

    bent = jnp.sqrt(jnp.abs(after.components.average(bend))) / _BENT
    widened = crowding(after.components, windows) / crowding(before, windows)
    helps = jnp.where(windows.possible, (widened - 1) / _WIDENED, jnp.inf)
    excess = jnp.minimum(bent, helps)
    return jnp.where((after.failure == 0) & ~jnp.isnan(excess), excess, jnp.inf)
