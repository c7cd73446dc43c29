"""The profile likelihood: the highest log-likelihood with one parameter held at each value.

Each point is a fit of the other parameters, with the gradient that is already compiled. There the
profile has the same slope as the likelihood, which guides the search for an interval's ends.
"""

import dataclasses
import math
import numbers
import warnings
from statistics import NormalDist

import numpy as np

from ..._common.errors import AccuracyWarning, FilterError
from ..._common.signatures import checks_arguments
from .objective import FEW, Objective, Point
from .piloted import maximum
from .progress import Trail, progress_bar
from .quasi_newton import ENOUGH, End, descend
from .space import Space

# The curve is traced to the ends of an interval at this level, the widest in common use.
_TRACED = 0.99
# The gap between points in √(2 · fall), which counts standard errors if the likelihood is Gaussian.
# It gives about seven points on each side, enough for a smooth plot.
_SPACING = 0.4
# The error in log-likelihood at an interval's end, which moves a 95% end by 0.0005 standard errors,
# and a change so small that it may be the solver's error.
_CLOSE, _FLAT = 1e-3, 1e-4
# A few times what a converged fit may leave to gain. A log-likelihood that differs by more from the
# fit's belongs to another model, or to a better maximum.
_DIFFERENT = 0.02
# Limits on the points of one side and the steps of one fit, far above what a sound profile needs.
_MOST_POINTS, _MOST_STEPS = 60, 300


@checks_arguments
def fall_at(level: float) -> float:
    """Half the χ² quantile on one degree of freedom: 1.92 at 0.95."""
    if not (isinstance(level, numbers.Real) and 0 < level < 1):
        raise ValueError(f"`level` must lie between 0 and 1, such as 0.95, not {level!r}.")
    return NormalDist().inv_cdf((1 + level) / 2) ** 2 / 2


class _OneFixed(Objective):
    """An objective with one entry held at a value, as a function of the others."""

    def __init__(self, whole: Objective, index: int, value: float) -> None:
        self.whole, self.index, self.value = whole, index, value
        self.space = Space(*(np.delete(part, index) for part in dataclasses.astuple(whole.space)))
        self.rough = whole.rough
        self.pilot = whole.pilot and _OneFixed(whole.pilot, index, value)
        self.slopes: dict[bytes, float] = {}

    def __call__(self, x: np.ndarray) -> Point:
        point = self.whole(np.insert(x, self.index, self.value))
        self.slopes[x.tobytes()] = point.gradient[self.index]
        return Point(x, point.loss, np.delete(point.gradient, self.index))

    def restored(self, point: Point) -> Point:
        gradient = np.insert(point.gradient, self.index, self.slopes[point.x.tobytes()])
        return Point(np.insert(point.x, self.index, self.value), point.loss, gradient)


