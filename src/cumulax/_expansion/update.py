"""Taking in a sample, round a fixed or a moving reference."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from .._closure.terms import MU, leading
from .._interval import Interval
from .._linalg import matmul, whitener
from .._method import Outcome
from .._model import Coefficients, Model
from .._solve.loop import loop
from .._tensors.einsum import einsum
from .._tensors.evaluate import Tensors
from .._tensors.templates import Templates
from . import guard, laws
from .bayes import graded_update, kalman
from .field import sensors

_MOST_MOVES = 16


def update(model: Model, interval: Interval, templates: Templates) -> Outcome:
    """Sensors with laws come first, since their update holds however wide the prior is."""
    if not model.has_laws:
        return _gaussian_update(model, interval, templates)
    now = interval.at_end(model)
    first, plain = laws.take_in(now, interval, templates), ~now.lawful(interval.seen.size)
    if not plain.any():
        return first
    second = _gaussian_update(model, interval.only(plain), first.belief)
    return Outcome(second.belief, first.failure, first.guarded | second.guarded)


def _gaussian_update(model: Model, interval: Interval, templates: Templates) -> Outcome:
    templates = templates.symmetric()
    now, system = interval.at_end(model), templates.system
    noise_cov, degree = interval.noise_cov(now), system.degrees.observation
    by_noise = whitener(noise_cov)[0]
    x, tensors, acting = templates.reference, templates.tensors, jnp.zeros(())
    if system.moving:
        if degree > 1:
            x = _expansion_point(now, interval, templates, noise_cov, by_noise)
        tensors = {**tensors, MU: templates.reference - x}
    observation = sensors(now, interval.seen, x, min(degree, system.order))
    if system.moving and observation[2:]:
        cov = kalman(templates.Gamma, observation[1], interval.value, noise_cov).cov
        observation, acting = guard.milder_sensor(observation, interval.value, cov, by_noise)
    found, linear = graded_update(system, tensors, observation, interval, noise_cov, by_noise)
    if system.moving:
        found = _by_rank(found)
        if not guard.is_gaussian(found):
            found, limited = guard.guarded_update(found, linear, templates.Gamma)
            acting += limited
        x = x + found[MU]
    updated = templates.replace(x, {t: found[t] for t in templates.tensors})
    updated, lack = guard.definite(updated.symmetric())
    return Outcome(updated, 0, (acting != 0) | (lack != 0))


def _by_rank(tensors: Tensors) -> Tensors:
    sums: Tensors = {}
    for template, tensor in tensors.items():
        key = leading(template.rank)
        sums[key] = sums[key] + tensor if key in sums else tensor
    return sums


def _expansion_point(
    now: Coefficients, interval: Interval, templates: Templates, noise_cov: Array, by_noise: Array
) -> Array:
    """Where to expand the sensor: near the posterior mean, by Gauss–Newton moves.

    Beyond order 1 the first move is always made. Others are made only while the sensor's curvature
    would make a linear update miss by `near` times the noise, and none goes beyond that curvature.
    """
    mean, near = templates.reference, 0.05 if templates.system.order > 1 else 1.0

    def move(_: Any, state: tuple) -> tuple:
        x, count = state
        value, slope, curvature = sensors(now, interval.seen, x, 2)
        residual = interval.value - value - matmul(slope, mean - x)
        step = mean - x + kalman(templates.Gamma, slope, residual, noise_cov).shift
        bend = einsum(curvature, "pij", jnp.outer(step, step), "ij", "p")
        miss = guard.root((matmul(by_noise, bend) ** 2).sum())
        reach = jnp.sqrt(1 + (matmul(by_noise, matmul(slope, step)) ** 2).sum())
        need = jnp.where(
            (count == 0) & (templates.system.order > 1), 1.0, guard.ramp(miss / near - 1)
        )
        x = x + need * guard.saturate(miss, reach / 2) * step
        return (need > 0) & (count < _MOST_MOVES), True, (x, count + 1)

    return loop(move, True, (mean, 0))[0]
