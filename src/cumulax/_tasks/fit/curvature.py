"""The Hessian by differences of the compiled gradient, and what it says about a point.

`jax.hessian` would take several times as long to compile as the whole fit takes to run. The
differences are in the parameters' original scale: a logarithm flattens the likelihood near a bound,
so that a point there looks like a maximum whether or not it is one.
"""

import dataclasses

import numpy as np

from .objective import Objective, Point

# A difference spans this many standard errors: enough to step over the kinks of the guard, and
# few enough that the likelihood is quadratic.
_WIDTH = 0.02
# The same for a rough likelihood, whose gradient jumps by a few hundredths per standard error.
_ROUGH_WIDTH = 0.4
# Limits on the eigenvalues of the Hessian, scaled to a unit diagonal. One below the first may be
# only the error of the differences, so it is measured again. One below the second is rounding.
_WEAK, _NOTHING = 2e-2, 1e-11
# A parameter is unidentified if it has this share in a flat direction. Less may be numerical error.
_INVOLVED = 1e-2


@dataclasses.dataclass(frozen=True)
class Curvature:
    """The likelihood around a point.

    Attributes:
        gain: the log-likelihood that a quadratic model expects from `step`.
        step: towards the maximum, or off a saddle.
        on_bound, unidentified: a flag for each parameter.
        covariance: NaN in the rows and columns of flagged parameters.
    """

    gain: float
    step: np.ndarray
    on_bound: np.ndarray
    unidentified: np.ndarray
    covariance: np.ndarray


def hessian(objective: Objective, point: Point, earlier: np.ndarray | None = None) -> np.ndarray:
    """The Hessian of the loss, with NaN where the filter fails on both sides of the point.

    An `earlier` Hessian gives the first guess at the length of each difference.
    """
    space, x = objective.space, point.x
    guesses = 1e-2 * np.where(x != 0, np.abs(x), space.size)
    if earlier is not None:
        known = np.abs(np.diag(earlier)) > 0
        guesses[known] = _WIDTH / np.sqrt(np.abs(np.diag(earlier))[known])
    columns = [_column(objective, point, index, guess) for index, guess in enumerate(guesses)]
    matrix = np.array(columns)
    return (matrix + matrix.T) / 2


def hessian_like(objective: Objective, point: Point, guide: np.ndarray) -> np.ndarray:
    """The Hessian of a rough loss, by long differences along directions that whiten `guide`.

    Along the parameters' own axes, correlation would magnify the gradient's jumps.
    """
    space, x = objective.space, point.x
    guide = np.where(np.isfinite(guide), guide, 0.0)
    unit = np.maximum(np.abs(np.diag(guide)), space.span(x) ** -2) ** -0.5
    # A parameter near its bound would leave no room along any direction that it shared.
    clear = np.minimum(x - space.low, space.high - x) > unit
    scaled = np.where(np.outer(clear, clear), guide * np.outer(unit, unit), 0.0)
    np.fill_diagonal(scaled, 1.0)
    values, vectors = np.linalg.eigh(scaled)
    root = (vectors * np.sqrt(np.maximum(np.abs(values), _WEAK**2))) @ vectors.T
    directions, duals = np.linalg.inv(root) * unit, root / unit
    matrix = directions @ np.array([_long_column(objective, point, d) for d in directions]).T
    return duals.T @ (matrix + matrix.T) @ duals / 2


def _long_column(objective: Objective, point: Point, direction: np.ndarray) -> np.ndarray:
    """The Hessian times `direction`, which is thought to span one standard error."""
    most = _longest_step(objective, point, direction)
    step = min(_ROUGH_WIDTH, most)
    for _ in range(4):
        column = _difference(objective, point, direction, step)
        if not np.isfinite(column).all():
            most = step / 10
        wanted = np.fmin(_ROUGH_WIDTH / np.sqrt(abs(direction @ column) + 1e-300), most)
        if step / 3 <= wanted <= 2 * step:
            break
        step = float(wanted)
    return column


def _longest_step(objective: Objective, point: Point, direction: np.ndarray) -> float:
    """The longest step that `_difference` takes, with room on both sides or on only one."""
    near, far = sorted(objective.space.room(point.x, sign * direction) for sign in (1, -1))
    return near / 10 if near > far / 100 else far / 10


def _column(objective: Objective, point: Point, index: int, step: float) -> np.ndarray:
    """One column of the Hessian. The step is adapted until it spans `_WIDTH` standard errors."""
    space, x = objective.space, point.x
    axis = np.eye(len(x))[index]
    rounding = np.spacing(np.asarray(abs(x[index]), objective.dtype))
    least, most = 64 * float(rounding), 0.1 * space.span(x)[index]
    for _ in range(12):
        step = min(max(step, least), most)
        column = _difference(objective, point, axis, step)
        if not np.isfinite(column).all():
            most = wanted = step / 10
        else:
            # Far from the maximum, the slope sets the scale on which the likelihood changes.
            rate = max(np.sqrt(abs(column[index])), abs(point.gradient[index]) / 10)
            wanted = min(max(_WIDTH / max(rate, 1e-300), least), most)
        if step / 3 <= wanted <= 2 * step:
            break
        step = float(np.clip(wanted, step / 100, step * 100))
    return column


