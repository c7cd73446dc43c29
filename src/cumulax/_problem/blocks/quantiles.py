"""The quantiles of one sensor's value under a belief, by bisection on its distribution function."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._common.arrays import stop_gradient
from ..._math.solve.sweep import mapped
from ..noise.law import Reading
from .base import AbstractPredictive, Sensor, Value

# The search runs over asinh of the standard score, to this far on each side.
_REACH = 12.0


def quantiles(
    sensor: Sensor, belief: AbstractPredictive, levels: Float[Array, " k"], mean: Array, sd: Array
) -> Float[Array, " k"]:
    """`mean` and `sd` only guide the search, and need not be finite."""
    sensor, belief, mean, sd = stop_gradient((sensor, belief, mean, sd))
    law, (h, *arguments), _ = sensor.reading(belief.centre())
    mean = jnp.where(jnp.isfinite(mean), mean, h)
    sd = jnp.where(jnp.isfinite(sd), sd, 1 + jnp.abs(mean))
    counts, precision = law.is_discrete(*arguments), float(jnp.finfo(mean.dtype).eps) ** 0.6

    def value(score: Array) -> Array:
        y = mean + sd * (jnp.exp(score) - jnp.exp(-score)) / 2
        return jnp.floor(y) if counts else y

    def cdf(y: Array) -> Array:
        # The distribution function is steep where the likelihood of y is.
        probe = jnp.maximum(y, 0.0) if counts else y

        def at_most(reading: Reading) -> Array:
            lower = reading.law.middle_tails(probe, h, *reading.given)[0]
            return (lower + reading.law.atom(probe, *reading.given) / 2)[None]

        share = belief.average(sensor, at_most, Value(probe, None, jnp.bool_(True)))[0]
        return jnp.where((y == probe) & (law.near(y, h) == y), share, y > h)

    def search(level: Array) -> Array:
        def going(ends: tuple[Array, Array]) -> Array:
            return (ends[1] - ends[0] > precision) & (value(ends[1]) - value(ends[0]) > counts)

        def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            share = cdf(value(middle))
            middle = jnp.where(jnp.isnan(share), jnp.nan, middle)
            return jnp.where(share < level, middle, ends[0]), jnp.where(
                share < level, ends[1], middle
            )

        ends = jnp.full((), -_REACH, float), jnp.full((), _REACH, float)
        return law.censor(value(jax.lax.while_loop(going, halve, ends)[1]), None, *arguments)[0]

    return mapped(search, levels)
