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
from .._problem.model import Model
from .._runtime.backend import Backend
from .diagnostics.report import findings, gather, warn
from .driver.backward import smooth_path
from .driver.job import Job, stepping
from .driver.launch import launch
from .driver.result import outcome
from .filter import DEFAULT, check_arguments
from .posterior import Posterior


@checks_arguments
def smooth(
    model: Model,
    data: AbstractData,
    method: AbstractMethod = DEFAULT,
    *,
    solver: diffrax.AbstractSolver | None = None,
    substeps: int | None = None,
    rtol: float | None = None,
    throw: bool = True,
    devices: Sequence[jax.Device] | None = None,
    backend: Backend = "auto",
) -> Posterior:
    """The mean and covariance of the state at each time, given all the data.

    It runs the filter, and then the Rauch–Tung–Striebel smoother with the series' corrections.
    Every covariance is positive semidefinite, and a linear model gets the Kalman smoother.

    Args:
        model, data: as for `cx.filter`.
        method: `cx.Tracking`, `cx.Balanced`, `cx.SmallNoise` or `cx.Mixture`.
        solver, substeps, rtol, throw, devices, backend: as for `cx.filter`.

    Returns:
        A `Posterior` with `mean`, `cov`, `error_estimate` and `flagged` given all the data, and the
        filter's `log_likelihood` and `residuals`. It has no `state`.

    Raises:
        FilterError: if a path fails. With `throw=False`, the rows that it spoils are NaN.

    Warns:
        AccuracyWarning: whenever `cx.filter` would, and if diagnostics flag the backward pass.
    """
    check_arguments(model, data, method)
    if not method.capabilities.smoothing:
        opening = f"{type(method).__name__} has no smoother. Use "
        choices = (
            Term.TRACKING,
            ", ",
            Term.MIXTURE,
            ", ",
            Term.BALANCED,
            " or ",
            Term.SMALL_NOISE,
            ".",
        )
        raise ValueError(Words(opening, *choices))
    request = Request(2, True, smoothing=True, **stepping(solver, substeps, rtol))
    job = Job(model, method, request, data.kind, backend=backend)
    rows, total, state, choice, cornered = launch(job, data, None, devices, task=smooth_path)
    result, (filtered, residuals, blurred) = outcome(job, state, throw, data), rows.extra
    rows = rows._replace(extra=residuals)
    forward = rows._replace(summary=filtered)
    if throw and (run := gather(model, data, state, forward, 1, total.error, cornered)):
        warn(findings(model, data, method, run) + _lost_digits(run, np.asarray(blurred)))
    private: Any = rows, total, cornered, None, method, request, data.labels
    return Posterior(data.ts, result, state.arrays["guarded"], *choice, *private)


def _lost_digits(run: FinishedRun, blurred: np.ndarray) -> list[Finding]:
    if not (flagged := blurred.any(-1) & run.ok).any():
        return []
    detail = "the filter's variance there is too large beside the smoothed one for this precision"
    words = Cause.PRECISION_LOST, "Rounding spoils the smoothed rows", detail
    remedies = [Remedy.NARROWER_PRIOR] + [Remedy.FLOAT64] * (run.cov.dtype != np.float64)
    row = np.flatnonzero(run.first(flagged, blurred))[-1]
    return [run.finding(flagged, *words, *remedies, saved=row)]
