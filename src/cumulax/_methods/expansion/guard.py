"""What keeps `Tracking` from blowing up when the posterior is wide for its model.

Four limits, all in units of the posterior's own spread, and all continuous:

1. The higher derivatives of each function are scaled down together, so that the terms are those
   of a milder model. Terms that must cancel then still do, which clipping them would spoil.
2. After each step and each sample, the standardised higher cumulants are held to a bound.
3. At a sample, the correction to the Kalman update is scaled down where it is large, or where it
   would leave the covariance wider than it was.
4. A covariance that the series has left indefinite is widened until it is not.

Each returns, beside its result, a number that is 0 unless it acted.
"""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._math.closure.plan import Plan
from ..._math.closure.terms import GAMMA, MU
from ..._math.linalg import diagonal, matmul, negativity, reciprocal, soft_whitener
from ..._math.tensors.derivatives import Derivatives
from ..._math.tensors.einsum import einsum, on_alike_legs, on_legs
from ..._math.tensors.evaluate import Tensors, packed, rates
from ..._math.tensors.packed import transformed, unpack, weighted
from ..._math.tensors.templates import Templates

# Where each limit sets in. The size that it lets through never exceeds twice this.
_DYNAMICS = 0.5  # drift or diffusion beyond its linear part, relative to the rate of forgetting
_SENSOR = 0.2  # the same for the observation
_CORRECTION = 0.4  # the correction to a Kalman update, in its standard deviations
_WIDENING = 0.1  # the share by which an update may widen the covariance
# The bound on the norm of a standardised cumulant of rank j, over √j!.
_CUMULANT = 0.75
# No direction counts as thinner than this share of the states' variances. Curvature is all that
# fills some directions, as across a conservation law, and beside their own width it is never small.
# A limit scales a whole tensor, so it would then act on the wide directions however exact they are.
_SHRINKAGE = 0.1


def guarded_rates(plan: Plan, derivatives: Derivatives, tensors: Tensors) -> tuple[Tensors, Array]:
    """Packed templates' rates under limit 1."""
    if is_gaussian(tensors):
        return rates(plan, derivatives, tensors), jnp.zeros(())
    cov = unpack(tensors[GAMMA], derivatives.states, 2)
    mild, acting = milder(derivatives, cov)
    change = rates(plan, mild, tensors)
    if len(derivatives.drift) > 2:
        # The mean keeps its whole second-order term, which may be all that moves it.
        lost = derivatives.drift[2] - mild.drift[2]
        change[MU] += 0.5 * einsum(lost, "ijk", cov, "jk", "i")
    return change, acting


def counted_states(cov: Array, higher: Iterable[Array]) -> Array:
    """Which states limit 2 measures in the interval that starts with these cumulants.

    A state that starts with no variance, as a total does, may at first be very skewed in its own
    units. A bound would then take more from the other states' cumulants with each finer step. So
    it is left out, unless there are no cumulants yet to lose.
    """
    skewed = sum((jnp.count_nonzero(tensor) for tensor in higher), jnp.int32(0)) > 0
    return (diagonal(cov) > 0) | ~skewed


def excesses(tensors: Tensors, cov: Array, counted: Any = True) -> dict[int, Array]:
    """By rank, the divisor that enforces limit 2 on these packed cumulants. It is at least 1.

    The bound is a hard one, so applying it twice changes nothing more.
    """
    if is_gaussian(tensors):
        return {}
    kept = jnp.broadcast_to(counted, len(cov))
    whiten = thick_whitener(jnp.where(jnp.outer(kept, kept), cov, 0.0))

    def one(rank: int, tensor: Array) -> Array:
        square = weighted(transformed(whiten, tensor, rank) ** 2, len(cov), (rank,)).sum()
        return jnp.sqrt(jnp.maximum(square / (math.factorial(rank) * _CUMULANT**2), 1.0))

    return {t.rank: one(t.rank, x) for t, x in tensors.items() if t.rank > 2 and not t.zeta}


def bounded(tensors: Tensors, divisors: dict[int, Array]) -> tuple[Tensors, Array]:
    """Apply limit 2, given its `excesses`."""
    limited = {t: x / divisors[t.rank] if t.rank in divisors else x for t, x in tensors.items()}
    return limited, sum((divisor - 1 for divisor in divisors.values()), jnp.zeros(()))


