"""The default search: optax's L-BFGS directions, with a line search that runs on the host.

A line search inside `jit` would trace and compile the model again. L-BFGS is slow on badly scaled
parameters, so where they are few it runs in rounds, each in coordinates that whiten the Hessian.

The line search is not SciPy's, which goes on bisecting at a kink or in the rounding noise of
float32, and there takes up to half as many evaluations again.
"""

import enum
from collections.abc import Callable

import jax
import numpy as np
import optax

from .curvature import Curvature, examine, hessian
from .objective import AIM, Objective, Point
from .progress import Trail
from .space import longest

# Jumps, kinks or rounding may stop the search short of its aim. With this much left, which is a
# tenth of a standard error, it has still converged.
ENOUGH = 5e-3

# Twice the usual memory, since an evaluation of the filter costs far more than the update.
_LBFGS = optax.scale_by_lbfgs(memory_size=20)
_direction = jax.jit(_LBFGS.update)


class End(enum.Enum):
    """Why a run of L-BFGS stopped. It is blocked if the filter fails in the uphill direction."""

    SETTLED = enum.auto()
    BLOCKED = enum.auto()
    OUT_OF_STEPS = enum.auto()


def maximise(objective: Objective, trail: Trail) -> Curvature:
    """Rounds of L-BFGS, until the Hessian shows a maximum or a round gains nothing."""
    matrix = hessian(objective, trail.best)
    while True:
        before = trail.best
        steps = min(10 + 2 * len(matrix), trail.steps_left)
        basis = whitening(objective, before, matrix)
        end = descend(objective, before, steps, trail.advance, basis)
        if trail.best is not before:
            matrix = hessian(objective, trail.best, matrix)
        if end is End.OUT_OF_STEPS and trail.steps_left:
            continue
        curvature = examine(objective, trail.best, matrix)
        if curvature.gain < 10 * AIM or not trail.steps_left:
            return curvature
        better = newton(objective, trail.best, curvature.step)
        gained = before.loss - (better or trail.best).loss
        if gained < AIM or (gained < objective.jitter(before) and curvature.gain < ENOUGH):
            return curvature
        if better is not None:
            trail.advance(better)
            matrix = hessian(objective, better, matrix)


def descend(
    objective: Objective,
    point: Point,
    steps: int,
    report: Callable[[Point], None],
    basis: np.ndarray | None = None,
    aim: float | None = None,
) -> End:
    """Take up to `steps` steps of L-BFGS from `point`, and `report` each point that they reach.

    The steps are in coordinates z, where the unconstrained parameters are u = u₀ + basis·z.
    They stop with `aim` left to gain, which is the objective's unless given.
    """
    space, aim = objective.space, aim or objective.aim
    z = np.zeros(len(point.x))
    state, idle, fresh = _LBFGS.init(z), 0, True
    for _ in range(steps):
        gradient = point.gradient * space.slopes(point.x)[0]
        whitened = gradient if basis is None else gradient @ basis
        move, state = _direction(whitened, state, z)
        if not whitened @ np.asarray(move) > 0:
            # A step that was cut short may have put negative curvature into the memory.
            (move, state), fresh = _direction(whitened, _LBFGS.init(z), z), True
        move = -whitened if fresh and basis is not None else -np.asarray(move, np.float64)
        direction = move if basis is None else basis @ move
        if not -gradient @ direction > (0.0 if fresh else 2 * aim):
            return End.SETTLED
        length, reached, blocked = _line_search(objective, point, direction)
        z, fresh = z + length * move, blocked
        if blocked:
            reached, state = _along_edge(objective, reached, basis), _LBFGS.init(z)
        idle = idle + 1 if point.loss - objective.height(point, reached) < aim else 0
        if reached is not point:
            report(reached)
        if reached is point or idle == 3:
            return End.BLOCKED if blocked else End.SETTLED
        point = reached
    return End.BLOCKED if steps and blocked else End.OUT_OF_STEPS


def _along_edge(objective: Objective, point: Point, basis: np.ndarray | None) -> Point:
    """A step of steepest descent in the parameters that do not lead to a failure."""
    space = objective.space
    scales = 1.0 if basis is None else 1 / (np.linalg.inv(basis) ** 2).sum(0)
    reach = space.reach(point.x)
    move = np.clip(-scales * point.gradient * space.slopes(point.x)[0], -reach, reach)
    move = objective.without_failures(point, move)
    return _line_search(objective, point, move)[1] if move.any() else point


def whitening(objective: Objective, point: Point, matrix: np.ndarray) -> np.ndarray:
    """A basis for u in which the Hessian, made positive, is the identity."""
    first, second = objective.space.slopes(point.x)
    reach = objective.space.reach(point.x)
    matrix = np.where(np.isfinite(matrix), matrix, 0.0) * np.outer(first, first)
    matrix += np.diag(point.gradient * second)
    # This keeps each parameter's step within reach, so that no one of them holds the rest back.
    damping = np.abs(point.gradient * first) / reach
    curvature = np.abs(np.diag(matrix)) + damping
    unit = np.where(curvature > 0, curvature, reach**-2) ** -0.5
    values, vectors = np.linalg.eigh(matrix * np.outer(unit, unit))
    matrix = (vectors * np.maximum(np.abs(values), 1e-6)) @ vectors.T + np.diag(damping * unit**2)
    values, vectors = np.linalg.eigh(matrix)
    return unit[:, None] * vectors / np.sqrt(values)


def _line_search(
    objective: Objective, point: Point, direction: np.ndarray
) -> tuple[float, Point, bool]:
    """A step that meets Wolfe's conditions, or else the best that lowers the loss, or none.

    Returns its length, where it leads, and whether a failure kept it from going further.
    """
    space = objective.space
    u = space.unbounded(point.x)

    def slope_at(trial: Point) -> float:
        return float((trial.gradient * space.slopes(trial.x)[0]) @ direction)

    initial, limit = slope_at(point), longest(direction, objective.reach(point.x))
    low, low_slope, high, best, blocked = 0.0, initial, np.inf, (0.0, point), False
    length, lowest = min(1.0, limit), point.loss
    for _ in range(16):
        trial = objective(space.values(u + length * direction))
        slope = slope_at(trial) if trial.ok else np.nan
        level, height = abs(slope) <= -0.9 * initial, objective.height(point, trial)
        # A jump can hide a small gain, so then the slope alone decides.
        if level and height <= point.loss + objective.jitter(point):
            return length, trial, False
        lower = trial.ok and height < lowest
        if lower:
            best, lowest = (length, trial), height
        if lower and slope < 0:
            low, low_slope = length, slope
            if length == limit:
                break
        else:
            high, blocked = length, not trial.ok
        if np.isinf(high):
            length = min(4 * length, limit)
        elif -initial * (high - low) < objective.aim or high - low < 0.1 * low:
            break
        else:
            share = low_slope / (low_slope - slope) if slope > 0 else 0.3
            length = low + (high - low) * float(np.clip(share, 0.1, 0.7))
    return *best, blocked


def newton(objective: Objective, point: Point, step: np.ndarray) -> Point | None:
    """A better point along `step` in the original scale, where a step can leave a bound."""
    space = objective.space
    step = step * min(1.0, longest(step, space.span(point.x)))
    floor = point.x - 0.999 * (point.x - space.low)
    ceiling = point.x + 0.999 * (space.high - point.x)
    for cuts in range(8 if step.any() else 0):
        trial = objective(space.inside(np.clip(point.x + step / 3**cuts, floor, ceiling)))
        if trial.ok and objective.height(point, trial) < point.loss:
            return trial
    return None
