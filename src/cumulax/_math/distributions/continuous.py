"""Densities in the working coordinates, and their cdf and quantiles in the user's."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._common.compile import jit
from ..coordinates import AbstractCoordinates, to_user
from . import points
from .base import AbstractDistribution
from .cloud import Cloud

# The nodes at which the cdf is made monotone: about 50 to a standard deviation of a series.
_TABLE = 1025
# The probability mass on which a quadrature rule may undersample exp(i u·x). It bounds the error.
_TOLERATED_ALIASING = 1e-5


class AbstractSmooth(AbstractDistribution):
    """A distribution with a smooth density in the working coordinates, which may dip below 0.

    `cdf` follows the density's integral outwards from the median, and is constant wherever that
    would fall or leave [0, 1]. `quantile` is its inverse, so quantiles never cross.
    """

    if TYPE_CHECKING:
        # As a field, a type checker would put it first in the subclasses' constructors.
        coordinates = cast(AbstractCoordinates | None, None)

    @property
    @abc.abstractmethod
    def states(self) -> int: ...

    @abc.abstractmethod
    def _checked(self, value: Any, needs: str) -> Any:
        """Return `value`, or raise if this lacks what `needs` names: "density", "cdf" or "rule"."""

    @abc.abstractmethod
    def _density(self, rows: Array) -> Array:
        """The density at points (n, d) in the user's coordinates."""

    @abc.abstractmethod
    def _integral(self) -> tuple[Callable, Array, Array]:
        """For one state, return the density's integral and the ends of its range.

        The ends are in the working coordinate, and are equal for a point mass. The integral is a
        function of the fraction of the way from one to the other.
        """

    @abc.abstractmethod
    def _rule(self) -> tuple[Array, Array]:
        """Quadrature nodes (..., d) in the working coordinates, and their weights (...).

        Neighbours along the last d axes of the weights are neighbours in space, if it has d.
        """

    @abc.abstractmethod
    def _scatter(self) -> tuple[Array, Array]:
        """A rule whose nodes (n, d) line up in no direction, as a staircase cdf needs."""

    @abc.abstractmethod
    def _probes(self) -> Array:
        """A few typical points (n, d) in the working coordinates."""

    @abc.abstractmethod
    def _component(self, index: int, coordinates: AbstractCoordinates | None) -> "AbstractSmooth":
        """The distribution of one working coordinate."""

    def density(self, x: Any) -> Array:
        rows, shape = points.read_points(x, self.states, "x")
        return _density(self, self._checked(rows, "density")).reshape(shape)

    def characteristic_function(self, u: Any) -> Array:
        rows, shape = points.read_points(u, self.states, "u")
        values, aliased = _transform(self, self._checked(rows, "rule"))
        message = (
            "exp(i u·x) oscillates too fast for this distribution's quadrature nodes. Use smaller "
            "`u`, or take `.marginal(i)` first."
        )
        return points.refuse(values, aliased, message).reshape(shape)

    def expect(self, f: Callable) -> Any:
        nodes, weights = self._checked(_user_rule(self), "rule")
        return points.average(f, nodes.reshape(-1, self.states), weights.ravel())

    def marginal(self, i: Any) -> AbstractDistribution:
        index = points.read_state(i, self.states)
        if self.states == 1:
            return self
        separate, coordinates = points.component(self.coordinates, index, self._probes)
        if separate:
            return self._component(index, coordinates)
        nodes, weights = self._checked(self._scatter(), "density")
        return Cloud(to_user(self.coordinates, nodes)[:, index, None], weights, None)

    def cdf(self, x: Any) -> Array:
        points.require_one_state(self.states, "cdf")
        rows, shape = points.read_points(x, 1, "x")
        return _cdf(self, self._checked(rows, "cdf")).reshape(shape)

    def quantile(self, q: Any) -> Array:
        points.require_one_state(self.states, "quantile")
        levels = points.read_levels(q)
        return _quantile(self, self._checked(levels.ravel(), "cdf")).reshape(levels.shape)

    def _unchecked_quantiles(self, state: int, levels: Array) -> Array:
        if self.states == 1:
            return _quantile(self, levels)
        separate, coordinates = points.component(self.coordinates, state, self._probes)
        return (
            _quantile(self._component(state, coordinates), levels) if separate else levels * jnp.nan
        )


