"""One path's data between two neighbouring times: what a method sees of it."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._common.arrays import stop_gradient


class Moment(NamedTuple):
    """A time, and the known inputs' values at that time."""

    t: Any
    inputs: dict[str, Any]


class Interval(eqx.Module):
    """The time up to one row of the data.

    Attributes:
        start, end: the user's times and inputs. Step from 0 to `length`, which is not rounded.
        value: the increment over the interval, or the sample at its end; 0 where not `seen`.
        hold: what the inputs do in between: "linear" or "previous".
        censored: −1 where the value means "at most", 1 for "at least" and else 0; None for all 0.
        jumps: whether the events act at the start, before anything else; None if there are none.
    """

    start: Moment
    end: Moment
    length: Float[Array, ""]
    value: Float[Array, " p"]
    seen: Bool[Array, " p"]
    hold: str = eqx.field(static=True)
    censored: Float[Array, " p"] | None = eqx.field(default=None, kw_only=True)
    jumps: Bool[Array, ""] | None = eqx.field(default=None, kw_only=True)

    @property
    def divisor(self) -> Float[Array, ""]:
        """The time between the two rows, or 1 where that is 0."""
        return jnp.where(self.length > 0, self.length, 1.0)

    def share(self, elapsed: Array) -> Float[Array, ""]:
        """The share of the time between the two rows that has passed after `elapsed`."""
        return elapsed / self.divisor

    def after(self, elapsed: Array) -> Moment:
        """The time and the inputs at `elapsed` after the interval's start."""
        (t, first), last = self.start, self.end.inputs
        if self.hold == "previous":
            return Moment(t + elapsed, first)
        share = elapsed / self.divisor
        return Moment(t + elapsed, jax.tree.map(lambda a, b: a + share * (b - a), first, last))

    def part(self, offset: Array, length: Array, inside: tuple | None = None) -> "Part":
        """The stretch of the given `length` that begins `offset` into the interval."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(Interval)}
        fields |= {"length": length, "jumps": None}
        return Part(**fields, offset=offset, whole=self.length, inside=inside)


class Part(Interval):
    """A stretch of an interval. Only `length` is its own: the other fields are the whole one's.

    Attributes:
        offset, whole: where it begins in the whole interval, and that interval's length.
        inside: the earliest and latest times, counted like `offset`, at which to read the model.
            They keep its two ends on their own side of a switch.
    """

    offset: Float[Array, ""]
    whole: Float[Array, ""]
    inside: tuple[Array, Array] | None

    @property
    def divisor(self) -> Float[Array, ""]:
        return jnp.where(self.whole > 0, self.whole, 1.0)

    def share(self, elapsed: Array) -> Float[Array, ""]:
        return (self.offset + elapsed) / self.divisor

    def after(self, elapsed: Array) -> Moment:
        since = self.offset + elapsed
        if self.inside is not None:
            since = since - stop_gradient(since) + stop_gradient(jnp.clip(since, *self.inside))
        return self.in_whole(since)

    def in_whole(self, since: Array) -> Moment:
        """The moment that lies `since` into the whole interval.

        Its end equals the next interval's start exactly, so no switch falls between them.
        """
        t, inputs = super().after(since)
        return Moment(t + stop_gradient(jnp.where(since >= self.whole, self.end.t - t, 0)), inputs)

    def part(self, offset: Array, length: Array, inside: tuple | None = None) -> "Part":
        return dataclasses.replace(self, offset=self.offset + offset, length=length, inside=inside)

    def if_wanted(self, wanted: Array) -> "Part":
        return dataclasses.replace(self, length=jnp.where(wanted, self.length, 0.0))
