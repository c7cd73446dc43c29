"""Totals as samples of a larger model, which every method can filter as it is.

Each sensor gets one more state, which adds up h and goes back to 0 after each row. Where h is the
exponential of something linear, as a rate of infection is in logs, its integral is as skewed as h.
The state is then the integral divided by that exponential, which is close to Gaussian. Noise that
is forgotten within the interval averages out of the integral, so it is left out of the divisor.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from .._common.arrays import stop_gradient
from .._math.coordinates import AbstractCoordinates, Log
from .._math.linalg import diagonal, matmul, whitener
from .._math.tensors.derivatives import degree_of, taylor
from .dynamics import SDE, Coefficients, Event

# The linearised model crosses an interval in 2 to this power Euler steps.
_DOUBLINGS = 10
# A state with less than this share of the variance of log h keeps its whole exponent.
_RIDGE = 0.02


class _Linear(NamedTuple):
    """The model at its start. `slopes` are those of log h, or zeros where h is no exponential."""

    mean: Float[Array, " d"]
    cov: Float[Array, "d d"]
    drift: Float[Array, "d d"]
    noise: Float[Array, "d d"]
    slopes: Float[Array, "p d"]

    def lasting(self, length: Array) -> Float[Array, "p d"]:
        """The regression of log h's average on the state at the end, kept from 0 to `slopes`."""
        sensors, states = self.slopes.shape
        rates = jnp.pad(jnp.concatenate([length * self.drift, self.slopes]), ((0, 0), (0, sensors)))

        def double(state: tuple[Array, Array], _: None) -> tuple:
            move, added = state
            return (matmul(move, move), added + matmul(matmul(move, added), move.T)), None

        step = 0.5**_DOUBLINGS
        first = (
            jnp.eye(len(rates)) + step * rates,
            jnp.pad(step * length * self.noise, (0, sensors)),
        )
        move, added = jax.lax.scan(double, first, length=_DOUBLINGS)[0]
        cov = added + matmul(matmul(move[:, :states], self.cov), move[:, :states].T)

        def one(slope: Array, link: Array) -> Array:
            gram = jnp.outer(slope, slope) * cov[:states, :states]
            size = diagonal(gram).sum()
            whiten = whitener(gram + jnp.where(size > 0, _RIDGE * size, 1.0) * jnp.eye(states))[0]
            share = 1 + matmul(whiten.T, matmul(whiten, slope * link - gram.sum(1)))
            return slope * jnp.where(jnp.isnan(share), 0.0, jnp.clip(share, 0.0, 1.0))

        return jnp.stack(list(map(one, self.slopes, cov[states:, :states])))


class RunningTotals(eqx.Module):
    """The functions of the state (x, integral of h / exp(`exponents`·(u − its start))).

    Attributes:
        inner: the user's own model. Its time and `args` are replaced at each call.
        linear: None if the totals are not scaled.
    """

    inner: Coefficients
    linear: _Linear | None
    exponents: Float[Array, "p d"] | None

    @classmethod
    def of(cls, start: Coefficients, prior: tuple, scaled: bool) -> "RunningTotals":
        """Build them at the start. Only a method that draws no paths needs them `scaled`."""
        linear = _linearised(start, *stop_gradient(prior)) if scaled else None
        return cls(start, linear, linear and linear.slopes)

    def over(self, length: Array) -> "RunningTotals":
        """Scaled for an interval of this length. They start at 0 in any scale."""
        if self.linear is None:
            return self
        exponents = stop_gradient(self.linear.lasting(stop_gradient(length)))
        return dataclasses.replace(self, exponents=exponents)

    def functions(self) -> dict[str, Any]:
        """The fields of the larger problem that differ from the user's."""
        inner = self.inner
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

    def _parts(self, t: Array, z: Array, args: Any) -> tuple[Coefficients, Array, Array, Array]:
        """The user's model at time t, its state in both coordinates, and the totals."""
        now = dataclasses.replace(self.inner, t=t, args=args)
        x, totals = z[: now.states], z[now.states :]
        return now, x, now.working(x), totals

    def _log_scale(self, u: Array) -> Array:
        assert self.linear is not None and self.exponents is not None
        return matmul(self.exponents, u - self.linear.mean)

    def _drift(self, t: Array, z: Array, args: Any) -> Array:
        now, x, u, totals = self._parts(t, z, args)
        rate = now.plain().observation(x)
        if self.exponents is not None:
            spread = (matmul(self.exponents, now.diffusion(u)) ** 2).sum(1)
            growth = matmul(self.exponents, now.drift(u)) - spread / 2
            rate = rate * jnp.exp(-self._log_scale(u)) - growth * totals
        return jnp.concatenate([now.plain().drift(x), rate])

    def _diffusion(self, t: Array, z: Array, args: Any) -> Array:
        now, x, u, totals = self._parts(t, z, args)
        of_state = now.plain().diffusion(x)
        if self.exponents is None:
            return jnp.pad(of_state, ((0, totals.size), (0, 0)))
        of_totals = -totals[:, None] * matmul(self.exponents, now.diffusion(u))
        return jnp.concatenate([of_state, of_totals])

    def _h(self, t: Array, z: Array, args: Any) -> Array:
        _, _, u, totals = self._parts(t, z, args)
        return totals if self.exponents is None else totals * jnp.exp(self._log_scale(u))


def _reset(now: Coefficients, u: Array) -> Array:
    return jnp.pad(u[: now.states], (0, u.size - now.states))


def _linearised(now: Coefficients, mean: Array, cov: Array) -> _Linear | None:
    """Linearise the model at its start. None if h is linear, since its integral then is too."""
    if degree_of(now.observation, mean, 2) < 2:
        return None

    def one(value: Array, slope: Array, curvature: Array) -> Array:
        wanted = jnp.outer(slope, slope)
        # In units in which each slope is 1, so that the states' own do not matter.
        units = jnp.where(slope != 0, 1 / slope, 0.0)
        misses = jnp.abs((value * curvature - wanted) * jnp.outer(units, units))
        alike = diagonal(misses).sum() <= 0.5 * jnp.count_nonzero(slope)
        return jnp.where(alike & (value != 0) & jnp.isfinite(slope / value).all(), slope / value, 0)

    slopes, spread = (
        jax.vmap(one)(*stop_gradient(taylor(now.observation, mean, 2))),
        now.diffusion(mean),
    )
    return stop_gradient(
        _Linear(mean, cov, taylor(now.drift, mean, 1)[1], matmul(spread, spread.T), slopes)
    )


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