class Profile:
    """One parameter's profile likelihood, from `fit.profile`.

    Attributes:
        name, estimate: the parameter, and its value in the fit.
        values: in rising order, out to where a 99% interval ends on each side.
        log_likelihood: at each of `values`, the highest that the other parameters reach.
        maximum: the highest log-likelihood of all.
    """

    def __init__(
        self, objective: Objective, name: str, index: int, top: Point, std_error: float
    ) -> None:
        self.name, self.estimate = name, float(top.x[index])
        self._objective, self._index, self._points = objective, index, [top]
        self._size = max(abs(self.estimate), float(objective.space.size[index]))
        self._step = _SPACING * std_error
        if not std_error > 0:
            # An estimate on a bound of 0 says nothing of the parameter's scale.
            self._size = max(self._size, 1.0)
            self._step = 0.01 * self._size
        self._stops: dict[int, float] = {}
        for side in (-1, 1):
            self._extend(side, fall_at(_TRACED))
        points = sorted(self._points, key=self._value)
        self.values = np.array([self._value(point) for point in points])
        self.log_likelihood = -np.array([point.loss for point in points])
        self.maximum = float(self.log_likelihood.max())
        if self.maximum + top.loss > _DIFFERENT:
            self._warn(
                f"is {self.maximum + top.loss:.3g} higher at "
                f"{self.values[self.log_likelihood.argmax()]:.6g} than at the estimate, so the fit "
                "found only a local maximum. Fit again from there."
            )

    @checks_arguments
    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The values at which the profile has fallen by half the χ² quantile of `level`.

        Each end is found by further fits, to 0.001 in log-likelihood. Where the profile does not
        fall so far, the end is the parameter's bound, which may be infinite. It is NaN, with a
        warning, where the fits fail on the way.
        """
        fall = fall_at(level)
        return self._end(-1, fall), self._end(1, fall)

    def __repr__(self) -> str:
        return (
            f"Profile of {self.name}: {len(self.values)} points from {self.values[0]:.5g} to "
            f"{self.values[-1]:.5g}, around the estimate {self.estimate:.5g}"
        )

    def _value(self, point: Point) -> float:
        return float(point.x[self._index])

    def _fall(self, point: Point) -> float:
        return point.loss - min(each.loss for each in self._points)

    def _branch(self, side: int) -> list[Point]:
        """The points from the estimate outwards."""
        outward = [each for each in self._points if side * (self._value(each) - self.estimate) >= 0]
        return sorted(outward, key=lambda point: side * self._value(point))

    def _extend(self, side: int, fall: float) -> None:
        """Step outwards until the profile has fallen so far, or note in `_stops` why it cannot."""
        space = self._objective.space
        bound = float((space.high if side > 0 else space.low)[self._index])
        branch = self._branch(side)
        step = abs(self._value(branch[-1]) - self._value(branch[-2])) if branch[1:] else self._step
        failures = 0
        for _ in range(_MOST_POINTS):
            last = branch[-1]
            if side in self._stops or self._fall(last) >= fall:
                return
            value, gap = self._value(last), abs(bound - self._value(last))
            if self._levels_out(branch, bound):
                self._stops[side] = bound
                return
            step = min(step, 0.9 * gap, 2 * max(abs(value), self._size))
            point = self._fit_at(value + side * step, branch[-2:])
            if point is None:
                step, failures = step / 4, failures + 1
                if failures == 6:
                    break
                continue
            rise = abs(math.sqrt(2 * self._fall(point)) - math.sqrt(2 * self._fall(last)))
            step *= float(np.clip(_SPACING / max(rise, 1e-9), 0.1, 4.0))
            # A leap may have left the ridge that the other parameters follow.
            if rise > 3 * _SPACING and step > 1e-9 * self._size:
                self._points.pop()
            else:
                branch.append(point)
        self._stops[side] = math.nan

    def _levels_out(self, branch: list[Point], bound: float) -> bool:
        """Whether the profile has become flat, so that it will fall no further before the bound."""
        value = self._value(branch[-1])
        if math.isinf(bound):
            near, anchor = abs(value - self.estimate) > 1e3 * self._size, self.estimate
        else:
            near, anchor = abs(bound - value) < 0.1 * self._size, bound
            if abs(bound - value) <= 100 * np.finfo(self._objective.dtype).eps * abs(bound):
                return True
        if not (near and branch[1:]):
            return False
        # The fall as the distance from the anchor changes by a factor e. It must be dying away.
        before, now = (
            abs(point.gradient[self._index] * (self._value(point) - anchor))
            for point in branch[-2:]
        )
        flat = now < _FLAT and abs(branch[-1].loss - branch[-2].loss) < 10 * _FLAT
        return bool(flat and (now <= before or math.isfinite(bound)))

    def _fit_at(self, value: float, near: list[Point]) -> Point | None:
        """The best point with this value, sought from `near`. None if no maximum is found."""
        others, space = _OneFixed(self._objective, self._index, value), self._objective.space
        guesses = [min(near, key=lambda point: abs(self._value(point) - value)).x]
        if near[1:]:
            (a, b), (u, v) = map(self._value, near), (space.unbounded(each.x) for each in near)
            move, reach = (value - b) / (b - a) * (v - u), space.reach(near[1].x)
            guesses.append(space.values(v + np.clip(move, -reach, reach)))
        starts = [start for x in guesses if (start := others(np.delete(x, self._index))).ok]
        if not starts:
            return None
        with progress_bar(False, None) as bar:
            trail = Trail(min(starts, key=lambda start: start.loss), _MOST_STEPS, bar)
            if len(trail.best.x) > FEW:
                if descend(others, trail.best, _MOST_STEPS, trail.advance) is not End.SETTLED:
                    return None
            elif len(trail.best.x) and not maximum(others, trail).gain < ENOUGH:
                return None
        self._points.append(others.restored(trail.best))
        return self._points[-1]

    def _end(self, side: int, fall: float) -> float:
        self._extend(side, fall)
        for _ in range(20):
            branch = self._branch(side)
            inside = [k for k, point in enumerate(branch) if self._fall(point) < fall]
            if not inside:
                self._warn("is so much higher elsewhere that the estimate is outside the interval.")
                return math.nan
            if inside[-1] == len(branch) - 1:
                return self._open_end(side, branch[-1])
            pair = branch[inside[-1] : inside[-1] + 2]
            for point in pair:
                if abs(self._fall(point) - fall) < min(_CLOSE, fall / 100):
                    return self._value(point)
            if self._fit_at(self._crossing(pair, fall), pair) is None:
                break
        ends = sorted(map(self._value, pair))
        self._warn(
            f"jumps, or cannot be fitted, between {ends[0]:.6g} and {ends[1]:.6g}, where the "
            "interval ends. The outer value is given. A smaller `rtol` may smooth it."
        )
        return self._value(pair[1])

    def _crossing(self, pair: list[Point], fall: float) -> float:
        """The value between two points at which the profile has fallen by `fall`, by a cubic."""
        # This is slow to import, and most programs take no profile.
        from scipy.interpolate import CubicHermiteSpline

        pair = sorted(pair, key=self._value)
        low, high = map(self._value, pair)
        heights, slopes = [self._fall(p) for p in pair], [p.gradient[self._index] for p in pair]
        roots = CubicHermiteSpline([low, high], heights, slopes).solve(fall, extrapolate=False)
        margin = 0.01 * (high - low)
        middle = roots[0] if len(roots) == 1 else (low + high) / 2
        return float(np.clip(middle, low + margin, high - margin))

    def _open_end(self, side: int, last: Point) -> float:
        end = self._stops.get(side, math.nan)
        reached = f"has fallen by only {self._fall(last):.3g} at {self._value(last):.6g}"
        if math.isnan(end):
            self._warn(
                f"{reached}, and the fits fail beyond that, so the interval's "
                f"{'upper' if side > 0 else 'lower'} end is unknown. Bound the parameters to where "
                "the model is valid."
            )
        elif math.isinf(end):
            self._warn(f"{reached} and is flat there, so the data do not bound it on that side.")
        return end

    def _warn(self, words: str) -> None:
        warnings.warn(f"The profile of {self.name} {words}", AccuracyWarning, stacklevel=4)


def at_estimates(objective: Objective, x: np.ndarray, log_likelihood: float) -> Point:
    """The point at the estimates. Raises unless `objective` is the likelihood that was fitted."""
    top = objective.begin(objective.space.inside(x))
    if not top.ok:
        raise FilterError("The filter fails at the estimates. Give the fit's own model and data.")
    if abs(top.loss + log_likelihood) > max(_DIFFERENT, 10 * objective.jitter(top)):
        raise ValueError(
            f"The log-likelihood at the estimates is {-top.loss:.8g}, but the fit found "
            f"{log_likelihood:.8g}. Give the fit's own model, data and method, in its precision."
        )
    return top
