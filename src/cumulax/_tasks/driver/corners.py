"""Whether a path starts on a corner of the dynamics, where no series can follow its spread."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._common.arrays import all_finite
from ..._math.linalg import diagonal
from ..._math.tensors.corners import has_corners
from ..._methods.diagnostics import Corner
from .rows import Driver


def corner_at_start(driver: Driver) -> Corner | None:
    """None if the dynamics have no corner anywhere."""
    now, (mean, cov) = driver.problem.at(driver.origin.moment), driver.problem.prior

    def dynamics(x: Array) -> Array:
        return jnp.append(now.plain().drift(x), now.plain().diffusion(x))

    def is_smooth(u: Array) -> Array:
        def slope(v: Array) -> Array:
            return jax.jvp(dynamics, (v,), (jnp.ones_like(v),))[1]

        return all_finite(jax.jvp(slope, (u,), (jnp.ones_like(u),)))

    if not driver.job.method.capabilities.small_tensors or not has_corners(dynamics, mean):
        return None
    first, second = (driver.interval(min(row, driver.record.rows - 1)) for row in (0, 1))
    length = jnp.where(first.length > 0, first.length, second.length)
    x, aside = now.state(mean), now.state(mean + jnp.sqrt(diagonal(cov)))
    aside += jnp.sqrt(length * (now.plain().diffusion(x) ** 2).sum(1))
    points = jnp.stack([x, x + length * now.plain().drift(x), aside])
    here, ahead, beside = jax.vmap(is_smooth)(points)
    return Corner(~here & ~ahead & beside & (length > 0), (first.length == 0) & first.seen.any())
