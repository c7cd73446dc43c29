"""Whether the approximation may have moved a fit's estimates.

A referee is a better likelihood. The referees are asked in the order of their cost, and the first
that is sure enough of itself decides. Particles come last.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ..._common.errors import Cause, Finding, Remedy
from ..._methods.expansion.methods import AbstractExpansion, Tracking
from ..._methods.mixture.method import Mixture
from ..._methods.protocol import AbstractMethod
from ..._problem.model import AbstractModel
from ..verify.referee import Referee
from .apart import Scores
from .checks import diagnostics, filtered, scores
from .individual import own_posteriors
from .objective import Objective, Problem
from .opinion import Estimates, Opinion, Values
from .parameters import Layout
from .population import Population

# A filter is no referee if its own checks doubt more than this share of the rows.
_FLAGGED = 0.005
# The most states on which order 3, and a mixture, are cheap enough to be asked.
_THIRD_ORDER_STATES, _MIXTURE_STATES = 6, 4
# The most series that particles are asked about, and the most steps of particles for all slopes.
_PARTICLE_SERIES, _PARTICLE_STEPS = 32, 1e9
# What these warn of is the same for every filter, so no other filter can be their referee.
_BIASES = Cause.COARSE_INCREMENTS, Cause.PRECISION_LOST
# These say nothing more of a fit that a referee has accepted.
_OVERRULED = Cause.ORDERS_DISAGREE, Cause.LIKELIHOODS_DISAGREE, Cause.CHECK_DIVERGED
_HEADLINE = "Not reliable"


class Assessment(NamedTuple):
    """What the checks found at the estimates.

    Attributes:
        doubt: why the fit is not reliable, or None.
        findings: what else `cx.filter` would warn of.
        strained: whether the approximation is near its limits, where its likelihood is rough.
    """

    doubt: Finding | None = None
    findings: tuple[Finding, ...] = ()
    strained: bool = False


def assess(objective: Objective, model: AbstractModel, estimates: Estimates) -> Assessment:
    try:
        return _assess(objective, model, estimates)
    except MemoryError:
        return Assessment(unreliable("there was too little memory to check it", Remedy.CHECK_PART))
    except KeyboardInterrupt:
        return Assessment(unreliable("its check was interrupted", Remedy.VERIFY))


def _assess(objective: Objective, model: AbstractModel, estimates: Estimates) -> Assessment:
    problem = objective.problem
    if isinstance(objective, Population):
        post = own_posteriors(problem, objective.means(estimates.x), False)
    else:
        post = filtered(problem, estimates.x)
    found = tuple(diagnostics(problem, model, post))
    for bias in found:
        if bias.cause in _BIASES or not post.result:
            doubt = dataclasses.replace(bias, headline=f"{_HEADLINE}. {bias.headline}")
            return Assessment(doubt, tuple(each for each in found if each is not bias))
    # `Grid` is exact or fails, and so is a series whose orders agree, unless its steps are fixed.
    errors = getattr(post, "log_likelihood_error", None)
    if errors is None or not (errors.any() or post.flagged.any() or problem.options["substeps"]):
        return Assessment(None, found)
    if objection := _doubt(objective, model.states, estimates):
        return Assessment(objection, found, True)
    kept = tuple(each for each in found if each.cause not in _OVERRULED)
    return Assessment(None, kept, bool(post.flagged.any()))


def unreliable(detail: str, *remedies: Remedy) -> Finding:
    return Finding(Cause.UNRELIABLE, _HEADLINE, detail, remedies)


def _doubt(objective: Objective, states: int, estimates: Estimates) -> Finding | None:
    problem, own, names = objective.problem, objective.problem.method, estimates.names
    score = objective.scores if isinstance(objective, Population) else scores
    for method in _better_methods(own, states):
        if (opinion := _by_filter(score, problem, method, estimates)) is None:
            continue
        if opinion.accepts:
            return None
        if (objection := opinion.objection(names)) and (remedy := _way_to(method, problem)):
            return unreliable(f"by {method.label()}, {objection}", remedy)
    remedies = [Remedy.MORE_COMPONENTS if isinstance(own, Mixture) else Remedy.MIXTURE]
    if (problem.data.paths or 1) > _PARTICLE_SERIES or score is not scores:
        detail = "the filter's checks leave doubt, and there are too many series to ask particles"
        return unreliable(detail, *remedies)
    if (opinion := _by_particles(problem, estimates)).accepts:
        return None
    if objection := opinion.objection(names):
        return unreliable(f"by particles, {objection}", *remedies)
    return unreliable("the filter's checks leave doubt, which particles did not settle", *remedies)


def _better_methods(method: AbstractMethod, states: int) -> Iterator[AbstractMethod]:
    """From order 3 on a method's check overstates its error, so it is its own first referee."""
    if not isinstance(method, AbstractExpansion):
        yield method
        return
    yield Tracking(max(method.order, 3) if states <= _THIRD_ORDER_STATES else method.order)
    if states <= _MIXTURE_STATES:
        yield Mixture()


def _way_to(better: AbstractMethod, problem: Problem) -> Remedy | None:
    """How to fit by the `better` method. None if the fit has done so."""
    if better.label() == problem.method.label():
        return Remedy.MORE_SUBSTEPS if problem.options["substeps"] else None
    return Remedy.MIXTURE if isinstance(better, Mixture) else Remedy.THIRD_ORDER


def _by_filter(
    score: Callable[..., Scores], problem: Problem, method: AbstractMethod, estimates: Estimates
) -> Opinion | None:
    """The error of a filter as referee is its distance from its check. None if it is in doubt."""
    options = {**problem.options, "substeps": None}
    better = dataclasses.replace(problem, method=method, options=options)
    if np.mean((centre := score(better, estimates.x)).flagged) > _FLAGGED:
        return None

    def at(x: np.ndarray) -> Values:
        return Values(*score(better, x)[:2])

    def error_of_change(first: np.ndarray, second: np.ndarray) -> float:
        return abs((first - second).sum())

    opinion = Opinion.at(Values(*centre[:2]), score(problem, estimates.x).log_likelihood)
    return opinion.with_slopes(estimates, at, error_of_change)


def _by_particles(problem: Problem, estimates: Estimates) -> Opinion:
    """Their errors are taken as two standard errors. The seed is fixed, so a fit is repeatable."""
    build = _Builder(problem.make_model, problem.layout)
    referee = Referee.choose(build, estimates.x, problem.data, jax.random.key(0))

    def at(x: np.ndarray) -> Values:
        values, errors = referee.estimate(x)
        return Values(values, 2 * errors)

    values, errors = np.array([(one.log_likelihood, one.std_error) for one in referee.chosen]).T
    opinion = Opinion.at(Values(values, 2 * errors), scores(problem, estimates.x).log_likelihood)
    steps = sum(one.particles * one.runs * one.steps for one in referee.chosen)
    if not opinion.is_near or 2 * len(estimates.axes()[0]) * steps > _PARTICLE_STEPS:
        return opinion
    return opinion.with_slopes(estimates, at, lambda *both: float(np.linalg.norm(both)))


class _Builder(eqx.Module):
    """The model at a vector of parameters, as a PyTree."""

    make_model: Any
    layout: Layout

    def __call__(self, x: Any) -> AbstractModel:
        return self.make_model(self.layout.whole(x))
