"""Each state's quantiles at many rows at once, from the rows' distributions or their moments."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from ..._common.compile import jit
from ..coordinates import AbstractCoordinates, Log
from . import points

# So many rows' tables of the cdf are held at a time.
_ROWS = 256


def marginal_quantiles(
    q: Any, mean: Any, cov: Any, coordinates: AbstractCoordinates | None, distribution: Any
) -> Array:
    """With q's axes before the mean's. Any `distribution` has the mean's leading axes."""
    levels, size = points.read_levels(q, ends=False), mean.shape[-1]
    rows = mean.reshape(-1, size), cov.reshape(-1, size, size)
    found = _from_moments(levels.ravel(), *rows, coordinates)
    if distribution is not None:
        count, axes = math.prod(mean.shape[:-1]), mean.ndim - 1
        flat = jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[axes:]), distribution)
        exact = _from_distributions(levels.ravel(), flat, size)
        # Just after a point start there may be no quantiles, and hardly any width either.
        spread = jnp.diagonal(rows[1], axis1=1, axis2=2)[:, None] > 0
        found = jnp.where(spread & jnp.isfinite(exact), exact, found)
    return jnp.moveaxis(found, 1, 0).reshape(*levels.shape, *mean.shape)


@jit
def _from_moments(
    levels: Array, means: Array, covs: Array, coordinates: AbstractCoordinates | None
) -> Float[Array, "rows levels d"]:
    """As if the state were Gaussian in the working coordinates."""
    scores = ndtri(levels)[:, None]

    def one(mean: Array, cov: Array) -> Array:
        variance = jnp.maximum(jnp.diagonal(cov), 0.0)
        plain = mean[None] + scores * jnp.sqrt(variance)[None]
        if coordinates is None:
            return plain
        if isinstance(coordinates, Log):
            spread = jnp.log1p(variance / mean**2)[None]
            lognormal = mean[None] * jnp.exp(scores * jnp.sqrt(spread) - spread / 2)
            return jnp.where(coordinates.mask(len(mean))[None], lognormal, plain)
        # Each state is moved along the direction in which it varies most.
        centre, carry = jax.linearize(coordinates.forward, mean)
        steps = jax.vmap(carry)(cov / jnp.sqrt(jnp.where(variance > 0, variance, 1.0))[:, None])

        def at(score: Array) -> Array:
            return jnp.diagonal(jax.vmap(coordinates.inverse)(centre[None] + score[0] * steps))

        return jax.vmap(at)(scores)

    return jax.vmap(one)(means, covs)


@jit
def _from_distributions(levels: Array, rows: Any, size: int) -> Float[Array, "rows levels d"]:
    arrays, others = eqx.partition(rows, eqx.is_array)

    def one(arrays: Any) -> Array:
        law = eqx.combine(arrays, others)
        return jnp.stack([law._unchecked_quantiles(state, levels) for state in range(size)], -1)

    return jax.lax.map(one, arrays, batch_size=_ROWS // size + 1)