@jit
def _density(law: AbstractSmooth, rows: Array) -> Array:
    return law._density(rows)


@jit
def _user_rule(law: AbstractSmooth) -> tuple[Array, Array]:
    nodes, weights = law._rule()
    return to_user(law.coordinates, nodes), weights


@jit
def _transform(law: AbstractSmooth, rows: Array) -> tuple[Array, Array]:
    nodes, weights = _user_rule(law)

    def at(row: Array) -> tuple[Array, Array]:
        phase = nodes @ row
        value = (jnp.exp(1j * phase) * weights).sum()
        if weights.ndim < law.states:
            # Scattered nodes are no worse at a high frequency than at a low one.
            return value, jnp.zeros(())
        axes = range(phase.ndim - law.states, phase.ndim)
        phase_steps = [jnp.abs(jnp.asarray(jnp.gradient(phase, axis=k))) for k in axes]
        return value, jnp.where(jnp.stack(phase_steps).max(0) > jnp.pi, jnp.abs(weights), 0.0).sum()

    values, aliased = points.each(at, rows, nodes.size)
    return values, (aliased > _TOLERATED_ALIASING).any()


def _monotone(law: AbstractSmooth) -> tuple[Callable, Array, Array]:
    """The cdf as a function of the fraction of the way from the lowest state to the highest."""
    integral, low, high = law._integral()
    rising = jnp.array(True)
    if law.coordinates is not None:
        rising = jax.jacfwd(law.coordinates.inverse)((low + high)[None] / 2)[0, 0] > 0

    def raw(fraction: Array) -> Array:
        value = integral(jnp.where(rising, fraction, 1 - fraction))
        return jnp.clip(jnp.where(rising, value, 1 - value), 0.0, 1.0)

    table = jax.vmap(raw)(jnp.linspace(0.0, 1.0, _TABLE))
    above = jnp.arange(_TABLE) >= (table < 0.5).sum()
    upper = jax.lax.cummax(jnp.where(above, jnp.maximum(table, 0.5), 0.5))
    lower = jax.lax.cummin(jnp.where(above, 0.5, jnp.minimum(table, 0.5)), reverse=True)
    table = jnp.where(above, upper, lower)

    def cdf(fraction: Array) -> Array:
        cell = jnp.clip(jnp.floor(fraction * (_TABLE - 1)).astype(int), 0, _TABLE - 2)
        value = raw(fraction)
        # Unlike `clip`, this keeps the whole slope where the value equals a bound.
        value = jnp.where(value < table[cell], table[cell], value)
        return jnp.where(value > table[cell + 1], table[cell + 1], value)

    return cdf, jnp.where(rising, low, high), jnp.where(rising, high, low)


@jit
def _cdf(law: AbstractSmooth, rows: Array) -> Array:
    cdf, first, last = _monotone(law)
    lowest, highest = to_user(law.coordinates, jnp.stack([first, last])[:, None])[:, 0]

    def at(x: Array) -> Array:
        u = x if law.coordinates is None else law.coordinates.forward(x)
        fraction = (u[0] - first) / jnp.where(last == first, 1.0, last - first)
        return jnp.select(
            [jnp.isnan(x[0]), x[0] >= highest, x[0] <= lowest], [jnp.nan, 1.0, 0.0], cdf(fraction)
        )

    return jax.vmap(at)(rows)


@jit
def _quantile(law: AbstractSmooth, levels: Array) -> Array:
    cdf, first, last = _monotone(law)

    def at(level: Array) -> Array:
        def halve(low: Array, width: Array) -> tuple[Array, None]:
            return jnp.where(cdf(low + width) < level, low + width, low), None

        widths = 0.5 ** jnp.arange(1.0, jnp.finfo(level.dtype).nmant + 1)
        fraction = jax.lax.stop_gradient(jax.lax.scan(halve, jnp.zeros(()), widths)[0])
        # A term of value 0 that gives the root its derivative.
        value, slope = jax.jvp(cdf, (fraction,), (jnp.ones(()),))
        slope = jax.lax.stop_gradient(jnp.where(slope > 0, slope, jnp.inf))
        miss = level - value
        fraction += (miss - jax.lax.stop_gradient(miss)) / slope
        return first + fraction * (last - first)

    return to_user(law.coordinates, jax.vmap(at)(levels)[:, None])[:, 0]
