"""The guide: a Gaussian for each move's noise given its state, from all the data.

The cost of a path is ½|z|² less the score, summed over its moves. Gauss-Newton passes find the
path of least cost. Each goes forwards to linearise the moves, and backwards by dynamic programming,
which leaves a quadratic cost-to-go after each move and a linear feedback for its z. The first path
can be an extended Kalman filter's, since a path with no feedback may soon lose the data.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._math.linalg import diagonal, reciprocal, whitener
from .chunks import scan, select
from .moves import Chain, Move, Step
from .schedule import Schedule

# The search ends once a pass expects to gain less than this. The path is then well within the
# posterior's own spread.
_TOLERANCE = 0.01
# A guide that is not the best costs only precision, so the search gives up early.
_MOST_PASSES, _SHORTEST = 40, 2**-10
# The most evaluations of a score in one update of the Kalman filter.
_MOST_TRIALS = 30


class Guide(NamedTuple):
    """For each move, z = `noise` + `change` + `gain`·(x − `start`) + `root`·N(0, I).

    Attributes:
        log_det: of `root`.
        end, slope, curvature: the cost-to-go after the move is a quadratic around `end`.
    """

    start: Any
    noise: Any
    change: Any
    gain: Any
    root: Any
    log_det: Any
    end: Any
    slope: Any
    curvature: Any

    @classmethod
    def none(cls, schedule: Schedule) -> "Guide":
        """z as the model has it, which makes the bootstrap filter."""
        start, shocks = schedule.outline.start, schedule.outline.shocks
        x, z = np.zeros_like(start), np.zeros(shocks, start.dtype)
        one = cls(x, z, z, np.outer(z, x), np.diag(z + 1), z[0], x, x, np.outer(x, x))
        return jax.tree.map(lambda part: np.broadcast_to(part, (len(schedule), *part.shape)), one)

    def distance(self, path: "Path") -> float:
        """Mahalanobis's, of a whole path from the guide's mean."""
        if not np.isfinite(self.log_det).all():
            return np.nan
        feedback = self.gain @ (path.start - self.start)[..., None]
        offsets = (path.noise - self.noise - self.change)[..., None] - feedback
        return float(np.linalg.norm(np.linalg.solve(self.root, offsets)))


class Path(NamedTuple):
    """Linearised moves: x′ = `end` + `gap` + `by_state`·(x − `start`) + `by_noise`·(z − `noise`).

    Attributes:
        cost: of each move.
        slope, curvature: of minus its score at `end`. The curvature is never negative.
    """

    start: Any
    noise: Any
    end: Any
    gap: Any
    by_state: Any
    by_noise: Any
    cost: Any
    slope: Any
    curvature: Any

    @property
    def total(self) -> float:
        total = self.cost.sum(dtype=float)
        return float(total) if np.isfinite(total) and np.isfinite(self.end).all() else np.inf


def halved(schedule: Schedule, guide: Guide) -> Guide:
    """A start for the search on `schedule.halved()`, which keeps to the same mode.

    Each half of a step gets half of its increment, and the first gets all of the feedback.
    """
    split = schedule.steps.length > 0
    index = np.repeat(np.arange(len(split)), 1 + split)
    guide, first = select(guide, index), np.diff(index, prepend=-1) > 0
    increment = np.arange(schedule.outline.shocks) < schedule.outline.shocks // 2
    share = np.where(split[index, None], increment * 0.5**0.5, 1.0).astype(guide.noise.dtype)
    feedback = np.where(split[index, None], 2 * share * first[:, None], share)
    return guide._replace(
        noise=share * guide.noise,
        change=share * guide.change,
        gain=feedback[..., None] * guide.gain,
    )


def filtered(schedule: Schedule, noise: Any, inflation: float) -> Guide:
    """A first guide, from a Kalman filter in which z is N(`noise`, `inflation`·I)."""
    unguided = Guide.none(schedule)
    prior = unguided._replace(noise=unguided.noise + np.asarray(noise, unguided.noise.dtype))
    return guide_along(schedule, _follow(schedule, prior, 0.0, inflation))


def most_likely(schedule: Schedule, guide: Guide) -> Path | None:
    """The path of least cost near the guide's; None if the guide leads to no finite one."""
    path, share = _follow(schedule, guide, 1.0), 1.0
    if path.total == np.inf:
        return None
    for _ in range(_MOST_PASSES):
        guide = guide_along(schedule, path)
        if not guide.distance(path) ** 2 / 2 > _TOLERANCE:
            break
        while (trial := _follow(schedule, guide, share)).total >= path.total:
            if (share := share / 4) < _SHORTEST:
                return path
        path, gained, share = trial, path.total - trial.total, min(2 * share, 1.0)
        if gained < _TOLERANCE / 10:
            break
    return path


def guide_along(schedule: Schedule, path: Path, sharpness: float = 1.0) -> Guide:
    """The backward pass. A `sharpness` below 1 widens the guide around the same path."""
    zero, backwards = np.zeros_like(schedule.outline.start), slice(None, None, -1)
    path = select(path._replace(curvature=sharpness * path.curvature), backwards)
    return select(scan(_backward, None, (zero, np.outer(zero, zero)), path), backwards)


