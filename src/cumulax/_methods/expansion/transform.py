"""The inverse transform: from cumulants in the working coordinates to the user's."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._common.arrays import stop_gradient
from ..._math.closure.system import mapping
from ..._math.closure.terms import leading
from ..._math.coordinates import AbstractCoordinates, Log
from ..._math.linalg import diagonal, factor, matmul, reciprocal
from ..._math.tensors.derivatives import Derivatives, taylor
from ..._math.tensors.evaluate import flow
from ..._math.tensors.templates import Templates
from .guard import root, saturate


def user_cumulants(
    coordinates: AbstractCoordinates | None, templates: Templates, order: int, count: int
) -> tuple[Array, ...]:
    """Ranks 1 to `count` of the series through `order`."""
    if coordinates is None:
        return tuple(templates.cumulant(rank, order) for rank in range(1, count + 1))
    highest = max(template.rank for template in templates.tensors if template.grade < order)
    working = [templates.cumulant(rank, order) for rank in range(1, highest + 1)]
    return carry_back(coordinates, working, order, count)


def carry_back(
    coordinates: AbstractCoordinates, working: Sequence[Array], order: int, count: int
) -> tuple[Array, ...]:
    """Ranks 1 to `count` of x, from the cumulants of u that `working` lists."""
    if not isinstance(coordinates, Log):
        return _by_series(coordinates, working, order, count)
    higher = _by_series(coordinates, working, order, count)[2:] if count > 2 else ()
    return (*_exponential(coordinates.mask(working[0].size), working), *higher)[:count]


def _by_series(
    coordinates: AbstractCoordinates, working: Sequence[Array], order: int, count: int
) -> tuple[Array, ...]:
    # One grade more than the filter's, so that the inverse transform adds no error of its own.
    order = max(order + 1, count - 1)
    known = {leading(rank): tensor for rank, tensor in enumerate(working[1:], 2)}
    slopes = taylor(coordinates.inverse, working[0], order)
    plan = mapping(tuple(template.rank for template in known), order, order, count)
    totals = [slopes[0], *(jnp.zeros(slopes[0].shape * rank) for rank in range(2, count + 1))]
    for template, tensor in flow(plan, Derivatives(drift=slopes), known).items():
        if template.xi == 0 and template.zeta <= count:
            totals[template.zeta - 1] += tensor
    return tuple(totals)


def _exponential(logs: np.ndarray, working: Sequence[Array]) -> tuple[Array, Array]:
    """Mean and covariance under `Log`, read off the cumulant generating function K.

    They are those of a lognormal whose logarithm has the covariance `link`, so they are valid.
    """
    link, lift = working[1], diagonal(working[1]) / 2
    if len(working) > 2:
        lift, variances = _marginals([diagonal(_pairs(x, 1)) for x in working[1:]])
        link = _with_variances(_link(logs, working), jnp.where(logs, variances, diagonal(link)))
    scale = jnp.exp(jnp.where(logs, working[0] + lift, 0.0))
    both = np.outer(logs, logs)
    cov = jnp.outer(scale, scale) * jnp.where(both, jnp.expm1(jnp.where(both, link, 0.0)), link)
    return jnp.where(logs, scale, working[0]), (cov + cov.T) / 2


def _marginals(cumulants: Sequence[Array]) -> tuple[Array, Array]:
    """K(1) − K′(0) and K(2) − 2K(1) for each state, from its own cumulants of rank 2 and up.

    Both are integrals of K″(θ), the variance under the tilt exp(θu). Its Taylor series diverges
    before θ = 2 if x has much weight near 0. So the series of 1 / K″ is summed, which is all but
    linear for a gamma law and for its inverse. No term may more than halve the sum before it.
    """
    variance = cumulants[0]
    scale = reciprocal(jnp.where(variance > 0, variance + jnp.finfo(variance.dtype).eps, 0.0))
    series = [scale * x / math.factorial(n) for n, x in enumerate(cumulants[1:], 1)]
    nodes, weights = np.polynomial.legendre.leggauss(len(cumulants) // 2 + 2)
    nodes, weights = (nodes + 1) / 2, weights / 2
    tilts = np.r_[nodes, 1 + nodes][:, None]
    inverse, total = [jnp.ones_like(variance)], jnp.ones((len(tilts), len(variance)))
    for power in range(1, len(cumulants)):
        inverse.append(-(jnp.stack(series[:power]) * jnp.stack(inverse[::-1])).sum(0))
        total = jnp.maximum(total + jnp.asarray(tilts**power) * inverse[-1][None], total / 2)
    kernels = np.tile(weights, 2) * [np.r_[1 - nodes, 0 * nodes], np.r_[nodes, 1 - nodes]]
    lift, spread = matmul(jnp.asarray(kernels), variance[None] / total)
    return lift, spread


def _link(logs: np.ndarray, working: Sequence[Array]) -> Array:
    """The series of K(eᵢ + eⱼ) − K(eᵢ) − K(eⱼ), or of its slope by a state that is not in logs.

    A state's terms beyond the covariance are scaled down where they would cancel its variance.
    """
    cov, terms = working[1], []
    for rank, tensor in enumerate(working[2:], 3):
        for left in range(1, rank):
            used = np.outer(logs | (left == 1), logs | (rank - left == 1))
            share = used / (math.factorial(left) * math.factorial(rank - left))
            terms.append(jnp.asarray(share) * _pairs(tensor, left))
    sizes = jnp.abs(jnp.stack([diagonal(term) for term in terms])).sum(0)
    weights = saturate(sizes, jnp.abs(diagonal(cov)) / 3)
    return cov + jnp.minimum(weights[:, None], weights[None]) * sum(terms)


def _with_variances(cov: Array, variances: Array) -> Array:
    """A matrix with this diagonal, and with the correlations of `cov` made consistent."""
    if len(cov) == 1:
        return variances[None]
    widened = diagonal(cov) + stop_gradient(factor(cov).added)
    stretch = root(variances * reciprocal(widened))
    return jnp.where(
        np.eye(len(cov), dtype=bool), variances[None], jnp.outer(stretch, stretch) * cov
    )


def _pairs(tensor: Array, left: int) -> Array:
    """The entries with `left` legs at one state and all the other legs at another."""
    size, right = len(tensor), tensor.ndim - left
    strides = [(size**legs - 1) // (size - 1) if size > 1 else 1 for legs in (left, right)]
    return tensor.reshape(size**left, size**right)[:: strides[0], :: strides[1]]
