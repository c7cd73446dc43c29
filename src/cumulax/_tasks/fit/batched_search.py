"""BFGS on many independent likelihoods at once. Each round runs only those that are not done."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .quasi_newton import ENOUGH
from .space import Space

# A search ends with this much left to gain, or when its step has been cut to this share.
_AIM, _SHORTEST = 1e-4, 1e-3
# The Hessian's differences span this many standard errors, and at most this much of a reach.
_WIDTH = 0.05
# A maximum is plain if no eigenvalue of its scaled Hessian is below the first of these, and a
# bound is further away than the second, in standard errors.
_WEAK, _CLEAR = 2e-2, 0.2


class Found(NamedTuple):
    """Each series' best point so far. A search changes these arrays in place."""

    x: np.ndarray
    errors: np.ndarray
    log_likelihood: np.ndarray
    converged: np.ndarray
    steps: np.ndarray

    @classmethod
    def at(cls, start: np.ndarray, count: int) -> "Found":
        x, unknown = np.tile(start, (count, 1)), np.full(count, np.nan)
        return cls(
            x, np.full(x.shape, np.nan), unknown, np.zeros(count, bool), np.zeros(count, int)
        )


@np.errstate(all="ignore")
def search(evaluate: Callable, space: Space, found: Found, steps: int, bar: Any) -> None:
    """Find the plain maxima. `evaluate(xs, series)` gives log-likelihoods and their gradients.

    BFGS moves in the unconstrained coordinates, where the likelihood is flat near a bound. So a
    series that stalls takes a Newton step in the parameters' own scale, and starts afresh.
    """
    # A series that needs more steps than these is no plain one, and would keep whole calls busy.
    steps = min(steps, 30 + 10 * len(space.start))
    gradients = np.zeros_like(found.x)

    def attempt(x: np.ndarray, series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Move the series for which x is better. Returns which those are, and the new gradients."""
        values, new = evaluate(x, series)
        better = np.isfinite(new).all(1) & np.isfinite(values)
        better &= ~(values <= found.log_likelihood[series])
        taken = series[better]
        found.x[taken], found.log_likelihood[taken] = x[better], values[better]
        gradients[taken] = new[better]
        found.steps[taken] += 1
        bar.set_postfix_str(f"{len(series)} series left", refresh=False)
        bar.update()
        return better, new

    series = np.flatnonzero(attempt(found.x, np.arange(len(found.x)))[0])
    found.steps[:] = 0
    while series.size:
        widths = _climb(attempt, space, found, gradients, series, steps)
        moves, gain = _examine(evaluate, space, found, series, gradients[series], widths)
        stalled = ~found.converged[series] & (gain > ENOUGH / 5) & (found.steps[series] < steps)
        series = _leap(attempt, space, found, series[stalled], moves[stalled])


def _climb(
    attempt: Callable,
    space: Space,
    found: Found,
    gradients: np.ndarray,
    series: np.ndarray,
    steps: int,
) -> np.ndarray:
    """BFGS, until each series settles. Returns its guess at their unconstrained sds."""
    slopes, reach = gradients * space.slopes(found.x)[0], space.reach(found.x)
    inverses = np.eye(slopes.shape[1]) * (reach / (np.abs(slopes) + 1 / reach))[:, None]
    active, lengths = series, np.ones(len(slopes))
    while True:
        moves = (inverses[active] @ slopes[active, :, None])[..., 0]
        going = ((moves * slopes[active]).sum(1) > 2 * _AIM) & (lengths[active] > _SHORTEST)
        going &= found.steps[active] < steps
        if not (active := active[going]).size:
            return np.sqrt(np.diagonal(inverses[series], 0, 1, 2))
        excess = np.abs(moves[going] / space.reach(found.x[active])).max(1).clip(1)
        moves = moves[going] * (lengths[active] / excess)[:, None]
        better, new = attempt(x := space.values(space.unbounded(found.x[active]) + moves), active)
        new = new * space.slopes(x)[0]
        inverses[active] = _updated(inverses[active], moves, slopes[active] - new)
        lengths[active] = np.where(better, 1.0, lengths[active] / 3)
        slopes[active[better]] = new[better]


def _leap(
    attempt: Callable, space: Space, found: Found, series: np.ndarray, moves: np.ndarray
) -> np.ndarray:
    """Take each move, or a part of it, short of the bounds. Returns the series that gained."""
    x, before = found.x[series], found.log_likelihood[series]
    moves = moves / np.abs(moves / space.span(x)).max(1, keepdims=True, initial=1)
    moves = moves.clip(0.9 * (space.low - x), 0.9 * (space.high - x))
    left = np.arange(len(series))
    for cuts in range(4):
        if left.size:
            left = left[~attempt(space.inside(x + moves / 3**cuts)[left], series[left])[0]]
    return series[found.log_likelihood[series] > before + _AIM]


def _updated(inverses: np.ndarray, moves: np.ndarray, falls: np.ndarray) -> np.ndarray:
    """BFGS's update where the slope fell along the move. Where it rose, the next step is longer."""
    curvature = (moves * falls).sum(1)[:, None, None]
    weight = 1 / np.where(curvature > 0, curvature, 1.0)
    left = np.eye(moves.shape[1]) - weight * moves[..., None] * falls[:, None]
    updated = left @ inverses @ left.mT + weight * moves[..., None] * moves[:, None]
    return np.where(curvature > 0, updated, np.where(curvature <= 0, 2, 1) * inverses)


def _examine(
    evaluate: Callable,
    space: Space,
    found: Found,
    series: np.ndarray,
    gradients: np.ndarray,
    widths: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Mark the plain maxima, by Hessians in the parameters' own scale.

    Returns Newton's moves, and what they are expected to gain.
    """
    x = found.x[series]
    steps = _WIDTH * np.minimum(widths, space.reach(x)) * space.slopes(x)[0]

    def column(axis: np.ndarray) -> np.ndarray:
        ahead, behind = (evaluate(x + sign * steps * axis, series)[1] for sign in (1, -1))
        return (behind - ahead) / (2 * steps @ axis)[:, None]

    hessians = np.stack([column(axis) for axis in np.eye(x.shape[1])], 1)
    curvature = np.abs(np.diagonal(hessians, 0, 1, 2))
    sound = np.isfinite(hessians).all((1, 2)) & (curvature > 0).all(1)
    unit = np.where(sound[:, None], curvature, 1.0) ** -0.5
    scaled = np.nan_to_num(hessians + hessians.mT) / 2 * unit[:, None] * unit[..., None]
    values, vectors = np.linalg.eigh(np.where(sound[:, None, None], scaled, 0.0))
    root = unit[..., None] * vectors / np.sqrt(np.abs(values).clip(_WEAK))[:, None]
    errors, whitened = np.linalg.norm(root, axis=2), gradients[:, None] @ root
    gain = (whitened**2).sum((1, 2)) / 2
    clear = (np.minimum(x - space.low, space.high - x) > _CLEAR * errors).all(1)
    plain = (values[:, 0] > _WEAK) & clear & (gain < ENOUGH / 5)
    found.converged[series], found.errors[series[plain]] = plain, errors[plain]
    return (root @ whitened.mT)[..., 0], gain
