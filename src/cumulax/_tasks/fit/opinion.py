"""What a better likelihood, the referee, says of a fit.

One Newton step on it says how far the estimates would move. The slopes are central differences
over half a standard error, so they need no compiled gradient and step over small ripples.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .space import Space

# A fit is not reliable beyond this shift of an estimate, in standard errors, or this error in a
# series' log-likelihood.
_SHIFT, _GAP = 0.5, 1.0
# Nor is it if the referee curves less than this share of what the standard errors imply.
_FLAT = 0.25


class Estimates(NamedTuple):
    """A fit's values. `covariance` is NaN for those with no standard error, or None for all."""

    x: np.ndarray
    covariance: np.ndarray | None
    names: tuple[str, ...]
    space: Space
    log_prior: Callable[[np.ndarray], float] = lambda x: 0.0

    def axes(self) -> tuple[np.ndarray, np.ndarray]:
        """Independent moves of one standard error, and how far along each to probe."""
        cov = np.zeros((len(self.x),) * 2) if self.covariance is None else self.covariance
        sd = np.nan_to_num(np.sqrt(np.diag(cov)))
        known = np.flatnonzero(sd)
        values, vectors = np.linalg.eigh(cov[np.ix_(known, known)] / np.outer(sd[known], sd[known]))
        axes = np.zeros((len(known), len(sd)))
        axes[:, known] = (vectors * np.sqrt(np.abs(values))).T * sd[known]
        rooms = [min(self.space.room(self.x, sign * axis) for sign in (1, -1)) for axis in axes]
        return axes, np.minimum(np.array(rooms) / 2, _SHIFT)


class Values(NamedTuple):
    """For each series at one point: the referee's log-likelihood, and its error."""

    log_likelihoods: np.ndarray
    errors: np.ndarray


@dataclasses.dataclass(frozen=True)
class Opinion:
    """The referee's findings, each with its own error. Slopes that were not measured are NaN.

    Attributes:
        centre: the values at the estimates.
        gaps: for each series, how far the fit's own log-likelihood is from them.
        shifts: for each parameter, how many standard errors it would move.
        curvature: the referee's along its flattest axis, at the most. It should be 1.
    """

    centre: Values
    gaps: np.ndarray
    shifts: np.ndarray
    shift_errors: np.ndarray
    curvature: float

    @classmethod
    def at(cls, centre: Values, own: np.ndarray) -> "Opinion":
        unknown = np.array([np.nan])
        return cls(centre, np.abs(centre.log_likelihoods - own), unknown, unknown, np.nan)

    def with_slopes(
        self, estimates: Estimates, at: Callable[[np.ndarray], Values], error_of_change: Callable
    ) -> "Opinion":
        """`error_of_change` takes the errors at two points, and gives that of the difference."""
        axes, lengths = estimates.axes()
        measured = np.zeros((len(axes), 3))
        for row, axis, length in zip(measured, axes, lengths, strict=True):
            points = [estimates.x + sign * length * axis for sign in (1, 0, -1)]
            ahead, behind = at(points[0]), at(points[2])
            error = error_of_change(ahead.errors, behind.errors)
            after, middle, before = (
                values.log_likelihoods.sum() + estimates.log_prior(x)
                for values, x in zip((ahead, self.centre, behind), points, strict=True)
            )
            change, drop = after - before, 2 * middle - after - before
            # Where the referee is flatter than the fit, the same slope moves the maximum further.
            scale = 2 * length * np.clip(drop / length**2, _FLAT, 1.0)
            row[:] = change / scale, error / scale, (drop + 2 * error) / length**2
        steps, errors, curvatures = measured.T
        sd = np.linalg.norm(axes, axis=0)
        axes = axes / np.where(sd > 0, sd, 1.0)
        shifts, shift_errors = np.abs(steps @ axes), np.sqrt(errors**2 @ axes**2)
        return Opinion(self.centre, self.gaps, shifts, shift_errors, curvatures.min(initial=1.0))

    @property
    def is_near(self) -> bool:
        return bool((self.gaps + np.abs(self.centre.errors) <= _GAP).all())

    @property
    def accepts(self) -> bool:
        still = (self.shifts + self.shift_errors <= _SHIFT).all()
        return bool(self.is_near and still and self.curvature >= _FLAT)

    def objection(self, names: Sequence[str]) -> str | None:
        """What is wrong beyond the referee's own error, if anything is."""
        if (beyond := np.nan_to_num(self.gaps - np.abs(self.centre.errors))).max() > _GAP:
            which = "the" if len(beyond) == 1 else "one series'"
            return f"{which} log-likelihood is {self.gaps[beyond.argmax()]:.3g} off"
        if (beyond := np.nan_to_num(self.shifts - self.shift_errors)).max() > _SHIFT:
            worst = beyond.argmax()
            return f"{names[worst]} is {self.shifts[worst]:.2g} standard errors off"
        if self.curvature < _FLAT:
            return "the maximum is only a ripple, so the standard errors are far too small"
        return None
