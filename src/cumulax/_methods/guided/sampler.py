"""One run of the particles: a twisted, or auxiliary, particle filter.

Each z is drawn from the guide, and weighted by the model's density over the guide's. At a row the
weights also look ahead by the guide's cost-to-go, so resampling keeps the particles that later data
will favour. The next row divides that factor out again, and the last has none.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._math.coordinates import to_user
from ..._math.draws import Stream
from ..._math.linalg import matmul
from ..._math.solve.repeat import once
from ..._problem.blocks.measurement import squared
from ..particles.resampling import effective_size, systematic
from .chunks import in_chunks
from .guide import Guide
from .moves import Chain, Move, Step
from .schedule import Schedule

# How many particles the model's rates are measured on.
_PROBES = 8


class Row(NamedTuple):
    """What the particles leave at a row.

    Attributes:
        gain: in the log-likelihood.
        lost: the share of the weight that has stopped being finite since the row before.
        states, working: in the user's coordinates and in full, (d, count), before resampling.
        parents: of the particles that go on.
    """

    gain: Any
    lost: Any
    states: Any
    working: Any
    parents: Any


class Run(NamedTuple):
    """An estimate whose exponential is unbiased, and each row's moments given all the data."""

    log_likelihood: float
    lost: float
    mean: Any
    variance: Any


def run(schedule: Schedule, guide: Guide, count: int, key: np.ndarray, moments: bool) -> Run:
    """`count` is even, and `key` is two words."""
    rows: list[tuple[np.ndarray, np.ndarray]] = []
    total, lost, done = 0.0, 0.0, 0
    for (_, _, shares), (chunk, probes) in _chunks(schedule, guide, count, key):
        closing = np.flatnonzero(schedule.steps.closes[done : (done := done + len(probes))])
        total, lost = total + chunk.gain.sum(dtype=float), lost + chunk.lost.sum(dtype=float)
        if not total > -np.inf:
            return Run(-np.inf, lost, None, None)
        if moments:
            rows += zip(chunk.states[closing], chunk.parents[closing], strict=True)
            weights = np.asarray(shares, float)
    return Run(float(total), float(lost), *(_smoothed(rows, weights) if moments else (None, None)))


def paths(
    schedule: Schedule, guide: Guide, count: int, key: np.ndarray, offsets: np.ndarray
) -> np.ndarray:
    """Paths of the same `run`, (rows, draws, d). Each uniform offset picks one by its weight."""
    rows: list[tuple[np.ndarray, np.ndarray]] = []
    done = 0
    for (_, _, shares), (chunk, probes) in _chunks(schedule, guide, count, key):  # noqa: B007
        closing = np.flatnonzero(schedule.steps.closes[done : (done := done + len(probes))])
        rows += zip(chunk.working[closing], chunk.parents[closing], strict=True)
    running = np.cumsum(np.asarray(shares, float))
    picked, path = np.searchsorted(running, offsets * running[-1]), []
    for states, parents in reversed(rows):
        picked = parents[picked]
        path.append(states[:, picked].T)
    return np.array(path[::-1])


def probes(schedule: Schedule, count: int, key: np.ndarray) -> np.ndarray:
    """A few of the bootstrap filter's particles before each step, (steps, n, d)."""
    chunks = _chunks(schedule, Guide.none(schedule), count, key)
    return np.concatenate([probes for _, (_, probes) in chunks])


def _smoothed(rows: list, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each last particle and its ancestors are a path, so its weight goes back to them."""
    means, variances = [], []
    for states, parents in reversed(rows):
        weights = np.bincount(parents, weights, len(weights))
        alive = np.flatnonzero(weights)
        states, shares = states[:, alive], weights[alive] / weights.sum()
        means.append(states @ shares)
        variances.append((states - means[-1][:, None]) ** 2 @ shares)
    return np.array(means[::-1]), np.array(variances[::-1])


def _chunks(schedule: Schedule, guide: Guide, count: int, key: np.ndarray) -> Any:
    start = schedule.outline.start
    logs = np.full(count, -math.log(count), start.dtype)
    carry = np.repeat(start[:, None], count, 1), logs, np.full_like(logs, 1 / count)
    columns = schedule.steps, guide, np.arange(len(schedule), dtype=np.uint32)
    return in_chunks(_move, (schedule.chain, key), carry, columns)


def _move(
    given: tuple[Chain, Array], carry: tuple, entry: tuple[Step, Guide, Array]
) -> tuple[tuple, tuple[Row, Array]]:
    """The carry holds the particles, their log weights, and their weights at the last row."""
    (chain, key), (before, logs, shares), (step, guide, index) = given, carry, entry
    move, stream, count = Move.of(chain, step), Stream(key, 2 * index), logs.size
    problem = move.problem

    def draw() -> tuple[Array, Array]:
        """In antithetic pairs."""
        normal, _, sign = stream.shocks((guide.noise.size, count // 2))
        return jnp.concatenate([normal, -normal], 1), sign.reshape(-1, count)

    normal, signs = once(draw, (step.length > 0) | (step.column >= 0))
    feedback = matmul(guide.gain, before - guide.start[:, None])
    z = (guide.noise + guide.change)[:, None] + feedback + matmul(guide.root, normal)
    states = move.advance(before, z, signs)
    logs += guide.log_det + (squared(normal) - squared(z)) / 2 + move.score(states)

    def close() -> tuple[tuple, Row]:
        offset = states - guide.end[:, None]
        ahead = (offset * (guide.slope[:, None] + matmul(guide.curvature, offset) / 2)).sum(0)
        finite = jnp.isfinite(states).all(0)
        twisted = jnp.where(finite & (logs - ahead < jnp.inf), logs - ahead, -jnp.inf)
        gain = jax.nn.logsumexp(twisted)
        # If no particle can explain the row, they all go on, to show the rates later on.
        twisted = jnp.where(gain > -jnp.inf, twisted - gain, -math.log(count))
        weights = jnp.exp(twisted)

        def resample() -> tuple[tuple, Array]:
            parents = systematic(weights, stream.after(1).uniform(()))
            even = jnp.full(count, 1 / count)
            return (states[:, parents], ahead[parents] - math.log(count), even), parents

        def keep() -> tuple[tuple, Array]:
            return (states, twisted + ahead, weights), everyone

        carry, parents = jax.lax.cond(effective_size(weights) < count / 2, resample, keep)
        reported = to_user(problem.coordinates, states.T).T[: problem.states]
        return carry, Row(gain, jnp.where(finite, 0.0, shares).sum(), reported, states, parents)

    def go_on() -> tuple[tuple, Row]:
        zero = jnp.zeros(())
        return (states, logs, shares), Row(zero, zero, states[: problem.states], states, everyone)

    everyone = jnp.arange(count, dtype=jnp.int32)
    carry, row = jax.lax.cond(step.closes, close, go_on)
    return carry, (row, before[:, :: -(-count // _PROBES)].T)
