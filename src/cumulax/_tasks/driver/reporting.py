"""What a row reports of a belief: the user's states, their errors, and residuals or forecasts."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._math.distributions.blend import Blend
from ..._math.distributions.cloud import Cloud
from ..._math.distributions.hermite import Hermite
from ..._math.linalg import diagonal
from ..._methods.protocol import AbstractBelief, Summary
from ..._problem.blocks.base import AbstractPredictive, Sensor
from ..._problem.blocks.quantiles import quantiles
from ..._problem.interval import Interval
from ..._problem.problem import Problem

# A change of the spread counts as the shift that it gives a point this many deviations out.
_BAND = 1.5


def observation(
    problem: Problem, interval: Interval, belief: AbstractPredictive
) -> tuple[Array, Array]:
    """The mean and covariance of the values at the row's time."""
    now = problem.at(interval.end)
    mean, cov = belief.observed(now)
    for block in problem.blocks:
        mean, cov = block.predict(now, belief, mean, cov)
    return mean, cov


def fitted(
    problem: Problem, interval: Interval, belief: AbstractPredictive, spans: bool
) -> tuple[Array, Array]:
    """As `observation`, but NaN where values belong to intervals and the row has none."""
    mean, cov = observation(problem, interval, belief)
    missing = spans & (interval.length == 0)
    return jnp.where(missing, jnp.nan, mean), jnp.where(missing, jnp.nan, cov)


def observation_quantiles(
    problem: Problem, interval: Interval, belief: AbstractPredictive, levels: Array
) -> Float[Array, "p levels"]:
    now, (mean, cov) = problem.at(interval.end), observation(problem, interval, belief)
    spread = jnp.sqrt(jnp.maximum(diagonal(cov), 0.0))

    def of_sensor(sensor: Sensor) -> Array:
        return quantiles(sensor, belief, levels, mean[sensor.number], spread[sensor.number])

    return problem.assemble([b.as_laws(now, spread).each(now, of_sensor) for b in problem.blocks])


def residuals(
    problem: Problem, interval: Interval, before: AbstractBelief, predicted: AbstractBelief
) -> Array:
    parts = [block.residuals(problem.at, interval, before, predicted) for block in problem.blocks]
    return problem.assemble(parts)


def of_user_states(problem: Problem, summary: Summary) -> Summary:
    """Without the states that hold running totals."""
    if problem.totals is None:
        return summary

    def leading(tensor: Any, rank: int = 1) -> Any:
        return None if tensor is None else tensor[(..., *[slice(problem.states)] * rank)]

    def marginal(whole: Any, coordinates: Any) -> Any:
        if whole is None:
            return None
        if isinstance(whole, Cloud):
            return Cloud(leading(whole.points), whole.weights, coordinates)
        if isinstance(whole, Blend):
            return Blend(whole.weights, marginal(whole.parts, None), coordinates)
        terms = {key: leading(term, key[1]) for key, term in whole.corrections.items()}
        return Hermite(leading(whole.mean), leading(whole.cov, 2), terms, whole.order, coordinates)

    return Summary(
        tuple(leading(tensor, tensor.ndim) for tensor in summary.cumulants),
        leading(summary.terms),
        leading(summary.error_estimate),
        marginal(summary.distribution, problem.totals.inner.coordinates),
        leading(summary.check_variance),
    )


def discrepancy(summary: Summary) -> Float[Array, ""]:
    """How far the check's mean or spread is away, in standard deviations, for the worst state.

    The deviation is the smaller of the two, since one that is inflated would hide the error.
    """
    mean, variance = summary.cumulants[0], diagonal(summary.cumulants[1])
    distance: Any = summary.error_estimate
    other = variance if summary.check_variance is None else summary.check_variance
    eps = jnp.finfo(mean.dtype).eps
    rounding = (8 * eps * mean) ** 2
    # A check that finds no spread at all is far off, but has not diverged.
    own, other = variance + rounding, jnp.maximum(other, 1e-4 * variance) + rounding
    smaller, larger = jnp.minimum(own, other), jnp.maximum(own, other)
    varies = variance > 0
    shift = jnp.where(varies, distance**2 / smaller, 0.0).max()
    ratio = jnp.where(varies, larger / smaller, 1.0).max()
    size = jnp.maximum(jnp.sqrt(shift), _BAND / 2 * jnp.log(ratio))
    negative = variance.min() < -100 * eps * variance.max()
    return jnp.where(negative | jnp.isnan(other).any(), jnp.inf, size)
