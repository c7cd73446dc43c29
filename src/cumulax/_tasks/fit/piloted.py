"""The search on a costly, rough likelihood, which a cheap method pilots.

The pilot leads the way from the start, and its Hessian scales the steps. Neither is believed: the
search ends where the costly gradient vanishes, and only there is the costly Hessian taken.
"""

import numpy as np

from .curvature import Curvature, examine, hessian, hessian_like
from .objective import Objective, Point
from .progress import Trail, progress_bar
from .quasi_newton import ENOUGH, End, descend, maximise, newton, whitening

# Bounds the pilot's own steps.
_PILOT_STEPS = 100
# A Hessian serves until the search has gained this much since, which is a move of a standard error.
_STALE = 0.5


def take_off(objective: Objective, trail: Trail) -> None:
    """Move towards the pilot's maximum, if there is a pilot and the objective agrees.

    The truth lies about half a unit of log-likelihood below a maximum for each parameter. Beyond
    that a pilot mostly climbs its own error, often to where the model is stiff.
    """
    pilot = objective.pilot
    if pilot is None or not trail.steps_left or not (start := pilot(trail.best.x)).ok:
        return
    flight = Trail(start, _PILOT_STEPS, progress_bar(False, None))
    _climb(pilot, pilot, flight, len(start.x) / 2)
    landing = objective(flight.best.x)
    if landing.ok and landing.loss < trail.best.loss:
        trail.advance(landing)


def maximum(objective: Objective, trail: Trail) -> Curvature:
    """As `maximise`, and with the pilot's help if there is one."""
    if objective.pilot is None:
        return maximise(objective, trail)
    while True:
        before = trail.best
        _climb(objective, objective.pilot, trail)
        # One stray gradient can make L-BFGS settle early. A new round costs less than a Hessian.
        if before.loss - trail.best.loss > _STALE:
            continue
        curvature = _polish(objective, trail, final_hessian(objective, trail.best))
        if curvature is not None:
            return curvature


def final_hessian(objective: Objective, point: Point) -> np.ndarray:
    """The Hessian that gives the standard errors."""
    if objective.pilot is None:
        return hessian(objective, point)
    return hessian_like(objective, point, _guide(objective.pilot, point))


def _guide(pilot: Objective, point: Point) -> np.ndarray:
    """The pilot's Hessian at the point, or zeros where it fails."""
    own = pilot(point.x)
    return hessian(pilot, own) if own.ok else np.zeros((len(point.x),) * 2)


def _climb(objective: Objective, pilot: Objective, trail: Trail, aim: float | None = None) -> None:
    """Rounds of L-BFGS, in coordinates that whiten the pilot's Hessian, until one settles."""
    end = End.OUT_OF_STEPS
    while end is End.OUT_OF_STEPS and trail.steps_left:
        point = trail.best
        steps = min(20 + 2 * len(point.x), trail.steps_left)
        basis = whitening(objective, point, _guide(pilot, point))
        end = descend(objective, point, steps, trail.advance, basis, aim)


def _polish(objective: Objective, trail: Trail, matrix: np.ndarray) -> Curvature | None:
    """Newton's steps with one Hessian. Returns None if they lead beyond where it serves."""
    gained, left = 0.0, np.inf
    while True:
        before = trail.best
        curvature = examine(objective, before, matrix)
        # A step that goes on to a bound shows whether the estimate lies on it.
        inside = objective.space.room(before.x, curvature.step) > 2
        if (curvature.gain < ENOUGH and inside) or not trail.steps_left:
            return curvature
        if left < objective.aim or (better := newton(objective, before, curvature.step)) is None:
            return curvature
        trail.advance(better)
        if curvature.gain > ENOUGH:
            # A search that aimed any closer would only find the likelihood's ripples.
            basis, steps = whitening(objective, better, matrix), min(10, trail.steps_left)
            descend(objective, better, steps, trail.advance, basis, ENOUGH / 2)
        left = before.loss - objective.height(before, trail.best)
        if (gained := gained + left) > _STALE:
            return None
