"""Systematic resampling, once the effective sample size has fallen below half of the particles."""

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._math.draws import Stream


def effective_size(weights: Array) -> Array:
    """The effective sample size: how many equal weights would give a mean as precise."""
    return jax.lax.stop_gradient(1 / (weights**2).sum())


def resampled(
    particles: Array, weights: Array, stream: Stream, allowed: Array
) -> tuple[Array, Array]:
    """Systematic resampling, where the weights have grown uneven."""
    count = weights.size
    due = allowed & (effective_size(weights) < count / 2)

    offset = stream.uniform(())

    def resample() -> tuple[Array, Array]:
        parents = systematic(weights, offset)
        # These are all 1, but carry the derivative of the chance of being picked.
        picked = weights[parents]
        ones = picked / jax.lax.stop_gradient(picked)
        ones = jnp.where(picked > 0, ones, 1.0)
        return (
            jnp.where(due, particles[:, parents], particles),
            jnp.where(due, ones / ones.sum(), weights),
        )

    return jax.lax.cond(eqxi.unvmap_any(due), resample, lambda: (particles, weights))


def systematic(weights: Array, offset: Array) -> Array:
    """Each new particle's parent, given one uniform `offset`."""
    running = _running_sum(weights)
    # Where each particle's copies end. Counting the ends passed needs no search.
    ends = (running / running[-1] * weights.size + offset).astype(jnp.int32)
    passed = jnp.zeros(weights.size).at[ends[:-1]].add(1.0, mode="drop")
    return _running_sum(passed).astype(jnp.int32)


def _running_sum(values: Array, block: int = 16) -> Array:
    """`cumsum` by small matrix products, which a CPU does several times as fast."""
    rows = jnp.pad(values, (0, -values.size % block)).reshape(-1, block)
    within = jnp.matmul(rows, jnp.triu(jnp.ones((block, block))), precision="highest")
    if len(rows) > 1:
        within += jnp.pad(_running_sum(within[:-1, -1]), (1, 0))[:, None]
    return within.ravel()[: values.size]
