"""An even grid in the working coordinates, and the prior's masses on it."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._math.distributions.interpolation import kernel
from ..._math.linalg import square_root


class Mesh(eqx.Module):
    low: Array
    high: Array
    shape: tuple[int, ...] = eqx.field(static=True)

    @property
    def cell(self) -> Float[Array, " d"]:
        return (self.high - self.low) / (np.array(self.shape) - 1)

    @property
    def nodes(self) -> Float[Array, "d n"]:
        index = np.indices(self.shape).reshape(len(self.shape), -1)
        return self.low[:, None] + self.cell[:, None] * index

    def tabulate(self, function: Callable) -> Array:
        """A function of one point at every node, with the nodes along the last axis."""
        return jax.vmap(function, in_axes=1, out_axes=-1)(self.nodes)

    def gaussian(self, mean: Float[Array, " d"], cov: Float[Array, "d d"]) -> Array:
        """Masses with a Gaussian's moments, however narrow or singular it is.

        What lies beyond the bounds is left out, so they may sum to less than 1.
        """
        centre = (mean - self.low) / self.cell
        factor = square_root(cov) / self.cell[:, None]
        if len(self.shape) == 1:
            return _line(centre[0], factor[0, 0], self.shape[0])

        def second(normal: Array) -> Array:
            return _line(centre[1] + factor[1, 0] * normal, factor[1, 1], self.shape[1])

        # The second state given the first: at the nodes where they are close enough together,
        # and otherwise at the points of a finer rule.
        wide = factor[0, 0] >= 1.2
        wide &= factor[0, 0] * factor[1, 1] >= jnp.hypot(*jax.lax.stop_gradient(factor[1]))
        width = jnp.where(wide, factor[0, 0], 1.0)
        normal = (jnp.arange(self.shape[0]) - centre[0]) / width
        sampled = (_bell(normal) / width)[:, None] * jax.vmap(second)(normal)

        normal = jnp.linspace(-8.5, 8.5, 8 * max(self.shape))
        first = jax.vmap(kernel, (0, None))(centre[0] + factor[0, 0] * normal, self.shape[0])
        shares = _bell(normal) / _bell(normal).sum()
        return jnp.where(wide, sampled, (first * shares[:, None]).T @ jax.vmap(second)(normal))


def _bell(normal: Array) -> Array:
    return jnp.exp(-0.5 * normal**2) / math.sqrt(2 * math.pi)


def _line(centre: Array, width: Array, size: int) -> Array:
    """One state's Gaussian, measured in cells."""
    wide = width >= 1.2
    safe = jnp.where(wide, width, 1.0)
    normal, shares = np.polynomial.hermite_e.hermegauss(48)
    narrow = shares / shares.sum() @ jax.vmap(kernel, (0, None))(centre + width * normal, size)
    return jnp.where(wide, _bell((jnp.arange(size) - centre) / safe) / safe, narrow)
