"""Split and merge: each component is multiplied by each window, and each window's pieces merge.

A Gaussian window is the likelihood of a made-up linear sensor, so the engine's Bayes' rule applies
it. That is done once for each component, with a window at its own mean. Any other window is that
one times exp(τ·s), which only shifts the argument of the cumulant generating function.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._common.arrays import stop_gradient
from ..._math.closure.system import system
from ..._math.closure.terms import GAMMA, MU, leading
from ..._math.closure.vertices import Degrees
from ..._math.linalg import matmul
from ..._math.moments import cumulants_of, moments_of
from ..._math.solve.sweep import summed, sweep
from ..._math.tensors.einsum import on_alike_legs
from ..._math.tensors.packed import pack, powers, unpack
from ..._math.tensors.templates import Templates
from ..._problem.blocks.measurement import Measurement
from ..expansion import guard
from ..expansion.bayes import graded_update
from .components import NEGLIGIBLE, Components
from .nonlinearity import whitener_of
from .windows import Windows

# Where the change of a piece's covariance, relative to itself, begins to be limited.
_RESHAPED = 0.27
# The series may raise a piece's log weight by about this much, plus this share of its square
# distance, so that the tails still fall.
_RAISED, _RAISED_SHARE = 0.5, 0.15


def split(components: Components, windows: Windows) -> Components:
    """The same distribution, with one component for each window."""

    def divide(given: tuple) -> tuple:
        weight, row = given
        shares, pieces = _pieces(components.templates(row), windows)
        # The floor leaves no window empty.
        weights = weight * shares + NEGLIGIBLE**2 * 1e3
        return (weights, weights[None] * pieces[0]), (weights, pieces)

    def merge(given: tuple) -> list[Array]:
        weights, (firsts, *higher) = given
        return [weights[None] * moment for moment in moments_of([firsts - centres, *higher])[1:]]

    (weights, sums), pieces = sweep(divide, (components.weights, components.cumulants))
    weights = _folded(weights[None])[0]
    means = _folded(sums) / weights[None]
    centres = _unfolded(means)
    central = [_folded(total) / weights[None] for total in summed(merge, pieces)]
    rows = cumulants_of(means + windows.origin[:, None], central)
    return components.replace(weights=weights, cumulants=tuple(x.T for x in rows))


def gaussian_pieces(templates: Templates, windows: Windows) -> tuple[Array, Array, Array]:
    """For each new component: this one's share in it, and that piece's shift and covariance."""
    shares, (shifts, covs, *_) = _pieces(templates, windows)
    shifts -= (templates.reference - windows.origin)[:, None]
    shares = shares[None] + NEGLIGIBLE
    total = _folded(shares)
    mean = _folded(shares * shifts) / total
    return total[0], mean, _folded(shares * (covs + powers(shifts - _unfolded(mean), 2))) / total


def _folded(sums: Array) -> Array:
    """Add the window beyond each end to its neighbour, which then holds the whole tail."""
    first, last = sums[:, :2].sum(1, keepdims=True), sums[:, -2:].sum(1, keepdims=True)
    return jnp.concatenate([first, sums[:, 2:-2], last], 1)


def _unfolded(values: Array) -> Array:
    return jnp.concatenate([values[:, :1], values, values[:, -1:]], 1)


def _pieces(templates: Templates, windows: Windows) -> tuple[Array, list[Array]]:
    """One component's share in each window, and the packed cumulants of X − origin there."""
    u, offset = windows.direction, templates.reference - windows.origin
    variance = (u * matmul(templates.Gamma, u)).sum()
    distance = windows.centres - (u * offset).sum()
    tilt = distance / windows.variance
    far = distance**2 / (variance + windows.variance)
    gaussian, beyond = _narrowed(templates, u, windows.variance)
    # Entry n of a rank is that rank's n-th derivative by the tilt.
    slopes: list[list[Array]] = [[] for _ in range(len(beyond) + 1)]
    for tensor in beyond:
        for rank in range(tensor.ndim, -1, -1):
            slopes[rank].append(tensor)
            tensor = matmul(u[None], tensor)[0] if rank else tensor
    rate = _reshaping(gaussian + slopes[2][0], slopes[2][1:])
    mild = tilt * guard.saturate(jnp.abs(tilt) * rate, _RESHAPED)
    correction = mild * _taylor([x[None] for x in slopes[0]], mild, 1)[0]
    correction *= guard.saturate(correction, _RAISED + _RAISED_SHARE * far)
    logs = correction - far / 2
    shares = jnp.exp(logs - stop_gradient(logs).max())
    shares /= shares.sum()
    shifts, cov, *higher = (_taylor([pack(x) for x in of_rank], mild, 0) for of_rank in slopes[1:])
    shifts += matmul(gaussian, u)[:, None] * tilt[None]
    shifts, cov = _conserved(shares, shifts, cov + pack(gaussian)[:, None], u, variance)
    return shares, [offset[:, None] + shifts, cov, *higher]


