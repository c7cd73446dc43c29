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
    """Find the plain maxima. `evaluate(xs, series)` gives log-likelihoods and their gradients."""

    def at(u: np.ndarray, series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = evaluate(x := space.values(u), series)
        return np.where(np.isfinite(gradients).all(1), values, np.nan), gradients * space.slopes(x)[
            0
        ]

    # A series that needs more steps than these is no plain one, and would keep whole calls busy.
    steps = min(steps, 30 + 10 * len(space.start))
    u, heights = space.unbounded(found.x), found.log_likelihood
    heights[:], slopes = at(u, np.arange(len(u)))
    started = active = np.flatnonzero(np.isfinite(heights))
    reach, lengths = space.reach(found.x), np.ones(len(u))
    inverses = np.eye(u.shape[1]) * (reach / (np.abs(slopes) + 1 / reach))[:, None]
    while True:
        moves = (inverses[active] @ slopes[active, :, None])[..., 0]
        going = ((moves * slopes[active]).sum(1) > 2 * _AIM) & (lengths[active] > _SHORTEST)
        going &= found.steps[active] < steps
        if not (active := active[going]).size:
            break
        excess = np.abs(moves[going] / space.reach(found.x[active])).max(1).clip(1)
        moves = moves[going] * (lengths[active] / excess)[:, None]
        values, new = at(u[active] + moves, active)
        inverses[active] = _updated(inverses[active], moves, slopes[active] - new)
        better = values > heights[active]
        lengths[active] = np.where(better, 1.0, lengths[active] / 3)
        taken = active[better]
        u[taken] += moves[better]
        found.x[taken], heights[taken], slopes[taken] = (
            space.values(u[taken]),
            values[better],
            new[better],
        )
        found.steps[taken] += 1
        bar.set_postfix_str(f"{len(active)} series left", refresh=False)
        bar.update()
    if started.size:
        widths = np.sqrt(np.diagonal(inverses[started], 0, 1, 2))
        _examine(evaluate, space, found, started, slopes[started], widths)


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
    slopes: np.ndarray,
    widths: np.ndarray,
) -> None:
    """Take each Hessian in the parameters' own scale. `slopes` and `widths` are unconstrained."""
    x = found.x[series]
    scales = space.slopes(x)[0]
    steps = _WIDTH * np.minimum(widths, space.reach(x)) * scales

    def column(axis: np.ndarray) -> np.ndarray:
        ahead, behind = (evaluate(x + sign * steps * axis, series)[1] for sign in (1, -1))
        return (behind - ahead) / (2 * steps @ axis)[:, None]

    hessians = np.stack([column(axis) for axis in np.eye(x.shape[1])], 1)
    curvature = np.diagonal(hessians, 0, 1, 2)
    sound = np.isfinite(hessians).all((1, 2)) & (curvature > 0).all(1)
    unit = np.where(sound[:, None], curvature, 1.0) ** -0.5
    scaled = np.nan_to_num(hessians + hessians.mT) / 2 * unit[:, None] * unit[..., None]
    values, vectors = np.linalg.eigh(np.where(sound[:, None, None], scaled, 0.0))
    root = unit[..., None] * vectors / np.sqrt(values.clip(_WEAK))[:, None]
    errors = np.linalg.norm(root, axis=2)
    gain = (((slopes / scales)[:, None] @ root) ** 2).sum((1, 2)) / 2
    clear = (np.minimum(x - space.low, space.high - x) > _CLEAR * errors).all(1)
    plain = (values[:, 0] > _WEAK) & clear & (gain < ENOUGH / 5)
    found.converged[series], found.errors[series[plain]] = plain, errors[plain]
