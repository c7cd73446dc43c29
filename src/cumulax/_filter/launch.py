"""Running a job on data: its first state, what its paths share, and where it runs."""

import dataclasses
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._compile import jit
from .._data import AbstractData, Samples
from .._grid.method import Grid
from .._method import AbstractMethod, Request
from .._model import Model
from .._particles import Particles
from .._running import backend, batch
from .._running.backend import Choice, Load, check_backend
from .._running.memory import Sizes, count_bytes
from .driver import Job, begin, blank, run
from .record import Record, check_shapes
from .state import State, by_name

# Below this many bytes of beliefs over all rows, threads would cost more than they save.
_THREADED_BYTES = 2**19
_LARGE_BATCH = 100


class Run(NamedTuple):
    """The saved rows, each path's log-likelihood, the last state, and the backend that ran."""

    rows: Any
    log_likelihood: Any
    state: State
    choice: Choice


@dataclasses.dataclass(frozen=True)
class _Layout:
    shared: frozenset[str]
    sizes: Sizes
    numbers: int


@dataclasses.dataclass(frozen=True)
class _OnePath:
    """`task` between the driver's forms and the batch's. It is hashable, so it compiles once."""

    task: Callable
    shared: frozenset[str]

    def __call__(self, own: Any, shared: Any) -> batch.Pair:
        job, record, arrays = eqx.combine(own, shared)
        like = eqx.filter_eval_shape(begin, job, record)
        rows, cursor = self.task(job, record, State(arrays, frozenset(), ()).unpack(like))
        log_likelihood = None
        if job.request.log_likelihood:
            log_likelihood = blank(cursor.failure, job.method.log_likelihood(cursor.belief))
        arrays, common = _split(by_name(cursor), self.shared)
        return (rows, log_likelihood, arrays), common


def launch(
    job: Job,
    data: AbstractData,
    start: State | None = None,
    devices: Sequence | None = None,
    progress: bool = False,
    task: Callable = run,
) -> Run:
    """`task` is as `driver.run`."""
    check_backend(job.backend)
    settings, count = _settings(job, data), 1 if devices is None else len(devices)
    if start is not None:
        start.require(settings)

    def prepared(aligned: bool) -> tuple[Record, _Layout]:
        record = Record.of(data, aligned)
        return record, _survey(job, record, count)

    def go(record: Record, layout: _Layout) -> Run:
        first = start or State(_first_arrays(job, record, layout.shared), layout.shared, settings)
        return _dispatch(job, record, layout, first, task, devices, progress)

    if data.aligned is not None or start is not None or not _is_large(job, *prepared(True)):
        return go(*prepared(False))
    # The values are traced, so whether the paths can share is decided when the code runs.
    general, missing = prepared(False), jnp.isnan(data.values)

    def sharing() -> tuple:
        rows, total, state, _ = go(*prepared(True))
        copied = state.shared - general[1].shared
        arrays = {
            name: jnp.broadcast_to(array, (len(missing), *array.shape)) if name in copied else array
            for name, array in state.arrays.items()
        }
        return rows, total, State(arrays, general[1].shared, settings)

    def apart() -> tuple:
        *found, choice = go(*general)
        choices.append(choice)
        return tuple(found)

    choices: list[Choice] = []
    return Run(*jax.lax.cond((missing == missing[:1]).all(), sharing, apart), choices[0])


def rehearse(model: Model, method: AbstractMethod, inputs: Collection[str]) -> None:
    """Refuse a method that cannot serve even one path of this model, before there are data."""
    known = dict.fromkeys(inputs, jnp.zeros(1))
    first = jax.tree.map(lambda column: column[0], known)
    sensors = jax.eval_shape(lambda: jnp.zeros(model.at(jnp.zeros(()), first).count_sensors()))
    data = Samples([0.0], jnp.zeros((1, sensors.size)), inputs=known)
    _survey(Job(model, method, Request(1, False, False, False), 1, None), Record.of(data), 1)


def _is_large(job: Job, record: Record, layout: _Layout) -> bool:
    sharing = any(name.startswith("belief") for name in layout.shared)
    return sharing and record.path.size >= _LARGE_BATCH and job.request.cumulants > 0


