"""A mixture's belief: its weighted components."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._math.closure.system import System
from ..._math.closure.terms import GAMMA, LIKELIHOOD, leading
from ..._math.distributions.blend import Blend
from ..._math.distributions.hermite import Hermite
from ..._math.linalg import diagonal
from ..._math.moments import pooled
from ..._math.solve.sweep import mapped
from ..._math.tensors.packed import pack, unpack
from ..._math.tensors.templates import Templates
from ..._problem.blocks.base import Sensor, Value
from ..._problem.dynamics import Coefficients
from ..._problem.problem import Problem
from ..expansion.laws import average
from ..expansion.series import REFERENCE, Series, saved_name
from ..expansion.transform import user_cumulants
from ..protocol import AbstractBelief, Request, Summary

# A component of less weight is not stepped. Its square must still be a float32.
NEGLIGIBLE = 1e-18


class Components(AbstractBelief):
    """Weighted expansions, in the working coordinates.

    Attributes:
        weights: they sum to 1. A component of weight 0 holds finite values that mean nothing.
        cumulants: from rank 1 on, packed, with a row for each component.
        log_likelihood: of all the values so far.
        pace: how long the components may go between splits; 0 before that is known.
        passes: how many substeps and tempering steps the last interval took, for the smoother.
    """

    weights: Float[Array, " k"]
    cumulants: tuple[Array, ...]
    log_likelihood: Float[Array, ""]
    pace: Float[Array, ""]
    passes: Int[Array, ""]
    system: System = eqx.field(static=True)

    @classmethod
    def whole(cls, templates: Templates, count: int) -> "Components":
        """A mixture of `count` components, with all the weight on the first."""
        rows = tuple(jnp.tile(x[None], (count, 1)) for x in packed(templates))
        weights, zero = jnp.zeros(count).at[0].set(1.0), jnp.zeros(())
        return cls(weights, rows, zero, zero, jnp.int32(0), templates.system)

    def replace(self, **changes: Any) -> "Components":
        return dataclasses.replace(self, **changes)

    def templates(self, row: Sequence[Array]) -> Templates:
        """One component, from its row of `cumulants`."""
        higher = enumerate(row[1:], 2)
        tensors = {leading(rank): unpack(x, len(row[0]), rank) for rank, x in higher}
        return Templates(row[0], {LIKELIHOOD: jnp.zeros(()), **tensors}, self.system)

    def each(self, function: Callable[[Templates], Any]) -> Any:
        return mapped(lambda row: function(self.templates(row)), self.cumulants)

    def aligned(self) -> "Components":
        """Give a state with no variance one value throughout, so solver error adds no spread."""
        means, covs, *higher = self.cumulants
        varies = diagonal(unpack(jnp.abs(covs).sum(0), means.shape[1], 2)) > 0
        means = jnp.where(varies[None], means, self.heaviest()[0][None])
        return self.replace(cumulants=(means, covs, *higher))

    def centre(self) -> Array:
        return (self.weights[:, None] * self.cumulants[0]).sum(0)

    def heaviest(self) -> tuple[Array, ...]:
        place = jnp.argmax(self.weights)
        return tuple(jax.lax.dynamic_index_in_dim(x, place, 0, False) for x in self.cumulants)

    def summary(self, problem: Problem, request: Request) -> Summary:
        def of_component(templates: Templates) -> list[Array]:
            order, count = self.system.order, request.cumulants
            return list(map(pack, user_cumulants(problem.coordinates, templates, order, count)))

        def edgeworth(templates: Templates) -> Hermite:
            higher = {(t.grade, t.rank): x for t, x in templates.tensors.items() if t.rank > 2}
            return Hermite(templates.reference, templates.Gamma, higher, self.system.order)

        totals = pooled(self.weights, self.each(of_component))
        cumulants = tuple(unpack(x, len(totals[0]), rank) for rank, x in enumerate(totals, 1))
        if not request.distribution:
            return Summary(cumulants)
        blend = Blend(self.weights, self.each(edgeworth), problem.coordinates)
        return Summary(cumulants, distribution=blend)

    def observed(self, now: Coefficients) -> tuple[Array, Array]:
        means, covs = self.each(lambda one: Series(one, self.system.order).observed(now))
        mean, cov = pooled(self.weights, [means, jax.vmap(pack)(covs)])
        return mean, unpack(cov, len(mean), 2)

    def average(self, sensor: Sensor, function: Callable, value: Value | None = None) -> Array:
        averages = self.each(lambda templates: average(sensor, templates, function, value))
        weights = jnp.where(jnp.isfinite(averages), self.weights[:, None], 0.0)
        return (weights * jnp.where(weights > 0, averages, 0.0)).sum(0) / weights.sum(0)

    def saved(self) -> dict[str, Any]:
        return {
            "main/weights": self.weights,
            "main/log_likelihood": self.log_likelihood,
            "main/pace": self.pace,
            "main/passes": self.passes,
            **{f"main/cumulants/{index}": rows for index, rows in enumerate(self.cumulants)},
        }

    def adopt(self, stored: dict[str, Array]) -> dict[str, Array]:
        """A linear model's stream has had one Gaussian, stored as a `Series`."""
        if REFERENCE not in stored:
            return stored
        gaussian = Templates.gaussian(self.system, stored[REFERENCE], stored[saved_name(GAMMA)])
        whole = Components.whole(gaussian, len(self.weights))
        total = stored.get(saved_name(LIKELIHOOD), whole.log_likelihood)
        return whole.replace(log_likelihood=total).saved()


def packed(templates: Templates) -> tuple[Array, ...]:
    ranks = range(2, max(template.rank for template in templates.tensors) + 1)
    return templates.reference, *(pack(templates.tensors[leading(rank)]) for rank in ranks)
