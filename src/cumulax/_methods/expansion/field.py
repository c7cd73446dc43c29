"""The vector field of the templates: the plan's terms, at the model's derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._common.arrays import stop_gradient
from ..._math.closure.system import System
from ..._math.closure.terms import GAMMA, LIKELIHOOD, MU
from ..._math.closure.vertices import Degrees
from ..._math.linalg import matmul, whitener
from ..._math.tensors.derivatives import Derivatives, taylor
from ..._math.tensors.einsum import on_alike_legs, on_legs
from ..._math.tensors.evaluate import Tensors, packed, rates, unpacked
from ..._math.tensors.packed import unpack
from ..._math.tensors.templates import Templates
from ..._problem.interval import Interval
from ..._problem.problem import Problem
from . import guard


class Point(NamedTuple):
    """What the solver steps: the templates, packed. `guarded` grows while the guard acts.

    With a `transition` Φ, the tensor Γ is only what the noise has added to ΦΓ₀Φᵀ. In that form
    no error of the solver's leaks from a wide direction of Γ₀ into a thin one.
    """

    reference: Array
    tensors: Tensors
    guarded: Array
    transition: Array | None = None

    @classmethod
    def of(cls, templates: Templates) -> "Point":
        return cls(templates.reference, packed(templates.tensors), jnp.zeros(()))

    @property
    def cov(self) -> Array:
        return unpack(self.tensors[GAMMA], len(self.reference), 2)

    def bounded(self, counted: Array) -> "Point":
        """Under the guard's limit 2. `counted` is as from `guard.counted_states`."""
        divisors = guard.excesses(self.tensors, self.cov, counted)
        tensors, acting = guard.bounded(self.tensors, divisors)
        return self._replace(tensors=tensors, guarded=self.guarded + stop_gradient(acting))

    def apart(self) -> "Point":
        """The same point, with Φ carried apart from here on. It is valid only at grade 0."""
        added = self.tensors | {GAMMA: jnp.zeros_like(self.tensors[GAMMA])}
        return self._replace(tensors=added, transition=jnp.eye(len(self.reference)))

    def whole(self, start: Templates) -> Templates:
        tensors = unpacked(self.tensors, len(self.reference))
        if self.transition is not None:
            tensors[GAMMA] += on_alike_legs(self.transition, start.Gamma, 0, 2)
        return start.replace(self.reference, tensors)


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


def vector_field(problem: Problem, interval: Interval, system: System) -> Callable:
    """The rate of change of a `Point`, with time measured in lengths of the interval."""

    def field(share: Array, point: Point) -> Point:
        tensors = point.tensors
        degrees = system.degrees._replace(observation=min(system.degrees.observation, system.order))
        derivatives, constant = derivatives_during(
            problem, interval, share, point.reference, degrees
        )
        motion, acting = derivatives.drift[0], jnp.zeros(())
        plan = system.plan(derivatives.innovation is not None)
        if system.moving:
            change, acting = guard.guarded_rates(plan, derivatives, tensors)
            motion = motion + change.get(MU, 0.0)
        else:
            change = rates(plan, derivatives, tensors)
        change[LIKELIHOOD] = change.get(LIKELIHOOD, 0.0) + constant[None]
        span = interval.length
        changes = {
            template: span * change[template] if template in change else jnp.zeros_like(tensor)
            for template, tensor in tensors.items()
        }
        turning = point.transition
        if turning is not None:
            turning = span * matmul(derivatives.drift[1], turning)
        return Point(span * motion, changes, stop_gradient(acting), turning)

    return field
