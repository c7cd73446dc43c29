"""Laws of values that can be any number: h plus noise."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._common.errors import Remedy
from ..._common.signatures import Argument, checks_arguments
from .law import AbstractLaw, Objection, Place, Reading, argument, positive
from .special import beta_tails, log_beta, log_normal_tail, normal_tail

_ROOT = math.sqrt(2 * math.pi)
# The standard deviation, in periods, below which three shifted Gaussians approximate the wrapped
# normal better than its Fourier series.
_NARROW = 0.27


class Normal(AbstractLaw):
    """y = h + sd·N(0, 1).

    A coefficient of variation `cv` makes the standard deviation cv·|h|, or with `sd` too
    √(sd² + cv²h²). A value at or under `below` means "at most that limit", and `above` likewise.
    """

    sd: Any
    below: Any
    above: Any
    cv: Any

    @checks_arguments
    def __init__(
        self,
        sd: Argument | None = None,
        below: Argument | None = None,
        above: Argument | None = None,
        cv: Argument | None = None,
    ) -> None:
        if sd is None and cv is None:
            raise ValueError("Give `sd`, or `cv` for noise in proportion to h, or both.")
        self.sd, self.cv = (
            None if size is None else positive(size, name)
            for name, size in (("sd", sd), ("cv", cv))
        )
        self.below, self.above = (
            None if limit is None else argument(limit, name, "a finite number", np.isfinite)
            for name, limit in (("below", below), ("above", above))
        )
        limits = self.below, self.above
        known = all(isinstance(x, jax.Array) and not isinstance(x, jax.core.Tracer) for x in limits)
        if known and np.any(np.asarray(self.below) >= np.asarray(self.above)):
            raise ValueError(
                f"`below` is {below!s} and `above` is {above!s}. Make `below` the lower."
            )

    @property
    def positive(self) -> bool:
        return self.sd is None

    def arguments(self, h: Array, place: Place) -> tuple:
        """The whole standard deviation, which is 0 if a part of it is not valid, and the limits."""
        sd, below, above, cv = super().arguments(h, place)
        if cv is not None:
            whole = cv * jnp.abs(h) if sd is None else jnp.sqrt(sd**2 + (cv * h) ** 2)
            sd = whole if sd is None else jnp.where((sd > 0) & (cv > 0), whole, 0.0)
        return sd, below, above

    def valid(self, h: Array, *arguments: Any) -> Array:
        return arguments[0] > 0

    def log_density(self, y: Array, h: Array, *arguments: Any) -> Array:
        return log_bell(y, h, arguments[0])

    def log_tail(self, y: Array, side: Array, h: Array, *arguments: Any) -> Array:
        return log_normal_tail(jnp.where(side < 0, h - y, y - h) / arguments[0])

    def tails(self, y: Array, h: Array, *arguments: Any) -> tuple[Array, Array]:
        return _both_tails((y - h) / arguments[0])

    def censor(self, y: Array, side: Array | None, *arguments: Any) -> tuple[Array, Array | None]:
        for sign, limit in zip((-1.0, 1.0), arguments[1:], strict=True):
            if limit is not None:
                side = jnp.zeros_like(y) if side is None else side
                beyond = (side == 0) & (sign * (y - limit) >= 0)
                y, side = jnp.where(beyond, limit, y), jnp.where(beyond, sign, side)
        return y, side

    def moments(self, h: Array, *arguments: Any) -> tuple[Array, Array]:
        """The moments of the reported value, which is clipped at the limits."""
        sd, *limits = arguments
        first, second = jnp.zeros_like(h), jnp.ones_like(h)
        for sign, limit in zip((-1.0, 1.0), limits, strict=True):
            if limit is not None:
                z = sign * (limit - h) / sd
                tail, bell = normal_tail(z), jnp.exp(-(z**2) / 2) / _ROOT
                first += sign * (z * tail - bell)
                second += (z**2 - 1) * tail - z * bell
        return h + sd * first, sd**2 * jnp.maximum(second - first**2, 0.0)

    def sample(self, key: Array, h: Array, *arguments: Any) -> Array:
        sd, below, above = arguments
        return jnp.clip(h + sd * jax.random.normal(key), below, above)


class StudentT(AbstractLaw):
    """y = h + scale·t, with `df` degrees of freedom. A far value hardly moves the state."""

    scale: Any
    df: Any

    @checks_arguments
    def __init__(self, scale: Argument, df: Argument) -> None:
        self.scale, self.df = positive(scale, "scale"), positive(df, "df")

    def valid(self, h: Array, *arguments: Any) -> Array:
        return (arguments[0] > 0) & (arguments[1] > 0)

    def log_density(self, y: Array, h: Array, *arguments: Any) -> Array:
        scale, df = arguments
        constant = log_beta(df / 2, jnp.full_like(df, 0.5)) + jnp.log(scale * jnp.sqrt(df))
        return -(df + 1) / 2 * jnp.log1p(((y - h) / scale) ** 2 / df) - constant

    def tails(self, y: Array, h: Array, *arguments: Any) -> tuple[Array, Array]:
        scale, df = arguments
        square = ((y - h) / scale) ** 2
        shares = df / (df + square), square / (df + square)
        small = beta_tails(df / 2, jnp.full_like(df, 0.5), *shares)[0] / 2
        return jnp.where(y < h, small, 1 - small), jnp.where(y < h, 1 - small, small)

    def moments(self, h: Array, *arguments: Any) -> tuple[Array, Array]:
        """With too few degrees of freedom for a mean, it gives the median."""
        scale, df = arguments
        return h, jnp.where(df > 2, scale**2 * df / jnp.where(df > 2, df - 2, 1.0), jnp.inf)

    def sample(self, key: Array, h: Array, *arguments: Any) -> Array:
        return h + arguments[0] * jax.random.t(key, arguments[1])


class Angle(AbstractLaw):
    """y = h + sd·N(0, 1), known up to whole periods. Neither y nor h has to be in any range."""

    sd: Any
    period: Array

    @checks_arguments
    def __init__(self, sd: Argument, period: float | Array = 2 * math.pi) -> None:
        if callable(period) or np.ndim(period):
            raise ValueError("`period` must be one number, such as 360.")
        self.sd, self.period = positive(sd, "sd"), positive(period, "period")

    def valid(self, h: Array, *arguments: Any) -> Array:
        return arguments[0] > 0

    def objections(
        self, ys: np.ndarray, sides: np.ndarray, argument: Callable[[int], np.ndarray | None]
    ) -> Iterator[Objection]:
        reason = 'it is censored, and on a circle there is no "at most" or "at least"'
        yield Objection(sides != 0, reason, (Remedy.MARK_MISSING,))

    def single_mode(
        self, y: Array, side: Array | None, spread: Array, h: Array, *arguments: Any
    ) -> tuple[Callable[[Reading], Array], Any]:
        """If h winds round several times within the prior, there is a mode for each turn.

        Their average would stay as wide as the prior for ever, so only the nearest is kept.
        """
        nearest, total = self.near(y, h), jnp.hypot(spread, arguments[0])
        winds = (spread > self.period / 3) & (arguments[0] < self.period / 2)

        def log_likelihood(reading: Reading) -> Array:
            alone = jnp.where(reading.valid, log_bell(nearest, *reading.given[:2]), -jnp.inf)
            return jnp.where(winds, alone, reading.log_probability(y, None))

        others = self.log_density(y, h, total) - log_bell(nearest, h, total)
        return log_likelihood, jnp.where(winds, others, 0.0)

    def near(self, h: Array, centre: Array) -> Array:
        return h - self.period * jnp.round((h - centre) / self.period)

    def log_density(self, y: Array, h: Array, *arguments: Any) -> Array:
        error, sd = (self.near(y, h) - h) / self.period, arguments[0] / self.period
        images = sum(jnp.exp((sign * error - 0.5) / sd**2) for sign in (-1, 1))
        wave = jnp.cos(2 * math.pi * error)
        fade = jnp.exp(-2 * (math.pi * jnp.maximum(sd, _NARROW)) ** 2)
        waves = 2 * fade * wave + 2 * fade**4 * (2 * wave**2 - 1)
        bell = -((error / sd) ** 2) / 2 - jnp.log(_ROOT * sd)
        narrow = sd < _NARROW
        log = jnp.log1p(jnp.where(narrow, images, waves)) + jnp.where(narrow, bell, 0.0)
        return log - jnp.log(self.period)

    def tails(self, y: Array, h: Array, *arguments: Any) -> tuple[Array, Array]:
        return self.middle_tails(y, h, h, *arguments)

    def middle_tails(self, y: Array, centre: Array, h: Array, *arguments: Any) -> tuple:
        """The tails on the circle, cut open opposite `centre`."""
        ends = self.near(y, centre), centre - self.period / 2
        (whole, part), (first, before) = (
            _wound((end - h) / self.period, arguments[0] / self.period) for end in ends
        )
        lower, upper = whole - first + (part - before), first + 1 - whole + (before - part)
        return jnp.maximum(lower, 0.0), jnp.maximum(upper, 0.0)

    def moments(self, h: Array, *arguments: Any) -> tuple[Array, Array]:
        """The moments before the value is wrapped."""
        return h, arguments[0] ** 2

    def sample(self, key: Array, h: Array, *arguments: Any) -> Array:
        """Draw a value within half a period of 0."""
        return self.near(h + arguments[0] * jax.random.normal(key), jnp.zeros(()))


def log_bell(y: Array, h: Array, sd: Array) -> Array:
    return -(((y - h) / sd) ** 2) / 2 - jnp.log(_ROOT * sd)


def _both_tails(z: Array) -> tuple[Array, Array]:
    small = normal_tail(jnp.where(z < 0, -z, z))
    return jnp.where(z < 0, small, 1 - small), jnp.where(z < 0, 1 - small, small)


def _wound(turns: Array, sd: Array) -> tuple[Array, Array]:
    """The integral of a wrapped normal of period 1, as a whole number plus at most ±½."""
    nearest = jnp.round(turns)
    size = jnp.abs(turns - nearest)

    def waves() -> Array:
        fade, angle = jnp.exp(-2 * (math.pi * sd) ** 2), 2 * math.pi * size
        wave = jnp.cos(angle)
        terms = fade + fade**4 * wave + fade**9 * (4 * wave**2 - 1) / 3
        return 0.5 - size - jnp.sin(angle) * terms / math.pi

    def images() -> Array:
        return normal_tail(size / sd) - normal_tail((1 - size) / sd)

    tail = jax.lax.cond(sd < 0.2, images, waves)
    return nearest + (turns > nearest), jnp.where(turns > nearest, -tail, tail)
