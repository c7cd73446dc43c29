"""The one or two directions of the state along which a sensor's law varies.

A law depends on the state through h and its arguments. The first direction is the slope of h, and
the second is where curvature or the arguments vary most beside it. Both are measured by the
covariance, so turning or scaling the states changes neither.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._common.arrays import stop_gradient
from ..._math.linalg import diagonal, matmul, reciprocal
from ..._math.solve.sweep import mapped
from ..._math.tensors.derivatives import degree_of, taylor
from ..._problem.blocks.base import Sensor


class Plane(NamedTuple):
    """s = `across`·(u − mean) is standard, and u = mean + s·`along` + a rest uncorrelated with s.

    A direction that has no spread is a row of zeros in both. So is one that the law ignores, unless
    there are just two states: their plane leaves no rest.

    Attributes:
        bias: what curvature in the rest adds to the mean of h.
        felt: whether the law varies along a second direction.
    """

    mean: Float[Array, " d"]
    across: Float[Array, "k d"]
    along: Float[Array, "k d"]
    bias: Float[Array, ""]
    felt: Bool[Array, ""] | bool = False

    @property
    def sizes(self) -> tuple[int, int]:
        """The numbers of directions and of states."""
        return len(self.along), len(self.mean)

    @property
    def rest(self) -> Float[Array, "d d"]:
        """The projection on the rest."""
        return jnp.eye(len(self.mean)) - matmul(self.along.T, self.across)

    def base(self, second: Array) -> Float[Array, " d"]:
        """The point at which the first coordinate is 0."""
        return self.mean if len(self.along) == 1 else self.mean + second * self.along[1]

    def outer_rule(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Gauss's nodes and weights in the second direction, from the middle outwards."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(count if len(self.along) > 1 else 1)
        order = np.argsort(np.abs(nodes), kind="stable")
        return nodes[order], weights[order] / weights.sum()


def plane_of(
    sensor: Sensor, y: Array, mean: Array, cov: Array, log_likelihood: Callable | None = None
) -> Plane:
    """Find the plane. Given `log_likelihood(u)`, the direction where it varies more is first."""
    if mean.size == 1:
        across = _unit(jnp.ones(1), cov)[None]
        return Plane(mean, across, matmul(across, cov), jnp.zeros(()))

    def features(u: Array) -> Array:
        reading = sensor.reading(u, h=stop_gradient(sensor.h(mean)))
        return jnp.stack([jnp.zeros(()), *reading.law.features(y, *reading.given)])

    curved, varies = degree_of(sensor.h, mean, 2) > 1, degree_of(features, mean, 1) > 0
    _, slope, *curvature = taylor(sensor.h, mean, 1 + curved)
    if not curved and not varies:
        across = _unit(slope, cov)[None]
        return Plane(mean, across, matmul(across, cov), jnp.zeros(()))

    straight, form = _size(jnp.outer(slope, slope), cov), jnp.zeros_like(cov)
    total = straight
    if curved:
        form = _square(curvature[0], cov)
        total += _size(form, cov)
        form *= reciprocal(total)
    if varies:
        for value, first, second in zip(*taylor(features, mean, 2), strict=True):
            feature_form = jnp.outer(first, first) + _square(second, cov)
            feature_form = jnp.where(jnp.isfinite(feature_form), feature_form, 0.0)
            form += feature_form * reciprocal(
                _size(feature_form, cov) + jnp.where(jnp.isfinite(value), value, 0) ** 2
            )
    first = _unit(jnp.where(straight > 1e-6 * total, slope, _leading(form, cov)), cov)
    rest = jnp.eye(mean.size) - jnp.outer(matmul(cov, first), first)
    left = matmul(matmul(rest, cov), rest.T)
    second = matmul(rest.T, _leading(form, left))
    felt = _size(form, left) > jnp.finfo(cov.dtype).eps ** 0.7 * _size(form, cov)
    ignored = matmul(cov, first)[::-1] * jnp.array([1.0, -1.0]) if mean.size == 2 else 0.0
    across = jnp.stack([first, _unit(jnp.where(felt, second, ignored), cov)])
    if varies and log_likelihood is not None:
        steps = matmul(
            jnp.asarray([[0.0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]]), matmul(across, cov)
        )
        logs = stop_gradient(mapped(lambda step: log_likelihood(mean + step), steps))
        changes = jnp.abs(logs[1:] - logs[0]).reshape(2, 2).sum(1)
        across = jnp.where(felt & (changes[1] > 2 * changes[0]), across[::-1], across)
    plane = Plane(mean, across, matmul(across, cov), jnp.zeros(()), felt)
    if not curved or mean.size == 2:
        return plane
    return plane._replace(
        bias=_size(curvature[0], matmul(matmul(plane.rest, cov), plane.rest.T)) / 2
    )


def _size(form: Array, cov: Array) -> Array:
    return (form * cov).sum()


def _square(curvature: Array, cov: Array) -> Array:
    """A form whose size is the variance of a quadratic term."""
    return matmul(matmul(curvature, cov), curvature) / 2


def _unit(direction: Array, cov: Array) -> Array:
    """Scaled to variance 1, or 0 if its variance is lost in rounding."""
    pairs = jnp.outer(direction, direction) * cov
    variance = pairs.sum()
    some = (
        variance > 4 * jnp.finfo(cov.dtype).eps * diagonal(pairs).sum() + jnp.finfo(cov.dtype).tiny
    )
    return direction * jnp.where(some, jax.lax.rsqrt(jnp.where(some, variance, 1.0)), 0.0)


def _leading(form: Array, cov: Array) -> Array:
    """Approximate the form's leading direction, by power iteration from its largest column."""
    product = matmul(form, cov)
    product *= stop_gradient(reciprocal(diagonal(product).sum()))
    sizes = stop_gradient(diagonal(matmul(product, form)) * reciprocal(diagonal(form)))
    chosen = jnp.arange(len(cov)) == jnp.argmax(sizes * (1 + 1e-3 * np.arange(len(cov))))
    direction = jnp.where(chosen[None], form, 0.0).sum(1)
    direction *= stop_gradient(reciprocal(jnp.abs(direction).max()))
    for _ in range(1 if len(cov) == 2 else 3):
        direction = matmul(product, direction)
    return direction
