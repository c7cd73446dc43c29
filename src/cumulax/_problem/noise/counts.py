"""Laws of counts."""

import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._common.errors import Remedy
from ..._common.signatures import Argument, checks_arguments
from .law import AbstractLaw, Objection, argument, is_count, positive
from .special import beta_tails, log_beta, poisson_tails

# JAX draws counts in float32, which distorts their distribution above this mean.
_LARGE_MEAN = 1e4


class Poisson(AbstractLaw):
    """A count with mean h."""

    discrete: ClassVar[bool] = True

    def valid(self, h: Array, *arguments: Any) -> Array:
        return ~(h < 0)

    def log_density(self, y: Array, h: Array, *arguments: Any) -> Array:
        # Measured from the peak at h = y, so that a large count keeps its digits.
        h, some = _finite(h), jnp.maximum(y, 1.0)
        stirling = -jnp.log(2 * math.pi * some) / 2 - (1 / 12 - 1 / (360 * some**2)) / some
        peak = jnp.where(y > 100, stirling, y * jnp.log(some) - y - jax.lax.lgamma(some + 1))
        return _of_count(y, _times_log(y, h / some) - (h - y) + peak)

    def tails(self, y: Array, h: Array, *arguments: Any) -> tuple[Array, Array]:
        return poisson_tails(y, _finite(h), self.atom(y, h))

    def moments(self, h: Array, *arguments: Any) -> tuple[Array, Array]:
        return h, h

    def sample(self, key: Array, h: Array, *arguments: Any) -> Array:
        return _poisson(key, h)


class NegativeBinomial(AbstractLaw):
    """A count with mean h and variance h + h²/size."""

    discrete: ClassVar[bool] = True
    size: Any

    @checks_arguments
    def __init__(self, size: Argument) -> None:
        self.size = positive(size, "size")

    def valid(self, h: Array, *arguments: Any) -> Array:
        return ~(h < 0) & (arguments[0] > 0)

    def log_density(self, y: Array, h: Array, *arguments: Any) -> Array:
        h, size = _finite(h), arguments[0]
        ways = -log_beta(size, jnp.maximum(y, 0.0) + 1) - jnp.log(size + jnp.maximum(y, 0.0))
        return _of_count(y, ways + _times_log(y, h / (h + size)) - size * jnp.log1p(h / size))

    def tails(self, y: Array, h: Array, *arguments: Any) -> tuple[Array, Array]:
        h, size, up = _finite(h), arguments[0], y >= h
        a = jnp.where(up, y + 1, jnp.maximum(y, 1.0))
        return _round_atom(
            y, up, beta_tails(a, size, h / (h + size), size / (h + size)), self.atom(y, h, size)
        )

    def moments(self, h: Array, *arguments: Any) -> tuple[Array, Array]:
        return h, h + h**2 / arguments[0]

    def sample(self, key: Array, h: Array, *arguments: Any) -> Array:
        first, second = jax.random.split(key)
        return _poisson(second, h * jax.random.gamma(first, arguments[0]) / arguments[0])


class Binomial(AbstractLaw):
    """The successes in `trials`, each with probability h."""

    discrete: ClassVar[bool] = True
    trials: Any

    @checks_arguments
    def __init__(self, trials: Argument) -> None:
        self.trials = argument(trials, "trials", "a whole number of at least 0", is_count)

    def objections(
        self, ys: np.ndarray, sides: np.ndarray, argument: Callable[[int], np.ndarray | None]
    ) -> Iterator[Objection]:
        yield from super().objections(ys, sides, argument)
        if (trials := argument(0)) is not None:
            reason = "its `trials` are not a whole number of at least 0, as `Binomial` needs"
            yield Objection(~is_count(trials), reason, (Remedy.CHECK_TRIALS,))
            reason = "that is more successes than `trials`"
            yield Objection(ys > trials, reason, (Remedy.CHECK_TRIALS, Remedy.MARK_MISSING))

    def valid(self, h: Array, *arguments: Any) -> Array:
        return ~((h < 0) | (h > 1)) & (arguments[0] >= 0)

    def log_density(self, y: Array, h: Array, *arguments: Any) -> Array:
        trials = arguments[0]
        failures = jnp.maximum(trials - y, 0.0)
        ways = -log_beta(jnp.maximum(y, 0.0) + 1, failures + 1) - jnp.log1p(trials)
        log = ways + _times_log(y, h) + _times_log(failures, 1 - h)
        return jnp.where(y > trials, -jnp.inf, _of_count(y, log))

    def tails(self, y: Array, h: Array, *arguments: Any) -> tuple[Array, Array]:
        trials = arguments[0]
        up = y >= h * trials
        a = jnp.where(up, y + 1, jnp.maximum(y, 1.0))
        beyond, within = beta_tails(a, jnp.maximum(trials + 1 - a, 1e-3), h, 1 - h)
        tails = jnp.where(a > trials, 0.0, beyond), jnp.where(a > trials, 1.0, within)
        return _round_atom(y, up, tails, self.atom(y, h, trials))

    def moments(self, h: Array, *arguments: Any) -> tuple[Array, Array]:
        return arguments[0] * h, arguments[0] * h * (1 - h)

    def sample(self, key: Array, h: Array, *arguments: Any) -> Array:
        return jax.random.binomial(key, jnp.round(arguments[0]), h)


def _finite(mean: Array) -> Array:
    """Cap the mean, since an exponential overflows far out in a wide prior."""
    return jnp.minimum(mean, 1e-8 * jnp.finfo(mean.dtype).max)


def _of_count(y: Array, log_density: Array) -> Array:
    return jnp.where((y >= 0) & (y == jnp.floor(y)), log_density, -jnp.inf)


def _times_log(count: Array, x: Array) -> Array:
    """count·log x, which is 0 if both are, with no NaN in its derivative."""
    none = x <= 0
    log = count * jnp.log(jnp.where(none, 1.0, x))
    return jnp.where(none & (count > 0), -jnp.inf, log)


def _round_atom(y: Array, up: Array, tails: tuple[Array, Array], atom: Array) -> tuple:
    """`tails` are P(Y ≥ a) and P(Y < a), where a is y + 1 if `up` and else y."""
    small = jnp.where(up, tails[0], jnp.where(y > 0, tails[1], 0.0))
    other = jnp.maximum(1 - atom - small, 0.0)
    return jnp.where(up, other, small), jnp.where(up, small, other)


def _poisson(key: Array, mean: Array) -> Array:
    """Draw a Poisson count. A large one comes from the Cornish–Fisher expansion."""
    z, large = jax.random.normal(key), mean > _LARGE_MEAN
    exact = jax.random.poisson(key, jnp.where(mean <= _LARGE_MEAN, mean, 1.0))
    count = jnp.where(large, jnp.round(mean + jnp.sqrt(mean) * z + (z**2 - 1) / 6), exact)
    return jnp.where(jnp.isnan(mean), jnp.nan, count)
