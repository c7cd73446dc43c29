"""Independent runs of one kind of particles, and what their spread says of their precision."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from ..._methods.guided import sampler
from ..._methods.guided.guide import Guide, guide_along
from ..._methods.guided.modes import Mode
from ..._methods.guided.schedule import Schedule

# The share of the sensors' curvature that each kind's guide has. The wide guide reaches into heavy
# tails, and the bootstrap filter, which has no guide, into other modes.
KINDS = {"guided": 1.0, "widely guided": 0.25, "bootstrap": None}


class Moments(NamedTuple):
    """Each row's mean and standard deviation given all the data, and the mean's standard error.

    Attributes:
        sd: NaN where the state is known up to rounding, and so has no unit to compare in.
        runs: the effective number of runs behind the error.
    """

    mean: np.ndarray
    sd: np.ndarray
    error: np.ndarray
    runs: float


@dataclasses.dataclass
class Replicates:
    """The `runs` so far of `count` particles each. Their keys depend only on `seed` and their rank.

    Attributes:
        mode: the one that the guide follows.
        keeps_moments: whether each run traces its particles' ancestors.
    """

    schedule: Schedule
    kind: str
    mode: Mode
    count: int
    seed: tuple[int, ...]
    keeps_moments: bool
    runs: list[sampler.Run] = dataclasses.field(default_factory=list)

    @functools.cached_property
    def guide(self) -> Guide:
        if (sharpness := KINDS[self.kind]) is None or self.mode.path is None:
            return Guide.none(self.schedule)
        return guide_along(self.schedule, self.mode.path, sharpness)

    def extended(self, total: int) -> "Replicates":
        """Run until there are `total` runs."""
        for rank in range(len(self.runs), total):
            self.runs.append(sampler.run(*self._given(rank), self.keeps_moments))
        return self

    def paths(self, count: int) -> np.ndarray:
        """Drawn paths, (rows, count, d). Each run is made again, weighted by its likelihood."""
        random = np.random.default_rng([*self.seed, count])
        if not np.isfinite(self.log_likelihood):
            return np.full(
                (self.schedule.chain.series.rows, count, self.schedule.outline.start.size), np.nan
            )
        shares = random.multinomial(count, softmax(self.logs))
        parts = [
            sampler.paths(*self._given(k), random.random(n)) for k, n in enumerate(shares) if n
        ]
        return random.permutation(np.concatenate(parts, 1), axis=1)

    def _given(self, rank: int) -> tuple[Schedule, Guide, int, np.ndarray]:
        key = np.random.SeedSequence([*self.seed, rank]).generate_state(2)
        return self.schedule, self.guide, self.count, key

    @property
    def work(self) -> int:
        """Of one run, in steps of one state of one particle."""
        return len(self.schedule) * self.count * self.schedule.outline.start.size

    @property
    def logs(self) -> np.ndarray:
        return np.array([run.log_likelihood for run in self.runs])

    @property
    def missed(self) -> float:
        """What the known modes that the guide does not reach would add to the log-likelihood."""
        return 0.0 if KINDS[self.kind] is None else self.mode.missed

    @property
    def lost(self) -> float:
        """The weight of the particles that stopped being finite, summed over the rows."""
        return float(np.mean([run.lost for run in self.runs]))

    @property
    def log_likelihood(self) -> float:
        """The runs' likelihoods are unbiased, so they are averaged, and not their logarithms."""
        return float(logsumexp(self.logs) - math.log(len(self.runs)))

    @property
    def std_error(self) -> float:
        """The jackknife's, or that of the mean log if it is more, with three biases added.

        A run's log-likelihood is near Gaussian. If its spread is wide, the likelihood's mean rests
        on runs too rare to have been seen, and the average falls short of the lognormal's mean.
        The other two are the weight that was `lost`, which counts as 0, and the modes `missed`.
        """
        logs, runs = self.logs, len(self.runs)
        if not np.isfinite(logs).all():
            return math.inf
        left_out = logsumexp(np.where(np.eye(runs, dtype=bool), -np.inf, logs[None]), axis=1)
        variance = max((runs - 1) * left_out.var(), logs.var(ddof=1) / runs)
        shortfall = max(logs.mean() + logs.var() / 2 - self.log_likelihood, 0.0)
        return math.hypot(variance**0.5, shortfall, self.lost, self.missed)

    @property
    def moments(self) -> Moments | None:
        """Of all the runs together, each weighted by its likelihood."""
        runs = [run for run in self.runs if run.mean is not None]
        if len(runs) < 2:
            return None
        weights = softmax([run.log_likelihood for run in runs])
        means = np.array([run.mean for run in runs])
        mean = np.tensordot(weights, means, 1)
        squares = (means - mean[None]) ** 2
        variance = np.tensordot(weights, squares + [run.variance for run in runs], 1)
        effective = 1 / (weights**2).sum()
        error = np.sqrt(squares.sum(0) / (len(runs) - 1) / effective)
        sd, rounding = np.sqrt(variance), 16 * np.finfo(self.schedule.outline.start.dtype).eps
        return Moments(mean, np.where(sd > rounding * np.abs(mean), sd, np.nan), error, effective)
