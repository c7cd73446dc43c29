"""The vector field of the templates: the plan's terms, at the model's derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._common.arrays import stop_gradient
from ..._math.closure.terms import GAMMA, LIKELIHOOD, MU
from ..._math.closure.vertices import Degrees
from ..._math.linalg import matmul, whitener
from ..._math.tensors.derivatives import Derivatives, taylor
from ..._math.tensors.einsum import on_alike_legs, on_legs
from ..._math.tensors.evaluate import rates
from ..._math.tensors.templates import Templates
from ..._problem.interval import Interval
from ..._problem.problem import Problem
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
        """The same point, with Φ carried apart from here on. It is valid only at grade 0."""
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


def whitened(whiten: Array, observation: tuple[Array, ...], value: Array) -> Derivatives:
    tensors = tuple(on_legs(whiten, tensor, [0]) for tensor in observation)
    return Derivatives(observation=tensors, innovation=matmul(whiten, value - observation[0]))


def derivatives_during(
    problem: Problem, interval: Interval, share: Array, x: Array, degrees: Degrees
) -> tuple[Derivatives, Array]:
    """The derivatives at the fraction `share` of the interval, and the likelihood's constant."""
    now, constant = problem.during(interval, share * interval.length), jnp.zeros(())
    dynamics = taylor(now.drift, x, degrees.drift), taylor(now.diffusion, x, degrees.diffusion)
    derivatives = Derivatives(*dynamics)
    for block in problem.increments:
        slope = block.measurement(now, interval)
        whiten, log_det = whitener(slope.cov)
        seen = whitened(whiten, taylor(slope.h, x, degrees.observation), slope.value)
        assert seen.innovation is not None
        derivatives = Derivatives(*dynamics, seen.observation, seen.innovation)
        constant = slope.log_constant(log_det, interval.divisor) / interval.divisor
        constant -= 0.5 * (seen.innovation**2).sum()
    return derivatives, constant


def vector_field(problem: Problem, interval: Interval, counted: Any = True) -> Callable:
    """The rate of change of a `Point`, with time measured in lengths of the interval.

    `counted` is as from `guard.counted_states`.
    """

    def field(share: Array, point: Point) -> Point:
        templates = point.templates.symmetric()
        system, tensors = templates.system, templates.tensors
        degrees = system.degrees._replace(observation=min(system.degrees.observation, system.order))
        derivatives, constant = derivatives_during(
            problem, interval, share, templates.reference, degrees
        )
        motion, acting = derivatives.drift[0], jnp.zeros(())
        if system.moving:
            change, acting = guard.guarded_rates(templates, derivatives, counted)
            motion = motion + change.get(MU, 0.0)
        else:
            change = rates(system.plan(derivatives.innovation is not None), derivatives, tensors)
        change[LIKELIHOOD] = change.get(LIKELIHOOD, 0.0) + constant
        span = interval.length
        changes = {
            template: span * change[template] if template in change else jnp.zeros_like(tensor)
            for template, tensor in tensors.items()
        }
        turning = point.transition
        if turning is not None:
            turning = span * matmul(derivatives.drift[1], turning)
        return Point(templates.replace(span * motion, changes), stop_gradient(acting), turning)

    return field
