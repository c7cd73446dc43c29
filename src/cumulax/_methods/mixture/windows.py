"""Where to split: along which direction, over what range, and how finely."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._common.arrays import all_finite, stop_gradient
from ..._common.trees import either
from ..._math.linalg import diagonal, matmul, reciprocal
from ..._math.moments import pooled
from ..._math.solve.sweep import mapped, summed
from ..._math.tensors.packed import count as entries
from ..._math.tensors.packed import powers, unpack, weighted
from ..._problem.dynamics import Coefficients
from ..expansion.guard import root
from .components import NEGLIGIBLE, Components
from .nonlinearity import skew_form
from .stepping import defined_at

# A window's standard deviation, in spacings. At 0.6 the windows' sum is constant to 0.2%.
_WIDTH = 0.6
# The windows reach at most this many times as far as they would on a Gaussian.
_FARTHEST = 1.3
# A split loses the far tails. So where the nonlinear terms, in standard deviations, are well below
# `_MILD` and need no narrow components, the windows are up to `_SPREAD` times as far apart.
_MILD, _SPREAD = 0.04, 3.0
# The windows reach as far as a sample pulls. Past `_USUAL` standard deviations they go further by
# this share of the excess, since a wide window's piece lies nearer than its centre.
_BEYOND, _USUAL = 0.5, 4.0
# Where it pulls, they are wide enough that a Gaussian's weight there is above `NEGLIGIBLE`.
_DEEPEST = -math.log(100 * NEGLIGIBLE)


class Windows(NamedTuple):
    """Gaussian windows on s = direction·(X − origin), which has mean 0 and variance 1.

    Attributes:
        centres: one for each component, and one more at each end for the tails.
        variance: of each window.
        possible: false where the mixture has no spread to split.
        mild: whether the dynamics are all but linear across the mixture.
    """

    direction: Float[Array, " d"]
    origin: Float[Array, " d"]
    centres: Float[Array, " windows"]
    variance: Float[Array, ""]
    possible: Bool[Array, ""]
    mild: Bool[Array, ""]


def lay_windows(
    components: Components, now: Coefficients, nonlinearity: Callable, preview: Callable | None
) -> Windows:
    """Place the windows over the mixture, and out to where a sample may take it.

    Args:
        nonlinearity: of (whole cov, templates), as `nonlinearity_forms`.
        preview: of (whole mean, whole cov, direction), the sample's `Preview`.
    """
    weights, (count, states) = components.weights, components.cumulants[0].shape
    rows = (*components.cumulants, jnp.zeros((count, entries(states, 3))))[:3]
    origin, cov, skew = (unpack(x, states, r) for r, x in enumerate(pooled(weights, rows), 1))
    spare = components.heaviest()[:2]

    def weighed(given: tuple) -> Array:
        weight, row = given
        row = either((weight > NEGLIGIBLE) & defined_at(now, row[0]), row, spare)
        forms = jnp.stack(nonlinearity(cov, components.templates(row)))
        return weight * jnp.where(all_finite(forms), forms, 0.0)

    dynamics, sensor, laws = summed(weighed, (weights, rows[:2]))
    mild = jnp.abs((dynamics * cov).sum()) < _MILD**2
    dynamics += skew_form(cov, skew)
    # A component across a thin, curved law is as curved as the whole. The diagonal turns the
    # direction towards the long axis of the nonlinear states. A sensor keeps its direction.
    direction, possible = _direction(dynamics + jnp.diag(diagonal(dynamics)) + sensor + laws, cov)
    goal, shape = (None, 1.0) if preview is None else preview(origin, cov, direction)
    places, widths = _projected(components, direction, origin)
    depth = max(6 + 3 * math.log(count / 12), 2.0)
    low, high = (sign * _reach(weights, sign * places, widths, depth) for sign in (-1, 1))
    kurtosis = (weights * (places**4 + 6 * places**2 * widths + 3 * widths**2)).sum() - 3
    square = jnp.abs(((dynamics + sensor + shape * laws) * cov).sum()) + kurtosis**2 / 24
    spread = 1 + (_SPREAD - 1) / (1 + square / _MILD**2)
    middle, half = (low + high) / 2, spread * (high - low) / 2
    if goal is not None:
        middle, half = _extended(middle, half, goal, count)
    spacing = jnp.where(possible, 2 * half / (count - 1), 1.0)
    centres = middle + spacing * (np.arange(-1, count + 1) - (count - 1) / 2)
    return Windows(direction, origin, centres, (_WIDTH * spacing) ** 2, possible, mild)


def _extended(middle: Array, half: Array, goal: Array, count: int) -> tuple[Array, Array]:
    """The middle and half-length of a range that also holds `goal`."""
    end = goal + _BEYOND * (goal - jnp.clip(goal, -_USUAL, _USUAL))
    low, high = jnp.minimum(middle - half, end), jnp.maximum(middle + half, end)
    spacing = root(goal**2 / (2 * _DEEPEST) - 1) / _WIDTH
    return (low + high) / 2, jnp.maximum(high - low, spacing * (count - 1)) / 2


def crowding(components: Components, windows: Windows) -> Array:
    """The share of the variance along the direction that lies within components."""
    weights = components.weights
    places, widths = _projected(components, windows.direction, windows.origin)
    within = (weights * widths).sum()
    total = within + (weights * (places - (weights * places).sum()) ** 2).sum()
    return jnp.where(total > 0, within * reciprocal(total), 1.0)


def _projected(components: Components, direction: Array, origin: Array) -> tuple[Array, Array]:
    """Each component's mean and variance of direction·(X − origin)."""
    means, covs = components.cumulants[:2]
    pairs = weighted(powers(direction, 2), len(direction), (2,))
    return matmul(means - origin[None], direction), jnp.maximum(matmul(covs, pairs), 0.0)


