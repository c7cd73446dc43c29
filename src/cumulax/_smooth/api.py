"""`cx.smooth`: checking the arguments, and assembling the result."""

from collections.abc import Sequence
from typing import Any

import diffrax
import jax
import numpy as np

from .._data import AbstractData
from .._errors import Cause, Finding, Remedy
from .._evidence import Evidence
from .._filter.api import DEFAULT, check_arguments, devices_for, outcome, stepping
from .._filter.doubts import doubts, gather, warn, warn_if_slow
from .._filter.driver import Job
from .._filter.launch import launch
from .._filter.posterior import Posterior
from .._method import AbstractMethod, AbstractSmoother, Request
from .._model import Model
from .._running.backend import Backend
from .._signatures import checks_arguments
from .passes import smooth_path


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

    It runs the filter, and then Rauch, Tung and Striebel's recursion with the series' corrections.
    Every covariance is positive semidefinite, and a linear model gets the Kalman smoother.

    Args:
        model, data: as for `cx.filter`.
        method: an expansion: `cx.Tracking`, `cx.Balanced` or `cx.SmallNoise`.
        solver, substeps, rtol, throw, devices, backend: as for `cx.filter`.

    Returns:
        A `Posterior` with `mean`, `cov` and `error_estimate` given all the data, and the filter's
        `log_likelihood` and `residuals`. It has no `state`.

    Raises:
        FilterError: if a path fails. With `throw=False`, the rows that it spoils are NaN.

    Warns:
        AccuracyWarning: whenever `cx.filter` would, and if the way back is itself in doubt.
    """
    check_arguments(model, data, method)
    if not isinstance(method, AbstractSmoother):
        raise ValueError(
            f"`smooth` needs an expansion, not {type(method).__name__}. Use `cx.Tracking`, "
            "`cx.Balanced` or `cx.SmallNoise`."
        )
    steps = stepping(solver, substeps, rtol)
    request = Request(2, True, False, data.kind == "increments", *steps, smoothing=True)
    warn_if_slow(model, data, method)
    job = Job(model, method, request, 1, "residual", backend)
    rows, total, state, choice = launch(
        job, data, None, devices_for(data, devices), task=smooth_path
    )
    result, (filtered, residuals, blurred) = outcome(state, throw, model, method, data), rows.extra
    if throw and (smoothed := gather(model, data, state, rows.summary)):
        found = doubts(model, data, method, gather(model, data, state, filtered, residuals))
        warn((found or method.doubts(smoothed)) + _lost_digits(smoothed, np.asarray(blurred)))
    parts: Any = *choice, rows.summary, residuals, total, None, method, request, data.labels
    return Posterior(data.ts, result, state.arrays["guarded"], *parts)


def _lost_digits(evidence: Evidence, blurred: np.ndarray) -> list[Finding]:
    if not (flagged := blurred.any(-1) & evidence.ok).any():
        return []
    detail = "the filter's variance there is too large beside the smoothed one for this precision"
    words = Cause.PRECISION_LOST, "Rounding spoils the smoothed rows", detail
    remedies = [Remedy.NARROWER_PRIOR] + [Remedy.FLOAT64] * (evidence.cov.dtype != np.float64)
    row = np.flatnonzero(evidence.first(flagged, blurred))[-1]
    return [evidence.finding(flagged, *words, *remedies, saved=row)]
