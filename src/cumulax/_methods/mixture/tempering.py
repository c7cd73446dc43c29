"""The mixture's measurement update: at once, or in tempering steps if a sensor is very nonlinear.

A Gaussian likelihood to the power s is the same sample with 1/s times the variance. Each step
narrows the posterior, so the next split is finer.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._common.arrays import stop_gradient
from ..._math.tensors.templates import Templates
from ..._problem.blocks.measurement import Measurement
from ..._problem.interval import Interval
from ..._problem.problem import Problem
from ..expansion.update import update
from ..protocol import Outcome
from .components import Components
from .nonlinearity import sensor_squares
from .stepping import step_each

# The mean square of a sensor's nonlinear terms that one tempering step may bring, relative to the
# innovation's variance. A large innovation makes them count up to `_SURPRISE` times more.
_CURVED, _SURPRISE = 0.01, 25.0
# The search for a power stops here, before it would underflow in float32.
_LEAST = 1e-30


def take_in(
    problem: Problem, interval: Interval, components: Components, power: Any = 1.0
) -> Outcome:
    def one(templates: Templates, _: Array) -> Outcome:
        return update(problem, interval, templates, power)

    return step_each(components, problem.at(interval.end), one)


def tempering_step(
    problem: Problem, interval: Interval, degree: int, taken: Array, components: Components
) -> tuple[Outcome, Array]:
    """Take one more step after the power `taken`. Return its outcome, and the total power."""
    if problem.likelihoods:  # A law's likelihood has no tempered form.
        return take_in(problem, interval, components), jnp.ones(())
    (block,) = problem.gaussian
    fixed = stop_gradient(block).measurement(*stop_gradient((problem.at(interval.end), interval)))
    power = _next_power(fixed.dense(), stop_gradient(components), stop_gradient(taken), degree)
    outcome = take_in(problem, interval, components, power)
    # The wider Gaussian's constant is not the power of the true one's.
    sample = block.measurement(problem.at(interval.end), interval)
    constant = sample.log_constant(sample.whitened(sample.value[:, None])[1])
    gain = (power - 1) * jnp.where(power < 1, constant, 0.0) - sample.seen.sum() * jnp.log(
        power
    ) / 2
    updated = outcome.belief.replace(log_likelihood=outcome.belief.log_likelihood + gain)
    return outcome._replace(belief=updated), jnp.where(power < 1 - taken, taken + power, 1.0)


def _next_power(sample: Measurement, components: Components, taken: Array, degree: int) -> Array:
    """The next step's power: piecewise constant, and above `taken` unless the step is the last."""
    innovations, linear, curved = components.each(
        lambda templates: sensor_squares(sample, degree, templates)
    )
    weights = jnp.where(jnp.isfinite(innovations + linear + curved), components.weights, 0.0)
    # A surprising sample draws the components far from where they are expanded.
    fit = jnp.where(weights > 0, weights * jnp.exp(-innovations / (1 + linear) / 2), 0.0).sum()
    surprise = 1 + jnp.minimum(-2 * jnp.log(fit) / jnp.maximum(sample.seen.sum(), 1), _SURPRISE)

    def too_much(power: Array) -> Array:
        terms = jnp.where(weights > 0, weights * power * curved / (1 + power * linear), 0.0)
        return (surprise * terms.sum() > _CURVED) & (power > jnp.maximum(4 * taken, _LEAST))

    return jax.lax.while_loop(too_much, lambda power: power / 4, 1 - taken)
