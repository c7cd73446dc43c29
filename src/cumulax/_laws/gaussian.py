"""Gaussians whose covariance may be singular."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def square_root(cov: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The Cholesky factor, with a zero column for each direction that has no variance."""
    floor = 8 * cov.shape[0] * jnp.finfo(cov.dtype).eps * jnp.diagonal(cov)

    def eliminate(rest: Array, index: Array) -> tuple[Array, Array]:
        pivot = rest[index, index]
        alive = pivot > floor[index]
        column = jnp.where(alive, rest[index] * jax.lax.rsqrt(jnp.where(alive, pivot, 1.0)), 0.0)
        return rest - jnp.outer(column, column), column

    return jnp.tril(jax.lax.scan(eliminate, cov, jnp.arange(cov.shape[0]))[1].T)
