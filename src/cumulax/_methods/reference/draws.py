"""Random keys as plain arrays, and the draws that move a cloud of particles."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, UInt32

from .sde import Shocks


def key_data(key: Any) -> UInt32[Array, "2"]:
    """Two words that stand for a JAX key of any kind, and that a file can hold."""
    try:
        return jax.random.bits(key, (2,), jnp.uint32)
    except (TypeError, ValueError):
        raise ValueError(
            f"`key` must be one JAX random key, such as `jax.random.key(0)`, not {key!r}."
        ) from None


def wrap(words: UInt32[Array, "2"]) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def random_words(key: Array, shape: tuple[int, ...]) -> Array:
    """The words of `jax.random.bits`: the Threefry-2x32 hash of a counter.

    On a CPU JAX runs its rounds as a loop over whole arrays. Written out, they stay in registers.
    """
    first, second = jax.random.key_data(key)
    keys = (first, second, first ^ second ^ jnp.uint32(0x1BD11BDA))
    right = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape) + second
    left = first
    for group in range(1, 6):
        for turn in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            left = left + right
            right = (right << turn | right >> (32 - turn)) ^ left
        left, right = left + keys[group % 3], right + (keys[(group + 1) % 3] + group)
    return left ^ right


def shocks(key: Array, shape: tuple[int, ...]) -> Shocks:
    """All three shocks from one random word.

    The increment is Gaussian out to 5.3 standard deviations. The bridge is uniform, which gives
    it the two moments that the step's order rests on.
    """
    words = random_words(key, shape)
    uniform = ((words >> 9).astype(jnp.float32) + 0.5) * 2.0**-22 - 1
    increment = jax.lax.erf_inv(uniform).astype(float) * math.sqrt(2)
    bridge = (((words >> 1) & 255).astype(float) - 127.5) / math.sqrt((256**2 - 1) / 12)
    return Shocks(increment, bridge, (words & 1).astype(float) * 2 - 1)
