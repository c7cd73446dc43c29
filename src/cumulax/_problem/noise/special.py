"""Tail probabilities in plain arithmetic, so that they run on the kernel and differentiate.

The kernel has no rule for the primitives behind JAX's `betainc` and `gammainc`, and `betainc` has
no derivative in its shape parameters, which a fit needs.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._math.solve.loop import loop

# Both expansions need about the square root of their parameters in terms, so this allows millions.
_MOST_TERMS = 2000
# Above this count, the cube root of a gamma variable is normal to 5 digits.
_LARGE_COUNT = 300.0


def normal_tail(z: Array) -> Array:
    """Return P(N(0, 1) > z), in a third of the kernel operations that JAX's `ndtr` takes."""
    return jax.lax.erfc(z * math.sqrt(0.5)) / 2


def log_normal_tail(z: Array) -> Array:
    """Return log P(N(0, 1) > z), to rounding where JAX's `log_ndtr` is off by up to 3e-9.

    Beyond z = 8, 12 terms of Laplace's continued fraction are exact and never underflow.
    """
    far = z > 8
    ratio = large = jnp.where(far, z, 8.0)
    for depth in range(12, 0, -1):
        ratio = large + depth / ratio
    near = normal_tail(jnp.where(far, 0.0, z))
    logs = jnp.log(jnp.where(far, 1 / (ratio * math.sqrt(2 * math.pi)), near))
    return logs - jnp.where(far, large**2 / 2, 0.0)


def normal_score(tails: Array) -> Array:
    """Return the normal quantile whose lower and upper tails are in the ratio of `tails`.

    It is finite even if one of them is 0, and takes half the kernel operations of JAX's `ndtri`.
    """
    small = jnp.clip(tails.min() / tails.sum(), jnp.finfo(tails.dtype).tiny ** 0.9, 0.5)
    z = jnp.sqrt(-2 * jnp.log(2 * small))
    # Newton's method on a concave function, from above its root.
    for _ in range(4):
        tail = normal_tail(z)
        tail = jnp.maximum(tail, jnp.finfo(tails.dtype).tiny)
        slope = jnp.exp(-(z**2) / 2 - jnp.log(tail)) / math.sqrt(2 * math.pi)
        z += jnp.log(tail / small) / slope
    return jnp.where(tails[0] < tails[1], -z, z)


def beta_tails(a: Array, b: Array, x: Array, rest: Array) -> tuple[Array, Array]:
    """Return P(B < x) and P(B > x) for B ~ Beta(a, b). `rest` is 1 − x, free of cancellation."""
    swap = x * (b + 1) > rest * (a + 1)
    a, b = jnp.where(swap, b, a), jnp.where(swap, a, b)
    x, rest = jnp.where(swap, rest, x), jnp.where(swap, x, rest)
    inside = x > 0
    x = jnp.where(inside, x, 0.5 * (a + 1) / (a + b + 2))
    logs = a * jnp.log(x) + b * jnp.log(rest) - log_beta(a, b)
    tolerance = 50 * jnp.finfo(x.dtype).eps ** 0.9

    def term(_: Any, state: tuple) -> tuple:
        """Two more terms of the continued fraction, by Lentz's method."""
        m, above, below, value = state
        even = m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m))
        odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
        change = 1.0
        for numerator in (even, odd):
            above, below = 1 + numerator / above, 1 / (1 + numerator * below)
            change *= above * below
        going = (jnp.abs(change - 1) > tolerance) & (m < _MOST_TERMS)
        return going, True, (m + 1, above, below, value * change)

    first, one = 1 / (1 - (a + b) * x / (a + 1)), jnp.ones_like(x)
    fraction = loop(term, True, (one, one, first, first))[-1]
    small = jnp.where(inside, jnp.exp(logs) * fraction / a, 0.0)
    return jnp.where(swap, 1 - small, small), jnp.where(swap, small, 1 - small)


def log_beta(a: Array, b: Array) -> Array:
    """Return log B(a, b), to rounding where JAX's `betaln` is off by up to 1e-6.

    Above 40, three terms of Stirling's series are exact, and avoid the cancellation of two large
    log-gamma values.
    """
    small, large = jnp.minimum(a, b), jnp.maximum(a, b)
    total = small + large

    def series(z: Array) -> Array:
        return (1 / 12 - (1 / 360 - 1 / (1260 * z**2)) / z**2) / z

    rise = (large - 0.5) * jnp.log1p(small / large) + small * (jnp.log(total) - 1)
    rise += series(total) - series(large)
    plain = jax.lax.lgamma(total) - jax.lax.lgamma(large)
    return jax.lax.lgamma(small) - jnp.where(large > 40, rise, plain)


def poisson_tails(y: Array, mean: Array, atom: Array) -> tuple[Array, Array]:
    """P(Y < y) and P(Y > y), given P(Y = y). The terms are summed away from the mean."""
    upwards, large = mean < y + 1, y > _LARGE_COUNT
    tolerance = jnp.finfo(mean.dtype).eps ** 0.9
    safe = jnp.where(mean > 0, mean, 1.0)

    def term(_: Any, state: tuple) -> tuple:
        count, last, total = state
        last *= jnp.where(upwards, mean / (y + count), (y + 1 - count) / safe)
        going = (last > tolerance * total) & (count < _MOST_TERMS)
        return going, True, (count + 1, last, total + last)

    one = jnp.ones_like(mean)
    small = atom * loop(term, ~large, (one, one, jnp.zeros_like(mean)))[-1]
    # Wilson and Hilferty's approximation.
    shape = jnp.maximum(y + upwards, 1.0)
    z = 3 * jnp.sqrt(shape) * (jnp.cbrt(mean / shape + 1e-30) - 1 + 1 / (9 * shape))
    small = jnp.where(large, normal_tail(jnp.where(upwards, -z, z)), small)
    other = jnp.maximum(1 - atom - small, 0.0)
    return jnp.where(upwards, other, small), jnp.where(upwards, small, other)