def _direction(form: Array, cov: Array) -> tuple[Array, Array]:
    """Near the top eigenvector of form·cov, with unit variance, and whether there is one.

    The matrix's eighth power, on a fixed vector, is smooth even where two eigenvalues meet.
    """
    size, sd = len(cov), root(diagonal(cov))
    scale = reciprocal(sd)
    if size == 1:
        return scale, sd[0] > 0
    # From here on, each state has variance 1 or 0.
    form, cov = form * jnp.outer(sd, sd), cov * jnp.outer(scale, scale)
    power = matmul(form * reciprocal((form * cov).sum()) + 1e-3 * jnp.eye(size), cov)
    for _ in range(3):
        power = matmul(power, power)
    u = matmul(power, jnp.asarray(np.exp(-0.7 * np.arange(size) / size)))
    u *= stop_gradient(reciprocal(jnp.abs(u).max()))
    variance = (u * matmul(cov, u)).sum()
    possible = variance > 100 * jnp.finfo(cov.dtype).eps
    return scale * u * root(reciprocal(jnp.where(possible, variance, 0.0))), possible


def _reach(weights: Array, places: Array, widths: Array, depth: float) -> Array:
    """About where exp(−depth) of the weight lies above, by Chernoff's bound.

    Unlike a quantile it moves smoothly as a far mode fades. Unlike a multiple of the standard
    deviation it spends no windows beyond two narrow modes, or on the short side of a skewed one.
    """
    gaussian = math.sqrt(2 * depth)

    def bound(rate: Array) -> Array:
        exponents = jnp.where(weights > NEGLIGIBLE, rate * (places + rate / 2 * widths), -1e30)
        top = stop_gradient(exponents).max()
        return (depth + top + jnp.log((weights * jnp.exp(exponents - top)).sum())) / rate

    bounds = mapped(bound, jnp.asarray(gaussian * 2.0 ** np.arange(-1, 3)))
    # A smooth minimum.
    return ((bounds**-16).sum() + (_FARTHEST * gaussian) ** -16) ** (-1 / 16)
