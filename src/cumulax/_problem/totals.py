"""Totals as samples of a larger model, which every method can filter as it is.

Each sensor gets one more state z, which starts each interval at 0 and gives the total T = ∫h dt at
its end. A method that draws paths carries z = T. An expansion needs z close to Gaussian, but where
h is exponential in the state, as a rate of infection is in logs, T is as skewed as h. It then has

    z = log[(T + ρ·g) / ((elapsed + ρ)·g)]      for a rate of one sign,
    z = T / g                                   for any other.

In the first, g is h as a function of the state alone, and ρ is half the time that is left. So z
ends as the logarithm of the average rate over the last one, and ρ keeps it smooth at the start,
where T is 0. In the second, g is the exponential part of h, less the noise that averages out of T.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from .._common.arrays import stop_gradient
from .._math.coordinates import AbstractCoordinates, Log
from .._math.linalg import matmul
from .._math.solve.sweep import mapped
from .._math.tensors.derivatives import degree_of
from .dynamics import SDE, Coefficients, Event
from .growth import growth_of, lasting

# The shares of an interval at which the sign of h is read. They are uneven, to alias no period.
_TIMES = np.polynomial.legendre.leggauss(8)[0] / 2 + 0.5


class _Scale(NamedTuple):
    """The function g over one interval.

    Attributes:
        logged: which sensors' totals are carried in logs.
        middle, moving: for those, g is h at the interval's middle, with the states that are not
            `moving` held at the prior's mean.
        exponents: for the others, the slopes of log g.
        share: how much of the interval has passed.
    """

    logged: Bool[Array, " p"]
    middle: Coefficients
    moving: Bool[Array, " d"]
    exponents: Float[Array, "p d"]
    length: Float[Array, ""]
    share: Float[Array, ""]


class RunningTotals(eqx.Module):
    """The functions of the state (x, z).

    Attributes:
        inner: the user's own model. Its time and `args` are replaced at each call.
        prior: the mean and covariance of its working state.
        positive: for each sensor, whether its noise law is meant for a positive h.
        scale: None if z = T.
    """

    inner: Coefficients
    prior: tuple[Array, Array]
    positive: tuple[bool, ...] = eqx.field(static=True)
    scale: _Scale | None = None

    @classmethod
    def of(
        cls, start: Coefficients, prior: tuple, positive: tuple[bool, ...], scaled: bool
    ) -> "RunningTotals":
        """Only a method that draws no paths needs them `scaled`, and only if h is not linear."""
        totals = cls(start, stop_gradient(tuple(prior)), positive)
        if scaled and degree_of(start.observation, prior[0], 2) > 1:
            return totals.over(lambda _: start, jnp.zeros(()))
        return totals

    def over(self, during: Callable[[Array], Coefficients], length: Array) -> "RunningTotals":
        """Scaled for an interval, with the user's model `during(elapsed)`. Any z starts at 0."""
        (mean, cov), middle = self.prior, during(length / 2)
        growth = growth_of(stop_gradient(middle), mean)
        rates = mapped(lambda share: during(share * length).observation(mean), jnp.asarray(_TIMES))
        exponential = growth.exponents != 0
        # Such a rate may have a factor, as the susceptibles are, that only the drift keeps above 0.
        trusted = np.array(self.positive)[:, None] & ~exponential
        logged = (growth.keeps_sign | trusted).all(1) & exponential.any(1) & (length > 0)
        logged &= (stop_gradient(rates) / growth.value[None] >= 0).all(0)
        moving = (exponential & logged[:, None]).any(0)
        exponents = lasting(*stop_gradient((middle, mean, cov, growth.exponents, length)))
        exponents = jnp.where(logged[:, None], 0.0, exponents)
        scale = _Scale(logged, middle, moving, exponents, length, jnp.zeros(()))
        return dataclasses.replace(self, scale=scale)

    def functions(self) -> dict[str, Any]:
        """The fields of the larger problem that differ from the user's."""
        inner = self.inner
        assert isinstance(inner.transition, SDE)
        drift, diffusion = (
            Partial(RunningTotals._drift, self),
            Partial(RunningTotals._diffusion, self),
        )
        return {
            "transition": SDE(drift, diffusion, inner.transition.breakpoints, has_integrals=True),
            "events": (*inner.events, Event(Partial(_reset), affine=True)),
            "h": Partial(RunningTotals._h, self),
            "coordinates": _widened(inner.coordinates, inner.states),
            "totals": self,
        }

    def _parts(self, t: Array, state: Array, args: Any) -> tuple[Coefficients, Array, Array, Array]:
        """The user's model at time t, its state in both coordinates, and z."""
        now = dataclasses.replace(self.inner, t=t, args=args)
        x, z = state[: now.states], state[now.states :]
        return now, x, now.working(x), z

    def _g(self, u: Array) -> Array:
        assert self.scale is not None
        scale, mean = self.scale, self.prior[0]
        rate = scale.middle.observation(jnp.where(scale.moving, u, mean))
        return jnp.where(scale.logged, rate, jnp.exp(matmul(scale.exponents, u - mean)))

    def _log_slope(self, u: Array, direction: Array) -> Array:
        """The derivative of log |g|. Dividing by g's size first keeps its powers within float32."""
        g, change = jax.jvp(self._g, (u,), (direction,))
        size = stop_gradient(g)
        return (change / size) / (g / size)

    def _weights(self, z: Array) -> tuple[Array, Array, Array]:
        """For the totals in logs: elapsed + ρ, exp(−z) − 1, and T's share of T + ρ·g."""
        assert self.scale is not None
        logged, length, share = self.scale.logged, self.scale.length, self.scale.share
        change = jnp.expm1(-jnp.where(logged, z, 0.0))
        span = jnp.where(length > 0, length, 1.0) * (1 + share) / 2
        return span, change, (2 * share - (1 - share) * change) / (1 + share)

    def _drift(self, t: Array, state: Array, args: Any) -> Array:
        now, x, u, z = self._parts(t, state, args)
        rate = now.plain().observation(x)
        if self.scale is not None:
            # By Itô's formula, log |g| has the drift `growth` and the variance rate `spread`.
            def along(column: Array) -> tuple[Array, Array]:
                return jax.jvp(lambda u: self._log_slope(u, column), (u,), (column,))

            slopes, curvatures = jax.vmap(along, in_axes=1)(now.diffusion(u))
            growth, spread = self._log_slope(u, now.drift(u)) + curvatures.sum(0) / 2, slopes**2
            g, (span, change, past) = self._g(u), self._weights(z)
            ratio, spread = (rate / stop_gradient(g)) / (g / stop_gradient(g)), spread.sum(0)
            in_logs = (ratio - 1 + (ratio - 0.5) * change) / span
            in_logs -= past * (growth - (1 - past) * spread / 2)
            rate = jnp.where(self.scale.logged, in_logs, ratio - z * (growth - spread / 2))
        return jnp.concatenate([now.plain().drift(x), rate])

    def _diffusion(self, t: Array, state: Array, args: Any) -> Array:
        now, x, u, z = self._parts(t, state, args)
        of_state = now.plain().diffusion(x)
        if self.scale is None:
            return jnp.pad(of_state, ((0, z.size), (0, 0)))
        slopes = jax.vmap(self._log_slope, (None, 1), 1)(u, now.diffusion(u))
        share = jnp.where(self.scale.logged, self._weights(z)[2], z)
        return jnp.concatenate([of_state, -share[:, None] * slopes])

    def _h(self, t: Array, state: Array, args: Any) -> Array:
        _, _, u, z = self._parts(t, state, args)
        if self.scale is None:
            return z
        logged, length = self.scale.logged, self.scale.length
        return self._g(u) * jnp.where(logged, length * jnp.exp(jnp.where(logged, z, 0.0)), z)


def part_way(transition: Any, share: Array) -> SDE:
    """The transition when this `share` of the interval has passed.

    The time t cannot tell that, since it may be too large to resolve one interval.
    """

    def is_scale(node: Any) -> bool:
        return isinstance(node, _Scale)

    return jax.tree.map(
        lambda node: node._replace(share=share) if is_scale(node) else node,
        transition,
        is_leaf=is_scale,
    )


def _reset(now: Coefficients, u: Array) -> Array:
    return jnp.pad(u[: now.states], (0, u.size - now.states))


class _Leading(AbstractCoordinates):
    """Coordinates for the first `states`, which leave the others alone."""

    inner: AbstractCoordinates
    states: int = eqx.field(static=True)

    def forward(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        return jnp.concatenate([self.inner.forward(x[: self.states]), x[self.states :]])

    def inverse(self, u: Float[Array, " d"]) -> Float[Array, " d"]:
        return jnp.concatenate([self.inner.inverse(u[: self.states]), u[self.states :]])


def _widened(coordinates: AbstractCoordinates | None, states: int) -> AbstractCoordinates | None:
    if isinstance(coordinates, Log):
        return Log(np.flatnonzero(coordinates.mask(states)))
    return coordinates and _Leading(coordinates, states)
