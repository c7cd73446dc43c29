"""Whether the masses on a grid can be trusted. Lengths are in cells."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._math.distributions.interpolation import ROUGHEST, ripples, roughness

# The most density allowed on the edge, as a share of its peak. For a Gaussian this is 3.7
# deviations out.
EDGE = 1e-3
# The share of the mass and the variance that negative masses may hold.
_NEGATIVE = 1e-2
# The share of them that ripples may change when a sample comes in.
_SHIFT = 2e-3
# Of a start that is narrower than a cell: the precision that data may add before it has widened,
# and the second moment of its negative masses. A point between two nodes has 1.4.
_INFORMATION = 0.5
_RINGING = 5.0


def edge_share(weights: Array) -> Array:
    """The largest mass on the grid's edge, as a share of the largest anywhere."""
    edges = [
        jnp.abs(jax.lax.index_in_dim(weights, end, axis)).max()
        for axis in range(weights.ndim)
        for end in (0, -1)
    ]
    return jax.lax.stop_gradient(jnp.stack(edges).max() / weights.max())


def judge(weights: Array, information: Array) -> tuple[Array, Array]:
    """Whether the grid holds this posterior, and the `information` to go on with.

    That is the precision that data have added while the start was narrower than a cell. Such a
    start stands for a point by interpolation, which is safe while the likelihood is smooth. Once
    the posterior is well resolved, `information` is put at its limit, so it must stay resolved.
    """
    weights = jax.lax.stop_gradient(weights)
    rough, negative = roughness(weights), jnp.maximum(-weights, 0.0)
    negative_share = ringing = negative.sum()
    for offsets, variance in _axes(weights):
        moment = (negative * offsets**2).sum()
        negative_share, ringing = negative_share + moment / jnp.abs(variance), ringing + moment
    strain = jnp.maximum(rough / ROUGHEST, negative_share / _NEGATIVE)
    narrow = (information < _INFORMATION) & (ringing < _RINGING * weights.ndim**2)
    inside = (edge_share(weights) < EDGE) & (jnp.abs(weights.sum() - 1) < EDGE)
    return inside & ((strain < 1) | narrow), jnp.where(strain < 0.2, _INFORMATION, information)


def bears(before: Array, score: Array, after: Array) -> Array:
    """Whether a sample's update is driven by the masses, and not by their numerical ripples.

    An outlier multiplies the far tail by a huge factor, and with it any error there.
    """
    before, score, after = jax.lax.stop_gradient((before, score.reshape(before.shape), after))
    factor = jnp.exp(score - score.max())
    change = sum(ripples(before)) * factor / (before * factor).sum()
    shift = jnp.abs(change.sum())
    for offsets, variance in _axes(after):
        # A point has no width of its own to measure by.
        scaled = offsets / jnp.sqrt(jnp.maximum(variance, 0.1))
        shift += jnp.abs((change * scaled).sum()) + jnp.abs((change * scaled**2).sum())
    return shift < _SHIFT


def _axes(weights: Array) -> list[tuple[Array, Array]]:
    """For each state, every node's distance from the mean, and the variance."""
    axes = []
    for index in jnp.indices(weights.shape, weights.dtype, sparse=True):
        offsets = index - (weights * index).sum()
        axes.append((offsets, (weights * offsets**2).sum()))
    return axes
