"""What both reference filters do with weighted points: weigh them by data, and sum them up."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._interval import Interval
from .._linalg import SMALL, matmul, whitener
from .._method import Request
from .._model import Coefficients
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
