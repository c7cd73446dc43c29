"""`cx.smooth`: checking the arguments, and assembling the result."""

from collections.abc import Sequence
from typing import Any

import diffrax
import jax
import numpy as np

from .._common.errors import Cause, Finding, Remedy, Term, Words
from .._common.signatures import checks_arguments
from .._methods.diagnostics import FinishedRun
from .._methods.protocol import AbstractMethod, Request
from .._problem.data import AbstractData
from .._problem.model import AbstractModel
from .._runtime.backend import Backend
from .diagnostics.report import findings, gather, warn
from .driver.backward import smooth_path
from .driver.job import Job, stepping
from .driver.launch import Run, launch
from .driver.result import outcome
from .filter import DEFAULT, check_arguments
from .posterior import Posterior, kept


@checks_arguments
def smooth(
    model: AbstractModel,
    data: AbstractData,
    method: AbstractMethod = DEFAULT,
    *,
    solver: diffrax.AbstractSolver | None = None,
    substeps: int | None = None,
    rtol: float | None = None,
    throw: bool = True,
    devices: Sequence[jax.Device] | None = None,
    backend: Backend = "auto",
    fitted: bool = False,
) -> Posterior:
    """The mean and covariance of the state at each time, given all the data.

    It runs the filter, and then the Rauch–Tung–Striebel smoother with the series' corrections.
    Every covariance is positive semidefinite, and a linear model gets the Kalman smoother.

    Args:
        model, data: as for `cx.filter`.
        method: `cx.Tracking`, `cx.Balanced`, `cx.SmallNoise` or `cx.Mixture`.
        solver, substeps, rtol, throw, devices, backend: as for `cx.filter`.
        fitted: whether to keep `observation_mean` and `observation_cov`, given all the data.

    Returns:
        A `Posterior` with `mean`, `cov`, `error_estimate` and `flagged` given all the data, and the
        filter's `log_likelihood` and `residuals`. It has no `state`.

    Raises:
        FilterError: if a path fails. With `throw=False`, the rows that it spoils are NaN.

    Warns:
        AccuracyWarning: whenever `cx.filter` would, and if diagnostics flag the backward pass.
    """
    check_arguments(model, data, method)
    require_smoother(method)
    request = Request(2, True, smoothing=True, **stepping(solver, substeps, rtol))
    job = Job(model, method, request, data.kind, backend=backend, fitted=bool(fitted))
    rows, total, state, choice, cornered = run = launch(job, data, None, devices, task=smooth_path)
    result = outcome(job, state, throw, data)
    warn(smoothing_findings(job, data, run) if throw else [])
    rows = rows._replace(extra=rows.extra.residuals)
    private: Any = (
        rows,
        total,
        cornered,
        None,
        method,
        request,
        data.labels,
        kept(model.coordinates),
    )
    return Posterior(data.ts, result, state.arrays["guarded"], *choice, *private)


def require_smoother(method: AbstractMethod) -> None:
    if not method.capabilities.smoothing:
        others = Term.MIXTURE, ", ", Term.BALANCED, " or ", Term.SMALL_NOISE, "."
        opening = f"{type(method).__name__} has no smoother. Use "
        raise ValueError(Words(opening, Term.TRACKING, ", ", *others))


def smoothing_findings(job: Job, data: AbstractData, run: Run) -> list[Finding]:
    filtered, residuals, blurred = run.rows.extra
    forward = run.rows._replace(summary=filtered, extra=residuals)
    found = gather(job.model, data, run.state, forward, 1, run.total.error, run.cornered)
    if found is None:
        return []
    return findings(job.model, data, job.method, found) + _lost_digits(found, np.asarray(blurred))


def _lost_digits(run: FinishedRun, blurred: np.ndarray) -> list[Finding]:
    if not (flagged := blurred.any(-1) & run.ok).any():
        return []
    detail = "the filter's variance there is too large beside the smoothed one for this precision"
    words = Cause.PRECISION_LOST, "Rounding spoils the smoothed rows", detail
    remedies = [Remedy.NARROWER_PRIOR] + [Remedy.FLOAT64] * (run.cov.dtype != np.float64)
    row = np.flatnonzero(run.first(flagged, blurred))[-1]
    return [run.finding(flagged, *words, *remedies, saved=row)]
