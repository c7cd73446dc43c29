"""What a row reports of a belief: the user's own states, and the residuals or the next values."""

from typing import Any

from jaxtyping import Array

from ..._math.distributions.blend import Blend
from ..._math.distributions.cloud import Cloud
from ..._math.distributions.hermite import Hermite
from ..._methods.protocol import AbstractBelief, Summary
from ..._problem.interval import Interval
from ..._problem.problem import Problem


def observation(
    problem: Problem, interval: Interval, belief: AbstractBelief
) -> tuple[Array, Array]:
    """The mean and covariance of the values at the row's time."""
    now = problem.at(interval.end)
    mean, cov = belief.observed(now)
    for block in problem.blocks:
        mean, cov = block.predict(now, belief, mean, cov)
    return mean, cov


def residuals(
    problem: Problem, interval: Interval, before: AbstractBelief, predicted: AbstractBelief
) -> Array:
    parts = [block.residuals(problem.at, interval, before, predicted) for block in problem.blocks]
    return problem.assemble(parts)


def of_user_states(problem: Problem, summary: Summary) -> Summary:
    """Without the states that hold running totals."""
    if problem.totals is None:
        return summary

    def leading(tensor: Any, rank: int = 1) -> Any:
        return None if tensor is None else tensor[(..., *[slice(problem.states)] * rank)]

    def marginal(whole: Any, coordinates: Any) -> Any:
        if whole is None:
            return None
        if isinstance(whole, Cloud):
            return Cloud(leading(whole.points), whole.weights, coordinates)
        if isinstance(whole, Blend):
            return Blend(whole.weights, marginal(whole.parts, None), coordinates)
        terms = {key: leading(term, key[1]) for key, term in whole.corrections.items()}
        return Hermite(leading(whole.mean), leading(whole.cov, 2), terms, whole.order, coordinates)

    return Summary(
        tuple(leading(tensor, tensor.ndim) for tensor in summary.cumulants),
        leading(summary.terms),
        leading(summary.error_estimate),
        marginal(summary.distribution, problem.totals.inner.coordinates),
    )
