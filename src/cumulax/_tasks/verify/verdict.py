"""Comparing one series' result with the particles'."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from .referee import Estimate
from .replicates import Moments

# How far a result may be off: in its log-likelihood, and in standard deviations of a mean.
_LIKELIHOOD, _MEAN = 1.0, 0.5
# A difference counts once it passes those limits by this many of its standard errors.
_SURE = 3
# With a larger standard error, nothing is said to agree.
_IMPRECISE = 0.5
# Nor if modes that the particles miss hold more than about this share, which may move a mean.
_MISSED = 0.1
# The chance that the particles' own error makes any of a series' means seem to differ.
_FALSE_ALARM = 0.001


class Distance(NamedTuple):
    """Between the two means, in standard deviations, at one row and state.

    Attributes:
        sure: whether it is too large, beyond the particles' error.
    """

    size: float = math.nan
    error: float = math.nan
    row: int = 0
    state: int = 0
    sure: bool = False


class Judgement(NamedTuple):
    verdict: str
    reason: str
    difference: float
    distance: Distance


def judge(particles: Estimate, log_likelihood: float, mean: np.ndarray) -> Judgement:
    """`mean` is NaN at the rows for which the method has no smoothed mean."""
    error, difference = particles.std_error, log_likelihood - particles.log_likelihood
    distance = _distance(particles.moments, mean)
    if abs(difference) > _LIKELIHOOD + _SURE * error:
        words = "differs", f"the log-likelihoods are over {_LIKELIHOOD:g} apart"
    elif not math.isfinite(particles.log_likelihood):
        words = "inconclusive", "no particle can explain the data"
    elif particles.missed > _MISSED:
        words = "inconclusive", "the guided particles follow only one of several modes"
    elif error > _IMPRECISE:
        # Particles that have collapsed share their errors, so their means prove nothing.
        cause = "steps" if particles.bias > error / 2**0.5 else "particles"
        words = "inconclusive", f"the {cause} are too few for a precise estimate"
    elif not math.isfinite(log_likelihood):
        words = "differs", "the method failed, and the particles did not"
    elif distance.sure:
        words = "differs", f"the smoothed means are over {_MEAN:g} sd apart"
    elif abs(difference) > _LIKELIHOOD:
        words = (
            "inconclusive",
            f"the particles' error may explain a difference over {_LIKELIHOOD:g}",
        )
    else:
        words = "agrees", ""
    return Judgement(*words, difference, distance)


def _distance(moments: Moments | None, mean: np.ndarray) -> Distance:
    """The one that most exceeds its error, among those that are sure if there are any."""
    if moments is None:
        return Distance()
    size, error = np.abs(mean - moments.mean) / moments.sd, moments.error / moments.sd
    if not (compared := np.isfinite(size)).any():
        return Distance()
    # The errors come from few runs, and there are many rows.
    chance = -stdtrit(max(moments.runs - 1, 1), _FALSE_ALARM / 2 / compared.sum())
    sure = size > np.maximum(_MEAN + _SURE * error, chance * error)
    ranks = np.where(sure if sure.any() else compared, size - _SURE * error, -np.inf)
    row, state = map(int, np.unravel_index(ranks.argmax(), ranks.shape))
    return Distance(size[row, state], error[row, state], row, state, bool(sure.any()))
