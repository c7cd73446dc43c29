"""One warning when a finite result should not be trusted."""

import functools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array

from ..._common.arrays import is_double, is_traced
from ..._common.compile import is_eager
from ..._common.errors import AccuracyWarning, Cause, Finding, Remedy
from ..._methods.diagnostics import Corner, FinishedRun
from ..._methods.protocol import AbstractMethod, Summary
from ..._problem.data import AbstractData
from ..._problem.model import Model
from ..driver.state import State
from .folds import folds
from .misfit import coarse_increments, guarded_totals, large_residuals
from .rounding import lost_digits


def gather(
    model: Model,
    data: AbstractData,
    state: State,
    summary: Summary | None = None,
    residuals: Array | None = None,
    save: int | str = 1,
    corner: Corner | None = None,
) -> FinishedRun | None:
    """Collect the diagnostics' inputs. None under a JAX transformation, which hides the values."""
    if not is_eager((state, summary, residuals)):
        return None
    mean, cov, *_ = (*(summary.cumulants if summary else ()), None, None)
    rows = range(data.rows)[-1:] if save == "final" else range(0, data.rows, int(save))
    return FinishedRun(
        np.asarray(state.arrays["failure"]) == 0,
        state.belief,
        data.ts,
        rows,
        mean,
        cov,
        summary.error_estimate if summary else None,
        residuals,
        model.coordinates is not None,
        None if cov is None else functools.partial(folds, model, data, rows, mean, cov),
        state.arrays["guarded"],
        corner,
    )


def findings(
    model: Model, data: AbstractData, method: AbstractMethod, run: FinishedRun | None
) -> list[Finding]:
    """Run all diagnostics. Coarse increments spoil the residuals, so they are reported instead."""
    if run is None:
        return []
    misfit = coarse_increments(model, data, run) or large_residuals(run)
    return lost_digits(model, data, run) + misfit + guarded_totals(data, run) + method.diagnose(run)


def warn(findings: Sequence[Finding], stacklevel: int = 3) -> None:
    """One warning for all, at the line that called the caller."""
    if findings:
        warnings.warn(AccuracyWarning(*findings), stacklevel=stacklevel)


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
