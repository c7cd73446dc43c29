"""Running a job on data: its first state, what its paths share, and where it runs."""

import dataclasses
import sys
import warnings
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from ..._common.arrays import by_name, is_traced
from ..._common.compile import is_eager, jit
from ..._methods.protocol import AbstractFilter, AbstractMethod, Request
from ..._problem.data import AbstractData, Samples
from ..._problem.interval import Moment
from ..._problem.lowering import lower
from ..._problem.model import AbstractModel
from ..._problem.record import Record
from ..._runtime import backend, batch
from ..._runtime.backend import Choice, check_backend
from ..._runtime.load import Load
from ..._runtime.memory import Sizes, count_bytes
from .buckets import Bucket
from .corners import corner_at_start
from .job import Job
from .rows import Cursor, Driver, blank, filter_path
from .state import State
from .storing import restored, stored

# Below this many bytes of beliefs over all rows, threads would cost more than they save.
_THREADED_BYTES = 2**19
# From this many paths on, it is worth compiling a second program in which they share work.
_LARGE_BATCH = 100
# Smoothing keeps at most this many beliefs' worth for each row.
_STACKED = 3
# A core takes about this many seconds per row for each product of a step. A run on many states
# that will take over a minute says so first.
_SECONDS, _MANY_STATES, _LONG = 1e-8, 10, 60.0
_CENSORED = ("censored", "True")


class Total(NamedTuple):
    """Each path's log-likelihood, and its excess over the check's. Either may be None."""

    log_likelihood: Any
    error: Any


class Run(NamedTuple):
    """The saved rows, each path's log-likelihood, the last state, and the backend that ran.

    `cornered` is None unless the paths began at the prior, and the dynamics have corners.
    """

    rows: Any
    total: Total
    state: State
    choice: Choice | Any
    cornered: Any = None


@dataclasses.dataclass(frozen=True)
class _Layout:
    shared: frozenset[str]
    aligned: bool
    checkpoint: bool
    load: Load
    seconds: float


class _Start(NamedTuple):
    """What is settled before the rows: with the first state's `arrays`, in an eager call."""

    layout: _Layout
    filter: AbstractFilter
    arrays: dict[str, Any]
    cornered: Any


@dataclasses.dataclass(frozen=True)
class _OnePath:
    """Runs `task` on one path of a batch, from and to named arrays. Hashable, to compile once."""

    task: Callable
    shared: frozenset[str]

    def __call__(self, per_path: Any, shared: Any) -> batch.Pair:
        job, record, arrays = eqx.combine(per_path, shared)
        rows, total, arrays = one_path(job, record, arrays, self.task)
        arrays, common = _split(arrays, self.shared)
        return (rows, total, arrays), common


def one_path(
    job: Job, record: Record, arrays: dict[str, Any], task: Callable = filter_path
) -> tuple[Any, Total, dict[str, Any]]:
    """The saved rows, the log-likelihood and the last state's arrays, given the first state's."""
    driver = Driver.of(job, record)
    rows, cursor = task(driver, _cursor(driver, arrays))
    belief, total = cursor.belief, Total(None, None)
    if job.request.log_likelihood:
        error = belief.log_likelihood_error() if job.request.cumulants > 1 else None
        total = Total(belief.log_likelihood, error)
    return rows, blank(cursor.failure, total), stored(cursor)


def _cursor(driver: Driver, arrays: dict[str, Any]) -> Cursor:
    """Where the path stands: at these stored arrays, or with none at its prior."""
    prior = jax.tree.map(_strong, driver.begin())
    return restored(arrays, prior, driver.job.censored) if arrays else prior


