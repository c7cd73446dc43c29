"""The distribution that a mixture gives: a weighted sum of Hermite series."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._compile import jit
from .._coordinates import AbstractCoordinates
from . import hermite, points
from .continuous import AbstractSmooth
from .hermite import Hermite

# A component of less weight does not set the range of the cdf, or refuse a density.
_SLIGHT = 1e-12


class Blend(AbstractSmooth):
    """Weights that sum to 1, and a `Hermite` whose arrays have a row for each.

    The components are in the working coordinates, and have none of their own.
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

    def _placed(self, part: Hermite) -> Hermite:
        return Hermite(part.mean, part.cov, part.corrections, part.order, self.coordinates)

    def _checked(self, value: Any, needs: str) -> Any:
        return hermite.refuse_defects(value, needs, *_defects(self))

    def _density(self, rows: Array) -> Array:
        values = self._each(lambda part: self._placed(part)._density(rows))
        weights = self.weights[:, None]
        return jnp.where(weights > _SLIGHT, weights * values, 0.0).sum(0)

    def _integral(self) -> tuple[Callable, Array, Array]:
        lows, highs = self._each(lambda part: part._integral()[1:])
        counted = self.weights > _SLIGHT
        low = jnp.where(counted, lows, jnp.inf).min()
        high = jnp.where(counted, highs, -jnp.inf).max()

        def own(part: Hermite, u: Array) -> Array:
            integral, first, last = part._integral()
            share = (u - first) / jnp.where(last > first, last - first, 1.0)
            return jnp.where(last > first, integral(jnp.clip(share, 0.0, 1.0)), u >= first)

        def integral(share: Array) -> Array:
            return self.weights @ jax.vmap(own, (0, None))(self.parts, low + share * (high - low))

        return integral, low, high

    def _rule(self) -> tuple[Array, Array]:
        nodes, weights = self._each(lambda part: part._rule())
        return nodes, jax.vmap(jnp.multiply)(self.weights, weights)

    @jit
    def _scatter(self) -> tuple[Array, Array]:
        nodes, weights = self._each(lambda part: part._scatter())
        return nodes.reshape(-1, self.states), (self.weights[:, None] * weights).ravel()

    @jit
    def _probes(self) -> Array:
        return jax.tree.map(lambda rows: rows[jnp.argmax(self.weights)], self.parts)._probes()

    def _component(self, index: int, coordinates: AbstractCoordinates | None) -> "Blend":
        parts = eqx.filter_vmap(lambda part: part._component(index, None))(self.parts)
        return Blend(self.weights, parts, coordinates)


@jit
def _defects(law: Blend) -> tuple[Array, Array]:
    singular, stray = law._each(hermite.defects)
    counted = law.weights > _SLIGHT
    return (singular & counted).any(), (stray & counted).any()


@jit
def _transform(law: Blend, rows: Array) -> Array:
    return (law.weights[:, None] * law._each(lambda part: hermite.transform(part, rows))).sum(0)
