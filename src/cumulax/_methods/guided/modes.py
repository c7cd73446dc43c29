"""Searching for the most likely path from several starts, since there may be several modes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from .guide import Guide, Path, filtered, guide_along, most_likely
from .schedule import Schedule

# A guide's particles do not reach a mode that is this many standard deviations from their own.
_APART = 4.0


class Mode(NamedTuple):
    """The mode with the most mass, or None if no search found a finite path.

    Attributes:
        missed: what the other modes that were found would add to the log-likelihood.
    """

    path: Path | None
    missed: float = 0.0


def main_mode(schedule: Schedule) -> Mode:
    """Masses are by Laplace's method, whose error is much the same for modes of one series."""
    modes: list[tuple[float, Path, Guide]] = []
    for start in _starts(schedule):
        if (path := most_likely(schedule, start)) is None:
            continue
        guide = guide_along(schedule, path)
        if np.isfinite(mass := guide.log_det.sum(dtype=float) - path.total):
            modes.append((mass, path, guide))
    distinct: list[tuple[float, Path, Guide]] = []
    for mode in sorted(modes, key=lambda mode: -mode[0]):
        if all(guide.distance(mode[1]) > _APART for *_, guide in distinct):
            distinct.append(mode)
    if not distinct:
        return Mode(None)
    masses = [mass for mass, *_ in distinct]
    return Mode(distinct[0][1], float(logsumexp(masses) - masses[0]))


def _starts(schedule: Schedule) -> Iterator[Guide]:
    yield Guide.none(schedule)  # The path with no noise, which no linearisation can lead astray.
    yield filtered(schedule, 0.0, 1.0)
    yield filtered(schedule, 0.0, 16.0)  # It follows a surprise at once.
    # Noise of opposite signs finds both sides of a symmetry. The start is tried further out too.
    shape, random = (len(schedule), schedule.outline.shocks), np.random.default_rng(0)
    for reach in (1.0, 2.0):
        sizes = np.where(schedule.steps.column >= 0, reach, 1.0)
        noise = sizes[:, None] * random.choice([-1.0, 1.0], shape)
        yield from (filtered(schedule, sign * noise, 1.0) for sign in (1, -1))
