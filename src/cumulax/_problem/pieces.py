"""Crossing an interval in pieces that end where the model switches.

Within a piece the coefficients are smooth, so a solver keeps its order and misses no pulse. A
piece's ends move with the parameters, which carries the derivative by a switching time. The
pieces of a discrete model are its steps.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._common.arrays import stop_gradient
from .._math.solve.loop import loop
from .._math.switches import Switches, switching
from .._math.tensors.derivatives import degree_of
from .dynamics import Map
from .interval import Interval, Moment, Part
from .problem import Problem

State = TypeVar("State")

# An interval with more switches than this is not solved, so that the loop always ends.
_MOST_PIECES = 2**20
# A switching function (a gauge) that is not linear in time is probed this many times in the rest of
# the interval. That finds every switch of a periodic one, up to half as many periods.
_PROBES = 32


class Steps(NamedTuple):
    """A map's `number` of steps across an interval. `before` more lie between it and its row."""

    whole: Part
    dt: Array
    before: Array
    number: Array

    @classmethod
    def of(cls, problem: Problem, interval: Interval) -> "Steps":
        assert isinstance(problem.transition, Map)
        whole, dt = interval.part(jnp.zeros(()), interval.length), problem.transition.dt
        dt = stop_gradient(whole.divisor if dt is None else dt)
        before, count = (jnp.round(x / dt).astype(jnp.int32) for x in (whole.offset, whole.length))
        return cls(whole, dt, before, count)

    def part(self, index: Any) -> Part:
        """Throughout a step, the model is read at exactly its start."""
        since = (self.before + index) * self.dt
        return self.whole.part(since - self.whole.offset, self.dt, (since, since))

    def take(self, advance: Callable, state: State) -> tuple[State, Any]:
        def one(_: Any, carry: tuple) -> tuple:
            state, solved = advance(self.part(carry[2]), carry[0])
            return solved & (carry[2] + 1 < self.number), True, (state, solved, carry[2] + 1)

        return loop(one, self.number > 0, (state, jnp.bool_(True), jnp.int32(0)))[:2]


def in_pieces(
    problem: Problem,
    interval: Interval,
    advance: Callable[[Interval, State], tuple[State, Any]],
    state: State,
) -> tuple[State, Any]:
    """Apply `advance(piece, state)`, which returns the new state and whether it succeeded."""
    if problem.is_map:
        return Steps.of(problem, interval).take(advance, state)
    whole = interval.part(jnp.zeros(()), interval.length)
    switches = _switches_of(problem, whole)
    if switches is None:
        return advance(interval, state)
    search = _Search.of(switches, whole)

    def one(_: Any, carry: tuple) -> tuple:
        state, _, begin, earliest, count = carry
        before, after, switched = search.bracket(stop_gradient(earliest))
        end = jax.lax.cond(switched, search.time, lambda *_: search.end, before, after)
        low, high = stop_gradient(earliest) + search.margin, before - search.margin
        # A piece that is shorter than the margins is read on the far side of its own switch.
        high = jnp.where(count > 0, jnp.maximum(low, high), high)
        inside = tuple(
            jnp.clip(time, *stop_gradient((whole.offset, search.end))) for time in (low, high)
        )
        piece = whole.part(begin - whole.offset, jnp.maximum(end - begin, 0.0), inside)
        state, solved = advance(piece, state)
        going = solved & switched & (count < _MOST_PIECES)
        return going, True, (state, solved & ~switched, end, after, count + 1)

    start = state, jnp.bool_(True), whole.offset, stop_gradient(whole.offset), jnp.int32(0)
    return loop(one, True, start)[:2]


