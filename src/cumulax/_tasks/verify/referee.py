"""The referee, which chooses each series' steps, and the kind and number of its particles.

All kinds run on steps that follow the model's rates, and the most precise goes on. It then runs on
steps half as long, and so on until halving them changes no more than its own error explains. If
that error is still large, all is done again with more particles.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from ..._common.arrays import whole_number
from ..._common.signatures import checks_arguments
from ..._math.draws import key_data
from ..._methods.guided import guide, sampler
from ..._methods.guided.guide import Guide
from ..._methods.guided.modes import Mode, main_mode
from ..._methods.guided.schedule import Schedule
from ..._problem.data import AbstractData
from .replicates import KINDS, Moments, Replicates
from .series import Series

# The particles in a run, the factor by which they grow where that is too few, and the most.
_COUNT, _GROWTH, _MOST_COUNT = 1024, 8, 2**16
# The runs that show a kind to be hopeless, that give a standard error, and the most.
_PILOT_RUNS, _FEWEST_RUNS, _MOST_RUNS = 4, 8, 64
# More runs are made until the standard error is below the first. Above the second, more particles.
_TARGET, _TOLERATED = 0.05, 0.12
# The standard error sought for the smoothed means, in their standard deviations.
_MEAN_TARGET = 0.1
# In `work`, of which a core does about 2e7 a second. Particles do not grow, nor steps halve, to
# make a run longer than the first. Runs beyond twice the fewest are made only within the second.
_LONG_RUN, _SPARE = 2e8, 2e8
# A bias of the steps below this is accepted, however precise the particles are.
_LEAST_BIAS = 0.003
# The steps have weak order 2, so halving them removes three times the bias that it leaves.
_REMOVED = 3
# The most rounds of fitting the steps to the rates, of more steps or particles, and steps per row.
_ROUNDS, _MOST_LEVELS, _MOST_STEPS = 8, 8, 2**12


class Estimate(NamedTuple):
    """One series' result, and what it takes to repeat it at other parameters.

    Attributes:
        std_error: includes the `bias` that the steps may have left, and the modes `missed`.
        guide: None for the bootstrap filter.
        paths: draws so many whole paths.
    """

    log_likelihood: float
    std_error: float
    moments: Moments | None
    kind: str
    particles: int
    runs: int
    steps: int
    bias: float
    missed: float
    schedule: Schedule
    guide: Guide | None
    seed: tuple[int, ...]
    paths: Callable[[int], np.ndarray] | Any

    def repeated(self, x: Any) -> Replicates:
        """The same runs at other parameters. The guide moves with them."""
        series: Any = self.schedule.chain.series
        schedule, path = self.schedule.moved_to(dataclasses.replace(series, x=x)), None
        if self.guide is not None and len(schedule) == self.steps:
            path = guide.most_likely(schedule, self.guide)
        mode = main_mode(schedule) if self.guide and not path else Mode(path, self.missed)
        fresh = Replicates(schedule, self.kind, mode, self.particles, self.seed, False)
        return fresh.extended(self.runs)


@dataclasses.dataclass(frozen=True)
class Referee:
    """The particles' log-likelihoods of a model with parameters. `chosen` is by series."""

    chosen: tuple[Estimate, ...]

    @classmethod
    def choose(
        cls, build: Callable, x: Any, data: AbstractData, key: Array, particles: int | None = None
    ) -> "Referee":
        """Choose at the model `build(x)`. It is called under `jit`, which it enters as a PyTree."""
        return cls(tuple(estimates(build, x, data, key, particles, moments=False)))

    def estimate(self, x: Any) -> tuple[np.ndarray, np.ndarray]:
        """Each series' log-likelihood and standard error, with the same steps and random numbers.

        It compiles nothing. Where no particle explains the data, they are −inf and inf.
        """
        runs = [each.repeated(x) for each in self.chosen]
        errors = np.hypot([run.std_error for run in runs], [each.bias for each in self.chosen])
        return np.array([run.log_likelihood for run in runs]), errors

    def replicates(self, x: Any) -> list[np.ndarray]:
        """For each series, each run's log-likelihood. At two `x`, they pair up by rank."""
        return [each.repeated(x).logs for each in self.chosen]


@checks_arguments
def estimates(
    build: Callable, x: Any, data: AbstractData, key: Array, particles: int | None, moments: bool
) -> Iterator[Estimate]:
    """Check the arguments at once, and make each series' `Estimate` when it is asked for."""
    if particles is not None:
        particles = whole_number(particles, "particles", least=2)
        particles += particles % 2  # They come in antithetic pairs.
    words = np.asarray(key_data(key)).tolist()
    batch = enumerate(Series.each(build, x, data))
    return (_estimate(series, (*words, index), particles, moments) for index, series in batch)


def _estimate(series: Series, seed: tuple, particles: int | None, moments: bool) -> Estimate:
    count = particles or _COUNT
    schedule = _following_rates(Schedule.of(series), count, seed)
    following = Replicates(schedule, "guided", main_mode(schedule), count, (*seed, 0), moments)
    for _ in range(_MOST_LEVELS):
        coarse = _best(following)
        fine = _halved(coarse)
        # These runs are new, so the luck that made a kind win does not flatter them.
        needed = len(coarse.runs) * min(2 * coarse.std_error / _TARGET, 1.0)
        fine.extended(int(np.clip(needed, 2 * _FEWEST_RUNS, _most_runs(fine))))
        while not _is_precise(fine) and len(fine.runs) < _most_runs(fine):
            _add_runs(fine)
        if _needs_halving(fine, coarse) and 2 * fine.work <= _LONG_RUN:
            following = fine
        elif particles is None and _needs_particles(fine):
            following = _anew(coarse, count=coarse.count * _GROWTH)
        else:
            break
    bias = _bias(fine, coarse)
    followed = None if KINDS[fine.kind] is None else fine.guide
    return Estimate(
        fine.log_likelihood,
        math.hypot(fine.std_error, bias),
        _with_bias(fine.moments, coarse.moments),
        fine.kind,
        fine.count,
        len(fine.runs),
        len(fine.schedule),
        bias,
        fine.missed,
        fine.schedule,
        followed,
        fine.seed,
        fine.paths,
    )


