"""How fast a model changes. Every rate is per unit of time, and free of the states' units."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._common.programs import depends_on
from ..._math.linalg import matmul, whitener
from ..._problem.dynamics import Coefficients
from ..._problem.interval import Interval
from ..._problem.problem import Problem

# Where `turning` looks, as fractions of the interval. Uneven, so that no period divides them all.
_PROBES = (np.arange(33) + 0.4 * np.sin(np.arange(33) ** 2) * (np.arange(33) < 32)) / 32


def state_rate(
    coefficients: Coefficients, u: Float[Array, " d"], diffusion: Callable | None = None
) -> Float[Array, ""]:
    """The rate at which drift and diffusion move neighbouring states apart or together.

    `diffusion` takes the place of the model's own.
    """
    diffusion = coefficients.diffusion if diffusion is None else diffusion
    rate = _radius(jnp.abs(jax.jacfwd(coefficients.drift)(u)))
    if not depends_on(diffusion, u):
        return rate
    slopes = jax.jacfwd(diffusion)(u)
    # Errors that come from a varying diffusion are of lower order, so they count for more.
    return rate + 4 * _radius((slopes**2).sum(1), squared=True)


def _radius(matrix: Array, squared: bool = False) -> Array:
    """Near the spectral radius of a matrix with no negative entry, from traces of its powers.

    With `squared`, it is the square of the radius of the entries' square roots.
    """
    if squared:
        return _radius(jnp.sqrt(matrix)) ** 2
    if matrix.size == 1:
        return matrix[0, 0]
    scale = jnp.maximum(matrix.max(), jnp.finfo(matrix.dtype).tiny)
    unit = matrix / scale
    square = matmul(unit, unit)
    return scale * jnp.maximum((square * square.T).sum() ** 0.25, jnp.cbrt((square * unit.T).sum()))


def sensor_rate(
    problem: Problem, now: Coefficients, interval: Interval, u: Float[Array, " d"]
) -> Float[Array, ""]:
    """The rate at which the increments that are seen reveal the state's noise: |σ⁻¹ ∂h εβ|."""
    square = jnp.zeros(())
    for block in problem.increments:
        slope = block.measurement(now, interval)
        response = matmul(jax.jacfwd(slope.h)(u), now.diffusion(u))
        square += (matmul(whitener(slope.cov)[0], response) ** 2).sum()
    # A sensor with no noise has no rate of its own.
    return jnp.where(jnp.isfinite(square), jnp.sqrt(square), 0.0)


def turning(interval: Interval, values: Callable) -> Float[Array, ""]:
    """The radians through which `values(elapsed)`, a PyTree, turns in the interval.

    It looks at values rather than derivatives, so that a switch counts too.
    """
    if not depends_on(values, interval.length):
        return jnp.zeros(())
    shares = jnp.asarray(_PROBES.tolist())  # A list, for the reason that `cached_table` gives.
    leaves = jax.tree.leaves(jax.vmap(values)(shares * interval.length))
    table = jnp.concatenate([leaf.reshape(shares.size, -1) for leaf in leaves], axis=1)
    table = jax.lax.stop_gradient(table)
    slopes = jnp.diff(table, axis=0) / jnp.diff(shares)[:, None]
    curvature = jnp.abs(jnp.diff(slopes, axis=0)).sum(0) / jnp.abs(table).max(0)
    return jnp.sqrt(jnp.where(jnp.isfinite(curvature), curvature, 0.0).max())
