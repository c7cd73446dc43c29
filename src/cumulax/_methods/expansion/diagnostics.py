"""Diagnostics of a series: a negative variance, orders that disagree, or a second mode."""

import numpy as np

from ..._common.errors import Cause, Finding, Remedy
from ..diagnostics import FinishedRun, reduced

# The error estimate, in posterior standard deviations, beyond which a path is flagged, and
# beyond which it says only that the neighbouring order has run away.
_ERROR_LIMIT, _DIVERGED = 1.0, 1e4
# From order 3 on, `Tracking`'s guard holds the orders together, so less disagreement counts.
_ERROR_LIMIT_GUARDED = 0.4
# How far a sensor may turn back within the posterior, in units of its noise.
_FOLDED = 1.0
_HEADLINE = "The series is not to be trusted"


def series_findings(run: FinishedRun, order: int, moving: bool) -> list[Finding]:
    cornered = _stuck_at_corner(run, moving)
    if not moving:
        return cornered + disagreements(run, _ERROR_LIMIT, False, [Remedy.TRACKING], [])
    remedies = [Remedy.MIXTURE] + [Remedy.OTHER_COORDINATES] * (not run.transformed)
    limit = _ERROR_LIMIT_GUARDED if order > 2 else _ERROR_LIMIT
    lower, higher = [Remedy.LOWER_ORDER] * (order > 1), [Remedy.HIGHER_ORDER] * (order < 3)
    disagreeing = disagreements(run, limit, True, remedies, lower, higher)
    return cornered + disagreeing + _second_mode(run)


def disagreements(
    run: FinishedRun,
    limit: float,
    moving: bool,
    remedies: list[Remedy],
    if_negative: list[Remedy],
    if_apart: list[Remedy] | None = None,
) -> list[Finding]:
    """Paths with a negative variance, or an error estimate above `limit` standard deviations."""
    if run.cov is None:
        return []
    variances = np.diagonal(np.asarray(run.cov), axis1=-2, axis2=-1)
    # One row's estimate scatters more than the root mean square of many.
    limit = (limit**2 + (_ERROR_LIMIT**2 - limit**2) / variances.shape[-2]) ** 0.5
    tables = variances, run.error_estimate
    sizes, negative = reduced(lambda chunk, estimates: _sizes(chunk, estimates, limit), *tables)
    sizes, negative = np.where(run.ok, sizes, 0.0), negative & run.ok
    if negative.any():
        words = Cause.NEGATIVE_VARIANCE, _HEADLINE, "a variance is negative"
        return [run.finding(negative, *words, *remedies, *if_negative, Remedy.PARTICLES)]
    findings, diverged = [], ~(sizes < _DIVERGED)
    if (flagged := (sizes > limit) & ~(diverged & moving)).any():
        largest = np.where(flagged, sizes, 0.0).max()
        figure = f"up to {largest:.2g}" if largest < _DIVERGED else f"over {_DIVERGED:,.0f}"
        detail = f"`error_estimate` is {figure} posterior standard deviations"
        advice = *remedies, *(if_apart or ()), Remedy.PARTICLES
        findings += [run.finding(flagged, Cause.ORDERS_DISAGREE, _HEADLINE, detail, *advice)]
    if moving and diverged.any():
        variance = run.first(diverged, variances)
        near = run.first(diverged, run.error_estimate) <= 10 * np.sqrt(np.abs(variance))
        detail = (
            "the neighbouring order, which `error_estimate` compares it with, diverged there. The "
            "order that you asked for stayed finite, and may well be right"
        )
        words = Cause.CHECK_DIVERGED, "The result is unchecked", detail
        advice = remedies[0], Remedy.PARTICLES
        findings += [run.finding(diverged, *words, *advice, saved=near.all(-1).argmin())]
    return findings


def _stuck_at_corner(run: FinishedRun, moving: bool) -> list[Finding]:
    """Flag paths that rest on a corner, where all orders err alike and the estimate is blind."""
    rests, observed = map(np.asarray, run.corner or (False, False))
    if not (flagged := rests & ~(observed & moving) & run.ok).any():
        return []
    detail = (
        "the mean starts where `drift` or `diffusion` has no derivative, and stays there while the "
        "state spreads round it"
    )
    return [run.finding(flagged, Cause.CORNER, _HEADLINE, detail, Remedy.PARTICLES)]


def _second_mode(run: FinishedRun) -> list[Finding]:
    # On a linear model the estimate is 0 throughout.
    if run.folds is None or not np.asarray(run.error_estimate).any():
        return []
    folded = run.folds() > _FOLDED
    if not (flagged := folded.any(-1) & run.ok).any():
        return []
    detail = (
        "the sensor turns back within the posterior, so states on both sides fit the data, and "
        "the filter follows only one"
    )
    words = Cause.SECOND_MODE, "The posterior may have a second mode", detail, Remedy.MIXTURE
    return [run.finding(flagged, *words, saved=run.first(flagged, folded).argmax())]


def _sizes(variance: np.ndarray, estimate: np.ndarray, limit: float) -> tuple[np.ndarray, ...]:
    """Per path: the worst state's root mean square estimate, and whether a variance is negative.

    If no row exceeds the limit, as is usual, it returns 0 and saves the divisions.
    """
    squares = estimate * estimate
    if (squares <= limit**2 * variance).all():
        return np.zeros(len(variance)), np.zeros(len(variance), bool)
    negative = (variance.min(-1) < -1e-4 * np.abs(variance).mean(-1)).any(-1)
    return np.sqrt(np.where(variance > 0, squares / variance, 0.0).mean(-1).max(-1)), negative
