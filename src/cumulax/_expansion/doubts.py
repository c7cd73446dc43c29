"""When a series should not be trusted: a negative variance, or orders that disagree."""

import numpy as np

from .._errors import Cause, Finding, Remedy
from .._evidence import Evidence, reduced

# The error estimate, in posterior standard deviations, beyond which a path is in doubt, and
# beyond which it says only that the neighbouring order has run away.
DOUBTFUL, _DIVERGED = 1.0, 1e4
_HEADLINE = "The series is not to be trusted"


def series_doubts(evidence: Evidence, order: int, moving: bool) -> list[Finding]:
    if evidence.cov is None:
        return []
    variances = np.diagonal(np.asarray(evidence.cov), axis1=-2, axis2=-1)
    sizes, negative = reduced(_sizes, variances, evidence.error_estimate)
    sizes, negative = np.where(evidence.ok, sizes, 0.0), negative & evidence.ok
    remedies = [Remedy.TRACKING]
    if moving:
        remedies = [] if evidence.transformed else [Remedy.OTHER_COORDINATES]
    if negative.any():
        remedies += [Remedy.LOWER_ORDER] * (moving and order > 1) + [Remedy.PARTICLES]
        cause, detail = Cause.NEGATIVE_VARIANCE, "a variance is negative"
        return [evidence.finding(negative, cause, _HEADLINE, detail, *remedies)]
    found, diverged = [], ~(sizes < _DIVERGED)
    if (doubtful := (sizes > DOUBTFUL) & ~(diverged & moving)).any():
        largest = np.where(doubtful, sizes, 0.0).max()
        figure = f"up to {largest:.2g}" if largest < _DIVERGED else f"over {_DIVERGED:,.0f}"
        detail = f"`error_estimate` is {figure} posterior standard deviations"
        remedies += [Remedy.HIGHER_ORDER] * moving + [Remedy.PARTICLES]
        found += [evidence.finding(doubtful, Cause.ORDERS_DISAGREE, _HEADLINE, detail, *remedies)]
    if moving and diverged.any():
        variance = evidence.first(diverged, variances)
        near = evidence.first(diverged, evidence.error_estimate) <= 10 * np.sqrt(np.abs(variance))
        detail = (
            "the neighbouring order, which `error_estimate` compares it with, diverged there. The "
            "order that you asked for stayed finite, and may well be right"
        )
        words = Cause.CHECK_DIVERGED, "The result is unchecked", detail, Remedy.PARTICLES
        found += [evidence.finding(diverged, *words, saved=near.all(-1).argmin())]
    return found


def _sizes(variance: np.ndarray, estimate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Per path: the worst state's root mean square estimate, and whether a variance is negative.

    Where no row is in doubt, as is usual, it gives 0 without dividing.
    """
    squares = estimate * estimate
    if (squares <= DOUBTFUL**2 * variance).all():
        return np.zeros(len(variance)), np.zeros(len(variance), bool)
    negative = (variance.min(-1) < -1e-4 * np.abs(variance).mean(-1)).any(-1)
    return np.sqrt(np.where(variance > 0, squares / variance, 0.0).mean(-1).max(-1)), negative
