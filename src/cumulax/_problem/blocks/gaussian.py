"""Sensors with additive Gaussian noise, which may be correlated: samples, and increments."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._math.draws import Stream
from ..._math.linalg import diagonal, gram, matmul, whitened_in_turn, whitener
from ..dynamics import Coefficients
from ..interval import Interval, Moment
from ..noise.continuous import Normal
from .base import AbstractBlock, AbstractPredictive, AbstractSampleBlock, Score
from .likelihood import LikelihoodBlock
from .measurement import Measurement, of_seen, squared

# Beyond so many independent sensors, no matrix of all their pairs is formed.
_MANY = 16


class AbstractGaussianBlock(AbstractBlock):
    """`noise(t, args)` is σ for all the sensors: deviations, or a factor of the covariance σσᵀ."""

    noise: Callable

    def factor(self, now: Coefficients) -> Float[Array, "n q"]:
        noise = self.noise(now.t, now.args)
        return self.select(noise if noise.ndim == 2 else jnp.diag(noise))

    def cov(self, now: Coefficients) -> Float[Array, "n n"]:
        noise = self.select(self.noise(now.t, now.args))
        return gram(noise) if noise.ndim == 2 else jnp.diag(noise**2)

    def compact_cov(self, now: Coefficients) -> Array:
        """As `Measurement` holds it."""
        return self.cov(now)

    def variances(self, now: Coefficients, u: Float[Array, " d"]) -> Float[Array, " n"]:
        return diagonal(self.cov(now))

    def as_laws(self, now: Coefficients, spread: Float[Array, " p"]) -> LikelihoodBlock:
        """A sensor with no noise gets a trace of it, so that it has a law."""
        noise = jnp.zeros(self.count).at[np.array(self.sensors)].set(self.variances(now, spread))
        # An increment's noise is left out, as in `predict`.
        sd = jnp.sqrt(self.exposure(0.0) * noise + 1e-8 * spread**2 + jnp.finfo(spread.dtype).tiny)
        return LikelihoodBlock(self.sensors, self.count, Normal(lambda *_: sd))

    def exposure(self, span: Any) -> Any:
        """How many samples of covariance R one value is worth, if it covers the time `span`."""
        return 1.0

    def measurement(self, now: Coefficients, interval: Interval) -> Measurement:
        """The row's value as a measurement of h. For an increment that is its slope."""
        seen = self.select(interval.seen)
        value = self.select(interval.value) * (1 / self.exposure(interval.divisor))

        def h(u: Array) -> Array:
            return jnp.where(seen, self.select(now.observation(u)), 0.0)

        return Measurement(h, value, seen, of_seen(self.compact_cov(now), seen))

    def _whitened(self, now: Coefficients, interval: Interval, belief: AbstractPredictive) -> Array:
        """The innovations, whitened one sensor after another."""
        (mean, cov), span = belief.observed(now), self.exposure(interval.divisor)
        mean, cov, seen = (
            self.select(mean),
            self.select(self.select(cov).T),
            self.select(interval.seen),
        )
        whiten, _ = whitener(of_seen(span**2 * cov + span * self.cov(now), seen))
        innovation = jnp.where(seen, self.select(interval.value) - span * mean, 0.0)
        return jnp.where(seen, matmul(whiten, innovation), jnp.nan)


class GaussianBlock(AbstractGaussianBlock, AbstractSampleBlock):
    """Samples y = h(X) + N(0, R)."""

    def compact_cov(self, now: Coefficients) -> Array:
        noise = self.select(self.noise(now.t, now.args))
        return noise**2 if noise.ndim == 1 and len(noise) > _MANY else self.cov(now)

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
        now = at(interval.end)
        noise, seen = self.compact_cov(now), self.select(interval.seen)
        if noise.ndim == 2 or (factored := predicted.factored(now)) is None:
            return self._whitened(now, interval, predicted)
        mean, loadings, cov = factored
        innovation = jnp.where(seen, self.select(interval.value - mean), 0.0)
        loadings = jnp.where(seen[:, None], self.select(loadings), 0.0)
        residuals = whitened_in_turn(innovation, loadings, cov, of_seen(noise, seen))
        return jnp.where(seen, residuals, jnp.nan)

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
