"""The inverse transform: from cumulants in the working coordinates to the user's."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._math.closure.system import mapping
from ..._math.closure.terms import leading
from ..._math.coordinates import AbstractCoordinates, Log
from ..._math.tensors.derivatives import Derivatives, taylor
from ..._math.tensors.evaluate import flow
from ..._math.tensors.templates import Templates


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
    """Mean and covariance under `Log`, read off the cumulant generating function."""
    size = logs.size
    exponent, link = working[0], jnp.zeros((size, size))
    for rank, tensor in enumerate(working[1:], 2):
        for left in range(1, rank):
            right = rank - left
            # The entries with `left` legs at one state and `right` legs at another.
            strides = [(size**legs - 1) // (size - 1) if size > 1 else 1 for legs in (left, right)]
            pairs = tensor.reshape(size**left, size**right)[:: strides[0], :: strides[1]]
            used = np.outer(logs | (left == 1), logs | (right == 1))
            link += jnp.asarray(used / (math.factorial(left) * math.factorial(right))) * pairs
        marginal = tensor.reshape(-1)[:: (size**rank - 1) // (size - 1) if size > 1 else 1]
        exponent += jnp.asarray(logs / math.factorial(rank)) * marginal
    scale = jnp.exp(jnp.where(logs, exponent, 0.0))
    both = np.outer(logs, logs)
    cov = jnp.outer(scale, scale) * jnp.where(both, jnp.expm1(jnp.where(both, link, 0.0)), link)
    return jnp.where(logs, scale, exponent), (cov + cov.T) / 2
