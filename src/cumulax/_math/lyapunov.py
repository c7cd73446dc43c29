"""The stationary covariance of linear dynamics, by Smith's doubling. It is NaN if there is none."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .linalg import gram, matmul


def of_map(slope: Float[Array, "d d"], noise: Float[Array, "d m"]) -> Float[Array, "d d"]:
    """For x′ = slope·x + noise·w. Each pass doubles the number of steps that are summed."""

    def double(state: tuple[Array, Array], _: None) -> tuple:
        power, cov = state
        return (matmul(power, power), cov + matmul(matmul(power, cov), power.T)), None

    # With more steps than this, rounding could make a unit root look stable.
    passes = 3 * jnp.finfo(slope.dtype).nmant // 4
    power, cov = jax.lax.scan(double, (slope, gram(noise)), length=passes)[0]
    return jnp.where((jnp.abs(power) < 1e-6).all(), (cov + cov.T) / 2, jnp.nan)


def of_flow(slope: Float[Array, "d d"], noise: Float[Array, "d m"]) -> Float[Array, "d d"]:
    """For dx = slope·x dt + noise·dV. Cayley's transform gives a map with the same covariance."""
    rate = jax.lax.stop_gradient(jnp.sqrt(jnp.abs(slope * slope.T).sum()))
    eye = jnp.eye(len(slope))
    inverse = jnp.linalg.inv(rate * eye - slope)
    return of_map(matmul(inverse, rate * eye + slope), jnp.sqrt(2 * rate) * matmul(inverse, noise))