def launch(
    job: Job,
    data: AbstractData,
    start: State | None = None,
    devices: Sequence | None = None,
    progress: bool = False,
    task: Callable = filter_path,
) -> Run:
    """Run the job on every path. `task` is `filter_path`, or a function with its signature."""
    check_backend(job.backend)
    job, settings = _resumed(job, data, start)
    devices = devices_for(data, devices)
    if devices and not jax.sharding.get_abstract_mesh().empty and is_eager(()):
        with jax.set_mesh(None):
            return launch(job, data, start, devices, progress, task)
    if devices or is_traced(data.values):
        job, data, start = batch.moved((job, data, start), devices)

    platform = batch.platform((job, data), devices)
    roundable = platform == "cpu" and not (devices or progress) and is_eager((job, data, start))
    if not roundable or (bucket := Bucket.of(job, data, task)) is None:
        return _launch(job, data, start, settings, devices, platform, progress, task)
    run = _launch(*bucket.padded(job, start), settings, None, platform, False, task)
    rows, (total, cornered), state = bucket.trimmed(
        job, run.rows, (run.total, run.cornered), run.state
    )
    return Run(rows, total, state, run.choice, cornered)


def _launch(
    job: Job,
    data: AbstractData,
    start: State | None,
    settings: tuple,
    devices: tuple | None,
    platform: str,
    progress: bool,
    task: Callable,
) -> Run:
    # An eager call makes its first state apart, so that a resumed call can share its program.
    fresh = is_eager((job, data))

    def prepared(aligned: bool) -> _Start:
        return _prepared(job, data, aligned, devices, platform, fresh)

    def go(layout: _Layout, filter: AbstractFilter, arrays: Any, cornered: Any) -> Run:
        arrays, given = (arrays, layout.shared) if start is None else (start.arrays, start.shared)
        args = job, filter, data, arrays, given, layout, task
        if layout.seconds > _LONG:
            warnings.warn(_cost_note(job, layout.seconds), stacklevel=5)
        results, choice = backend.run(_paths, args, layout.load, job.backend, devices, progress)
        (rows, total, per_path), common = results
        state = State(dict(sorted((per_path | common).items())), layout.shared & given, settings)
        return Run(rows, total, state, choice, cornered if start is None else None)

    if data.aligned is not None or start is not None or not _is_large(job, prepared(True).layout):
        return go(*prepared(False))
    # The values are traced, so whether the paths can share is decided when the code runs.
    general, missing = prepared(False), jnp.isnan(data.values)

    def sharing() -> tuple:
        rows, total, state, *_ = go(*prepared(True))
        copied = state.shared - general.layout.shared
        arrays = {
            name: jnp.broadcast_to(array, (len(missing), *array.shape)) if name in copied else array
            for name, array in state.arrays.items()
        }
        return rows, total, State(arrays, general.layout.shared, settings)

    def apart() -> tuple:
        *results, choice, _ = go(*general)
        choices.append(choice)
        return tuple(results)

    choices: list[Choice] = []
    aligned = (missing == missing[:1]).all()
    if job.backend == "kernel":  # A GPU's threads share nothing.
        aligned = jax.lax.platform_dependent(aligned, cpu=jnp.asarray, default=jnp.zeros_like)
    rows, total, state = jax.lax.cond(aligned, sharing, apart)
    return Run(rows, total, state, choices[0], general.cornered)


def _resumed(job: Job, data: AbstractData, start: State | None) -> tuple[Job, tuple]:
    """The job for these data, and the settings of its state, which `start` must have too."""
    job = _for_data(job, data, start)
    settings = _settings(job, data)
    if start is not None:
        start.require(settings)
    return job, settings + (_CENSORED,) * job.censored


def _for_data(job: Job, data: AbstractData, start: State | None) -> Job:
    """A stream that has had censored values keeps the belief that they need."""
    censored = data.censored is not None or (start is not None and _CENSORED in start.settings)
    # A piece of totals or increments begins with the last row of the piece before.
    repeats_row = start is not None and data.kind != "samples" and job.has_events
    if not (censored or repeats_row):
        return job
    return dataclasses.replace(job, censored=censored, repeats_row=repeats_row)


