"""The likelihood of a population, with each series' random effects integrated out.

The filter runs once for each series and node. While the nodes are held, the typical values and the
sds change only the nodes' weights, so their slopes need no derivative of the filter.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from . import apart, nodes
from .apart import Scores
from .effects import Effects, Law
from .objective import Objective, Point, Problem
from .stored import Individuals

# Bounds the moves of the nodes at one point. All but the first few are halved, lest they swing.
_ROUNDS, _BOLD = 40, 5
# The next point starts from the nodes of the last one that was within this of the lowest loss.
_SOUND = 10.0


class Integral(NamedTuple):
    """The quadrature at one point. All but `x` and `prior` have the series' axis first.

    Attributes:
        places: the Gaussians on which the nodes are laid.
        values, slopes: each node's log-likelihood, and its derivatives.
        shares: each node's posterior weight.
    """

    x: np.ndarray
    prior: Law
    places: Law
    values: np.ndarray
    slopes: np.ndarray
    log_likelihoods: np.ndarray
    shares: np.ndarray


@dataclasses.dataclass(kw_only=True)
class Population(Objective):
    """`level` is that of the quadrature's rule."""

    effects: Effects
    level: int = 0

    def __post_init__(self) -> None:
        series, random = self.problem.data.paths, self.effects.places
        if series is None or series < 2:
            raise ValueError(
                "Random effects are differences among series, but the data are one series. Give a "
                "batch, such as `cx.read(..., series=)` makes, or fit plain parameters."
            )
        self.rough, self.forward = True, False
        if (method := self.problem.method.pilot) is not None:
            problem = dataclasses.replace(self.problem, method=method)
            self.pilot = Population(problem, self.space, effects=self.effects)
        self.rule = nodes.Rule.of(series, len(random), self.level)
        self.shared = [k for k in range(len(self.effects.parameters)) if k not in random]
        # Sampled moments are too rough for a small sd, unless the slopes refine them.
        self.by = tuple(self.shared + random * (not self.rule.on_a_grid))
        self.last: Integral | None = None
        self.lowest = math.inf

    def finer(self) -> "Population":
        finer = dataclasses.replace(self, level=self.level + 1)
        if self.last is not None:
            finer.last = finer.integral(self.last.x, self.last.places)
        return finer

    def on(self, x: np.ndarray, paths: np.ndarray | None) -> Point:
        self.evaluations += 1
        if (found := self.integral(x)) is None:
            return Point(x, math.nan, np.full(len(x), math.nan))
        slopes = np.where(found.shares[..., None] > 0, found.slopes, 0.0)
        points = nodes.placed(self.rule, found.places)
        posteriors = nodes.moments(points, found.shares)
        if not self.rule.on_a_grid:
            part = self.effects.part(self.space)
            scales = part.slopes(part.values(points))[0]
            pull = (points - found.prior.mean) @ np.linalg.inv(found.prior.cov)
            by_effects = slopes[..., len(self.shared) :] * scales - pull
            posteriors = nodes.refined(posteriors, points, found.shares, by_effects)
        prior, gradient = self.problem.prior_at(x)
        gradient += self.effects.gradient(x, self.space, posteriors)
        gradient[self.shared] += np.tensordot(found.shares, slopes)[: len(self.shared)]
        point = Point(x, -float(found.log_likelihoods.sum()) - prior, -gradient)
        if point.ok and point.loss < self.lowest + _SOUND:
            self.last, self.lowest = found, min(self.lowest, point.loss)
        return point

    def integral(self, x: np.ndarray, places: Law | None = None) -> Integral | None:
        """Move the nodes until they fit, from `places` if given. None if there is no likelihood."""
        prior, rule, last = self.effects.law(x, self.space), self.rule, self.last
        if not np.linalg.eigvalsh(self.effects.correlation(x))[0] > 0:
            return None
        series, count, _ = rule.points.shape
        values, slopes = np.zeros((series, count)), np.zeros((series, count, len(self.by)))
        stale = np.ones(series, bool)
        if last is not None:
            aims = nodes.under(prior, last.prior, self._aims(last))
            places, stale = nodes.moved(last.places, aims, nodes.slack(rule, last.shares))
            stale |= (x != last.x)[self.shared].any()
            values, slopes = last.values.copy(), last.slopes.copy()
        elif places is None:
            places = Law(np.tile(prior.mean, (series, 1)), np.tile(prior.cov, (series, 1, 1)))
        for done in range(_ROUNDS + 1):
            if stale.any():
                runs = self._runs(x, places, stale)
                found = apart.slopes(self.problem, *runs, self.by, values.size)
                values[stale] = found[0].reshape(-1, count)
                slopes[stale] = found[1].reshape(stale.sum(), count, len(self.by))
            if not np.isfinite(values).any(1).all():
                return None
            logs = values + nodes.log_ratios(rule, places, prior)
            totals, shares = nodes.integrated(rule, logs)
            aims, step = nodes.aimed(rule, places, logs), 1.0 if done < _BOLD else 0.5
            following, stale = nodes.moved(places, aims, nodes.slack(rule, shares), step)
            if done == _ROUNDS or not stale.any():
                break
            places = following
        return Integral(x, prior, places, values, slopes, totals, shares)

    def scores(self, problem: Problem, x: np.ndarray) -> Scores:
        """Each series' scores by the method of `problem`, on the nodes that were last laid."""
        assert self.last is not None
        prior, everyone = self.effects.law(x, self.space), np.ones(len(self.last.values), bool)
        if np.linalg.eigvalsh(prior.cov)[0] <= 0:
            return Scores(*np.full((3, len(everyone)), np.nan))
        places = nodes.under(prior, self.last.prior, self.last.places)
        found = apart.scores(problem, *self._runs(x, places, everyone))
        values, errors, flagged = (each.reshape(len(everyone), -1) for each in found)
        logs = values + nodes.log_ratios(self.rule, places, prior)
        total, shares = nodes.integrated(self.rule, logs)
        check = nodes.integrated(self.rule, logs - errors)[0]
        return Scores(total, total - check, (shares * flagged).sum(1))

    def means(self, x: np.ndarray) -> np.ndarray:
        """Each series' parameters, near the mean of its effects."""
        assert self.last is not None
        return self.effects.own(x, self.space, self.last.places.mean)

    def individuals(self, x: np.ndarray) -> Individuals | None:
        """Each series' parameters at the mean of its effects, with their standard deviations."""
        if (found := self.integral(x)) is None:
            return None
        points, places = nodes.placed(self.rule, found.places), self.effects.places
        means = nodes.moments(points, found.shares).mean
        natural = nodes.moments(self.effects.own(x, self.space, points)[..., places], found.shares)
        shrinkage = 1 - means.std(0, ddof=1) / np.sqrt(np.diag(found.prior.cov))
        labels = self.problem.data.labels.value
        index = None if labels is None else labels.series
        return Individuals(
            "path" if index is None else str(index.name),
            list(range(len(means))) if index is None else index.tolist(),
            self.effects.own(x, self.space, means)[:, places],
            np.sqrt(np.diagonal(natural.cov, 0, 1, 2)),
            shrinkage,
        )

    def jitter(self, point: Point) -> float:
        """A move of the nodes changes each series' integral by a part of the rule's error."""
        each = 1e-4 if self.rule.on_a_grid else 1e-3
        return max(super().jitter(point), each * len(self.rule.points) ** 0.5)

    def _aims(self, found: Integral) -> Law:
        logs = found.values + nodes.log_ratios(self.rule, found.places, found.prior)
        return nodes.aimed(self.rule, found.places, logs)

    def _runs(self, x: np.ndarray, places: Law, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parameters and the series of each node of `which` series."""
        xs = self.effects.own(x, self.space, nodes.placed(self.rule, places)[which])
        return xs.reshape(-1, xs.shape[-1]), np.repeat(np.flatnonzero(which), xs.shape[1])
