"""Linear algebra that stays fast on a batch of tiny matrices."""

from typing import Any

import jax.numpy as jnp
import jax.scipy.linalg
from jaxtyping import Array, Float

from ._contract import contract

# Up to this size, elementwise code fuses and vectorises over paths, where a library call
# would be made once for each path.
SMALL = 4


def matmul(a: Float[Array, "i j"], b: Float[Array, " j ..."]) -> Float[Array, " i ..."]:
    if a.shape[1] > 1:
        rest = tuple(range(2, b.ndim + 1))
        return contract(a, b, ((0, 1), (1, *rest), (0, *rest)))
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
    """Like `whitener`, for a cov that may be singular or slightly indefinite.

    Each pivot is smoothly kept above its floor, and is hardly changed where it is well above. A
    state with neither variance nor floor gets a row of zeros.
    """
    size = cov.shape[0]
    if size == 1:
        return _inverse_root(_floored(cov, floor[None]))
    places = jnp.arange(size)

    def eliminate(state: tuple[Array, Array], index: Any) -> tuple[tuple[Array, Array], Array]:
        rest, rows = state
        scale = _inverse_root(_floored(rest[index, index], floor[index]))
        column = jnp.where(places > index, rest[index], 0.0) * scale
        row = rows[index] * scale
        return (rest - jnp.outer(column, column), rows - jnp.outer(column, row)), row

    state = cov, jnp.eye(size)
    if size > 2 * SMALL:
        return jax.lax.scan(eliminate, state, places)[1]
    found = []
    for index in range(size):
        state, row = eliminate(state, index)
        found.append(row)
    return jnp.stack(found)


def negativity(cov: Float[Array, "d d"]) -> Float[Array, ""]:
    """Minus the lowest eigenvalue of the correlation matrix, where that is negative; else 0.

    Bisection finds the least shift that makes the matrix definite. The shifted inverse then
    points along the eigenvector, and Rayleigh's quotient gives the value with its derivative.
    """
    scale = _inverse_root(jnp.abs(diagonal(cov)))
    matrix, least = jnp.outer(scale, scale) * cov, float(jnp.finfo(cov.dtype).eps) ** 0.65

    def shifted(shift: Any) -> tuple[Array, Array]:
        whiten, log_det = whitener(jax.lax.stop_gradient(matrix) + shift * jnp.eye(len(cov)))
        return whiten, jnp.isfinite(log_det)

    def bisect(state: tuple) -> tuple:
        left, low, high, weights = state
        middle = jnp.sqrt(low * high)
        whiten, definite = shifted(middle)
        inverse = middle * matmul(whiten.T, whiten)
        square = matmul(inverse, inverse)
        weights = jnp.where(definite, square / diagonal(square).sum(), weights)
        return (
            left - 1,
            jnp.where(definite, low, middle),
            jnp.where(definite, middle, high),
            weights,
        )

    turns = jnp.where(shifted(least)[1], 0, 20)
    start = turns, jnp.asarray(least, cov.dtype), jnp.asarray(16, cov.dtype), jnp.zeros_like(cov)
    weights = jax.lax.while_loop(lambda state: state[0] > 0, bisect, start)[-1]
    return -(weights * matrix).sum()


def square_root(cov: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The Cholesky factor, with a zero column for each direction that has no variance."""
    floor = 8 * cov.shape[0] * jnp.finfo(cov.dtype).eps * jnp.diagonal(cov)

    def eliminate(rest: Array, index: Array) -> tuple[Array, Array]:
        pivot = rest[index, index]
        alive = pivot > floor[index]
        column = jnp.where(alive, rest[index] * jax.lax.rsqrt(jnp.where(alive, pivot, 1.0)), 0.0)
        return rest - jnp.outer(column, column), column

    return jnp.tril(jax.lax.scan(eliminate, cov, jnp.arange(cov.shape[0]))[1].T)


def _floored(pivot: Array, floor: Array) -> Array:
    total = jnp.abs(pivot) + floor
    return jnp.abs(pivot) + floor * (floor / jnp.where(total > 0, total, 1.0))


def _inverse_root(x: Array) -> Array:
    return jnp.where(x > 0, jax.lax.rsqrt(jnp.where(x > 0, x, 1.0)), 0.0)


def diagonal(matrix: Float[Array, "n n"]) -> Float[Array, " n"]:
    """`jnp.diagonal` without its gather, which does not fuse."""
    return jax.lax.slice(matrix.reshape(-1), (0,), (matrix.size,), (len(matrix) + 1,))
