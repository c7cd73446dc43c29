"""Compares a fit's first gradient with finite differences of the likelihood.

One difference along a direction tests all the parameters at once, with the function that is already
compiled. Only after a disagreement is the direction halved, again and again, to find who is to
blame. A likelihood may also jump a little, by rounding or where a solver takes one step more. A
wrong gradient differs from that in being wrong alike on both sides and at two lengths of step.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .objective import Objective, Point

# A step changes a parameter by at most this share of its reach, so that curvature matters little.
_STEP = 2e-3
# It changes the loss by at most this many times its jitter for each parameter. So a steep
# parameter does not hide the others, and an error of a few per cent still shows.
_SIGNAL = 100
# The multiples of the step at which a disagreement must show as well.
_REPEATS = (-1, 8, -8)
# A relative error of the first size starts the search, and one of the second is reported. Adaptive
# steps and `Mixture` leave smaller errors in a sound gradient.
_SUSPECT, _WRONG = 0.02, 0.2
# A message has room for this many names, and the search for more would take long in a network.
_MOST_NAMES = 6


class Disagreement(NamedTuple):
    """The log-likelihood's slope in one parameter, by differentiation and by a difference."""

    parameter: int
    derivative: float
    difference: float


def disagreements(objective: Objective, point: Point) -> list[Disagreement]:
    """Some of the parameters whose derivative at `point` is wrong; none if it is sound."""
    blamed = itertools.chain(_piecewise_constant(objective, point), _wrong_slopes(objective, point))
    # The second search may come upon a parameter again.
    distinct = {each.parameter: each for each in itertools.islice(blamed, _MOST_NAMES)}
    return sorted(distinct.values())


def _wrong_slopes(objective: Objective, point: Point) -> Iterator[Disagreement]:
    space, x = objective.space, point.x
    jitter = objective.jitter(point)
    with np.errstate(divide="ignore"):
        by_loss = _SIGNAL * jitter / np.abs(point.gradient)
    # Uneven lengths and mixed signs keep the errors of two parameters from cancelling.
    generator = np.random.default_rng(0)
    uneven = generator.uniform(0.5, 1.0, len(x)) * generator.choice([-1, 1], len(x))
    step = uneven * np.minimum(_STEP * space.reach(x) * space.slopes(x)[0], by_loss)
    step[point.gradient == 0] = 0.0

    def excess(group: np.ndarray, tolerance: float = _SUSPECT, multiple: int = 1) -> float:
        """The slope along the step that the gradient does not explain; 0 within tolerance."""
        trial = objective(x + multiple * _only(step, group))
        if not trial.ok:
            return 0.0
        move = trial.x.astype(objective.dtype) - x.astype(objective.dtype)
        before, after = point.gradient @ move, trial.gradient @ move
        missed = trial.loss - point.loss - (before + after) / 2
        # Across a kink the mean slope may be anywhere between the slopes at the two ends.
        allowed = abs(after - before) / 2 + tolerance * np.linalg.norm(point.gradient * move)
        return missed / multiple if abs(missed) > allowed + jitter else 0.0

    def steady_excess(group: np.ndarray, tolerance: float) -> float:
        first = excess(group, tolerance)
        alike = (0.5 < excess(group, tolerance, each) / first < 2 for each in _REPEATS)
        return first if first and all(alike) else 0.0

    moving = np.flatnonzero(step)
    if moving.size and steady_excess(moving, _SUSPECT):
        for index in _culprits(moving, excess):
            if missed := steady_excess(np.array([index]), _WRONG):
                slope = -point.gradient[index]
                yield Disagreement(index, slope, slope - missed / step[index])


def _piecewise_constant(objective: Objective, point: Point) -> Iterator[Disagreement]:
    """Parameters that move the loss while their derivative stays exactly 0, as through `round`.

    A short step would stay on one stair, so these take a long one.
    """
    space, x = objective.space, point.x
    flat = np.flatnonzero(point.gradient == 0)
    for sign, gap in ((1, space.high - x), (-1, x - space.low)) if flat.size else ():
        step = sign * np.minimum(space.span(x), 0.9 * gap)

        def rise(group: np.ndarray, step: np.ndarray = step) -> float:
            trial = objective(x + _only(step, group))
            change = trial.loss - point.loss
            if not trial.ok or abs(change) <= objective.jitter(point):
                return 0.0
            # A parameter that has only left a flat stretch or a saddle has a slope on the way.
            halfway = objective(x + _only(step, group) / 2)
            still_flat = (trial.gradient[group] == 0) & (halfway.gradient[group] == 0)
            return change if still_flat.any() else 0.0

        if rise(flat):
            for index in _culprits(flat, rise):
                yield Disagreement(index, 0.0, -rise(np.array([index])) / step[index])


def _culprits(group: np.ndarray, fault: Callable[[np.ndarray], float]) -> Iterator[int]:
    """The members of a faulty group that have a fault alone, from the worse half first."""

    def search(group: np.ndarray) -> Iterator[int]:
        if len(group) == 1:
            yield int(group[0])
            return
        halves = [(abs(fault(half)), half) for half in np.array_split(group, 2)]
        for size, half in sorted(halves, key=lambda pair: -pair[0]):
            if size:
                yield from search(half)

    return itertools.islice(search(group), _MOST_NAMES)


def _only(step: np.ndarray, group: np.ndarray) -> np.ndarray:
    return np.where(np.isin(np.arange(len(step)), group), step, 0.0)
