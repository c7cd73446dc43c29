"""Sensors with additive Gaussian noise, which may be correlated: samples, and increments."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._math.draws import Stream
from ..._math.linalg import SMALL, diagonal, matmul, whitener
from ..dynamics import Coefficients
from ..interval import Interval, Moment
from .base import AbstractBlock, AbstractPredictive, AbstractSampleBlock, Score


class Measurement(NamedTuple):
    """`value` = h(u) + N(0, `cov`). A sensor that is not `seen` has 0 for both, and variance 1."""

    h: Callable
    value: Float[Array, " n"]
    seen: Bool[Array, " n"]
    cov: Float[Array, "n n"]

    def tempered(self, power: Any) -> "Measurement":
        """With the likelihood raised to a power, up to its constant."""
        return self._replace(cov=_of_seen(self.cov / power, self.seen))

    def errors(self, points: Float[Array, "d k"]) -> tuple[Float[Array, "n k"], Float[Array, ""]]:
        """The whitened errors at each point, and the log-determinant of `cov`."""
        whiten, log_det = whitener(self.cov)
        return matmul(whiten, self.value[:, None] - jax.vmap(self.h, 1, 1)(points)), log_det

    def log_constant(self, log_det: Array, span: Any = 1.0) -> Float[Array, ""]:
        """The log normalising constant of N(0, span·cov), given the `log_det` of `cov`."""
        return -0.5 * (log_det + self.seen.sum() * jnp.log(2 * math.pi * span))


def squared(columns: Float[Array, "n k"]) -> Float[Array, " k"]:
    """Each column's squared length. A short sum fuses with its neighbours if written out."""
    if len(columns) > SMALL:
        return (columns**2).sum(0)
    return sum((row**2 for row in columns[1:]), columns[0] ** 2)


def _of_seen(cov: Array, seen: Array) -> Array:
    return jnp.where(seen[:, None] & seen[None, :], cov, jnp.eye(seen.size))


class AbstractGaussianBlock(AbstractBlock):
    """`noise(t, args)` is σ, with a row for each of all the sensors. The covariance is R = σσᵀ."""

    noise: Callable

    def factor(self, now: Coefficients) -> Float[Array, "n q"]:
        return self.select(self.noise(now.t, now.args))

    def cov(self, now: Coefficients) -> Float[Array, "n n"]:
        factor = self.factor(now)
        return (factor[:, None] * factor[None]).sum(-1)

    def variances(self, now: Coefficients, u: Float[Array, " d"]) -> Float[Array, " n"]:
        return diagonal(self.cov(now))

    def exposure(self, span: Any) -> Any:
        """How many samples of covariance R one value is worth, if it covers the time `span`."""
        return 1.0

    def measurement(self, now: Coefficients, interval: Interval) -> Measurement:
        """The row's value as a measurement of h. For an increment that is its slope."""
        seen = self.select(interval.seen)
        value = self.select(interval.value) * (1 / self.exposure(interval.divisor))

        def h(u: Array) -> Array:
            return jnp.where(seen, self.select(now.observation(u)), 0.0)

        return Measurement(h, value, seen, _of_seen(self.cov(now), seen))

    def _whitened(self, now: Coefficients, interval: Interval, belief: AbstractPredictive) -> Array:
        """The innovations, whitened one sensor after another."""
        (mean, cov), span = belief.observed(now), self.exposure(interval.divisor)
        mean, cov, seen = (
            self.select(mean),
            self.select(self.select(cov).T),
            self.select(interval.seen),
        )
        whiten, _ = whitener(_of_seen(span**2 * cov + span * self.cov(now), seen))
        innovation = jnp.where(seen, self.select(interval.value) - span * mean, 0.0)
        return jnp.where(seen, matmul(whiten, innovation), jnp.nan)


class GaussianBlock(AbstractGaussianBlock, AbstractSampleBlock):
    """Samples y = h(X) + N(0, R)."""

    def score(
        self,
        now: Coefficients,
        interval: Interval,
        points: Float[Array, "d k"],
        weights: Float[Array, " k"],
    ) -> Score:
        measurement = self.measurement(now, interval)
        errors, log_det = measurement.errors(points)
        return Score(-0.5 * squared(errors), measurement.log_constant(log_det))

    def sample(
        self, now: Coefficients, u: Float[Array, " d"], stream: Stream
    ) -> tuple[Float[Array, " n"], Any]:
        factor = self.factor(now)
        return self.select(now.observation(u)) + matmul(
            factor, stream.normal(factor.shape[1:])
        ), True

    def residuals(
        self,
        at: Callable[[Moment], Coefficients],
        interval: Interval,
        before: AbstractPredictive,
        predicted: AbstractPredictive,
    ) -> Float[Array, " n"]:
        return self._whitened(at(interval.end), interval, predicted)

    def predict(
        self, now: Coefficients, belief: AbstractPredictive, mean: Array, cov: Array
    ) -> tuple[Float[Array, " p"], Float[Array, "p p"]]:
        return mean, cov.at[np.ix_(self.sensors, self.sensors)].add(self.cov(now))


class IncrementBlock(AbstractGaussianBlock):
    """Increments of dY = h(X) dt + σ dW. A filter takes them in while it crosses the interval."""

    def exposure(self, span: Any) -> Any:
        return span

    def residuals(
        self,
        at: Callable[[Moment], Coefficients],
        interval: Interval,
        before: AbstractPredictive,
        predicted: AbstractPredictive,
    ) -> Float[Array, " n"]:
        """The later belief has seen the increment already, so the earlier one predicts it."""
        return self._whitened(at(interval.after(interval.length / 2)), interval, before)

    def predict(
        self, now: Coefficients, belief: AbstractPredictive, mean: Array, cov: Array
    ) -> tuple[Float[Array, " p"], Float[Array, "p p"]]:
        """The noise has no finite variance at an instant, so it predicts the rate h alone."""
        return mean, cov
