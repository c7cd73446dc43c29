"""Drawing one path of a problem, row by row, with its values."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._common.arrays import Time, all_finite
from ..._common.compile import jit
from ..._common.errors import Failure
from ..._math.draws import Shocks, Stream
from ..._math.linalg import matmul, square_root
from ..._math.solve.repeat import MOST_STEPS, once, repeat
from ..._methods.paths import edges, scheme
from ..._methods.paths.step_sizes import Pace, Progress
from ..._problem.dynamics import Coefficients
from ..._problem.interval import Interval
from ..._problem.lowering import lower
from ..._problem.model import AbstractModel
from ..._problem.pieces import in_pieces
from ..._problem.problem import Problem
from ..._problem.record import Record

# The most that a step times the model's rate may be.
_REACH = 0.1


@jit
def draw_paths(
    model: AbstractModel,
    times: Time,
    inputs: dict[str, Any],
    key: Array,
    paths: int,
    kind: str,
    substeps: int | None,
    hold: str,
) -> tuple[Array, Array, Array]:
    """The signal, the values and a `Failure` code, for each path and each time."""

    def one(record: Record) -> tuple[Array, Array, Array]:
        origin = record.origin(model)
        problem, stream = (
            lower(model, origin.moment, kind, scaled=False),
            Stream.of(key, record.path),
        )
        record = dataclasses.replace(record, values=jnp.zeros((record.rows, problem.sensors)))
        mean, cov = problem.prior

        def row(carry: tuple, index: Array) -> tuple:
            # A total needs an interval, so the first time has none.
            has_value = (index > 0) | (kind != "totals")
            return _row(problem, record.interval(index, origin), substeps, has_value, *carry)

        start = mean + matmul(square_root(cov), stream.normal(mean.shape)), stream.after(1)
        return jax.lax.scan(row, (*start, jnp.zeros((), int)), jnp.arange(record.rows))[1]

    numbers = jnp.arange(paths, dtype=jnp.int32)
    return Record(times, jnp.zeros((0, 0)), None, inputs, numbers, None, None, hold, False).map(one)


def _row(
    problem: Problem,
    interval: Interval,
    substeps: int | None,
    has_value: Array,
    u: Array,
    stream: Stream,
    failure: Array,
) -> tuple[tuple, tuple]:
    (reached, increments, steps), solved = crossed(problem, interval, substeps, u, stream)
    now = problem.at(interval.end)
    x, values, valid = observed(problem, now, reached, increments, stream)
    values, invalid, u = (
        jnp.where(has_value, values, 0.0),
        has_value & ~valid,
        edges.jump(now, reached),
    )
    codes = Failure.NOT_FINITE, Failure.TOO_STIFF, Failure.BAD_LAW
    faults = ~all_finite((reached, u, x, values)), ~solved, invalid
    failure = jnp.where(failure > 0, failure, problem.failure_in(interval))
    failure = jnp.select([failure > 0, *faults], [failure, *map(int, codes)])
    u, x, values = (jnp.where(failure > 0, jnp.nan, part) for part in (u, x, values))
    return (u, stream.after(steps + 1), failure), (x, values, failure)


def crossed(
    problem: Problem, interval: Interval, substeps: int | None, u: Array, stream: Stream
) -> tuple[tuple[Array, list[Array], Array], Any]:
    """The state at the end, Y's increments and the number of steps; and whether it got there."""

    def advance(piece: Interval, state: tuple) -> tuple:
        u, increments, steps = state
        walk = _walk(problem, piece, u, increments, stream.after(1 + steps), substeps)
        return (walk.u, walk.increments, steps + walk.progress.steps), walk.progress.done

    start = u, [jnp.zeros(len(block.sensors)) for block in problem.increments], jnp.array(0)
    return in_pieces(problem, interval, advance, start)


def observed(
    problem: Problem, now: Coefficients, u: Array, increments: list[Array], stream: Stream
) -> tuple[Array, Array, Array]:
    """The user's state, the row's values, and whether their laws were valid."""
    samples = [block.sample(now, u, stream) for block in problem.samples]
    values = problem.assemble([y for y, _ in samples] + increments)
    return now.state(u)[: problem.states], values, jnp.array([ok for _, ok in samples], bool).all()


class _Walk(NamedTuple):
    u: Array
    increments: list[Array]
    progress: Progress


def _walk(
    problem: Problem,
    interval: Interval,
    u: Array,
    increments: list[Array],
    stream: Stream,
    substeps: int | None,
) -> _Walk:
    """Step across a smooth piece, and add to each block's increment of Y."""
    pace, first = Pace(problem, interval, u, _REACH, substeps), problem.during(interval, 0.0)
    noises = pace.noises
    columns = sum(block.factor(first).shape[1] for block in problem.increments)

    def going(walk: _Walk) -> Array:
        return walk.progress.going(MOST_STEPS) & jnp.isfinite(walk.u).all()

    def move(walk: _Walk) -> _Walk:
        elapsed, fresh = walk.progress.elapsed, stream.after(walk.progress.steps)
        step, progress = pace.step(walk.progress, walk.u[None])
        draws = once(lambda: fresh.normal((3 * noises + columns,)), going(walk))
        kick, bridge, sign = draws[: 3 * noises].reshape(3, noises)
        shocks = Shocks(kick, bridge, jnp.where(sign > 0, 1.0, -1.0))
        u, stages = edges.advance(problem, interval, elapsed, step, walk.u, shocks)
        totals = []
        for block, total in zip(problem.increments, walk.increments, strict=True):
            nows = [problem.during(interval, elapsed + time * step) for time in scheme.STAGE_TIMES]
            for now, weight, stage in zip(nows, scheme.STAGE_WEIGHTS, stages, strict=True):
                total += weight * step * block.select(now.observation(stage))
            totals.append(
                total + jnp.sqrt(step) * matmul(block.factor(nows[1]), draws[3 * noises :])
            )
        return _Walk(u, totals, progress)

    return repeat(going, move, _Walk(u, increments, pace.begin()))
