"""Draws of a state that go back through a chain of Gaussian conditionals.

They are written as loops over the draws, with no special function, so that the kernel runs them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .draws import Stream
from .linalg import diagonal, gram, matmul, soft_whitener, square_root, whitener
from .solve.sweep import mapped
from .tensors.einsum import einsum, on_alike_legs


class Link(NamedTuple):
    """Given the later state x, the earlier is `mean` + `gain`·(x − `later`) + `root`·N(0, I)."""

    mean: Array
    later: Array
    gain: Array
    root: Array

    def draw(self, x: Float[Array, " d"], stream: Stream) -> Float[Array, " d"]:
        noise = matmul(self.root, stream.paired_normal(len(x)))
        return self.mean + matmul(self.gain, x - self.later) + noise


class Draws(NamedTuple):
    """Each draw's state, and the key of its own random numbers. `drawn` counts those used."""

    states: Float[Array, "n d"]
    keys: Array
    drawn: Array

    @classmethod
    def of(cls, stream: Stream, numbers: Array, states: int) -> "Draws":
        """Draws with these numbers, which all lie at 0."""
        keys = mapped(lambda number: Stream.of(stream.key, number).key, numbers)
        return cls(jnp.zeros((len(numbers), states)), keys, jnp.uint32(0))

    def moved(self, move: Callable[[Array, Stream], Array]) -> "Draws":
        """Each state becomes `move(state, stream)`, which may draw from the stream and the next."""
        states = mapped(lambda each: move(each[0], Stream(each[1], self.drawn)), self[:2])
        return Draws(states, self.keys, self.drawn + 2)


def skewed(mean: Array, cov: Array, skew: Array | None) -> Callable[[Array], Array]:
    """A quadratic map from a standard normal to this mean, covariance and about this skewness.

    It is Cornish and Fisher's, with its quadratic part kept small enough not to fold in the bulk.
    """
    root = square_root(cov)
    if skew is None:
        return lambda normal: mean + matmul(root, normal)
    eye, thin = jnp.eye(len(cov)), 1e-4 * jnp.abs(diagonal(cov))
    curve = on_alike_legs(soft_whitener(cov, thin), skew, 0, 3) / 6
    curve *= jax.lax.rsqrt(1 + ((curve / 0.25) ** 2).sum() ** 2) ** 0.5
    root = matmul(root, whitener(eye + 2 * gram(curve.reshape(len(cov), -1)))[0])

    def placed(normal: Array) -> Array:
        square = jnp.outer(normal, normal) - eye
        return mean + matmul(root, normal + einsum(curve, "ijk", square, "jk", "i"))

    return placed


def chosen(weights: Float[Array, " k"], stream: Stream, rows: Any) -> Any:
    """One of the `rows`, with a chance in proportion to its weight."""
    running = jnp.cumsum(weights)
    place = (running[:-1] < stream.uniform(()) * running[-1]).sum(dtype=jnp.int32)
    return jax.tree.map(lambda table: jax.lax.dynamic_index_in_dim(table, place, 0, False), rows)
