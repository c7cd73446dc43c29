"""The distribution that `Mixture` gives: a Gaussian sum, with an Edgeworth series on each term."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._common.compile import jit
from ..coordinates import AbstractCoordinates
from ..draws import Stream
from ..joint_draws import chosen
from . import hermite, points
from .continuous import AbstractSmooth
from .hermite import Hermite

# A component of less weight does not set the range of the cdf, or refuse a density.
_NEGLIGIBLE = 1e-12


class Blend(AbstractSmooth):
    """Weights that sum to 1, and a `Hermite` whose arrays have a row for each component.

    The components are in the working coordinates. Only the sum holds `coordinates`.
    """

    weights: Array
    parts: Hermite
    coordinates: AbstractCoordinates | None = None

    @property
    def states(self) -> int:
        return self.parts.states

    def characteristic_function(self, u: Any) -> Array:
        if self.coordinates is not None:
            return super().characteristic_function(u)
        rows, shape = points.read_points(u, self.states, "u")
        return _transform(self, rows).reshape(shape)

    def _each(self, function: Callable[[Hermite], Any]) -> Any:
        return jax.lax.map(function, self.parts)

    def _placed(self, component: Hermite) -> Hermite:
        return Hermite(
            component.mean, component.cov, component.corrections, component.order, self.coordinates
        )

    def _checked(self, value: Any, needs: str) -> Any:
        return hermite.refuse_defects(value, needs, *_defects(self))

    def _density(self, rows: Array) -> Array:
        values = self._each(lambda component: self._placed(component)._density(rows))
        weights = self.weights[:, None]
        return jnp.where(weights > _NEGLIGIBLE, weights * values, 0.0).sum(0)

    def _integral(self) -> tuple[Callable, Array, Array]:
        lows, highs = self._each(lambda component: component._integral()[1:])
        counted = self.weights > _NEGLIGIBLE
        low = jnp.where(counted, lows, jnp.inf).min()
        high = jnp.where(counted, highs, -jnp.inf).max()

        def component_cdf(component: Hermite, u: Array) -> Array:
            integral, first, last = component._integral()
            fraction = (u - first) / jnp.where(last > first, last - first, 1.0)
            return jnp.where(last > first, integral(jnp.clip(fraction, 0.0, 1.0)), u >= first)

        def integral(fraction: Array) -> Array:
            return self.weights @ jax.vmap(component_cdf, (0, None))(
                self.parts, low + fraction * (high - low)
            )

        return integral, low, high

    def _rule(self) -> tuple[Array, Array]:
        nodes, weights = self._each(lambda component: component._rule())
        return nodes, jax.vmap(jnp.multiply)(self.weights, weights)

    @jit
    def _scatter(self) -> tuple[Array, Array]:
        nodes, weights = self._each(lambda component: component._scatter())
        return nodes.reshape(-1, self.states), (self.weights[:, None] * weights).ravel()

    @jit
    def _probes(self) -> Array:
        return jax.tree.map(lambda rows: rows[jnp.argmax(self.weights)], self.parts)._probes()

    def _sampler(self) -> Callable[[Stream], Array]:
        return lambda stream: chosen(self.weights, stream.after(1), self.parts)._sampler()(stream)

    def _component(self, index: int, coordinates: AbstractCoordinates | None) -> "Blend":
        parts = eqx.filter_vmap(lambda component: component._component(index, None))(self.parts)
        return Blend(self.weights, parts, coordinates)


@jit
def _defects(law: Blend) -> tuple[Array, Array]:
    singular, stray = law._each(hermite.defects)
    counted = law.weights > _NEGLIGIBLE
    return (singular & counted).any(), (stray & counted).any()


@jit
def _transform(law: Blend, rows: Array) -> Array:
    return (law.weights[:, None] * law._each(lambda part: hermite.transform(part, rows))).sum(0)
