"""The distribution of weighted points."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._common.compile import jit
from ..coordinates import AbstractCoordinates
from ..draws import Stream
from ..linalg import whitener
from . import points
from .base import AbstractDistribution


class Cloud(AbstractDistribution):
    """Points (n, d) in the user's coordinates, with weights that sum to 1.

    Everything but the density is exact for those points. The density is a Gaussian kernel
    estimate in the working coordinates, with the points' mean and covariance there.
    """

    points: Array
    weights: Array
    coordinates: AbstractCoordinates | None

    def density(self, x: Any) -> Array:
        rows, shape = points.read_points(x, self.points.shape[-1], "x")
        values, singular = _kernel_density(self, rows)
        message = (
            "The particles do not spread in every direction, so they have no density. Use "
            "`.marginal(i)`, `.expect(f)` or a later time."
        )
        return points.refuse(values, singular, message).reshape(shape)

    def characteristic_function(self, u: Any) -> Array:
        rows, shape = points.read_points(u, self.points.shape[-1], "u")
        values = points.each(
            lambda row: jnp.exp(1j * (self.points @ row)) @ self.weights, rows, self.weights.size
        )
        return values.reshape(shape)

    def expect(self, f: Callable) -> Any:
        return points.average(f, self.points, self.weights)

    def marginal(self, i: Any) -> "Cloud":
        index = points.read_state(i, self.points.shape[-1])
        _, coordinates = points.component(self.coordinates, index, lambda: self._working()[:16])
        return Cloud(self.points[:, index, None], self.weights, coordinates)

    def cdf(self, x: Any) -> Array:
        points.require_one_state(self.points.shape[-1], "cdf")
        rows, shape = points.read_points(x, 1, "x")
        values, levels = _staircase(self)
        below = jnp.pad(levels, (1, 0))[jnp.searchsorted(values, rows[:, 0], side="right")]
        return jnp.where(jnp.isnan(rows[:, 0]), jnp.nan, below).reshape(shape)

    def quantile(self, q: Any) -> Array:
        points.require_one_state(self.points.shape[-1], "quantile")
        values, levels = _staircase(self)
        return values[jnp.searchsorted(levels, points.read_levels(q))]

    def _unchecked_quantiles(self, state: int, levels: Array) -> Array:
        values, shares = _staircase(Cloud(self.points[:, state, None], self.weights, None))
        return values[jnp.searchsorted(shares, levels)]

    def _sampler(self) -> Callable[[Stream], Array]:
        running, places = jnp.cumsum(self.weights), self._working()
        return lambda stream: places[jnp.searchsorted(running, stream.uniform(()) * running[-1])]

    def _working(self) -> Array:
        if self.coordinates is None:
            return self.points
        return jax.vmap(self.coordinates.forward)(self.points)


@jit
def _staircase(cloud: Cloud) -> tuple[Array, Array]:
    order = jnp.argsort(cloud.points[:, 0])
    # The weights of a quadrature rule may be negative.
    levels = jnp.clip(jax.lax.cummax(jnp.cumsum(cloud.weights[order])), 0.0, 1.0)
    return cloud.points[order, 0], levels.at[-1].set(1.0)


@jit
def _kernel_density(cloud: Cloud, rows: Array) -> tuple[Array, Array]:
    u, weights = cloud._working(), cloud.weights
    size = u.shape[1]
    # Measured from one of the points, equal points have a covariance of exactly 0.
    mean = u[0] + weights @ (u - u[:1])
    centred = u - mean[None]
    cov = (centred * weights[:, None]).T @ centred
    whiten, log_det = whitener(cov)
    # Scott's bandwidth for the effective sample size. The centres shrink to keep the covariance,
    # as in Liu and West's kernel, which needs a bandwidth below 1.
    width = jnp.minimum((weights**2).sum() ** (1 / (size + 4)), 0.9)
    centres = centred @ whiten.T * jnp.sqrt(1 - width**2)
    scale = jnp.exp(-log_det / 2) / (math.sqrt(2 * math.pi) * width) ** size

    def working(point: Array) -> Array:
        offsets = (centres - (whiten @ (point - mean))[None]) / width
        return scale * (jnp.exp(-0.5 * (offsets**2).sum(1)) @ weights)

    values = points.each(
        lambda x: points.carried_density(cloud.coordinates, working, x), rows, u.size
    )
    # A state's variance given the earlier ones, as a fraction, must stand clear of rounding.
    unexplained = 1 / (jnp.diagonal(whiten) ** 2 * jnp.diagonal(cov))
    return values, ~(unexplained > 100 * jnp.finfo(cov.dtype).eps).all()