def milder(derivatives: Derivatives, cov: Array) -> tuple[Derivatives, Array]:
    """Apply limit 1 between rows. What moves a state is measured by that state's own spread."""
    precision = jnp.diag(reciprocal(jnp.abs(diagonal(cov))))

    def square(name: str, degree: int) -> Array:
        tensor = getattr(derivatives, name)[degree]
        return _square(tensor, degree, cov, None if name == "observation" else precision)

    forgetting = 2 * root(square("drift", 1)) + square("diffusion", 0)
    if derivatives.observation:
        forgetting += square("observation", 1)
    changed: dict[str, Any] = {}
    acting = jnp.zeros(())
    for name, first, limit in (
        ("drift", 2, _DYNAMICS * forgetting),
        ("diffusion", 1, _DYNAMICS * root(forgetting)),
        ("observation", 2, _SENSOR * root(forgetting)),
    ):
        tensors = getattr(derivatives, name)
        if tensors[first:]:
            size = root(sum(square(name, degree) for degree in range(first, len(tensors))))
            weight = saturate(size, limit)
            changed[name] = (*tensors[:first], *(weight * tensor for tensor in tensors[first:]))
            acting += 1 - weight
    return dataclasses.replace(derivatives, **changed), acting


def milder_sensor(
    observation: tuple[Array, ...], value: Array, cov: Array, by_noise: Array
) -> tuple[tuple[Array, ...], Array]:
    """Apply limit 1 to a sample. `cov` is the Kalman update's, and `by_noise` whitens R."""
    precision = matmul(by_noise.T, by_noise)
    square = sum(_square(tensor, k, cov, precision) for k, tensor in enumerate(observation[2:], 2))
    surprise = 1 + (matmul(by_noise, value - observation[0]) ** 2).sum()
    weight = saturate(root(square * surprise), _SENSOR)
    return (*observation[:2], *(weight * tensor for tensor in observation[2:])), 1 - weight


def guarded_update(full: Tensors, kalman: Tensors, prior_cov: Array) -> tuple[Tensors, Array]:
    whiten, before = thick_whitener(kalman[GAMMA]), thick_whitener(prior_cov)
    shift, change = matmul(whiten, full[MU] - kalman[MU]), full[GAMMA] - kalman[GAMMA]
    size = root((shift**2).sum() / 4 + (on_alike_legs(whiten, change, 0, 2) ** 2).sum())

    def trace(matrix: Array) -> Array:
        return (matmul(before, matrix) * before).sum()

    room = jnp.maximum(trace(prior_cov - kalman[GAMMA]), 0.0) + _WIDENING
    weight = jnp.minimum(saturate(size, _CORRECTION), saturate(trace(change), room / 2))
    limited = {
        t: tensor - (1 - weight) * (tensor - kalman.get(t, 0.0)) for t, tensor in full.items()
    }
    limited, acting = bounded(limited, excesses(packed(limited), limited[GAMMA]))
    return limited, acting + (1 - weight)


def definite(templates: Templates) -> tuple[Templates, Array]:
    """Apply limit 4. The series tilts a thin covariance, which can leave it slightly indefinite."""
    cov = templates.Gamma
    if not templates.system.moving or is_gaussian(templates.tensors) or len(cov) == 1:
        return templates, jnp.zeros(())
    lack = negativity(cov)
    cov += 2 * lack * jnp.eye(len(cov)) * jnp.abs(cov)
    return templates.replace(templates.reference, {**templates.tensors, GAMMA: cov}), lack


def is_gaussian(tensors: Tensors) -> bool:
    return all(template.rank < 3 for template in tensors)


def saturate(size: Array, limit: Any) -> Array:
    """A factor that is 1 up to `limit`, and smoothly keeps `size` below twice that."""
    over = size > limit
    size, excess = jnp.where(over, size, 1.0), jnp.where(over, size - limit, 1.0)
    return jnp.where(over, limit * (1 + excess / jnp.sqrt(limit**2 + excess**2)) / size, 1.0)


def ramp(x: Array) -> Array:
    """0 below 0, 1 above 1, and smooth between."""
    x = jnp.clip(x, 0.0, 1.0)
    return x * x * (3 - 2 * x)


def root(square: Any) -> Array:
    """A square root whose derivative at 0 is finite."""
    return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1.0)), 0.0)


def _square(tensor: Array, legs: int, cov: Array, precision: Array | None) -> Array:
    """The mean square of a Taylor term over the posterior, counting its Hermite part alone."""
    dual = on_alike_legs(cov, tensor, tensor.ndim - legs, legs)
    if precision is not None:
        dual = on_legs(precision, dual, [0])
    return (dual * tensor).sum() / math.factorial(legs)


def thick(cov: Array) -> Array:
    """The covariance with its correlations shrunk, in which the limits measure sizes."""
    return jnp.where(np.eye(len(cov), dtype=bool), cov, (1 - _SHRINKAGE) * cov)


def thick_whitener(cov: Array) -> Array:
    # Only an indefinite matrix, as a solver's stage may be, comes near this floor.
    return soft_whitener(thick(cov), _SHRINKAGE / 100 * jnp.abs(diagonal(cov)))