def _bias(fine: Replicates, coarse: Replicates) -> float:
    if fine.schedule.outline.exact:
        return 0.0
    change = abs(fine.log_likelihood - coarse.log_likelihood)
    return change / _REMOVED if math.isfinite(change) else math.inf


def _needs_halving(fine: Replicates, coarse: Replicates) -> bool:
    """Whether the steps leave a bias above the error, or lose particles that shorter ones keep."""
    error = math.hypot(fine.std_error, coarse.std_error) / 2**0.5
    return (
        _bias(fine, coarse) > max(error, _LEAST_BIAS) or _LEAST_BIAS < fine.lost < coarse.lost / 2
    )


def _needs_particles(fine: Replicates) -> bool:
    """Whether more are needed, may help, and can be afforded for every kind."""
    affordable = fine.count < _MOST_COUNT and fine.work * _GROWTH * len(KINDS) <= _LONG_RUN
    return affordable and fine.std_error > _TOLERATED and fine.log_likelihood > -math.inf


def _following_rates(schedule: Schedule, count: int, seed: tuple) -> Schedule:
    """Measure the model's rates on bootstrap particles, and lay the steps anew until they fit."""
    key = np.random.SeedSequence(seed).generate_state(2)
    for _ in range(0 if schedule.outline.exact else _ROUNDS):
        needs = schedule.needs(sampler.probes(schedule, count, key))
        if needs.sum() > _MOST_STEPS * schedule.chain.series.rows:
            break
        schedule = schedule.spread(needs)
        if needs.max() <= 2:
            break
    return schedule


def _best(given: Replicates) -> Replicates:
    """The kind to trust on the steps of `given`."""
    kinds = ["bootstrap"] if given.mode.path is None else KINDS
    field = [
        given if kind == given.kind else _anew(given, kind=kind, seed=(*given.seed, number))
        for number, kind in enumerate(kinds, 1)
    ]
    for entrant in field:
        entrant.extended(_PILOT_RUNS)
    while (unsettled := _unsettled(field)) is not None:
        _add_runs(unsettled)
    return _leader(field)


def _leader(field: list[Replicates]) -> Replicates:
    """The most precise kind that no other exceeds.

    A kind that misses a mode is low, and its spread does not show it. None is high but by chance.
    """
    standing = [one for one in field if all(_excess(other, one) <= 1 for other in field)]
    return min(standing, key=lambda one: (one.std_error, -one.log_likelihood))


def _excess(high: Replicates, low: Replicates) -> float:
    """How far `high` is above `low`, as a share of what chance explains.

    However noisy an unbiased likelihood is, it is e⁵ times too high in under 1% of cases.
    """
    if not high.log_likelihood > low.log_likelihood:
        return 0.0
    chance = min(3 * math.hypot(high.std_error, low.std_error), 5 + 3 * low.std_error)
    return (high.log_likelihood - low.log_likelihood) / max(chance, _LEAST_BIAS)


def _unsettled(field: list[Replicates]) -> Replicates | None:
    """A kind whose further runs may change the result. Later kinds reach further from the mode."""
    leader = _leader(field)
    wanted = [] if _is_precise(leader) else [leader]
    for one in field:
        if one.std_error < leader.std_error:  # It would lead, were it not too low.
            wanted += [leader]
        elif _excess(one, leader) > 0.5 or (one is field[-1] and _TOLERATED < one.std_error < 1):
            wanted += [one]
    return next((one for one in wanted if len(one.runs) < _most_runs(one)), None)


def _is_precise(replicates: Replicates) -> bool:
    if len(replicates.runs) < _FEWEST_RUNS or replicates.std_error > _TARGET:
        return False
    moments = replicates.moments
    return moments is None or not (moments.error > _MEAN_TARGET * moments.sd).any()


def _most_runs(replicates: Replicates) -> int:
    return int(np.clip(_SPARE // replicates.work, 2 * _FEWEST_RUNS, _MOST_RUNS))


def _add_runs(replicates: Replicates) -> None:
    replicates.extended(min(2 * len(replicates.runs), _most_runs(replicates)))


def _anew(replicates: Replicates, **changes: Any) -> Replicates:
    return dataclasses.replace(replicates, runs=[], **changes)


def _halved(coarse: Replicates) -> Replicates:
    """New runs, on steps half as long unless they are a map's."""
    seed = *coarse.seed, len(KINDS) + 1
    if coarse.schedule.outline.exact:
        return _anew(coarse, seed=seed)
    schedule, path = coarse.schedule.halved(), None
    if coarse.mode.path is not None:
        start = guide.halved(coarse.schedule, guide.guide_along(coarse.schedule, coarse.mode.path))
        path = guide.most_likely(schedule, start)
    mode = coarse.mode._replace(path=path) if path else main_mode(schedule)
    kind = "bootstrap" if mode.path is None else coarse.kind
    return _anew(coarse, schedule=schedule, kind=kind, mode=mode, seed=seed)


def _with_bias(fine: Moments | None, coarse: Moments | None) -> Moments | None:
    if fine is None or coarse is None:
        return None
    return fine._replace(error=np.hypot(fine.error, (fine.mean - coarse.mean) / _REMOVED))