def devices_for(data: AbstractData, devices: Any) -> tuple | None:
    """The devices asked for, or else those that the values are already spread over."""
    if devices is None:
        if is_traced(data.values) or len(data.values.devices()) == 1:
            return None
        mesh = getattr(data.values.sharding, "mesh", None)
        return tuple(data.values.devices() if mesh is None else mesh.devices.flat)
    if not isinstance(devices, Sequence) or not all(isinstance(d, jax.Device) for d in devices):
        raise ValueError(f"`devices` must be a list such as `jax.devices()`, not {devices!r}.")
    return tuple(devices) or None


def single_series(
    job: Job, data: AbstractData, start: State | None
) -> tuple[Job, dict[str, Any], Load, tuple]:
    """What it takes to run `one_path` row by row: the job, its first arrays, load and settings."""
    job, settings = _resumed(job, data, start)
    layout, filter, *_ = _prepared(job, data, False, None, "cpu", False)
    job = dataclasses.replace(job, filter=filter)
    arrays = _first_arrays(job, Record.of(data), {} if start is None else start.arrays)
    return job, arrays, dataclasses.replace(layout.load, rows=sys.maxsize), settings


@jit
def _first_arrays(job: Job, record: Record, arrays: dict[str, Any]) -> dict[str, Any]:
    return stored(_cursor(Driver.of(job, record), arrays))


def sensors_of(model: AbstractModel, inputs: dict[str, Any]) -> int:
    """`inputs` are as the data hold them."""
    first = Moment(0.0, jax.tree.map(lambda _: jnp.zeros(()), inputs))
    return eqx.filter_eval_shape(lower, model, first).sensors


def rehearse(model: AbstractModel, method: AbstractMethod, inputs: Collection[str]) -> None:
    """Refuse a method that cannot filter even one path of this model, before there are data."""
    sensors = sensors_of(model, dict.fromkeys(inputs, 0.0))
    data = Samples([0.0], jnp.zeros((1, sensors)), inputs=dict.fromkeys(inputs, jnp.zeros(1)))
    job = Job(model, method, Request(1, False), "samples")
    record = Record.of(data)
    _survey(Driver.of(job, record), record, None, batch.platform(job))


def _cost_note(job: Job, seconds: float) -> str:
    unit, length = ("minutes", 60) if seconds < 7200 else ("hours", 3600)
    return (
        f"{job.method.label()} on {job.model.states} states will take roughly "
        f"{max(seconds / length, 2):,.0f} {unit} on a CPU. Each `order` less is about "
        f"{job.model.states} times as fast, and order 2 suits many states."
    )


def _is_large(job: Job, layout: _Layout) -> bool:
    load = layout.load
    return load.sharing and (load.paths or 1) >= _LARGE_BATCH and job.request.cumulants > 0


def _paths(
    job: Job,
    filter: AbstractFilter,
    data: AbstractData,
    arrays: dict,
    given: frozenset,
    layout: _Layout,
    task: Callable,
) -> tuple[Callable, batch.Pair]:
    """`given` names those of the first state's `arrays` that have no path axis."""
    job, record = (
        dataclasses.replace(job, checkpoint=layout.checkpoint, filter=filter),
        Record.of(data, layout.aligned, job.has_events),
    )
    per_path = False, record.per_path(), {name: name not in given for name in arrays}
    return _OnePath(task, layout.shared & given), eqx.partition((job, record, arrays), per_path)


def _settings(job: Job, data: AbstractData) -> tuple[tuple[str, str], ...]:
    settings = {
        "method": job.method.label(),
        "data": job.kind,
        "paths": data.paths,
        "states": job.model.states,
        "inputs": sorted(data.inputs),
        "hold": data.hold if data.inputs else "linear",
        "coordinates": job.model.coordinates and job.model.coordinates.label(job.model.states),
        "cumulants": job.request.cumulants,
        "log_likelihood": job.request.log_likelihood,
    }
    return tuple((name, str(value)) for name, value in settings.items())


