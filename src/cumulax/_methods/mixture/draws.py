"""Draws from a mixture, and their way back through a substep."""

import jax.numpy as jnp
from jaxtyping import Array

from ..._math.draws import Stream
from ..._math.joint_draws import Draws, Link, chosen
from ..._math.linalg import diagonal, matmul, soft_whitener, square_root
from ..._math.solve.sweep import mapped
from ..._math.tensors.templates import Templates
from .components import NEGLIGIBLE, Components

# A component of a thin, curved law misses the curve by more than its own width. So to tell which
# one a draw belongs to, no direction counts as thinner than this share of the states' variances.
_THIN = 1e-2


def placed(components: Components, draws: Draws) -> Draws:
    rows = components.cumulants[0], components.each(lambda one: square_root(one.Gamma))

    def draw(x: Array, stream: Stream) -> Array:
        mean, root = chosen(components.weights, stream.after(1), rows)
        return mean + matmul(root, stream.paired_normal(len(x)))

    return draws.moved(draw)


def taken_back(smoothed: Components, links: Link, draws: Draws) -> Draws:
    """Each draw picks a component by where it lies, and goes back by that one's link."""

    def whitened(one: Templates) -> tuple[Array, Array]:
        whiten = soft_whitener(one.Gamma, _THIN * jnp.abs(diagonal(one.Gamma)))
        scales = diagonal(whiten)
        return whiten, jnp.log(jnp.where(scales > 0, scales, 1.0)).sum()

    (whitens, logs), counts = smoothed.each(whitened), smoothed.weights > NEGLIGIBLE
    logs = jnp.where(counts, logs + jnp.log(smoothed.weights), -jnp.inf)

    def draw(x: Array, stream: Stream) -> Array:
        def score(row: tuple) -> Array:
            log, mean, whiten = row
            return jnp.where(log > -jnp.inf, log - (matmul(whiten, x - mean) ** 2).sum() / 2, log)

        scores = mapped(score, (logs, smoothed.cumulants[0], whitens))
        return chosen(jnp.exp(scores - scores.max()), stream.after(1), links).draw(x, stream)

    return draws.moved(draw)
