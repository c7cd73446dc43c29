"""Taking each of a mixture's components through one step of the engine, and weighing them."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from ..._common.arrays import all_finite, stop_gradient
from ..._common.errors import Failure
from ..._common.trees import either
from ..._math.closure.terms import LIKELIHOOD
from ..._math.solve.sweep import mapped
from ..._problem.dynamics import Coefficients
from ..expansion.maps import jump
from ..protocol import Outcome
from .components import NEGLIGIBLE, Components, packed

# A path fails when components with more than this share of its weight fail in one step.
MOST_LOST = 0.02
# The same for components at whose mean a noise law is not valid.
_MOST_INVALID = 0.9


def defined_at(now: Coefficients, x: Array) -> Array:
    now, x = stop_gradient((now, x))
    return all_finite((now.drift(x), now.diffusion(x), now.observation(x)))


def step_each(components: Components, now: Coefficients, operation: Callable) -> Outcome:
    """Apply `operation(templates, wanted)`, and weigh each component by its likelihood.

    One that fails is dropped. One that lies where the model is not defined is dropped first, and
    the heaviest stands in for it, so that no NaN reaches a derivative. The guard counts as
    having acted if it changed most of the weight.
    """
    spare = components.heaviest()

    def one(given: tuple) -> tuple:
        weight, row = given
        wanted = (weight > NEGLIGIBLE) & defined_at(now, row[0])
        row = either(wanted, row, spare)
        templates, failure, guarded, _ = operation(components.templates(row), wanted)
        stepped, gain = packed(templates), templates.tensors[LIKELIHOOD]
        # A law may be valid on only a part of a component, which then still counts.
        sound = (
            wanted & ((failure == 0) | (failure == Failure.BAD_LAW)) & all_finite((stepped, gain))
        )
        failure = jnp.where(wanted, failure, 0)
        return (
            either(sound, stepped, spare),
            jnp.where(sound, gain, -jnp.inf),
            failure,
            guarded != 0,
        )

    before = components.weights
    rows, gains, failures, guarded = mapped(one, (before, components.cumulants))
    sound, best = gains > -jnp.inf, stop_gradient(gains).max()
    weights = jnp.where(sound, before * jnp.exp(jnp.where(sound, gains - best, 0.0)), 0.0)
    total = weights.sum()
    log_likelihood = components.log_likelihood + best + jnp.log(total)
    after = components.replace(
        weights=weights / total, cumulants=rows, log_likelihood=log_likelihood
    )
    mostly = jnp.where(guarded, weights, 0.0).sum() > total / 2
    return Outcome(after.aligned(), _failure(before, sound, failures), mostly)


def _failure(weights: Array, sound: Array, failures: Array) -> Array:
    """The path's `Failure` code. A component that a law rules out does not count as lost."""
    invalid, impossible = failures == Failure.BAD_LAW, failures == Failure.IMPOSSIBLE
    lost = jnp.where(sound | invalid | impossible, 0.0, weights).sum() > MOST_LOST
    cause = jnp.where((failures == Failure.TOO_STIFF).any(), Failure.TOO_STIFF, Failure.NOT_FINITE)
    cause = jnp.where(lost, cause, jnp.where(sound.any(), Failure.NONE, Failure.IMPOSSIBLE))
    mostly_invalid = jnp.where(invalid, weights, 0.0).sum() > _MOST_INVALID
    return jnp.where(mostly_invalid, Failure.BAD_LAW, cause).astype(jnp.int32)


def jump_each(now: Coefficients, components: Components) -> Outcome:
    return step_each(components, now, lambda templates, _: jump(now, templates))