@jit
def _prepared(
    job: Job, data: AbstractData, aligned: bool, devices: tuple | None, platform: str, fresh: bool
) -> _Start:
    """The layout, and the first state if `fresh`. The survey runs only once, while tracing."""
    record = Record.of(data, aligned, job.has_events)
    driver = Driver.of(job, record.first_path())
    job = dataclasses.replace(job, filter=driver.filter)
    layout = dataclasses.replace(_survey(driver, record, devices, platform), aligned=aligned)

    def first(record: Record) -> tuple:
        driver = Driver.of(job, record)
        per_path, common = _split(stored(driver.begin()) if fresh else {}, layout.shared)
        return per_path, common, corner_at_start(driver)

    per_path, common, cornered = record.map(first, out_axes=(0, None, 0))
    return _Start(layout, driver.filter, jax.tree.map(_strong, per_path | common), cornered)


def _survey(driver: Driver, record: Record, devices: tuple | None, platform: str) -> _Layout:
    """Check shapes and memory, and decide what the paths share and how they are run."""
    job, can = driver.job, driver.job.method.capabilities
    cursor, per_path = eqx.filter_eval_shape(driver.begin), record.per_path()
    differ = jax.tree.leaves((per_path.times, per_path.inputs, per_path.padding))
    alike = record.pattern is not None and not any(differ)
    stamps = by_name({"time": per_path.times._asdict(), "inputs": per_path.inputs})
    names = {name for name, batched in stamps.items() if not batched}
    names |= {f"belief/{name}" for name in cursor.belief.shared(job.request) if alike}
    shared = frozenset(names if record.path.ndim else ())
    path_bytes, shared_bytes = map(count_bytes, _split(stored(cursor), shared))
    stack = job.request.smoothing * _STACKED * record.rows * (path_bytes + shared_bytes)
    sizes = Sizes(path_bytes, shared_bytes, 0, alike and can.shares_work, stack)
    sizes.refuse_unless_fits(record.path.size, 0, devices, platform)
    if job.request.cumulants:
        row = eqx.filter_eval_shape(Driver.report, driver, 0, cursor.belief)
        sizes = dataclasses.replace(sizes, row=count_bytes((row, driver.record.values[0])))
        rows = 1 if job.save == "final" else -(-record.rows // int(job.save))
        sizes.refuse_unless_fits(record.path.size, rows, devices, platform)
    paths, chunks = record.path.size, sizes.chunks()
    numbers = max(leaf.size for leaf in cursor.belief.saved().values())
    load = Load(
        paths if record.path.ndim else None,
        record.rows,
        job.model.states,
        numbers,
        can.small_tensors,
        chunks,
        paths > chunks.cpu or paths * record.rows * sizes.per_path >= _THREADED_BYTES,
        bool(driver.problem.likelihoods),
        driver.filter.repeats,
        any(name.startswith("belief") for name in shared),
    )
    checkpoint = job.save == "final" and sizes.needs_checkpoints(paths, record.rows)
    # On few states, or below order 3, a long run is long for its data, which is no surprise.
    states, runs = job.model.states, 1 if can.shares_work else paths
    surprising = can.small_tensors and states > _MANY_STATES and numbers >= states**4
    seconds = surprising * _SECONDS * numbers * states * record.rows * runs
    return _Layout(shared, False, checkpoint, load, seconds)


def _strong(leaf: Any) -> Any:
    """A weakly typed first state would compile apart from the states that follow it."""
    return jnp.asarray(leaf, jnp.result_type(leaf))


def _split(arrays: dict[str, Any], shared: frozenset[str]) -> batch.Pair:
    per_path = {name: array for name, array in arrays.items() if name not in shared}
    return per_path, {name: array for name, array in arrays.items() if name in shared}
