"""When a series should not be trusted: a negative variance, orders that disagree, or two modes."""

import numpy as np

from .._errors import Cause, Finding, Remedy
from .._evidence import Evidence, reduced

# The error estimate, in posterior standard deviations, beyond which a path is in doubt, and
# beyond which it says only that the neighbouring order has run away.
DOUBTFUL, _DIVERGED = 1.0, 1e4
# From order 3 on, `Tracking`'s guard holds the orders together, so less disagreement counts.
_DOUBTFUL_GUARDED = 0.4
# How far a sensor may turn back within the posterior, in units of its noise.
_FOLDED = 1.0
_HEADLINE = "The series is not to be trusted"


def series_doubts(evidence: Evidence, order: int, moving: bool) -> list[Finding]:
    if not moving:
        return disagreements(evidence, DOUBTFUL, False, [Remedy.TRACKING], [])
    remedies = [Remedy.MIXTURE] + [Remedy.OTHER_COORDINATES] * (not evidence.transformed)
    limit = _DOUBTFUL_GUARDED if order > 2 else DOUBTFUL
    lower, higher = [Remedy.LOWER_ORDER] * (order > 1), [Remedy.HIGHER_ORDER] * (order < 3)
    found = disagreements(evidence, limit, True, remedies, lower, higher)
    return found + _second_mode(evidence)


def disagreements(
    evidence: Evidence,
    limit: float,
    moving: bool,
    remedies: list[Remedy],
    if_negative: list[Remedy],
    if_apart: list[Remedy] | None = None,
) -> list[Finding]:
    """Paths with a negative variance, or an error estimate above `limit` standard deviations."""
    if evidence.cov is None:
        return []
    variances = np.diagonal(np.asarray(evidence.cov), axis1=-2, axis2=-1)
    # One row's estimate scatters more than the root mean square of many.
    limit = (limit**2 + (DOUBTFUL**2 - limit**2) / variances.shape[-2]) ** 0.5
    tables = variances, evidence.error_estimate
    sizes, negative = reduced(lambda own, estimates: _sizes(own, estimates, limit), *tables)
    sizes, negative = np.where(evidence.ok, sizes, 0.0), negative & evidence.ok
    if negative.any():
        words = Cause.NEGATIVE_VARIANCE, _HEADLINE, "a variance is negative"
        return [evidence.finding(negative, *words, *remedies, *if_negative, Remedy.PARTICLES)]
    found, diverged = [], ~(sizes < _DIVERGED)
    if (doubtful := (sizes > limit) & ~(diverged & moving)).any():
        largest = np.where(doubtful, sizes, 0.0).max()
        figure = f"up to {largest:.2g}" if largest < _DIVERGED else f"over {_DIVERGED:,.0f}"
        detail = f"`error_estimate` is {figure} posterior standard deviations"
        advice = *remedies, *(if_apart or ()), Remedy.PARTICLES
        found += [evidence.finding(doubtful, Cause.ORDERS_DISAGREE, _HEADLINE, detail, *advice)]
    if moving and diverged.any():
        variance = evidence.first(diverged, variances)
        near = evidence.first(diverged, evidence.error_estimate) <= 10 * np.sqrt(np.abs(variance))
        detail = (
            "the neighbouring order, which `error_estimate` compares it with, diverged there. The "
            "order that you asked for stayed finite, and may well be right"
        )
        words = Cause.CHECK_DIVERGED, "The result is unchecked", detail
        advice = remedies[0], Remedy.PARTICLES
        found += [evidence.finding(diverged, *words, *advice, saved=near.all(-1).argmin())]
    return found


def _second_mode(evidence: Evidence) -> list[Finding]:
    # On a linear model the estimate is 0 throughout.
    if evidence.folds is None or not np.asarray(evidence.error_estimate).any():
        return []
    folded = evidence.folds() > _FOLDED
    if not (flagged := folded.any(-1) & evidence.ok).any():
        return []
    detail = (
        "the sensor turns back within the posterior, so states on both sides fit the data, and "
        "the filter follows only one"
    )
    words = Cause.SECOND_MODE, "The posterior may have a second mode", detail, Remedy.MIXTURE
    return [evidence.finding(flagged, *words, saved=evidence.first(flagged, folded).argmax())]


def _sizes(variance: np.ndarray, estimate: np.ndarray, limit: float) -> tuple[np.ndarray, ...]:
    """Per path: the worst state's root mean square estimate, and whether a variance is negative.

    Where no row is in doubt, as is usual, it gives 0 without dividing.
    """
    squares = estimate * estimate
    if (squares <= limit**2 * variance).all():
        return np.zeros(len(variance)), np.zeros(len(variance), bool)
    negative = (variance.min(-1) < -1e-4 * np.abs(variance).mean(-1)).any(-1)
    return np.sqrt(np.where(variance > 0, squares / variance, 0.0).mean(-1).max(-1)), negative