def _dispatch(
    job: Job,
    record: Record,
    layout: _Layout,
    start: State,
    task: Callable,
    devices: Sequence | None,
    progress: bool,
) -> Run:
    layout = dataclasses.replace(layout, shared=layout.shared & start.shared)
    paths = record.path.size
    checkpoint = job.save == "final" and layout.sizes.needs_checkpoints(paths, record.rows)
    job = dataclasses.replace(job, checkpoint=checkpoint)
    own = False, record.own(), {name: name not in start.shared for name in start.arrays}
    pair, chunk = eqx.partition((job, record, start.arrays), own), layout.sizes.chunk()
    load = Load(
        paths if record.path.ndim else None,
        record.rows,
        None if isinstance(job.method, Grid | Particles) else layout.numbers,
        chunk,
        record.path.ndim > 0
        and (paths > chunk or paths * record.rows * layout.sizes.own >= _THREADED_BYTES),
    )
    function = _OnePath(task, layout.shared)
    found, choice = backend.run(function, pair, load, job.backend, devices, progress)
    (rows, log_likelihood, arrays), common = found
    arrays = dict(sorted((arrays | common).items()))
    return Run(rows, log_likelihood, State(arrays, layout.shared, start.settings), choice)


def _settings(job: Job, data: AbstractData) -> tuple[tuple[str, str], ...]:
    settings = {
        "method": job.method.label(),
        "data": "increments" if job.request.increments else "samples",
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
def _survey(job: Job, record: Record, devices: int) -> _Layout:
    """Check shapes and sizes. It all happens while tracing, so a second call costs nothing."""
    one = jax.tree.map(lambda x, own: x[0] if own else x, record, record.own())
    check_shapes(job.model, one)
    job.method.check(job.model, job.request)
    cursor = eqx.filter_eval_shape(begin, job, one)
    own = record.own()
    alike = record.pattern is not None and not any(jax.tree.leaves((own.times, own.inputs)))
    belief = job.method.shared(job.request, cursor.belief)
    flags = jax.tree.map(lambda _: False, cursor)._replace(
        belief=jax.tree.map(lambda flag: flag and alike, belief),
        time=jax.tree.map(lambda flag: not flag, own.times),
        inputs=jax.tree.map(lambda flag: not flag, own.inputs),
    )
    shared = frozenset(name for name, flag in by_name(flags).items() if flag and record.path.ndim)
    own_bytes, shared_bytes = map(count_bytes, _split(by_name(cursor), shared))
    sizes = Sizes(own_bytes, shared_bytes, 0, alike and job.method.shares_work())
    sizes.refuse_unless_fits(record.path.size, 0, devices)
    if job.request.cumulants:
        row = eqx.filter_eval_shape(job.method.summary, job.model, job.request, cursor.belief)
        sizes = dataclasses.replace(sizes, row=count_bytes((row, one.values[0])))
        rows = 1 if job.save == "final" else -(-record.rows // int(job.save))
        sizes.refuse_unless_fits(record.path.size, rows, devices)
    return _Layout(shared, sizes, max(leaf.size for leaf in jax.tree.leaves(cursor.belief)))


@jit
def _first_arrays(job: Job, record: Record, shared: frozenset[str]) -> dict[str, Any]:
    if record.path.ndim == 0:
        return {name: _strong(leaf) for name, leaf in by_name(begin(job, record)).items()}
    own, common = eqx.partition(record, record.own())

    def one(own: Record) -> batch.Pair:
        return _split(by_name(begin(job, eqx.combine(own, common))), shared)

    arrays, common = jax.vmap(one, out_axes=(0, None))(own)
    return jax.tree.map(_strong, arrays | common)


def _strong(leaf: Any) -> Any:
    """A weakly typed first state would compile apart from the states that follow it."""
    return jnp.asarray(leaf, jnp.result_type(leaf))


def _split(arrays: dict[str, Any], shared: frozenset[str]) -> batch.Pair:
    own = {name: array for name, array in arrays.items() if name not in shared}
    return own, {name: arrays[name] for name in shared}
