"""One warning when a finite result should not be trusted."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._common.arrays import is_double, is_traced
from ..._common.compile import is_eager
from ..._common.errors import AccuracyWarning, Cause, Finding, Remedy
from ..._methods.diagnostics import FinishedRun
from ..._methods.protocol import AbstractMethod
from ..._problem.data import AbstractData
from ..._problem.model import AbstractModel
from ..driver.rows import Row
from ..driver.state import State
from .misfit import coarse_increments, guarded_totals, large_residuals
from .rounding import lost_digits


def gather(
    model: AbstractModel,
    data: AbstractData,
    state: State,
    row: Row | None = None,
    save: int | str = 1,
    log_likelihood_error: Any = None,
    cornered: Any = None,
) -> FinishedRun | None:
    """Collect the diagnostics' inputs. None under a JAX transformation, which hides the values.

    `row` holds all the saved rows, with the residuals as its `extra`.
    """
    if not is_eager((state, row)):
        return None
    summary, residuals, errors, *_ = row or Row(None, None)
    moments: tuple = summary.cumulants if summary else ()
    mean, cov, *_ = (*moments, None, None)
    return FinishedRun(
        ok=np.asarray(state.arrays["failure"]) == 0,
        belief=state.belief,
        ts=data.ts,
        rows=range(data.rows)[-1:] if save == "final" else range(0, data.rows, int(save)),
        mean=mean,
        cov=cov,
        errors=errors,
        log_likelihood_error=log_likelihood_error,
        residuals=residuals,
        transformed=model.coordinates is not None,
        guarded=state.arrays["guarded"],
        cornered=cornered,
    )


def findings(
    model: AbstractModel, data: AbstractData, method: AbstractMethod, run: FinishedRun | None
) -> list[Finding]:
    """Run all diagnostics. Coarse increments spoil the residuals, so they are reported instead."""
    if run is None:
        return []
    misfit = coarse_increments(model, data, run) or large_residuals(run)
    general = lost_digits(model, data, run) + misfit + guarded_totals(data, run)
    return general + _stuck_at_corner(run) + method.diagnose(run)


def _stuck_at_corner(run: FinishedRun) -> list[Finding]:
    if run.cornered is None or not (flagged := np.asarray(run.cornered) & run.ok).any():
        return []
    detail = (
        "the mean starts where `drift` or `diffusion` has no derivative, and stays there while the "
        "state spreads round it"
    )
    headline = "The series is not to be trusted"
    return [run.finding(flagged, Cause.CORNER, headline, detail, Remedy.PARTICLES)]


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
