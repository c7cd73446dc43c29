"""Random numbers as a hash of a key and a count, both of them plain arrays that a file can hold.

The hash is JAX's own, Threefry-2x32. On a CPU JAX runs its rounds as a loop over whole arrays.
Written out, they stay in registers, and they compile as one kernel.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, UInt32


class Shocks(NamedTuple):
    """Independent draws of mean 0 and variance 1, one of each for each noise.

    Attributes:
        increment: Gaussian, for V's increment.
        bridge: for the time average of V's bridge.
        sign: ±1, in place of the Lévy areas.
    """

    increment: Array
    bridge: Array
    sign: Array


def key_data(key: Any) -> UInt32[Array, "2"]:
    """Two words that stand for a JAX key of any kind."""
    try:
        return jax.random.bits(key, (2,), jnp.uint32)
    except (TypeError, ValueError):
        raise ValueError(
            f"`key` must be one JAX random key, such as `jax.random.key(0)`, not {key!r}."
        ) from None


class Stream(NamedTuple):
    """One path's random numbers. `drawn` counts the draws so far, and `after` moves it on."""

    key: Array
    drawn: Array

    @classmethod
    def of(cls, key: UInt32[Array, "2"], path: Array) -> "Stream":
        return cls(jnp.stack(cls(key, path.astype(jnp.uint32)).words(())), jnp.uint32(0))

    def after(self, draws: Any) -> "Stream":
        return Stream(self.key, self.drawn + jnp.asarray(draws).astype(jnp.uint32))

    def words(self, shape: tuple[int, ...]) -> tuple[Array, Array]:
        keys = (self.key[0], self.key[1], self.key[0] ^ self.key[1] ^ jnp.uint32(0x1BD11BDA))
        left = self.drawn + keys[0]
        right = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape) + keys[1]
        for group in range(1, 6):
            for turn in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
                left = left + right
                right = (right << turn | right >> (32 - turn)) ^ left
            left, right = left + keys[group % 3], right + (keys[(group + 1) % 3] + group)
        return left, right

    def uniform(self, shape: tuple[int, ...]) -> Array:
        """Strictly between 0 and 1, with all the digits of JAX's precision."""
        high, low = self.words(shape)
        if jnp.finfo(jnp.result_type(float)).bits == 32:
            return _single(high)
        return (high.astype(float) + ((low >> 12).astype(float) + 0.5) * 2.0**-20) * 2.0**-32

    def normal(self, shape: tuple[int, ...]) -> Array:
        return math.sqrt(2) * jax.lax.erf_inv(2 * self.uniform(shape) - 1)

    def paired_normal(self, size: int) -> Array:
        """By Box and Muller's method, which gives two for each hash and needs no `erf_inv`."""
        single = jnp.finfo(jnp.result_type(float)).bits == 32
        radius, angle = (
            _single(word) if single else (word.astype(float) + 0.5) * 2.0**-32
            for word in self.words((-(-size // 2),))
        )
        radius, angle = jnp.sqrt(-2 * jnp.log(radius)), 2 * math.pi * angle
        return jnp.concatenate([radius * jnp.cos(angle), radius * jnp.sin(angle)])[:size]

    def shocks(self, shape: tuple[int, ...]) -> Shocks:
        """All three shocks from one hash, as a cloud of particles needs them.

        The increment is Gaussian out to 5.3 standard deviations. The bridge is uniform, which
        gives it the two moments that the step's order rests on.
        """
        high, low = self.words(shape)
        increment = jax.lax.erf_inv(2 * _single(high) - 1).astype(float) * math.sqrt(2)
        bridge = (_single(low).astype(float) - 0.5) * math.sqrt(12)
        return Shocks(increment, bridge, (low & 1).astype(float) * 2 - 1)


def _single(word: Array) -> Array:
    return ((word >> 9).astype(jnp.float32) + 0.5) * 2.0**-23