def _narrowed(templates: Templates, u: Array, width: Array) -> tuple[Array, list[Array]]:
    """Apply a window at the mean. Return the Kalman covariance, and each rank's correction."""
    full, zero = templates.system, jnp.zeros(())
    linear_sensor = system(
        full.pieces, full.order, True, Degrees(min(full.order, 2), 0, 1), 2, False
    )
    tensors = {t: x for t, x in templates.tensors.items() if t.rank} | {MU: jnp.zeros_like(u)}
    sample = Measurement(
        lambda x: matmul(u[None], x), zero[None], jnp.ones(1, bool), width[None, None]
    )
    narrowed, kalman = graded_update(
        linear_sensor, tensors, (zero[None], u[None]), sample, jax.lax.rsqrt(sample.cov)
    )
    series = templates.replace(jnp.zeros_like(u), narrowed)
    narrowed = {leading(rank): series.cumulant(rank) for rank in range(1, len(tensors) + 1)}
    if not guard.is_gaussian(narrowed):
        narrowed, _ = guard.guarded_update(narrowed, kalman, templates.Gamma)
    return kalman[GAMMA], [x - kalman.get(t, 0.0) for t, x in narrowed.items()]


def _reshaping(cov: Array, slopes: Sequence[Array]) -> Array:
    """A rate r such that a tilt τ changes the whitened covariance by at most Σₙ (rτ)ⁿ."""
    whiten, total = whitener_of(cov), jnp.zeros(())
    for n, slope in enumerate(slopes, 1):
        square = (on_alike_legs(whiten, slope, 0, 2) ** 2).sum() / math.factorial(n) ** 2
        total += jnp.where(square > 0, jnp.where(square > 0, square, 1.0) ** (1 / n), 0.0)
    return guard.root(total)


def _taylor(slopes: Sequence[Array], tilt: Array, first: int) -> Array:
    """Σₙ slopes[n] τⁿ / (first + n)!, with a column for each tilt τ."""
    total = jnp.zeros((len(slopes[0]), len(tilt)))
    for n, slope in reversed(list(enumerate(slopes, first))):
        total = total * tilt[None] + (slope / math.factorial(n))[:, None]
    return total


def _conserved(
    shares: Array, shifts: Array, cov: Array, u: Array, variance: Array
) -> tuple[Array, Array]:
    """Move and stretch the pieces, so they have their component's mean, and variance along u."""
    shifts -= (shares[None] * shifts).sum(1, keepdims=True)
    along = matmul(u[None], unpack(cov, len(u), 2))[0]
    widths = matmul(u[None], along)[0]
    total = (shares * (widths + matmul(u[None], shifts)[0] ** 2)).sum()
    spread = (variance > 1e-12) & (widths.min() > 0)
    ratio = jnp.where(spread, variance / jnp.where(spread, total, 1.0), 1.0)
    stretch = (ratio - 1) / jnp.where(spread, widths, 1.0)
    return jnp.sqrt(ratio) * shifts, cov + stretch[None] * powers(along, 2)
