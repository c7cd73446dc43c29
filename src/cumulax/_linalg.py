"""Linear algebra that stays fast on a batch of tiny matrices."""

from typing import Any

import jax.numpy as jnp
import jax.scipy.linalg
from jaxtyping import Array, Float

# Up to this size, elementwise code fuses and vectorises over paths, where a library call
# would be made once for each path.
SMALL = 4


def matmul(a: Float[Array, "i j"], b: Float[Array, " j ..."]) -> Float[Array, " i ..."]:
    if a.shape[1] > 1:
        return jnp.tensordot(a, b, 1, precision="highest")
    if a.size == 1:
        return a.reshape(()) * b
    return jnp.outer(a, b).reshape(a.shape[:1] + b.shape[1:])


def whitener(cov: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, ""]]:
    """W = L⁻¹ for the Cholesky factor L, and log det(cov). Not finite unless cov is definite."""
    size = cov.shape[0]
    if size == 1:
        return jax.lax.rsqrt(cov), jnp.log(cov.reshape(()))
    if size > SMALL:
        factor = jnp.linalg.cholesky(cov)
        inverse = jax.scipy.linalg.solve_triangular(factor, jnp.eye(size), lower=True)
        return inverse, 2 * jnp.log(jnp.diagonal(factor)).sum()
    # Gram-Schmidt on the unit vectors, in the inner product that `cov` defines.
    rows: list[Array] = []
    images: list[Array] = []
    log_det = jnp.zeros(())
    for index, row in enumerate(jnp.eye(size)):
        image = cov[index]
        for earlier, earlier_image in zip(rows, images, strict=True):
            overlap = earlier_image[index]
            row, image = row - overlap * earlier, image - overlap * earlier_image
        scale = jax.lax.rsqrt(image[index])
        rows.append(row * scale)
        images.append(image * scale)
        log_det += jnp.log(image[index])
    return jnp.stack(rows), log_det


def soft_whitener(cov: Float[Array, "n n"], floor: Float[Array, " n"]) -> Float[Array, "n n"]:
    """Like `whitener` of cov + diag(floor), for a cov that may be singular or slightly indefinite.

    A state with neither variance nor floor gets a row of zeros.
    """
    size = cov.shape[0]
    if size == 1:
        return _inverse_root(jnp.abs(cov) + floor[None])
    places = jnp.arange(size)

    def eliminate(state: tuple[Array, Array], index: Any) -> tuple[tuple[Array, Array], Array]:
        rest, rows = state
        scale = _inverse_root(jnp.abs(rest[index, index]) + floor[index])
        column = jnp.where(places > index, rest[index], 0.0) * scale
        row = rows[index] * scale
        return (rest - jnp.outer(column, column), rows - jnp.outer(column, row)), row

    state = cov, jnp.eye(size)
    if size > SMALL:
        return jax.lax.scan(eliminate, state, places)[1]
    found = []
    for index in range(size):
        state, row = eliminate(state, index)
        found.append(row)
    return jnp.stack(found)


def square_root(cov: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The Cholesky factor, with a zero column for each direction that has no variance."""
    floor = 8 * cov.shape[0] * jnp.finfo(cov.dtype).eps * jnp.diagonal(cov)

    def eliminate(rest: Array, index: Array) -> tuple[Array, Array]:
        pivot = rest[index, index]
        alive = pivot > floor[index]
        column = jnp.where(alive, rest[index] * jax.lax.rsqrt(jnp.where(alive, pivot, 1.0)), 0.0)
        return rest - jnp.outer(column, column), column

    return jnp.tril(jax.lax.scan(eliminate, cov, jnp.arange(cov.shape[0]))[1].T)


def _inverse_root(x: Array) -> Array:
    return jnp.where(x > 0, jax.lax.rsqrt(jnp.where(x > 0, x, 1.0)), 0.0)


def diagonal(matrix: Float[Array, "n n"]) -> Float[Array, " n"]:
    """`jnp.diagonal` without its gather, which does not fuse."""
    return jax.lax.slice(matrix.reshape(-1), (0,), (matrix.size,), (len(matrix) + 1,))
