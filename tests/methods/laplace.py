"""A noise law that the library does not have: y = h plus a double exponential."""

from typing import Any

import jax
import jax.numpy as jnp

from cumulax._problem.noise.law import AbstractLaw, positive


class Laplace(AbstractLaw):
    scale: Any

    def __init__(self, scale):
        self.scale = positive(scale, "scale")

    def valid(self, h, scale):
        return scale > 0

    def log_density(self, y, h, scale):
        return -jnp.abs(y - h) / scale - jnp.log(2 * scale)

    def tails(self, y, h, scale):
        small = jnp.exp(-jnp.abs(y - h) / scale) / 2
        return jnp.where(y < h, small, 1 - small), jnp.where(y < h, 1 - small, small)

    def moments(self, h, scale):
        return h, 2 * scale**2

    def sample(self, key, h, scale):
        return h + scale * jax.random.laplace(key)
