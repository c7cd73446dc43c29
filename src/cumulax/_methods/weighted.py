"""Likelihoods and moments of weighted points, for the grid and the particle filter."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._common.errors import Failure
from .._math.linalg import SMALL
from .._math.power_series import Index, logarithm
from .._math.tensors.einsum import symmetrise
from .._problem.blocks.base import Score, Sensor
from .._problem.dynamics import Coefficients
from .._problem.interval import Interval
from .._problem.problem import Problem


def observed(
    now: Coefficients, points: Float[Array, "d n"], weights: Float[Array, " n"]
) -> tuple[Float[Array, " p"], Float[Array, "p p"]]:
    mean, cov = cumulants(jax.vmap(now.observation, in_axes=1, out_axes=1)(points), weights, 2)
    return mean, cov


def sample_score(
    problem: Problem, interval: Interval, points: Float[Array, "d n"], weights: Float[Array, " n"]
) -> tuple[Float[Array, " n"], Any, Array]:
    """The samples' log-likelihood at each point, a constant to add to it, and a `Failure` code."""
    now, total = problem.at(interval.end), Score(jnp.zeros(weights.size))
    for block in problem.samples:
        values, constant, invalid = block.score(now, interval, points, weights)
        total = Score(total.values + values, total.constant + constant, total.invalid | invalid)
    # A grid that the prior has missed has no weight at all, which is another failure.
    ruled_out = ((total.values == -jnp.inf) | (weights == 0)).all() & (weights != 0).any()
    impossible = jnp.where(ruled_out, Failure.IMPOSSIBLE, 0)
    return total.values, total.constant, jnp.where(total.invalid, Failure.BAD_LAW, impossible)


def average(
    sensor: Sensor, function: Callable, points: Float[Array, "d n"], weights: Float[Array, " n"]
) -> Float[Array, " k"]:
    """As `AbstractPredictive.average`."""

    def one(u: Array) -> tuple[Array, Array]:
        reading = sensor.reading(u)
        values = function(reading)
        return values, reading.valid & ~jnp.isnan(values)

    values, counts = jax.vmap(one, in_axes=1)(points)
    shares = jnp.where(counts, weights[:, None], 0.0)
    sums = (shares * jnp.where(jnp.isfinite(values), values, 0.0)).sum(0)
    return jnp.where((counts & (values == jnp.inf)).all(0), jnp.inf, sums / shares.sum(0))


def cumulants(
    points: Float[Array, "d n"], weights: Float[Array, " n"], highest: int
) -> tuple[Array, ...]:
    """Return the cumulants of ranks 1 to `highest`, for weights that sum to 1."""
    if highest == 0:
        return ()
    size = points.shape[0]
    mean = (points * weights[None]).sum(1)
    centred = points - mean[:, None]
    power = centred * weights[None]
    moments: dict[Index, Array] = {}
    for rank in range(2, highest + 1):
        if size > SMALL:
            moment = jnp.matmul(power, centred.T, precision="highest")
        else:
            moment = (power[:, None] * centred[None]).sum(-1)
        power = (power[:, None] * centred[None]).reshape(-1, weights.size)
        moments[rank,] = moment.reshape((size,) * rank)

    def product(cumulant: Array, i: Index, moment: Array, j: Index) -> Array:
        return math.comb(i[0] + j[0] - 1, j[0]) * jnp.tensordot(cumulant, moment, axes=0)

    return (mean, *(symmetrise(x, 0, x.ndim) for x in logarithm(moments, product).values()))
