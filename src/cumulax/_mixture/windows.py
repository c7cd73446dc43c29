"""Where to cut: along which direction, over what range, and how finely."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import all_finite, held
from .._linalg import diagonal, matmul
from .._model import Coefficients
from .components import NEGLIGIBLE, Components, defined_at, either
from .moments import pack, pooled, unpack

# A window's standard deviation, in spacings. At 0.6 the windows' sum is constant to 0.2%.
_WIDTH = 0.6
# The direction is found by this many squarings of a matrix.
BEYOND = 1
_SQUARINGS = 3


class Windows(NamedTuple):
    """Gaussian windows on s = direction·(X − origin), which has mean 0 and variance 1.

    Attributes:
        variance: of each window.
        possible: false where the mixture has no spread to cut.
    """

    direction: Float[Array, " d"]
    origin: Float[Array, " d"]
    centres: Float[Array, " windows"]
    variance: Float[Array, ""]
    possible: Bool[Array, ""]


def lay_windows(components: Components, now: Coefficients, bend: Callable) -> Windows:
    """`bend(whole covariance, templates)` is one component's `bend_form`."""
    weights, count = components.weights, len(components.weights)
    origin, cov = pooled(weights, components.cumulants[:2])
    cov = unpack(cov, len(origin), 2)
    spare = components.heaviest()[:2]

    def add(total: Array, given: tuple) -> tuple[Array, None]:
        weight, row = given
        row = either((weight > NEGLIGIBLE) & defined_at(now, row[0]), row, spare)
        form = bend(cov, components.templates(row))
        return total + weight * jnp.where(all_finite(form), form, 0.0), None

    form = jax.lax.scan(add, jnp.zeros_like(cov), (weights, components.cumulants[:2]))[0]
    direction, possible = _direction(form, cov)
    places, widths = projected(components, direction, origin)
    depth = 6.0 + 3.0 * np.log(count / 12)
    low, high = (sign * _reach(weights, sign * places, widths, max(depth, 2.0)) for sign in (-1, 1))
    spacing = jnp.where(possible, (high - low) / (count - 1), 1.0)
    centres = (low + high) / 2 + spacing * (np.arange(-BEYOND, count + BEYOND) - (count - 1) / 2)
    return Windows(direction, origin, centres, (_WIDTH * spacing) ** 2, possible)


def projected(components: Components, direction: Array, origin: Array) -> tuple[Array, Array]:
    """Each component's mean and variance of direction·(X − origin)."""
    means, covs = components.cumulants[:2]
    pairs = pack(jnp.outer(direction, direction) * (2 - jnp.eye(len(direction))))
    return matmul(means - origin[None], direction), jnp.maximum(matmul(covs, pairs), 0.0)


def crowding(components: Components, windows: Windows) -> Array:
    """The share of the variance along the direction that lies within components."""
    weights = components.weights
    places, widths = projected(components, windows.direction, windows.origin)
    within = (weights * widths).sum()
    total = within + (weights * (places - (weights * places).sum()) ** 2).sum()
    return jnp.where(total > 0, within / jnp.where(total > 0, total, 1.0), 1.0)


def _direction(form: Array, cov: Array) -> tuple[Array, Array]:
    """Near the top eigenvector of form·cov, with unit variance, and whether there is one.

    A fixed power of the matrix, on a fixed vector, is smooth even where two eigenvalues meet.
    """
    spread = diagonal(cov) > 0
    scale = jnp.where(spread, jax.lax.rsqrt(jnp.where(spread, diagonal(cov), 1.0)), 0.0)
    if len(cov) == 1:
        return scale, spread[0]
    # From here on, each state has variance 1 or 0.
    sd = scale * diagonal(cov)
    form, cov = form * jnp.outer(sd, sd), cov * jnp.outer(scale, scale)
    size = (form * cov).sum()
    form = form / jnp.where(size > 0, size, 1.0) + 1e-3 * jnp.eye(len(cov))
    power = matmul(form, cov)
    for _ in range(_SQUARINGS):
        power = matmul(power, power)
    u = matmul(power, jnp.asarray(np.exp(-0.7 * np.arange(len(cov)) / len(cov))))
    largest = held(jnp.abs(u).max())
    u /= jnp.where(largest > 0, largest, 1.0)
    variance = (u * matmul(cov, u)).sum()
    possible = variance > 100 * jnp.finfo(cov.dtype).eps
    return jnp.where(
        possible, scale * u * jax.lax.rsqrt(jnp.where(possible, variance, 1.0)), 0.0
    ), possible


def _reach(weights: Array, places: Array, widths: Array, depth: float) -> Array:
    """A point with less than exp(−depth) of the weight above it, by Chernoff's bound.

    Unlike a quantile it moves smoothly as a far mode fades. Unlike a multiple of the standard
    deviation it spends no windows beyond two narrow modes, or on the short side of a skewed one.
    """

    def bound(rate: Array) -> Array:
        exponents = jnp.where(weights > NEGLIGIBLE, rate * (places + rate / 2 * widths), -1e30)
        top = held(exponents).max()
        return (depth + top + jnp.log((weights * jnp.exp(exponents - top)).sum())) / rate

    bounds = jax.lax.map(bound, jnp.asarray(np.sqrt(2 * depth) * 2.0 ** np.arange(-2, 3)))
    return ((bounds**-16).sum() + (1.3 * np.sqrt(2 * depth)) ** -16) ** (-1 / 16)
