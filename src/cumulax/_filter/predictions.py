"""What a belief says of a row's values: their residuals, or their mean and covariance."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import held
from .._interval import Interval
from .._linalg import diagonal, matmul, whitener
from .._method import AbstractMethod
from .._model import Model, Sensor
from .._noise.special import normal_score


def observation(
    model: Model, method: AbstractMethod, increments: bool, interval: Interval, belief: Any
) -> tuple[Array, Array]:
    """Mean and covariance of a sample at the row's time, or of the rate of an increment."""
    now, sensors = interval.at_end(model), interval.seen.size
    if not model.has_laws:
        mean, cov = method.observed(now, belief)
        return mean, cov if increments else cov + now.noise_cov(sensors)
    state = method.centre(model, belief)

    def moments(_: None, sensor: Sensor) -> tuple[None, Array]:
        centre = sensor.h(state)
        origin = jnp.nan_to_num(sensor.reading(state).moments(centre)[0])

        def powers(reading: Any) -> Array:
            mean, variance = reading.moments(centre)
            return jnp.stack([mean - origin, (mean - origin) ** 2, variance])

        first, second, noise = method.average(sensor, belief, powers)
        return None, jnp.stack([origin + first, jnp.maximum(second - first**2, 0.0), noise])

    own, lawful = now.over_sensors(sensors, moments, None)[1], now.lawful(sensors)
    if sensors == 1:
        return own[:, 0], own[:, 1:2] + own[:, 2:]
    # Each sensor's own moments are integrated. The correlations are those of h.
    mean, cov = method.observed(now, belief)
    spread, places = diagonal(cov), np.flatnonzero(lawful)
    ratio = jnp.where(spread > 0, spread.at[places].set(own[:, 1]) / spread, 0.0)
    cov *= jnp.sqrt(jnp.outer(ratio, ratio)) * (1 - np.eye(sensors))
    variances = (spread + diagonal(now.noise_cov(sensors))).at[places].set(own[:, 1] + own[:, 2])
    return mean.at[places].set(own[:, 0]), cov + jnp.diag(variances)


def residual(
    model: Model, method: AbstractMethod, increments: bool, interval: Interval, belief: Any
) -> Array:
    """Under a law, the normal score of the value in its own predictive distribution."""
    if not model.has_laws:
        return _whitened(model, method, increments, interval, belief)
    now, sensors = interval.at_end(model), interval.seen.size
    state = method.centre(model, belief)

    def score(_: None, sensor: Sensor) -> tuple[None, Array]:
        y, seen, side = interval.of_sensor(sensor.number)
        centre = sensor.h(state)
        tails = method.average(
            sensor, held(belief), lambda reading: reading.tails(y, side, centre), (y, side, seen)
        )
        return None, jnp.where(seen, normal_score(held(tails)), jnp.nan)

    scores, lawful = now.over_sensors(sensors, score, None)[1], now.lawful(sensors)
    if lawful.all():
        return scores
    plain = _whitened(model, method, False, interval.only(~lawful), belief)
    return plain.at[np.flatnonzero(lawful)].set(scores)


def _whitened(
    model: Model, method: AbstractMethod, increments: bool, interval: Interval, belief: Any
) -> Array:
    """The prediction error, whitened one sensor after another."""
    if increments:
        now, span = interval.during(model, interval.length / 2), interval.divisor
    else:
        now, span = interval.at_end(model), jnp.ones(())
    mean, cov = method.observed(now, belief)
    whiten, _ = whitener(interval.hide_missing(span**2 * cov + span * now.noise_cov(mean.size)))
    error = jnp.where(interval.seen, interval.value - span * mean, 0.0)
    return jnp.where(interval.seen, matmul(whiten, error), jnp.nan)
