"""The vector field of the templates: the plan's terms, at the model's derivatives."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import held
from .._closure.terms import GAMMA, LIKELIHOOD, MU
from .._closure.vertices import Degrees
from .._interval import Interval
from .._linalg import matmul, whitener
from .._model import Coefficients, Model
from .._tensors.derivatives import Derivatives, taylor
from .._tensors.einsum import on_alike_legs, on_legs
from .._tensors.evaluate import rates
from .._tensors.templates import Templates
from . import guard


class Point(NamedTuple):
    """What the solver steps. `guarded` grows while the guard acts.

    With a `transition` Φ, the templates' Γ is only what the noise has added to ΦΓ₀Φᵀ. In that form
    no error of the solver's leaks from a wide direction of Γ₀ into a thin one.
    """

    templates: Templates
    guarded: Array
    transition: Array | None = None

    def apart(self) -> "Point":
        """The same point, with a transition from here. Only a Kalman filter's prediction can."""
        cov, templates = self.templates.Gamma, self.templates
        added = templates.replace(
            templates.reference, {**templates.tensors, GAMMA: jnp.zeros_like(cov)}
        )
        return Point(added, self.guarded, jnp.eye(len(cov)))

    def whole(self, start: Templates) -> Templates:
        templates = self.templates.symmetric()
        if self.transition is None:
            return templates
        cov = templates.Gamma + on_alike_legs(self.transition, start.Gamma, 0, 2)
        return templates.replace(templates.reference, {**templates.tensors, GAMMA: cov})


def sensors(coefficients: Coefficients, seen: Array, x: Array, degree: int) -> tuple[Array, ...]:
    """h and its derivatives, with zeros for the sensors that are missing."""
    return taylor(lambda u: jnp.where(seen, coefficients.observation(u), 0.0), x, degree)


def whitened(whiten: Array, observation: tuple[Array, ...], value: Array) -> Derivatives:
    tensors = tuple(on_legs(whiten, tensor, [0]) for tensor in observation)
    return Derivatives(observation=tensors, innovation=matmul(whiten, value - observation[0]))


def derivatives_during(
    model: Model, interval: Interval, share: Array, x: Array, degrees: Degrees, observed: bool
) -> tuple[Derivatives, Array]:
    """The derivatives a `share` of the way through, and the log-likelihood's constant rate."""
    now = interval.during(model, share * interval.length)
    dynamics = taylor(now.drift, x, degrees.drift), taylor(now.diffusion, x, degrees.diffusion)
    if not observed:
        return Derivatives(*dynamics), jnp.zeros(())
    whiten, log_det = whitener(interval.noise_cov(now))
    observation = sensors(now, interval.seen, x, degrees.observation)
    seen = whitened(whiten, observation, interval.value * (1 / interval.divisor))
    assert seen.innovation is not None
    scale = log_det + interval.seen.sum() * jnp.log(2 * math.pi * interval.divisor)
    constant = -0.5 * ((seen.innovation**2).sum() + scale / interval.divisor)
    return Derivatives(*dynamics, seen.observation, seen.innovation), constant


def vector_field(model: Model, interval: Interval, observed: bool) -> Callable:
    """The rate of change of a `Point` per whole interval."""

    def field(share: Array, point: Point) -> Point:
        templates = point.templates.symmetric()
        system, tensors = templates.system, templates.tensors
        degrees = system.degrees._replace(observation=min(system.degrees.observation, system.order))
        derivatives, constant = derivatives_during(
            model, interval, share, templates.reference, degrees, observed
        )
        motion, acting = derivatives.drift[0], jnp.zeros(())
        if system.moving:
            found, acting = guard.guarded_rates(templates, derivatives, observed)
            motion = motion + found.get(MU, 0.0)
        else:
            found = rates(system.plan(observed), derivatives, tensors)
        found[LIKELIHOOD] = found.get(LIKELIHOOD, 0.0) + constant
        span = interval.length
        changes = {
            template: span * found[template] if template in found else jnp.zeros_like(tensor)
            for template, tensor in tensors.items()
        }
        turning = point.transition
        if turning is not None:
            turning = span * matmul(derivatives.drift[1], turning)
        return Point(templates.replace(span * motion, changes), held(acting), turning)

    return field