def _switches_of(problem: Problem, whole: Part) -> Callable | None:
    """The model's switches by the time since the row's interval began; None if it has none."""
    constant_inputs = whole.start.inputs if whole.hold == "previous" else {}

    def coefficients(moment: Moment, u: Array) -> list:
        now = problem.at(Moment(moment.t, moment.inputs | constant_inputs))
        values = [now.drift(u), now.diffusion(u), now.t > now.breakpoints()]
        return values + [(now.observation(u), block.factor(now)) for block in problem.increments]

    moment = whole.in_whole
    at = switching(coefficients, moment(whole.offset), jnp.ones_like(problem.prior.mean))
    if at is None:
        return None
    try:
        jax.eval_shape(lambda t: jax.jvp(lambda t: at(moment(t)), (t,), (t,)), whole.offset)
    except (NotImplementedError, TypeError, ValueError) as error:
        warnings.warn(
            f"The model's switches in time cannot be located, since JAX has no derivative by `t` "
            f"({error}). A short pulse may be missed: put rows at its ends, with NaN values.",
            stacklevel=2,
        )
        return None
    return lambda since: at(moment(since))


class _Search(NamedTuple):
    """Locates switches. Times count from the start of the row's interval.

    Attributes:
        curved: whether any gauge is nonlinear in time.
        margin: how far from a switch the model is surely on one side of it, despite rounding.
    """

    switches: Callable[[Array], Switches]
    curved: bool
    end: Array
    span: Array
    margin: Array

    @classmethod
    def of(cls, switches: Callable[[Array], Switches], whole: Part) -> "_Search":
        curved = degree_of(lambda t: switches(t[0]).gauge, whole.offset[None], 2) > 1
        margin = 2 * jnp.finfo(whole.length.dtype).eps * (jnp.abs(whole.start.t) + whole.whole)
        return cls(
            switches, curved, whole.offset + whole.length, *stop_gradient((whole.whole, margin))
        )

    def _with_slopes(self, time: Array) -> tuple[Switches, Array]:
        values, rates = jax.jvp(self.switches, (time,), (jnp.ones_like(time),))
        return values, rates.gauge

    def _signature(self, time: Array) -> Array:
        """The levels, and which gauges rise, since one that turns back may cross twice."""
        (level, gauge), slope = stop_gradient(self._with_slopes(time))
        rising = slope * self.span > jnp.finfo(slope.dtype).eps ** 0.5 * jnp.abs(gauge)
        return jnp.stack([jnp.where(jnp.isnan(level), 0.0, level), rising.astype(level.dtype)])

    def bracket(self, earliest: Array) -> tuple[Array, Array, Array]:
        """The times just before and just after the next switch, and whether there is one."""
        end, first = stop_gradient(self.end), self._signature(earliest)
        probes = _PROBES if self.curved else 1
        halvings = math.ceil(-math.log2(jnp.finfo(end.dtype).eps))

        def look(state: tuple) -> tuple:
            """Walk from probe to probe until something has changed, and then bisect."""
            before, after, probed, halved = state
            ahead = end - (end - earliest) * (probes - 1 - probed) / probes
            time = jnp.where(halved > 0, (before + after) / 2, ahead)
            changed = (self._signature(time) != first).any()
            before, after = jnp.where(changed, before, time), jnp.where(changed, time, after)
            return before, after, probed + 1, halved + (changed | (halved > 0))

        def going(state: tuple) -> Array:
            return jnp.where(state[3] > 0, state[3] <= halvings, state[2] < probes)

        start = earliest, end, jnp.int32(0), jnp.int32(0)
        before, after, _, halved = stop_gradient(jax.lax.while_loop(going, look, start))
        return before, after, (halved > 0) & (end > earliest)

    def time(self, before: Array, after: Array) -> Array:
        """The switching time, with its derivatives by the implicit function theorem."""
        changed = self._signature(before)[0] != self._signature(after)[0]
        # The first switch to change is the cause of any later ones.
        cause = changed & (jnp.arange(changed.size) == jnp.argmax(changed))
        time = after
        for _ in range(1 + self.curved):  # A second Newton step gives the second derivative.
            (_, gauge), slope = self._with_slopes(time)
            gauge, slope = (jnp.where(cause, x, 0.0).sum() for x in (gauge, slope))
            usable = jnp.isfinite(gauge) & jnp.isfinite(slope) & (slope != 0)
            time -= jnp.where(usable, gauge - stop_gradient(gauge), 0.0) / jnp.where(
                usable, slope, 1.0
            )
        # A switch at the very end leaves a last piece with a length, which the derivative needs.
        return time - stop_gradient(jnp.where(after < self.end, 0.0, after - before))
