"""Sensors with a noise law. Each is independent given the state, and has a scalar likelihood."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._common.arrays import stop_gradient
from ..._math.draws import Stream
from ..._math.linalg import diagonal
from ..dynamics import Coefficients
from ..interval import Interval, Moment
from ..noise.law import AbstractLaw, Reading
from ..noise.special import normal_score
from .base import AbstractPredictive, AbstractSampleBlock, Score, Sensor


class LikelihoodBlock(AbstractSampleBlock):
    """Sensors that share one law, and so share its compiled code."""

    law: AbstractLaw

    def scan(self, now: Coefficients, step: Callable, start: Any) -> tuple[Any, Any]:
        """As `lax.scan`, over its `Sensor`s."""

        def one(carry: Any, number: Any) -> tuple[Any, Any]:
            return step(carry, Sensor(now, self.law, number, self.count))

        if len(self.sensors) > 1:
            return jax.lax.scan(one, start, jnp.array(self.sensors))
        carry, row = one(start, self.sensors[0])
        return carry, jax.tree.map(lambda value: value[None], row)

    def each(self, now: Coefficients, function: Callable[[Sensor], Any]) -> Any:
        return self.scan(now, lambda _, sensor: (None, function(sensor)), None)[1]

    def as_laws(self, now: Coefficients, spread: Float[Array, " p"]) -> "LikelihoodBlock":
        return self

    def variances(self, now: Coefficients, u: Float[Array, " d"]) -> Float[Array, " n"]:
        return self.each(now, lambda sensor: sensor.reading(u).moments(sensor.h(u))[1])

    def score(
        self,
        now: Coefficients,
        interval: Interval,
        points: Float[Array, "d k"],
        weights: Float[Array, " k"],
    ) -> Score:
        """The law counts as invalid if it is so on most of the weight."""

        def add(sums: tuple, sensor: Sensor) -> tuple:
            y, side, seen = sensor.value_in(interval)

            def one(u: Array) -> tuple[Array, Array]:
                reading = sensor.reading(u)
                return reading.log_probability(y, side), reading.valid

            def scored() -> tuple[Array, Array]:
                logs, valid = jax.vmap(one, in_axes=1)(points)
                return sums[0] + logs, sums[1] | (jnp.where(valid, weights, -weights).sum() < 0)

            return jax.lax.cond(seen, scored, lambda: sums), None

        values, invalid = self.scan(now, add, (jnp.zeros(weights.size), jnp.bool_(False)))[0]
        return Score(values, invalid=invalid)

    def sample(
        self, now: Coefficients, u: Float[Array, " d"], stream: Stream
    ) -> tuple[Float[Array, " n"], Any]:
        # The first words go into any Gaussian noise.
        words = jnp.stack(stream.words((2, self.count)), -1)[1]

        def draw(sensor: Sensor) -> tuple[Array, Array]:
            reading = sensor.reading(u)
            key = jax.random.wrap_key_data(words[sensor.number], impl="threefry2x32")
            return reading.sample(key), reading.valid

        values, valid = self.each(now, draw)
        return values, valid.all()

    def residuals(
        self,
        at: Callable[[Moment], Coefficients],
        interval: Interval,
        before: AbstractPredictive,
        predicted: AbstractPredictive,
    ) -> Float[Array, " n"]:
        """Quantile residuals: the normal score of each value in its predictive distribution."""
        belief, state = stop_gradient(predicted), predicted.centre()

        def score(sensor: Sensor) -> Array:
            value, centre = sensor.value_in(interval), sensor.h(state)
            tails = belief.average(
                sensor, lambda law: law.tails(value.y, value.side, centre), value
            )
            return jnp.where(value.seen, normal_score(stop_gradient(tails)), jnp.nan)

        return self.each(at(interval.end), score)

    def predict(
        self, now: Coefficients, belief: AbstractPredictive, mean: Array, cov: Array
    ) -> tuple[Float[Array, " p"], Float[Array, "p p"]]:
        """Each sensor's own moments are integrated. The correlations stay those of h."""
        state = belief.centre()

        def moments(sensor: Sensor) -> tuple[Array, Array, Array]:
            centre = sensor.h(state)
            origin = jnp.nan_to_num(sensor.reading(state).moments(centre)[0])

            def powers(reading: Reading) -> Array:
                mean, variance = reading.moments(centre)
                return jnp.stack([mean - origin, (mean - origin) ** 2, variance])

            first, second, noise = belief.average(sensor, powers)
            return origin + first, jnp.maximum(second - first**2, 0.0), noise

        (means, signal, noise), places = self.each(now, moments), np.array(self.sensors)
        if self.count > 1:
            spread = self.select(diagonal(cov))
            ratio = jnp.ones(self.count).at[places].set(jnp.where(spread > 0, signal / spread, 0.0))
            cov *= jnp.sqrt(jnp.outer(ratio, ratio))
        return mean.at[places].set(means), cov.at[places, places].set(signal + noise)
