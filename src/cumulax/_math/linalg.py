"""Linear algebra that stays fast on a batch of tiny matrices.

One Cholesky elimination gives every factor of a covariance. Its four uses differ in what they do
with a pivot that is not safely positive:

    whitener        nothing, so that the result is not finite
    square_root     drops that direction
    soft_whitener   raises the pivot smoothly above a floor
    factor          raises the pivot enough to keep the later ones positive
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import jax.scipy.linalg
from jaxtyping import Array, Float

from .contract import contract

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


def gram(root: Float[Array, "n m"]) -> Float[Array, "n n"]:
    return matmul(root, root.T)


def diagonal(matrix: Float[Array, "n n"]) -> Float[Array, " n"]:
    """`jnp.diagonal` without its gather, which does not fuse."""
    return jax.lax.slice(matrix.reshape(-1), (0,), (matrix.size,), (len(matrix) + 1,))


def reciprocal(x: Array) -> Array:
    """1 / x where x is positive, and 0 elsewhere."""
    return jnp.where(x > 0, 1 / jnp.where(x > 0, x, 1.0), 0.0)


def _inverse_root(x: Array) -> Array:
    positive = x > 0
    return jnp.where(positive, jax.lax.rsqrt(jnp.where(positive, x, 1.0)), 0.0)


class Factor(NamedTuple):
    """A Cholesky factorisation root·rootᵀ = cov + diag(added).

    `whiten` is the inverse of `root`, with a row of zeros for each zero pivot.
    """

    root: Float[Array, "n n"]
    whiten: Float[Array, "n n"]
    added: Float[Array, " n"]


def _cholesky(
    cov: Float[Array, "n n"], rule: Callable, unrolled: int = SMALL, invert: bool = True
) -> tuple:
    """Eliminate one state after another. Return the columns of L, the rows of L⁻¹ and the pivots.

    Args:
        rule: takes a state's index and the Schur complement that the earlier states have left. It
            chooses the pivot, and returns the state's column of L, 1 / √pivot, and whatever the
            caller needs to know of the pivot. Entries of the column above the diagonal have no
            effect on later states.
        unrolled: the largest size for which the steps are written out. Beyond it they are a loop.
        invert: whether L⁻¹ is wanted. If not, its rows are empty, and a loop does not carry them.
    """

    def eliminate(state: tuple[Array, Array], index: Any) -> tuple[tuple, tuple]:
        schur, inverse = state
        column, scale, pivot = rule(index, schur)
        row = inverse[index] * scale
        state = schur - jnp.outer(column, column), inverse - jnp.outer(column, row)
        return state, (column, row, pivot)

    state = cov, jnp.eye(len(cov), len(cov) if invert else 0)
    if len(cov) > unrolled:
        return jax.lax.scan(eliminate, state, jnp.arange(len(cov)))[1]
    steps = []
    for index in range(len(cov)):
        state, step = eliminate(state, index)
        steps.append(step)
    return tuple(zip(*steps, strict=True))


def whitener(cov: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, ""]]:
    """Return L⁻¹ for the Cholesky factor L, and log det(cov). They need a positive definite cov."""
    if len(cov) == 1:
        return jax.lax.rsqrt(cov), jnp.log(cov.reshape(()))
    if len(cov) > SMALL:
        root = jnp.linalg.cholesky(cov)
        inverse = jax.scipy.linalg.solve_triangular(root, jnp.eye(len(cov)), lower=True)
        return inverse, 2 * jnp.log(jnp.diagonal(root)).sum()

    def rule(index: int, schur: Array) -> tuple:
        pivot = schur[index, index]
        scale = jax.lax.rsqrt(pivot)
        return schur[index] * scale, scale, jnp.log(pivot)

    _, rows, logs = _cholesky(cov, rule)
    return jnp.stack(rows), sum(logs[1:], logs[0])


def square_root(cov: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """Return the Cholesky factor, with a zero column for each direction that has no variance."""
    # A pivot below this is the rounding error of the elimination.
    floor = 8 * len(cov) * jnp.finfo(cov.dtype).eps * diagonal(cov)

    def rule(index: Any, schur: Array) -> tuple:
        pivot = schur[index, index]
        kept = pivot > floor[index]
        scale = jax.lax.rsqrt(jnp.where(kept, pivot, 1.0))
        return jnp.where(kept, schur[index] * scale, 0.0), scale, None

    return jnp.tril(jnp.asarray(_cholesky(cov, rule, invert=False)[0]).T)


def soft_whitener(
    cov: Float[Array, "n n"], floor: Float[Array, " n"], halvings: int = 2
) -> Float[Array, "n n"]:
    """Return L⁻¹ as `whitener` does, for a cov that may be singular or slightly indefinite.

    Each pivot is smoothly kept above its floor, and is hardly changed where it is well above. A
    state with neither variance nor floor gets a row of zeros. A large matrix is taken in blocks,
    after this many `halvings`, so that most of the work is in matrix products.
    """
    if halvings and (half := len(cov) // 2) > 2 * SMALL:
        first = soft_whitener(cov[:half, :half], floor[:half], halvings - 1)
        link = matmul(first, cov[:half, half:]).T
        second = soft_whitener(cov[half:, half:] - gram(link), floor[half:], halvings - 1)
        corner = -matmul(second, matmul(link, first))
        return jnp.block([[first, jnp.zeros(corner.T.shape)], [corner, second]])

    def scale_of(pivot: Array, least: Array) -> Array:
        total = jnp.abs(pivot) + least
        return _inverse_root(jnp.abs(pivot) + least * (least / jnp.where(total > 0, total, 1.0)))

    if len(cov) == 1:
        return scale_of(cov, floor[None])
    places = jnp.arange(len(cov))

    def rule(index: Any, schur: Array) -> tuple:
        scale = scale_of(schur[index, index], floor[index])
        return jnp.where(places > index, schur[index], 0.0) * scale, scale, None

    # Error control calls this at every solver step, so larger sizes are worth writing out.
    return jnp.asarray(_cholesky(cov, rule, 2 * SMALL)[1])


def factor(cov: Float[Array, "n n"], floor: Any = 0.0) -> Factor:
    """Return a modified Cholesky factorisation, which exists for any symmetric matrix.

    To the diagonal of a positive semidefinite matrix it adds `floor` and no more. To that of any
    other it adds about as much as the most negative eigenvalue, in each state's units.
    """
    places, floor = jnp.arange(len(cov)), jnp.broadcast_to(floor, (len(cov),))
    variance = jax.lax.stop_gradient(jnp.abs(diagonal(cov)) + floor)
    sd, precision = jnp.sqrt(variance), jnp.sqrt(reciprocal(variance))

    def rule(index: Any, schur: Array) -> tuple:
        pivot, below = schur[index, index], jnp.where(places > index, schur[index], 0.0)
        # The least pivot that leaves the other variances positive, unless raising both is less.
        alone = below * (below * reciprocal(jnp.abs(diagonal(schur)) + floor))
        needed = jnp.minimum(alone, jnp.abs(below) * precision * sd[index]).max()
        raised = jnp.abs(pivot) + floor[index]
        raised += 2 * jax.lax.stop_gradient(jnp.maximum(needed - raised, 0.0))
        scale = _inverse_root(raised)
        return jnp.where(places == index, raised, below) * scale, scale, raised - pivot

    columns, rows, added = map(jnp.asarray, _cholesky(cov, rule))
    return Factor(columns.T, rows, added)


def negativity(cov: Float[Array, "d d"]) -> Float[Array, ""]:
    """Minus the lowest eigenvalue of the correlation matrix, where that is negative; else 0.

    Bisection finds the least shift that makes the matrix definite. The shifted inverse then
    points along the eigenvector, and Rayleigh's quotient gives the value with its derivative.
    """
    scale = _inverse_root(jnp.abs(diagonal(cov)))
    matrix = jnp.outer(scale, scale) * cov
    # A smaller eigenvalue may be rounding error, and counts as 0.
    least = float(jnp.finfo(cov.dtype).eps) ** 0.65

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

    # 20 halvings of the logarithm of a bracket from `least` to 16 leave the shift to 4 digits.
    halvings = jnp.where(shifted(least)[1], 0, 20)
    start = halvings, jnp.asarray(least, cov.dtype), jnp.asarray(16, cov.dtype), jnp.zeros_like(cov)
    weights = jax.lax.while_loop(lambda state: state[0] > 0, bisect, start)[-1]
    return -(weights * matrix).sum()


def orthonormal(rows: Float[Array, "k n"]) -> Float[Array, "k n"]:
    """Orthonormal rows with the same span, by Gram–Schmidt. One that adds nothing becomes 0."""
    rounding = (100 * float(jnp.finfo(rows.dtype).eps)) ** 2

    def add(basis: Array, given: tuple) -> tuple[Array, None]:
        index, row = given
        rest = row
        for _ in range(2):  # The second pass removes what rounding left of the first.
            rest -= matmul(basis.T, matmul(basis, rest))
        square = (rest**2).sum()
        unit = rest * _inverse_root(jnp.where(square > rounding * (row**2).sum(), square, 0.0))
        return jnp.where((jnp.arange(len(rows)) == index)[:, None], unit[None], basis), None

    return jax.lax.scan(add, jnp.zeros_like(rows), (jnp.arange(len(rows)), rows))[0]


def whitened_in_turn(
    vector: Float[Array, " n"], loadings: Float[Array, "n k"], cov: Array, noise: Float[Array, " n"]
) -> Float[Array, " n"]:
    """L⁻¹·vector, for the Cholesky factor L of loadings·cov·loadingsᵀ + diag(noise).

    It is a Kalman filter that takes one entry after another, so its cost is linear in n.
    """

    def take(state: tuple[Array, Array], given: tuple) -> tuple[tuple[Array, Array], Array]:
        (mean, cov), (value, row, variance) = state, given
        link = matmul(cov, row)
        scale = jax.lax.rsqrt((row * link).sum() + variance)
        error, gain = scale * (value - (row * mean).sum()), scale * link
        return (mean + gain * error, cov - jnp.outer(gain, gain)), error

    return jax.lax.scan(take, (jnp.zeros(len(cov)), cov), (vector, loadings, noise))[1]
