"""Drawing signals and their observations."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._arrays import Time, is_traced, whole_number
from ._compile import jit
from ._data import AbstractData, Increments, Samples, Totals, read_inputs, read_times
from ._errors import Cause, FilterError, Finding, Remedy
from ._interval import Interval
from ._linalg import matmul, square_root
from ._method import Failure
from ._model import Coefficients, Model, Sensor
from ._noise.law import BAD_LAW
from ._sde import scheme
from ._sde.draws import Stream, key_data
from ._sde.step_sizes import Pace, Progress
from ._signatures import Inputs, Values, checks_arguments
from ._solve.repeat import MOST_STEPS, once, repeat
from ._totals import with_totals

# The product of a step and the model's rate.
_REACH = 0.1

_REASONS: dict[Failure, tuple[str, tuple[Remedy, ...]]] = {
    Failure.NOT_FINITE: (
        "the state or its observation is no longer finite",
        (Remedy.LOG_COORDINATES, Remedy.CHECK_DRIFT, Remedy.MORE_SUBSTEPS),
    ),
    Failure.TOO_STIFF: (
        "the steps shrank to nothing, so the state explodes or reaches the edge of its range, or "
        "the model is very stiff",
        (Remedy.CHECK_DRIFT, Remedy.LOG_COORDINATES, Remedy.MORE_TIMES),
    ),
    Failure.TIME_GOES_BACK: ("time goes back", (Remedy.SORT_TIMES,)),
    Failure.BAD_LAW: (BAD_LAW, (Remedy.KEEP_IN_RANGE,)),
}
_KINDS: dict[str, Any] = {"increments": Increments, "samples": Samples, "totals": Totals}


class _Stop(Finding):
    """A simulated path fails somewhere between two times."""

    def place(self) -> str:
        return f"by time {self.time:.12g} ({self.count} of {self.paths} paths failed)"


@checks_arguments
def simulate(
    model: Model,
    ts: Values,
    *,
    key: Array,
    paths: int | None = None,
    kind: str = "increments",
    substeps: int | None = None,
    inputs: Inputs | None = None,
    hold: str = "linear",
    throw: bool = True,
) -> tuple[Array, AbstractData]:
    """Draw the state from the model's prior and dynamics, and observe it.

    Args:
        ts: the times, (T,), or (B, T) with a row for each path.
        key: a JAX random key. A path's draws do not depend on how many others there are.
        paths: the size of the batch. None gives one series, or one for each row of `ts`.
        kind: "increments", "samples" or "totals". A noise law needs one of the last two.
        substeps: steps per interval. By default each path's steps follow the model's rates.
        inputs, hold: known inputs, as for `cx.Samples`.
        throw: whether a path that fails raises `cx.FilterError`. If not, it is NaN from there on.

    Returns:
        The signal in the user's coordinates, (T, d) or (B, T, d), and the data. At each row
        the signal is the state before that row's jump.
    """
    if not isinstance(model, Model):
        raise ValueError(f"`model` must be `cx.Model(...)`, not a {type(model).__name__}.")
    if kind not in tuple(_KINDS):
        raise ValueError(f'`kind` must be "increments", "samples" or "totals", not {kind!r}.')
    if kind == "increments" and model.has_laws:
        raise ValueError(
            'Increments have Gaussian noise, and `noise` is a law. Give `kind="samples"` or '
            '`kind="totals"`.'
        )
    if substeps is not None and (substeps := whole_number(substeps, "substeps")) > MOST_STEPS:
        raise ValueError(f"`substeps` can be at most {MOST_STEPS}. Add times in between.")
    times = read_times(ts)
    *own, rows = times.value.shape
    paths = (own[0] if own else None) if paths is None else whole_number(paths, "paths")
    if own and own[0] != paths:
        raise ValueError(f"`ts` has rows for {own[0]} paths, but `paths` is {paths}. Leave it out.")
    if kind != "samples" and rows < 2:
        raise ValueError(
            f'{kind.title()} need at least two times. Add one, or use `kind="samples"`.'
        )
    known = read_inputs(inputs, hold, rows, paths)
    starts, lengths = _intervals(model, times)

    signal, values, failures = _paths(
        model,
        (starts, jnp.asarray(times.value), lengths, known),
        key_data(key),
        paths or 1,
        kind,
        substeps,
        hold,
    )
    if throw:
        signal, values = _raise_failures((signal, values), failures, times.value)
    if kind != "samples":
        values = values[:, 1:]
    if paths is None:
        signal, values = signal[0], values[0]
    return signal, _KINDS[kind](times.value, values, inputs=known, hold=hold)


def _intervals(model: Model, times: Time) -> tuple[Array, Array]:
    """The start and length of the interval before each time."""

    def earlier(part: Any, first: Any) -> Array:
        part = jnp.asarray(part)
        first = part[..., :1] if first is None else jnp.full_like(part[..., :1], first)
        return jnp.concatenate([first, part[..., :-1]], axis=-1)

    starts = Time(*map(earlier, times, model.start_time or (None, None)))
    lengths = times.since(starts)
    if not is_traced(lengths) and (lengths[..., 0] < 0).any():
        raise ValueError(
            f"The model's `t0` is {model.t0}, after the first time, {np.min(times.value)}. Start "
            "`ts` no earlier than `t0`."
        )
    return starts.value, lengths


def _raise_failures(result: Any, failures: Array, ts: Any) -> Any:
    if is_traced((failures, ts)):
        for code, reason in _REASONS.items():
            finding = Finding(Cause[code.name], "A simulated path failed", *reason)
            message = f"{finding} Outside `jit` this names path and time."
            result = eqx.error_if(result, (failures == code).any(), message)
        return result
    codes = np.asarray(failures)
    if codes.any():
        path, row = np.argwhere(codes)[0]
        failure = Failure(codes[path, row])
        detail, remedies = _REASONS[failure]
        finding = _Stop(
            Cause[failure.name],
            f"Path {path} failed",
            detail,
            (*remedies, Remedy.KEEP_FAILED),
            path=int(path),
            count=int(codes.any(1).sum()),
            paths=len(codes),
            time=float(np.broadcast_to(ts, codes.shape)[path, row]),
        )
        raise FilterError(finding)
    return result


@jit
def _paths(
    model: Model,
    rows: Any,
    key: Array,
    paths: int,
    kind: str,
    substeps: int | None,
    hold: str,
) -> Any:
    def one(rows: Any, path: Array) -> Any:
        return _path(model, rows, Stream.of(key, path), kind, substeps, hold)

    axes = jax.tree.map(lambda leaf: 0 if leaf.ndim == 2 else None, rows)
    return jax.vmap(one, in_axes=(axes, 0))(rows, jnp.arange(paths))


def _path(
    model: Model, rows: Any, stream: Stream, kind: str, substeps: int | None, hold: str
) -> Any:
    starts, ends, lengths, after = rows
    before = {name: jnp.concatenate([u[:1], u[:-1]]) for name, u in after.items()}
    inputs, increments = {name: u[0] for name, u in after.items()}, kind == "increments"
    model, states = model.started(inputs), model.states
    first = model.at(starts[0], inputs)
    blank = jnp.zeros(first.count_sensors())
    if kind == "totals":
        model = with_totals(first, blank.size, scaled=False)
    mean, cov = model.prior()

    def cross(carry: Any, row: Any) -> Any:
        u, stream, failure = carry
        start, end, length, before, after, observed = row
        interval = Interval(start, end, length, blank, blank == 0, before, after, hold)
        walk = _walk(model, interval, u, stream.after(1), increments, substeps)
        now = interval.at_end(model)
        value, valid = walk.increment, jnp.bool_(True)
        if not increments:
            value, valid = _sample(now, walk.u, blank.size, stream)
            value, valid = jnp.where(observed, value, 0.0), valid | ~observed
        x, u = now.state(walk.u)[:states], now.jump(walk.u) if model.jumps else walk.u
        finite = jnp.isfinite(jnp.concatenate([walk.u, u, x, value])).all()
        failure = jnp.select(
            [failure > 0, length < 0, ~finite, ~walk.progress.done],
            [failure, int(Failure.TIME_GOES_BACK), int(Failure.NOT_FINITE), int(Failure.TOO_STIFF)],
        )
        failure = jnp.where((failure == 0) & ~valid, int(Failure.BAD_LAW), failure)
        u, x, value = (jnp.where(failure > 0, jnp.nan, part) for part in (u, x, value))
        return (u, stream.after(walk.progress.steps + 1), failure), (x, value, failure)

    u = mean + _noise(square_root(cov), stream)
    table = (starts, ends, lengths, before, after, jnp.arange(len(ends)) >= (kind == "totals"))
    return jax.lax.scan(cross, (u, stream.after(1), jnp.zeros((), int)), table)[1]


def _sample(now: Coefficients, u: Array, sensors: int, stream: Stream) -> tuple[Array, Array]:
    """The values, and whether their laws were valid."""
    value = now.observation(u) + _noise(now.noise(sensors), stream)
    if not now.model.has_laws:
        return value, jnp.bool_(True)
    # The first words went into the Gaussian noise.
    words = jnp.stack(stream.words((2, sensors)), -1)[1]

    def draw(valid: Array, sensor: Sensor) -> tuple[Array, Array]:
        reading = sensor.reading(u)
        key = jax.random.wrap_key_data(words[sensor.number], impl="threefry2x32")
        return valid & reading.valid, reading.sample(key)

    valid, drawn = now.over_sensors(sensors, draw, jnp.bool_(True))
    return value.at[np.flatnonzero(now.lawful(sensors))].set(drawn), valid


def _noise(factor: Array, stream: Stream) -> Array:
    return matmul(factor, stream.normal(factor.shape[1:]))


class _Walk(NamedTuple):
    u: Array
    increment: Array
    progress: Progress


def _walk(
    model: Model,
    interval: Interval,
    u: Array,
    stream: Stream,
    increments: bool,
    substeps: int | None,
) -> _Walk:
    """Step across one interval, adding up the increment of Y."""
    pace = Pace(model, interval, u, _REACH, increments, substeps)
    noises, sensors = pace.noises, interval.seen.size
    columns = 0
    if increments:
        columns = jax.eval_shape(lambda: interval.at_end(model).noise(sensors)).shape[1]

    def going(walk: _Walk) -> Array:
        return walk.progress.going(MOST_STEPS) & jnp.isfinite(walk.u).all()

    def move(walk: _Walk) -> _Walk:
        elapsed, own = walk.progress.elapsed, stream.after(walk.progress.steps)
        step, progress = pace.step(walk.progress, walk.u[None])
        draws = once(lambda: own.normal((3 * noises + columns,)), going(walk))
        kick, bridge, sign = draws[: 3 * noises].reshape(3, noises)
        shocks = scheme.Shocks(kick, bridge, jnp.where(sign > 0, 1.0, -1.0))
        u, stages = scheme.advance(model, interval, elapsed, step, walk.u, shocks)
        increment = walk.increment
        if increments:
            nows = [interval.during(model, elapsed + time * step) for time in scheme.STAGE_TIMES]
            for now, weight, stage in zip(nows, scheme.STAGE_WEIGHTS, stages, strict=True):
                increment += weight * step * now.observation(stage)
            increment += jnp.sqrt(step) * matmul(nows[1].noise(sensors), draws[3 * noises :])
        return _Walk(u, increment, progress)

    return repeat(going, move, _Walk(u, interval.value, pace.begin()))