def _follow(schedule: Schedule, guide: Guide, share: float, inflation: float = 0.0) -> Path:
    """The forward pass, with a `share` of the guide's change. With `inflation` it filters."""
    start = schedule.outline.start
    columns = schedule.steps, guide.start, guide.noise + share * guide.change, guide.gain
    given = schedule.chain, np.asarray(inflation, start.dtype)
    return scan(_forward, given, (start, np.diag(np.zeros_like(start))), columns)


def _forward(
    given: tuple[Chain, Array],
    carry: tuple[Array, Array],
    entry: tuple[Step, Any, Any, Any],
) -> tuple[tuple[Array, Array], Path]:
    (chain, inflation), (x, cov), (step, start, noise, gain) = given, carry, entry
    move, z = Move.of(chain, step), noise + gain @ (x - start)

    def advance(both: Array) -> tuple[Array, Array]:
        moved = move.advance(
            both[: x.size, None], both[x.size :, None], jnp.zeros((z.size // 2, 1))
        )
        return moved[:, 0], moved[:, 0]

    slopes, moved = jax.jacfwd(advance, has_aux=True)(jnp.concatenate([x, z]))
    by_state, by_noise = jnp.split(_finite(slopes), [x.size], axis=1)
    cov = by_state @ cov @ by_state.T + inflation * by_noise @ by_noise.T
    end, cov, (cost, slope, curvature) = _update(lambda u: -move.score(u[:, None])[0], moved, cov)
    path = Path(x, z, end, moved - end, by_state, by_noise, cost + z @ z / 2, slope, curvature)
    return (end, cov), path


def _update(cost: Callable, mean: Array, cov: Array) -> tuple[Array, Array, tuple]:
    """The mode and covariance of N(`mean`, `cov`)·exp(−`cost`), and the cost's terms there.

    It takes damped Newton steps in λ, where the state is mean + cov·λ, so `cov` may be singular.
    """

    def attempt(state: tuple) -> tuple:
        count, _, best, pull, change, terms, after = state
        trial = pull + change
        _, slope, curvature = new = _quadratic(cost, mean + cov @ trial)
        value = new[0] + trial @ cov @ trial / 2
        inverse = jnp.linalg.inv(jnp.eye(mean.size) + curvature @ cov)
        accepted = value, trial, -inverse @ (slope + trial), new, cov @ inverse
        rejected = best, pull, change / 4, terms, after
        better = (value < best) | (count == 0)
        kept = jax.tree.map(lambda a, b: jnp.where(better, a, b), accepted, rejected)
        (_, pull, change, (_, slope, _), _) = kept
        return count + 1, -(slope + pull) @ cov @ change > _TOLERANCE, *kept

    zero, nothing = jnp.zeros_like(mean), jnp.zeros(())
    first = 0, True, nothing, zero, zero, (nothing, zero, jnp.zeros_like(cov)), cov
    *_, pull, _, terms, after = jax.lax.while_loop(
        lambda state: state[1] & (state[0] < _MOST_TRIALS), attempt, first
    )
    return mean + cov @ pull, (after + after.T) / 2, terms


def _quadratic(cost: Callable, x: Array) -> tuple[Array, Array, Array]:
    def slope_of(x: Array) -> tuple[Array, tuple[Array, Array]]:
        slope, value = jax.jacfwd(lambda x: (cost(x),) * 2, has_aux=True)(x)
        return slope, (value, slope)

    curvature, (value, slope) = jax.jacfwd(slope_of, has_aux=True)(x)
    return value, _finite(slope), _convex(_finite(curvature))


def _convex(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """Without its negative eigenvalues, in units that do not depend on the states' own."""
    if matrix.size == 1:
        return jnp.maximum(matrix, 0.0)
    scale = jnp.sqrt(jnp.abs(diagonal(matrix)))
    units = jnp.outer(scale, scale)
    values, vectors = jnp.linalg.eigh(matrix * reciprocal(units))
    return (vectors * jnp.maximum(values, 0.0)[None]) @ vectors.T * units


def _finite(derivatives: Array) -> Array:
    """A derivative may not exist at a corner. Any value gives a valid guide."""
    return jnp.where(jnp.isfinite(derivatives), derivatives, 0.0)


def _backward(_: None, later: tuple[Array, Array], path: Path) -> tuple[tuple[Array, Array], Guide]:
    a, b = path.by_state, path.by_noise
    curvature = later[1] + path.curvature
    slope = later[0] + path.slope + curvature @ path.gap
    whiten, log_det = whitener(jnp.eye(b.shape[1]) + b.T @ curvature @ b)
    cov = whiten.T @ whiten
    change, gain = -cov @ (path.noise + b.T @ slope), -cov @ b.T @ curvature @ a
    # Joseph's form, which rounding cannot make negative.
    closed = a + b @ gain
    earlier = closed.T @ slope + gain.T @ path.noise, closed.T @ curvature @ closed + gain.T @ gain
    guide = Guide(path.start, path.noise, change, gain, whiten.T, -log_det / 2, path.end, *later)
    return earlier, guide
