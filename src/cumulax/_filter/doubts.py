"""One warning when a finite result should not be trusted."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array

from .._arrays import is_double, is_traced
from .._compile import is_eager
from .._data import AbstractData
from .._errors import AccuracyWarning, Cause, Finding, Remedy
from .._evidence import Evidence
from .._expansion.doubts import series_doubts
from .._method import AbstractMethod, Summary
from .._model import Model
from .._particles import collapse
from .misfit import coarse_increments, large_residuals
from .state import State


def gather(
    model: Model,
    data: AbstractData,
    state: State,
    summary: Summary | None = None,
    residuals: Array | None = None,
    save: int | str = 1,
) -> Evidence | None:
    """What the checks look at. None under a JAX transformation, which hides the values."""
    if not is_eager((state, summary, residuals)):
        return None
    mean, cov, *_ = (*(summary.cumulants if summary else ()), None, None)
    return Evidence(
        np.asarray(state.arrays["failure"]) == 0,
        state.belief,
        data.ts,
        range(data.rows)[-1:] if save == "final" else range(0, data.rows, int(save)),
        mean,
        cov,
        summary.error_estimate if summary else None,
        residuals,
        model.coordinates is not None,
    )


def doubts(
    model: Model, data: AbstractData, method: AbstractMethod, evidence: Evidence | None
) -> list[Finding]:
    """The method's own doubts and those of the data. Coarse increments spoil the residuals too."""
    if evidence is None:
        return []
    misfit = coarse_increments(model, data, evidence) or large_residuals(evidence)
    return misfit + method.doubts(evidence)


def warn(findings: Sequence[Finding], stacklevel: int = 3) -> None:
    """One warning for all, at the line that called the caller."""
    if findings:
        warnings.warn(AccuracyWarning(*findings), stacklevel=stacklevel)


def warn_if_doubtful(summary: Summary, ok: Array, moving: bool) -> None:
    """The series' check alone, for a caller that has no method at hand."""
    if summary.error_estimate is not None and is_eager(summary):
        cov, estimate = summary.cumulants[1], summary.error_estimate
        evidence = Evidence(np.asarray(ok), cov=cov, error_estimate=estimate)
        warn(series_doubts(evidence, 3, moving), 4)


def warn_if_collapsed(state: State) -> None:
    """The particles' check alone, for a caller that has no method at hand."""
    if not is_traced(state):
        warn(collapse(Evidence(np.asarray(state.arrays["failure"]) == 0, state.belief)), 4)


def warn_if_times_blur(times: Any) -> None:
    """Intervals keep their length in float32, but the `t` that the model sees is rounded."""
    if is_double() or is_traced(times):
        return
    gaps = np.diff(np.asarray(times.value))
    lost = np.abs(np.asarray(times.remainder)).max()
    if (gaps > 0).any() and lost > 0.1 * np.median(gaps[gaps > 0]):
        headline = f"float32 rounds these times by up to {lost:.3g}"
        detail = "the `t` that the model sees cannot resolve the rows, though the gaps are exact"
        warn([Finding(Cause.TIMES_BLUR, headline, detail, (Remedy.SHIFT_TIMES, Remedy.FLOAT64))], 5)
