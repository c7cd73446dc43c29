"""Whether a path starts on a corner of the dynamics, where no series can follow its spread."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._common.arrays import all_finite
from ..._math.linalg import diagonal
from ..._math.tensors.corners import has_corners
from .rows import Driver


def corner_at_start(driver: Driver) -> Bool[Array, ""] | None:
    """Whether the noiseless state rests on a corner, with a spread across it.

    All orders then err alike. None if the dynamics have no corner, or the method can cross one.
    """
    can = driver.job.method.capabilities
    now, (mean, cov) = driver.problem.at(driver.origin.moment), driver.problem.prior

    def dynamics(x: Array) -> Array:
        return jnp.append(now.plain().drift(x), now.plain().diffusion(x))

    def is_smooth(u: Array) -> Array:
        def slope(v: Array) -> Array:
            return jax.jvp(dynamics, (v,), (jnp.ones_like(v),))[1]

        return all_finite(jax.jvp(slope, (u,), (jnp.ones_like(u),)))

    if not can.single_mode or not has_corners(dynamics, mean):
        return None
    first, second = (driver.interval(min(row, driver.record.rows - 1)) for row in (0, 1))
    length = jnp.where(first.length > 0, first.length, second.length)
    x, aside = now.state(mean), now.state(mean + jnp.sqrt(diagonal(cov)))
    aside += jnp.sqrt(length * (now.plain().diffusion(x) ** 2).sum(1))
    points = jnp.stack([x, x + length * now.plain().drift(x), aside])
    here, ahead, beside = jax.vmap(is_smooth)(points)
    rests = ~here & ~ahead & beside & (length > 0)
    # A value at the very start takes a moving reference off the corner.
    return rests if can.shares_work else rests & ~((first.length == 0) & first.seen.any())
