"""A Cholesky factor of any symmetric matrix, for covariances that are singular or a little off."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg import SMALL, diagonal, matmul


class Factor(NamedTuple):
    """root·rootᵀ = cov + diag(added). `whiten` inverts `root`, with zeros for a certain state."""

    root: Float[Array, "n n"]
    whiten: Float[Array, "n n"]
    added: Float[Array, " n"]


def factor(cov: Float[Array, "n n"], floor: Any = 0.0) -> Factor:
    """To a positive semidefinite matrix it adds `floor` and no more.

    To any other it adds about as much as its most negative eigenvalue, in each state's own units.
    """
    size = len(cov)
    places, floor = jnp.arange(size), jnp.broadcast_to(floor, (size,))
    variance = jax.lax.stop_gradient(jnp.abs(diagonal(cov)) + floor)
    sd, precision = jnp.sqrt(variance), jnp.sqrt(reciprocal(variance))

    def eliminate(state: tuple[Array, Array], index: Any) -> tuple[tuple, tuple]:
        rest, rows = state
        own, below = rest[index, index], jnp.where(places > index, rest[index], 0.0)
        # The least pivot that leaves the other variances positive, unless raising both is less.
        alone = below * (below * reciprocal(jnp.abs(diagonal(rest)) + floor))
        needed = jnp.minimum(alone, jnp.abs(below) * precision * sd[index]).max()
        pivot = jnp.abs(own) + floor[index]
        pivot += 2 * jax.lax.stop_gradient(jnp.maximum(needed - pivot, 0.0))
        scale = jnp.where(pivot > 0, jax.lax.rsqrt(jnp.where(pivot > 0, pivot, 1.0)), 0.0)
        column, row = jnp.where(places == index, pivot, below) * scale, rows[index] * scale
        state = rest - jnp.outer(column, column), rows - jnp.outer(column, row)
        return state, (column, row, pivot - own)

    state = cov, jnp.eye(size)
    if size > SMALL:
        columns, rows, added = jax.lax.scan(eliminate, state, places)[1]
        return Factor(columns.T, rows, added)
    found = []
    for index in range(size):
        state, parts = eliminate(state, index)
        found.append(parts)
    columns, rows, added = map(jnp.stack, zip(*found, strict=True))
    return Factor(columns.T, rows, added)


def gram(root: Float[Array, "n m"]) -> Float[Array, "n n"]:
    return matmul(root, root.T)


def reciprocal(x: Array) -> Array:
    """0 where x is not above 0."""
    return jnp.where(x > 0, 1 / jnp.where(x > 0, x, 1.0), 0.0)
