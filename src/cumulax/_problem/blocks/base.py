"""What every observation block offers, and what it may ask of a filter's belief."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._math.draws import Stream
from ..dynamics import Coefficients
from ..interval import Interval, Moment
from ..noise.law import AbstractLaw, Place, Reading


class Sensor(NamedTuple):
    """One of `sensors`, with its law, as a function of the state u. `number` may be traced."""

    now: Coefficients
    law: AbstractLaw
    number: Any
    sensors: int

    def h(self, u: Float[Array, " d"]) -> Float[Array, ""]:
        return self._place(u).pick("observation", lambda: self.now.observation(u))

    def reading(self, u: Float[Array, " d"], bias: Any = 0.0, h: Array | None = None) -> Reading:
        """The law at this state, with `bias` added to h, or with another `h`."""
        return Reading.of(self.law, self.h(u) + bias if h is None else h, self._place(u))

    def typical(self, u: Float[Array, " d"]) -> Float[Array, ""]:
        """A value that the sensor might well give."""
        h = self.h(u)
        mean = self.reading(u).moments(h)[0]
        return jax.lax.stop_gradient(jnp.where(jnp.isfinite(mean), mean, h))

    def value_in(self, interval: Interval) -> "Value":
        side = None if interval.censored is None else interval.censored[self.number]
        return Value(interval.value[self.number], side, interval.seen[self.number])

    def _place(self, u: Array) -> Place:
        now = self.now
        return Place(now.t, now.state(u)[: now.states], now.args, self.number, self.sensors)


class Value(NamedTuple):
    """One sensor's value. `side` is −1 for "at most y", 1 for "at least y", and else 0 or None."""

    y: Array
    side: Array | None
    seen: Array


class AbstractPredictive(eqx.Module):
    """A distribution of the working state, as far as predicting a value needs it."""

    @abc.abstractmethod
    def observed(self, now: Coefficients) -> tuple[Float[Array, " p"], Float[Array, "p p"]]:
        """The mean and covariance of h(X), without the sensors' noise."""

    def factored(self, now: Coefficients) -> tuple[Array, Array, Array] | None:
        """The mean, F and M, where the `observed` covariance is F·M·Fᵀ. None unless M is small."""
        return None

    def centre(self) -> Float[Array, " d"]:
        """A typical state, such as the mean. Only a noise law asks for it."""
        raise NotImplementedError

    def average(
        self, sensor: Sensor, function: Callable, value: Value | None = None
    ) -> Float[Array, " n"]:
        """The mean of `function(sensor.reading(u))` over the states where the law is valid.

        The function may be steep where the likelihood of `value` is. Only a noise law asks for it.
        """
        raise NotImplementedError


class Score(NamedTuple):
    """A row's log-likelihood is `values + constant` at each point, unless its law is `invalid`."""

    values: Any
    constant: Any = 0.0
    invalid: Any = False


class AbstractBlock(eqx.Module):
    """The sensors at the indices `sensors`, out of `count`. Results cover just those sensors."""

    sensors: tuple[int, ...] = eqx.field(static=True)
    count: int = eqx.field(static=True)

    def select(self, array: Array) -> Array:
        """Pick this block's rows from an array that has a row for every sensor."""
        return array if len(self.sensors) == self.count else array[np.array(self.sensors)]

    @abc.abstractmethod
    def variances(self, now: Coefficients, u: Float[Array, " d"]) -> Float[Array, " n"]:
        """Each sensor's noise variance at one state. Raises if the noise has the wrong shape."""

    @abc.abstractmethod
    def residuals(
        self,
        at: Callable[[Moment], Coefficients],
        interval: Interval,
        before: AbstractPredictive,
        predicted: AbstractPredictive,
    ) -> Float[Array, " n"]:
        """Standardised innovations, from the beliefs at the interval's start and at its end."""

    @abc.abstractmethod
    def predict(
        self, now: Coefficients, belief: AbstractPredictive, mean: Array, cov: Array
    ) -> tuple[Float[Array, " p"], Float[Array, "p p"]]:
        """Given the moments of h for all sensors, put in those of this block's values."""

    @abc.abstractmethod
    def as_laws(self, now: Coefficients, spread: Float[Array, " p"]) -> Any:
        """As a `LikelihoodBlock`, for each sensor by itself. `spread` is its value's deviation."""


class AbstractSampleBlock(AbstractBlock):
    """A block whose values are measured at a row's time, and not over an interval."""

    @abc.abstractmethod
    def score(
        self,
        now: Coefficients,
        interval: Interval,
        points: Float[Array, "d k"],
        weights: Float[Array, " k"],
    ) -> Score:
        """The log-likelihood of the row's values at weighted points."""

    @abc.abstractmethod
    def sample(
        self, now: Coefficients, u: Float[Array, " d"], stream: Stream
    ) -> tuple[Float[Array, " n"], Any]:
        """Draw the values, and say whether their law was valid."""
