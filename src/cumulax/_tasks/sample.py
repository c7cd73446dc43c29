"""`cx.sample_posterior`: whole paths given all the data."""

import dataclasses
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._common.arrays import whole_number
from .._common.compile import is_eager, jit
from .._common.errors import Cause, Finding, Remedy
from .._common.signatures import checks_arguments
from .._math.draws import key_data
from .._methods.protocol import AbstractMethod, Request
from .._problem.data import AbstractData
from .._problem.model import AbstractModel
from .._problem.record import Record
from .._runtime.backend import Backend
from .diagnostics.report import warn
from .driver.backward import GROUP, Sampling, smooth_path
from .driver.completing import Given
from .driver.job import Job, stepping
from .driver.launch import Run, launch
from .driver.result import outcome
from .driver.rows import Cursor, Driver, Row
from .filter import DEFAULT, check_arguments
from .paths import Paths, last_value, whole_paths
from .smooth import require_smoother, smoothing_findings
from .verify.api import itself
from .verify.referee import estimates

# Particles whose log-likelihood is less precise than this have collapsed.
_IMPRECISE = 0.5


@checks_arguments
def sample_posterior(
    model: AbstractModel,
    data: AbstractData,
    method: AbstractMethod = DEFAULT,
    *,
    key: Array,
    count: int,
    solver: diffrax.AbstractSolver | None = None,
    substeps: int | None = None,
    rtol: float | None = None,
    throw: bool = True,
    backend: Backend = "auto",
) -> Paths:
    """Draw whole paths of the state given all the data, and new observations from each.

    An expansion's paths have its smoother's means and covariances, and are near Gaussian in the
    working coordinates. `cx.Mixture` follows any shape. After a series' last value, rows of NaN
    are filled by simulating the model itself.

    Args:
        model, data: as for `cx.filter`.
        method: one that can smooth. With `cx.Particles`, the paths are those of `cx.verify`'s
            particles, which cannot run under `jit`.
        key: a JAX random key.
        count: how many paths to draw for each series.
        solver, substeps, rtol, backend: as for `cx.filter`.
        throw: whether a failure raises. If not, what it spoils is NaN, and nothing is warned of.

    Returns:
        `ts`, `states` of shape (count, rows, d) and `observations` of shape (count, rows, p), with
        the series' axis first in a batch, and `to_frame`.

    Warns:
        AccuracyWarning: whenever `cx.smooth` would, on the rows up to the last value.
    """
    check_arguments(model, data, method)
    count, words = whole_number(count, "count"), key_data(key)
    request = Request(2, True, smoothing=True, **stepping(solver, substeps, rtol))
    job = Job(
        model, method, request, data.kind, backend=backend, censored=data.censored is not None
    )
    if method.capabilities.random:
        given, found = _by_particles(job, data, key, count)
    else:
        require_smoother(method)
        given, run = _by_smoother(job, data, words, count)
        outcome(job, run.state, throw, data)
        found = smoothing_findings(job, data, run) if throw else []
    paths = whole_paths(job, data, given, words, throw)
    warn(found if throw else [])
    return Paths(data.ts, *paths, data.labels)


@jit
def _by_smoother(job: Job, data: AbstractData, key: Array, count: int) -> tuple[Given, Run]:
    """Each group of draws has a backward pass of its own, and the groups fill the SIMD lanes."""

    def of_group(first: Array) -> tuple:
        own = dataclasses.replace(job, sampling=Sampling(key, first))
        rows, total, state, choices[:], cornered = launch(own, data, task=_up_to_the_last_value)
        return rows.draws, (rows._replace(draws=None), total, state, cornered)

    choices: list[Any] = []
    (draws, centres), rest = jax.vmap(of_group)(jnp.arange(0, count, GROUP, dtype=jnp.int32))
    rows, total, state, cornered = jax.tree.map(lambda groups: groups[0], rest)
    draws = jnp.moveaxis(draws, 0, -3)
    draws = draws.reshape(*draws.shape[:-3], -1, draws.shape[-1])[..., :count, :]
    given = Given(draws, centres[0], last_value(data.values, data.kind != "samples"))
    return given, Run(rows, total, state, None, cornered)


def _up_to_the_last_value(driver: Driver, cursor: Cursor) -> tuple[Row, Cursor]:
    record: Record = driver.record
    rows = last_value(record.values if record.pattern is None else record.pattern, record.spans) + 1
    job = dataclasses.replace(driver.job, rows=rows)
    return smooth_path(dataclasses.replace(driver, job=job), cursor)


def _by_particles(job: Job, data: AbstractData, key: Array, count: int) -> tuple[Given, list]:
    if not is_eager((job, data, key)):
        raise ValueError(
            "Particles are chosen as they go, so their paths cannot be drawn under `jit`. Call it "
            "outside, or use `cx.Mixture`."
        )
    series = list(estimates(itself, job.model, data, key, vars(job.method)["count"], moments=False))
    drawn = [each.paths(count) for each in series]
    states = jnp.asarray(np.stack(drawn) if data.paths else drawn[0], float)
    given = Given(states, states[..., 0, :], last_value(data.values, data.kind != "samples"))
    errors = np.array([each.std_error for each in series])
    if (errors <= _IMPRECISE).all():
        return given, []
    detail = f"their log-likelihood has a standard error of {errors.max():.2g}, so few paths differ"
    words = Cause.PARTICLES_COLLAPSED, "The particles collapsed", detail, (Remedy.MORE_PARTICLES,)
    return given, [Finding(*words, path=data.paths and int(errors.argmax()))]
