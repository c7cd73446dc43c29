"""The measurement update at a sample, round a fixed or a moving reference."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._math.closure.terms import GAMMA, MU, leading
from ..._math.linalg import diagonal, matmul, whitener
from ..._math.solve.loop import loop
from ..._math.tensors.derivatives import taylor
from ..._math.tensors.einsum import einsum
from ..._math.tensors.evaluate import Tensors
from ..._math.tensors.templates import Templates
from ..._problem.blocks.measurement import Measurement
from ..._problem.interval import Interval
from ..._problem.problem import Problem
from ..protocol import Outcome
from . import guard, laws
from .bayes import graded_update, kalman

# Bounds the Gauss–Newton iteration of `_expansion_point`, which need not converge.
_MOST_MOVES = 16


def update(
    problem: Problem,
    interval: Interval,
    templates: Templates,
    power: Any = 1.0,
    smoothing: bool = False,
) -> Outcome:
    """Take in the row's samples, with the Gaussian ones' likelihood raised to `power`.

    For `smoothing`, an exact sensor gets noise just above rounding. Otherwise a variance may
    shrink row by row until it is lost, and the backward pass would amplify what is left of it.
    """
    # Its many small intermediate values are cheaper to compute again than to store.
    taken = functools.partial(_update, problem, interval, power=power, smoothing=smoothing)
    return jax.checkpoint(taken, prevent_cse=False)(templates)


def _update(
    problem: Problem, interval: Interval, templates: Templates, power: Any, smoothing: bool
) -> Outcome:
    """Sensors with laws come first, since their update holds however wide the prior is."""
    now, outcome = problem.at(interval.end), Outcome(templates, jnp.int32(0), jnp.bool_(False))
    for block in problem.likelihoods:
        outcome = block.scan(now, functools.partial(laws.take_in, interval), outcome)[0]
    for gaussian in problem.gaussian:
        sample = gaussian.measurement(now, interval).tempered(power)
        prior = outcome.belief.symmetric()
        # A sensor's curvature is measured by its noise, so it needs more of it.
        curved = prior.system.degrees.observation > 1
        if prior.system.moving and (curved or smoothing):
            share = jnp.finfo(prior.reference.dtype).eps ** (0.5 if curved else 0.75)
            sample = sample.blurred(prior.reference, prior.Gamma, share)
        updated, guarded = _gaussian_update(sample, prior)
        outcome = Outcome(updated, outcome.failure, outcome.guarded | guarded)
    return outcome


def _gaussian_update(sample: Measurement, templates: Templates) -> tuple[Templates, Array]:
    """The templates after the sample, and whether the guard acted."""
    system = templates.system
    degree = system.degrees.observation
    x, tensors, acting = templates.reference, templates.tensors, jnp.zeros(())
    if system.moving:
        if degree > 1:
            x = _expansion_point(sample, templates)
        tensors = {**tensors, MU: templates.reference - x}
    degree = min(degree, system.order)
    # On a fixed reference a batch shares the covariance, which must not depend on the values.
    sample = sample.near(x, degree) if system.moving else sample.dense()
    observation, by_noise = taylor(sample.h, x, degree), whitener(sample.cov)[0]
    if system.moving and observation[2:]:
        cov = kalman(templates.Gamma, observation[1], sample.value, sample.cov).cov
        observation, acting = guard.milder_sensor(observation, sample.value, cov, by_noise)
    posterior, linear = graded_update(system, tensors, observation, sample, by_noise)
    if system.moving:
        posterior = _by_rank(posterior)
        if not guard.is_gaussian(posterior):
            posterior, limited = guard.guarded_update(posterior, linear, templates.Gamma)
            acting += limited
        x = x + posterior[MU]
        known = _is_known(sample, diagonal(templates.Gamma), diagonal(linear[GAMMA]))
        posterior[GAMMA] = jnp.where(known[:, None] | known[None], 0.0, posterior[GAMMA])
    updated = templates.replace(x, {t: posterior[t] for t in templates.tensors})
    updated, lack = guard.definite(updated.symmetric())
    return updated, (acting != 0) | (lack != 0)


def _is_known(sample: Measurement, before: Array, after: Array) -> Array:
    """Which variances are only what rounding leaves of a state that exact sensors determine.

    For a state that is seen itself, the rounding enters squared. For one that follows from its
    correlation with such a state, it enters once, and may leave a variance below 0.
    """
    share = 16 * jnp.finfo(after.dtype).eps
    below = jnp.where((diagonal(sample.cov) == 0).any(), len(after) * share, share**2)
    return (-below * before < after) & (after < share**2 * before)


def _by_rank(tensors: Tensors) -> Tensors:
    sums: Tensors = {}
    for template, tensor in tensors.items():
        key = leading(template.rank)
        sums[key] = sums[key] + tensor if key in sums else tensor
    return sums


def _expansion_point(whole: Measurement, templates: Templates) -> Array:
    """Where to expand the sensor: near the posterior mean, as the iterated EKF does.

    Beyond order 1 the first Gauss–Newton move is always made. Others are made only while the
    sensor's curvature would make a linear update miss by `near` times the noise, and none goes
    beyond that curvature.
    """
    mean, near = templates.reference, 0.05 if templates.system.order > 1 else 1.0

    def move(_: Any, state: tuple) -> tuple:
        x, count = state
        sample = whole.near(x, 2)
        (value, slope, curvature), by_noise = taylor(sample.h, x, 2), whitener(sample.cov)[0]
        residual = sample.value - value - matmul(slope, mean - x)
        step = mean - x + kalman(templates.Gamma, slope, residual, sample.cov).shift
        nonlinearity = einsum(curvature, "pij", jnp.outer(step, step), "ij", "p")
        miss = guard.root((matmul(by_noise, nonlinearity) ** 2).sum())
        reach = jnp.sqrt(1 + (matmul(by_noise, matmul(slope, step)) ** 2).sum())
        need = jnp.where(
            (count == 0) & (templates.system.order > 1), 1.0, guard.ramp(miss / near - 1)
        )
        x = x + need * guard.saturate(miss, reach / 2) * step
        return (need > 0) & (count < _MOST_MOVES), True, (x, count + 1)

    return loop(move, True, (mean, 0))[0]