def _difference(objective: Objective, point: Point, along: np.ndarray, step: float) -> np.ndarray:
    """The Hessian times `along`, to second order: central, or one-sided next to a bound."""

    def change(distance: float) -> np.ndarray:
        trial = objective(point.x + distance * along)
        return trial.gradient - point.gradient if trial.ok else np.full(len(along), np.nan)

    ahead, behind = (objective.space.room(point.x, sign * along) for sign in (1, -1))
    central = min(step, min(ahead, behind) / 10)
    if central >= step / 10:
        return (change(central) - change(-central)) / (2 * central)
    step = min(step, max(ahead, behind) / 4) * (1 if ahead > behind else -1)
    return (4 * change(step / 2) - change(step)) / step


def examine(objective: Objective, point: Point, matrix: np.ndarray) -> Curvature:
    """Whether the point is a maximum, and the covariance of the estimates.

    Along each eigenvector of the Hessian the loss curves up, is flat or curves down. A flat one
    makes its parameters unidentified, and one that curves down shows a saddle.
    """
    space, x, count = objective.space, point.x, len(point.x)
    nobody = np.zeros(count, bool)
    covariance, step = np.full((count, count), np.nan), np.zeros(count)
    if not np.isfinite(matrix).all():
        return Curvature(np.inf, step, nobody, nobody, covariance)
    curvature = np.abs(np.diag(matrix))
    unit = np.where(curvature > 0, curvature, space.span(x) ** -2) ** -0.5
    gap = np.minimum(x - space.low, space.high - x)
    inward = np.where(x - space.low <= space.high - x, 1.0, -1.0)
    slope = point.gradient * inward
    # The bound is as good as the point, and the likelihood does not rise away from it.
    close = (gap < 1e-2 * unit) & (curvature + np.abs(slope) > 0)
    pressed = close & (slope * unit > 1e-2)
    on_bound = pressed | (close & (np.diag(matrix) > 0) & (slope * unit > -1e-3))
    # Only a bound that the likelihood presses on can pin a direction that is otherwise flat.
    free = np.flatnonzero(~pressed)
    scaled = matrix * np.outer(unit, unit)
    values, vectors = np.linalg.eigh(scaled[np.ix_(free, free)])
    directions = np.zeros((len(free), count))
    directions[:, free] = vectors.T * unit[free]
    values = np.array(
        [_confirmed(objective, point, *pair) for pair in zip(values, directions, strict=True)]
    )
    slopes = directions @ point.gradient
    lengths = -slopes / np.where(values == 0, 1.0, np.abs(values))
    for index in np.flatnonzero(values < 0):
        length = max(abs(lengths[index]), (-values[index]) ** -0.5)
        lengths[index] = _way_down(objective, point, directions[index], length)
        values[index] *= lengths[index] != 0
    flat = values == 0
    gain = np.inf if (values < 0).any() else -0.5 * lengths @ slopes
    step = lengths @ directions
    step[pressed] = -(inward * gap)[pressed]
    unidentified = nobody.copy()
    unidentified[free] = np.linalg.norm(vectors[:, flat], axis=1) > _INVOLVED
    curved = values > 0
    known = ~(on_bound | unidentified)
    inverse = directions[curved].T @ (directions[curved] / values[curved, None])
    covariance[np.ix_(known, known)] = inverse[np.ix_(known, known)]
    gain += slope[pressed] @ gap[pressed]
    return Curvature(float(gain), step, on_bound & ~unidentified, unidentified, covariance)


def _confirmed(objective: Objective, point: Point, value: float, direction: np.ndarray) -> float:
    """The eigenvalue, or 0 if it is small and a second difference along `direction` disagrees."""
    if abs(value) >= _WEAK:
        return float(value)
    if abs(value) < _NOTHING:
        return 0.0
    steps = [(_ROUGH_WIDTH if objective.rough else _WIDTH) / np.sqrt(abs(value))]
    if objective.rough and (most := _longest_step(objective, point, direction)) < steps[0]:
        # So long a step may leave a curved ridge, and then a shorter one finds less curvature.
        steps = [most, most / 2]
    found = [direction @ _difference(objective, point, direction, step) for step in steps]
    return float(found[0]) if all(2 / 3 < again / value < 3 / 2 for again in found) else 0.0


def _way_down(objective: Objective, point: Point, direction: np.ndarray, length: float) -> float:
    """A multiple of `direction` that lowers the loss at a saddle, or 0 on a curved ridge."""
    least = max(objective.jitter(point), objective.aim)
    for cuts in range(6):
        for sign in (1, -1):
            step = sign * min(length, objective.space.room(point.x, sign * direction) / 2) / 3**cuts
            trial = objective(point.x + step * direction)
            if trial.ok and objective.height(point, trial) < point.loss - least:
                return step
    return 0.0
