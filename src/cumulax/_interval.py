"""One path's data between two neighbouring times: what a method sees of it."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ._model import Coefficients, Model


class Interval(eqx.Module):
    """The time up to one row of the data.

    Attributes:
        start, end: the user's times. Step from 0 to `length` instead, which is not rounded.
        value: the increment over the interval, or the sample at its end; 0 where not `seen`.
        before, after: the known inputs at its two ends.
        censored: −1 where the value means "at most", 1 for "at least" and else 0; None for all 0.
        jumps: whether the state jumps at the start, before anything else; None if it never does.
    """

    start: Float[Array, ""]
    end: Float[Array, ""]
    length: Float[Array, ""]
    value: Float[Array, " p"]
    seen: Bool[Array, " p"]
    before: dict[str, Array]
    after: dict[str, Array]
    hold: str = eqx.field(static=True)
    censored: Float[Array, " p"] | None = eqx.field(default=None, kw_only=True)
    jumps: Bool[Array, ""] | None = eqx.field(default=None, kw_only=True)

    @property
    def divisor(self) -> Float[Array, ""]:
        """The length, or 1 where that is 0."""
        return jnp.where(self.length > 0, self.length, 1.0)

    def during(self, model: Model, elapsed: Array) -> Coefficients:
        """The model `elapsed` after the start."""
        return model.at(self.start + elapsed, self.inputs_after(elapsed))

    def inputs_after(self, elapsed: Array) -> dict[str, Array]:
        if self.hold == "previous":
            return self.before
        share = elapsed / self.divisor
        return {name: u + share * (self.after[name] - u) for name, u in self.before.items()}

    def at_end(self, model: Model) -> Coefficients:
        """The model at the row's own time, with the row's own inputs."""
        return model.at(self.end, self.after)

    def at_start(self, model: Model) -> Coefficients:
        """The model at the row before, where it jumps."""
        return model.at(self.start, self.before)

    def only(self, sensors: np.ndarray) -> "Interval":
        """With the other sensors' values missing."""
        value, seen = jnp.where(sensors, self.value, 0.0), self.seen & sensors
        return dataclasses.replace(self, value=value, seen=seen)

    def of_sensor(self, index: Any) -> tuple[Array, Array, Array | None]:
        """Its value, whether that was seen, and how it is censored. `index` may be traced."""
        own = jnp.arange(self.seen.size) == index
        side = None if self.censored is None else jnp.where(own, self.censored, 0.0).sum()
        return jnp.where(own, self.value, 0.0).sum(), (own & self.seen).any(), side

    def hide_missing(self, cov: Float[Array, "p p"]) -> Float[Array, "p p"]:
        """The block of the sensors seen, with the identity in the others' place."""
        return jnp.where(self.seen[:, None] & self.seen[None, :], cov, jnp.eye(self.seen.size))

    def noise_cov(self, coefficients: Coefficients) -> Float[Array, "p p"]:
        """R of the sensors seen."""
        return self.hide_missing(coefficients.noise_cov(self.seen.size))
