"""What both reference filters do with weighted points: weigh them by data, and sum them up."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._interval import Interval
from .._linalg import SMALL, matmul, whitener
from .._method import Failure, Request
from .._model import Coefficients, Sensor
from .._solve.repeat import MOST_STEPS
from .._tensors.einsum import symmetrise


def check_request(name: str, request: Request) -> None:
    if request.solver is not None or request.rtol is not None:
        raise ValueError(f"`{name}` takes its own steps. Leave out `solver` and `rtol`.")
    if (request.substeps or 0) > MOST_STEPS:
        raise ValueError(f"`substeps` can be at most {MOST_STEPS}. Add times in between.")


def observed(
    now: Coefficients, points: Float[Array, "d n"], weights: Float[Array, " n"]
) -> tuple[Float[Array, " p"], Float[Array, "p p"]]:
    mean, cov = cumulants(jax.vmap(now.observation, in_axes=1, out_axes=1)(points), weights, 2)
    return mean, cov


def squared(columns: Float[Array, "k n"]) -> Float[Array, " n"]:
    """Each column's squared length. A short sum fuses with its neighbours if written out."""
    if len(columns) > SMALL:
        return (columns**2).sum(0)
    return sum((row**2 for row in columns[1:]), columns[0] ** 2)


def misfit(
    interval: Interval, now: Coefficients, target: Float[Array, " p"], points: Float[Array, "d n"]
) -> tuple[Float[Array, "p n"], Float[Array, ""]]:
    """σ⁻¹(target - h) on the sensors seen, and log det R."""
    whiten, log_det = whitener(interval.noise_cov(now))
    predicted = jax.vmap(now.observation, in_axes=1, out_axes=1)(points)
    errors = jnp.where(interval.seen[:, None], target[:, None] - predicted, 0.0)
    return matmul(whiten, errors), log_det


def sample_score(
    interval: Interval, now: Coefficients, points: Float[Array, "d n"], weights: Float[Array, " n"]
) -> tuple[Float[Array, " n"], Float[Array, ""], Array]:
    """A sample's log-likelihood at each point, a constant to add to it, and a `Failure` code."""
    lawful = now.lawful(interval.seen.size)
    score, constant = jnp.zeros(points.shape[1]), jnp.zeros(())
    if not lawful.all():
        plain = interval.only(~lawful) if lawful.any() else interval
        errors, log_det = misfit(plain, now, plain.value, points)
        score, constant = -0.5 * squared(errors), normaliser(plain, log_det, False)
    if not lawful.any():
        return score, constant, jnp.int32(0)

    def add(sums: tuple, sensor: Sensor) -> tuple:
        y, seen, side = interval.of_sensor(sensor.number)

        def one(u: Array) -> tuple[Array, Array]:
            reading = sensor.reading(u)
            return reading.log_probability(y, side), reading.valid

        def scored() -> tuple[Array, Array]:
            logs, valid = jax.vmap(one, in_axes=1)(points)
            return sums[0] + logs, sums[1] | (jnp.where(valid, weights, -weights).sum() < 0)

        return jax.lax.cond(seen, scored, lambda: sums), None

    score, bad = now.over_sensors(interval.seen.size, add, (score, jnp.bool_(False)))[0]
    impossible = ((score == -jnp.inf) | (weights == 0)).all()
    failure = jnp.where(bad, Failure.BAD_LAW, jnp.where(impossible, Failure.IMPOSSIBLE, 0))
    return score, constant, failure


def average(
    sensor: Sensor, function: Callable, points: Float[Array, "d n"], weights: Float[Array, " n"]
) -> Float[Array, " k"]:
    """As `AbstractMethod.average`."""

    def one(u: Array) -> tuple[Array, Array]:
        reading = sensor.reading(u)
        values = function(reading)
        return values, reading.valid & ~jnp.isnan(values)

    values, counts = jax.vmap(one, in_axes=1)(points)
    shares = jnp.where(counts, weights[:, None], 0.0)
    sums = (shares * jnp.where(jnp.isfinite(values), values, 0.0)).sum(0)
    return jnp.where((counts & (values == jnp.inf)).all(0), jnp.inf, sums / shares.sum(0))


def normaliser(interval: Interval, log_det: Array, increments: bool) -> Float[Array, ""]:
    """The constant of the log-density: -½ log det(2πR), with RΔt for an increment."""
    scale = 2 * math.pi * (interval.divisor if increments else 1.0)
    return -0.5 * (log_det + interval.seen.sum() * jnp.log(scale))


def cumulants(
    points: Float[Array, "d n"], weights: Float[Array, " n"], highest: int
) -> tuple[Array, ...]:
    """Ranks 1 to `highest`, for weights that sum to 1."""
    if highest == 0:
        return ()
    size = points.shape[0]
    mean = (points * weights[None]).sum(1)
    centred = points - mean[:, None]
    power = centred * weights[None]
    moments: dict[int, Array] = {}
    found: dict[int, Array] = {}
    for rank in range(2, highest + 1):
        if size > SMALL:
            moment = jnp.matmul(power, centred.T, precision="highest")
        else:
            moment = (power[:, None] * centred[None]).sum(-1)
        power = (power[:, None] * centred[None]).reshape(-1, weights.size)
        moments[rank] = rest = moment.reshape((size,) * rank)
        for part in range(2, rank - 1):
            product = jnp.tensordot(found[part], moments[rank - part], axes=0)
            rest -= math.comb(rank - 1, part - 1) * product
        found[rank] = symmetrise(rest, 0, rank)
    return (mean, *found.values())
