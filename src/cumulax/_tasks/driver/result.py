"""How each path ended, and raising when one failed."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._common.arrays import is_traced, stop_gradient
from ..._common.errors import Cause, Failure, FilterError, Finding, Remedy
from ..._methods.protocol import AbstractMethod
from ..._problem.data import AbstractData
from ..._problem.interval import Moment
from ..._problem.lowering import lower
from ..._problem.model import AbstractModel
from ..._problem.noise.law import BAD_LAW
from ..diagnostics.advice import remedies_for
from .job import Job
from .state import State

OFF_STEP = "the time lies between two steps of the discrete model"
_CAUSES = {
    Failure.NOT_FINITE: ("a value is not finite", Remedy.CHECK_FUNCTIONS, Remedy.LOG_COORDINATES),
    Failure.TOO_STIFF: (
        "the solver's steps shrank to nothing, so the model explodes, is not finite there, or is "
        "very stiff",
        Remedy.CHECK_DRIFT,
        Remedy.CHECK_FUNCTIONS,
        Remedy.LOG_COORDINATES,
        Remedy.STIFF_SOLVER,
    ),
    Failure.TIME_GOES_BACK: ("time goes back", Remedy.SORT_TIMES, Remedy.AFTER_START),
    Failure.OFF_STEP: (OFF_STEP, Remedy.WHOLE_STEPS),
    Failure.LEFT_GRID: (
        "the posterior reached the grid's edge or is too narrow for it",
        Remedy.WIDER_GRID,
    ),
    Failure.BAD_LAW: (BAD_LAW, Remedy.KEEP_IN_RANGE),
    Failure.IMPOSSIBLE: (
        "the value has probability 0 under its law, in every state that the filter thinks possible",
        Remedy.MARK_MISSING,
        Remedy.MORE_NOISE,
    ),
}


class Result(eqx.Module):
    """For each path: `ok`, or else a nonzero `code` and the `time` of the row that failed.

    A failed path's rows are NaN from that time on, and so is its log-likelihood.
    """

    code: Array
    time: Array

    @property
    def ok(self) -> Array:
        return self.code == 0

    def __getitem__(self, path: Any) -> "Result":
        return Result(self.code[path], self.time[path])

    def __bool__(self) -> bool:
        return bool(self.ok.all())

    def __str__(self) -> str:
        if is_traced(self):
            return repr(self)
        return str(self.finding() or "success")

    def finding(self) -> Finding | None:
        """The first failed path's cause, time and remedies; None if all went well."""
        code = np.asarray(self.code)
        if not code.any():
            return None
        first = np.flatnonzero(code)[0]
        facts = code.flat[first], np.asarray(self.time).flat[first], first, np.count_nonzero(code)
        return _describe(*facts, batch=code.ndim > 0)

    def throw(self, adapt: Callable[[Finding], Finding] = lambda finding: finding) -> None:
        """Raise `FilterError` if a path failed. Under `jit`, JAX wraps it in its runtime error."""
        if not is_traced(self):
            if finding := self.finding():
                finding = adapt(finding)
                remedies = *finding.remedies, Remedy.NO_THROW
                raise FilterError(dataclasses.replace(finding, remedies=remedies))
            return

        # Chosen now, since the callback must not hold on to the traced model.
        remedies_of = {
            failure.name: adapt(_describe(failure, np.nan, 0, 1, batch=False)).remedies
            for failure in _CAUSES
        }

        def fail(*facts: Any) -> None:
            finding = _describe(*facts, batch=self.code.ndim > 0)
            raise FilterError(
                dataclasses.replace(finding, remedies=remedies_of[finding.cause.name])
            )

        facts = _first_failure(self.code.reshape(-1), stop_gradient(self.time).reshape(-1))
        jax.lax.cond(facts[0] != 0, lambda: jax.debug.callback(fail, *facts), lambda: None)


@jax.custom_batching.custom_vmap
def _first_failure(code: Array, time: Array) -> tuple[Array, ...]:
    first = jnp.argmax(code != 0)
    return code[first], time[first], first, jnp.count_nonzero(code)


@_first_failure.def_vmap
def _(size: Any, batched: Any, *columns: Array) -> tuple[tuple, tuple]:
    """The caller's own `vmap` joins the batch, so that the host is called only on a failure."""
    whole = [jnp.broadcast_to(column, (size, column.shape[-1])).reshape(-1) for column in columns]
    return _first_failure(*whole), (False,) * 4


def _describe(code: Any, time: Any, path: Any, count: Any, *, batch: bool) -> Finding:
    failure = Failure(int(code))
    reason: Any = _CAUSES[failure]
    place: Any = {"path": int(path) if batch else None, "count": int(count), "time": float(time)}
    return Finding(Cause[failure.name], "The filter failed", reason[0], reason[1:], **place)


def outcome(job: Job, state: State, throw: bool, data: AbstractData | None = None) -> Result:
    """How each path ended. If it raises, the error's remedies suit the model and the method."""
    result = Result(state.arrays["failure"], state.arrays["failed_at"])

    def adapt(finding: Finding) -> Finding:
        if is_traced(result):
            return suited(finding, job.model, job.method)
        if data is not None and finding.cause in (Cause.BAD_LAW, Cause.IMPOSSIBLE):
            finding = dataclasses.replace(finding, row=_row_of(finding, data))
        inputs = jax.tree.map(lambda value: value.reshape(-1)[0], state.inputs)
        return suited(finding, job.model, job.method, inputs)

    if throw:
        result.throw(adapt)
    return result


def _row_of(finding: Finding, data: AbstractData) -> int | None:
    """The first row of values at the time of a failure."""
    if is_traced(data):
        return None
    ts, values = np.asarray(data.ts), np.asarray(data.values)
    ts, values = (x[finding.path] if x.ndim > n else x for x, n in ((ts, 1), (values, 2)))
    there = ts[-len(values) :].astype(values.dtype) == finding.time
    return next(iter(np.flatnonzero(there & ~np.isnan(values).all(-1)).tolist()), None)


def suited(
    finding: Finding, model: AbstractModel, method: AbstractMethod, inputs: dict | None = None
) -> Finding:
    """Fit the remedies to the model and the method, leaving out what the user has done already.

    Given some values of the model's `inputs`, it also notices a model with no process noise.
    """
    if Remedy.LOG_COORDINATES not in finding.remedies:
        return finding
    if method.capabilities.random:
        advice = remedies_for(finding.cause, model, getattr(method, "substeps", None))
        return dataclasses.replace(finding, remedies=advice)
    remedies = [*finding.remedies, *method.capabilities.remedies]
    if model.coordinates is not None:
        remedies[remedies.index(Remedy.LOG_COORDINATES)] = Remedy.PLAIN_COORDINATES
    if inputs is not None:
        moment = Moment(jnp.asarray(finding.time, float), inputs)
        problem = lower(model, moment)
        # Nudged, since a diffusion that grows with the state may vanish at the start alone.
        diffusion = problem.at(moment).diffusion(problem.prior.mean * 1.01 + 0.01)
        if not is_traced(diffusion) and not diffusion.any():
            remedies.insert(0, Remedy.SHOCKS if problem.is_map else Remedy.PROCESS_NOISE)
    return dataclasses.replace(finding, remedies=tuple(remedies))
