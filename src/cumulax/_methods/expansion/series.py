"""An expansion's belief: cumulants as a series in the noise's size."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import jax.scipy.linalg
from jaxtyping import Array, Float

from ..._common.arrays import stop_gradient
from ..._math.closure.terms import Template
from ..._math.distributions.hermite import Hermite
from ..._math.linalg import matmul
from ..._math.tensors.derivatives import taylor
from ..._math.tensors.einsum import einsum
from ..._math.tensors.templates import Templates
from ..._problem.blocks.base import Sensor, Value
from ..._problem.dynamics import Coefficients
from ..._problem.problem import Problem
from ..protocol import AbstractBelief, Request, Summary
from .laws import average
from .maps import curved_cov
from .transform import user_cumulants

REFERENCE = "templates/reference"


def saved_name(template: Template) -> str:
    return f"templates/tensors/xi{template.xi}_zeta{template.zeta}_grade{template.grade}"


class Series(AbstractBelief):
    """Cumulants as a series. Results sum the grades below `order`; one more may be stored."""

    templates: Templates
    order: int = eqx.field(static=True)

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        return self.templates.cumulant(0, self.order)

    def summary(self, problem: Problem, request: Request) -> Summary:
        def cumulants(order: int, count: int) -> tuple[Array, ...]:
            return user_cumulants(problem.coordinates, self.templates, order, count)

        summary = Summary(cumulants(self.order, request.cumulants))
        if request.distribution:
            summary = summary._replace(distribution=self._edgeworth(problem))
        if request.cumulants < 2:
            return summary
        if self.templates.system.moving:
            # Unless the model is linear, a check replaces this.
            return summary._replace(error_estimate=jnp.zeros_like(summary.cumulants[0]))
        means = [cumulants(order, 1)[0] for order in range(1, max(self.order, 2) + 1)]
        terms = jnp.diff(jnp.stack(means), axis=0, prepend=0.0)
        return summary._replace(terms=terms[: self.order]).beside(cumulants(self.order - 1 or 2, 2))

    def log_likelihood_error(self) -> Float[Array, ""]:
        if self.templates.system.moving:
            return jnp.zeros(())
        return stop_gradient(self.log_likelihood - self.templates.cumulant(0, self.order - 1 or 2))

    def _edgeworth(self, problem: Problem) -> Hermite:
        templates = self.templates
        places = {(t.grade, t.rank) for t in templates.tensors if t.rank and t.grade}
        corrections: dict[Any, Any] = {
            (grade, rank): templates.term(rank, grade)
            for grade, rank in sorted(places)
            if grade < self.order
        }
        mean = templates.reference + templates.mu
        return Hermite(mean, templates.Gamma, corrections, self.order, problem.coordinates)

    def observed(self, now: Coefficients) -> tuple[Array, Array]:
        """The moments of h, which are exact for a Gaussian state and a quadratic sensor."""
        value, cov, slope, *curvature = self._sensor(now)
        spread = matmul(matmul(slope, cov), slope.T)
        return value, spread + curved_cov(curvature[0], cov) if curvature else spread

    def factored(self, now: Coefficients) -> tuple[Array, Array, Array] | None:
        value, cov, slope, *curvature = self._sensor(now)
        if len(cov) + len(curvature) * cov.size >= len(value):
            return None
        if not curvature:
            return value, slope, cov
        loadings = jnp.concatenate([slope, curvature[0].reshape(len(value), -1)], 1)
        return value, loadings, jax.scipy.linalg.block_diag(cov, jnp.kron(cov, cov) / 2)

    def _sensor(self, now: Coefficients) -> tuple[Array, ...]:
        """The mean of h, the state's covariance, and h's slope and any curvature at the mean."""
        mean, cov = (self.templates.cumulant(rank, self.order) for rank in (1, 2))
        degree = min(self.templates.system.degrees.observation, self.order, 2)
        value, *slopes = taylor(now.observation, mean, degree)
        if slopes[1:]:
            value += 0.5 * einsum(slopes[1], "pij", cov, "ij", "p")
        return value, cov, *slopes

    def centre(self) -> Float[Array, " d"]:
        return self.templates.reference

    def average(self, sensor: Sensor, function: Callable, value: Value | None = None) -> Array:
        return average(sensor, self.templates, function, value)

    def saved(self) -> dict[str, Any]:
        tensors = {saved_name(t): tensor for t, tensor in self.templates.tensors.items()}
        return {REFERENCE: self.templates.reference, **tensors}

    def adopt(self, stored: dict[str, Array]) -> dict[str, Array]:
        """The cumulants that a Gaussian lacks are 0."""
        return {name: jnp.zeros_like(x) for name, x in self.saved().items()} | stored

    def shared(self, request: Request) -> set[str]:
        per_path = self.templates.system.per_path
        if per_path is None or request.solver is not None or request.rtol is not None:
            return set()
        return {REFERENCE, *(saved_name(t) for t in self.templates.tensors if t not in per_path)}
