"""Warnings of a series: a negative variance, orders that disagree, or a second mode."""

import numpy as np

from ..._common.errors import Cause, Finding, Remedy
from ..diagnostics import FinishedRun

# From this discrepancy on, all that is known is that the neighbouring order has run away.
_DIVERGED = 1e4
_HEADLINE = "The series is not to be trusted"


def series_findings(run: FinishedRun, order: int, moving: bool) -> list[Finding]:
    if not moving:
        return disagreements(run, [Remedy.TRACKING], False)
    remedies = [Remedy.MIXTURE] + [Remedy.OTHER_COORDINATES] * (not run.transformed)
    return disagreements(run, remedies + [Remedy.HIGHER_ORDER] * (order < 3)) + _second_mode(run)


def disagreements(run: FinishedRun, remedies: list[Remedy], moving: bool = True) -> list[Finding]:
    """The rows in which the check differs, or else the log-likelihoods in which it does."""
    if run.errors is None:
        return []
    advice, sizes = (*remedies, Remedy.VERIFY), np.asarray(run.errors.discrepancy)
    doubted = ~(sizes <= run.errors.tolerance) & run.ok[..., None]
    if not doubted.any():
        return _likelihoods_apart(run, advice)
    variances = np.diagonal(np.asarray(run.cov), axis1=-2, axis2=-1).min(-1)
    if (negative := doubted & (variances < 0)).any():
        words = Cause.NEGATIVE_VARIANCE, _HEADLINE, "a variance is negative"
        return [run.worst_row(doubted, np.where(negative, -variances, 0), *words, *advice)]
    diverged = doubted & ~(sizes < _DIVERGED)
    if moving and diverged.any():
        detail = "the neighbouring order, with which it is compared, diverged there"
        words = Cause.CHECK_DIVERGED, "The result is unchecked", detail
        return [run.worst_row(doubted, diverged, *words, remedies[0], Remedy.VERIFY)]
    figure = f"over {_DIVERGED:,.0f}" if diverged.any() else f"{sizes[doubted].max():.2g}"
    detail = f"the neighbouring order's mean or spread is {figure} standard deviations away"
    return [run.worst_row(doubted, sizes, Cause.ORDERS_DISAGREE, _HEADLINE, detail, *advice)]


def _likelihoods_apart(run: FinishedRun, advice: tuple[Remedy, ...]) -> list[Finding]:
    if run.errors is None or run.log_likelihood_error is None:
        return []
    errors = np.abs(np.asarray(run.log_likelihood_error))
    if not (flagged := ~(errors <= run.errors.likelihood_tolerance) & run.ok).any():
        return []
    error = run.first(flagged, errors)
    figure = f"{error:.2g} away" if error < _DIVERGED else "far away"
    words = "The log-likelihood is in doubt", f"the neighbouring order's is {figure}"
    return [run.finding(flagged, Cause.LIKELIHOODS_DISAGREE, *words, *advice)]


def _second_mode(run: FinishedRun) -> list[Finding]:
    if run.errors is None or run.errors.fold is None:
        return []
    folds = np.asarray(run.errors.fold)
    if not (folded := (folds > 1) & run.ok[..., None]).any():
        return []
    detail = (
        "the sensor turns back within the posterior, so states on both sides fit the data, and "
        "the filter follows only one"
    )
    words = Cause.SECOND_MODE, "The posterior may have a second mode", detail, Remedy.MIXTURE
    return [run.worst_row(folded, folds, *words)]
