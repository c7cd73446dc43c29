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
from jaxtyping import Array, Float

from ._arrays import held
from ._coordinates import AbstractCoordinates, Log
from ._distributions.blend import Blend
from ._distributions.cloud import Cloud
from ._distributions.hermite import Hermite
from ._linalg import diagonal, matmul, whitener
from ._method import Summary
from ._model import Coefficients, Model
from ._tensors.derivatives import degree_of, taylor

_DOUBLINGS = 10
# A state with less than this share of the variance of log h keeps its whole exponent.
_RIDGE = 0.02


def with_totals(now: Coefficients, sensors: int, scaled: bool) -> Model:
    """`now` is at the start. A method that draws paths has no need of `scaled` totals."""
    model, zeros = now.model, jnp.zeros(sensors)
    linear = _linearised(now) if scaled else None
    return model.changed(
        **_Larger(model, linear, linear and linear.slopes).functions(),
        x0=jnp.concatenate([model.x0, zeros]),
        x0_cov=jnp.pad(model.x0_cov, (0, sensors)),
        eps=jnp.ones(()),
        coordinates=_widened(model.coordinates, model.states),
        totals=sensors,
    )


def for_interval(model: Model, length: Array) -> Model:
    """With its totals scaled for an interval of this length. They start at 0 in any scale."""
    if not model.totals:
        return model
    (larger,) = model.drift.args  # type: ignore[attr-defined]
    if larger.linear is None:
        return model
    exponents = held(larger.linear.lasting(held(length)))
    return model.changed(**dataclasses.replace(larger, exponents=exponents).functions())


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


class _Larger(eqx.Module):
    """The functions of the state (x, integral of h / exp(`exponents`·(u − its start)))."""

    model: Model
    linear: _Linear | None
    exponents: Float[Array, "p d"] | None

    def functions(self) -> dict[str, Any]:
        names = "drift", "diffusion", "observation"
        return {name: jax.tree_util.Partial(getattr(_Larger, name), self) for name in names}

    def _log_scale(self, u: Array) -> Array:
        assert self.linear is not None and self.exponents is not None
        return matmul(self.exponents, u - self.linear.mean)

    def _parts(self, t: Array, z: Array, args: Any) -> tuple[Coefficients, Array, Array, Array]:
        x, coordinates = z[: self.model.states], self.model.coordinates
        u = x if coordinates is None else coordinates.forward(x)
        return Coefficients(self.model, t, args), x, u, z[self.model.states :]

    def drift(self, t: Array, z: Array, args: Any) -> Array:
        now, x, u, totals = self._parts(t, z, args)
        plain = Coefficients(self.model.changed(coordinates=None), t, args)
        rate = plain.observation(x)
        if self.exponents is not None:
            spread = (matmul(self.exponents, now.diffusion(u)) ** 2).sum(1)
            growth = matmul(self.exponents, now.drift(u)) - spread / 2
            rate = rate * jnp.exp(-self._log_scale(u)) - growth * totals
        return jnp.concatenate([plain.drift(x), rate])

    def diffusion(self, t: Array, z: Array, args: Any) -> Array:
        now, x, u, totals = self._parts(t, z, args)
        own = Coefficients(self.model.changed(coordinates=None), t, args).diffusion(x)
        if self.exponents is None:
            return jnp.pad(own, ((0, totals.size), (0, 0)))
        return jnp.concatenate([own, -totals[:, None] * matmul(self.exponents, now.diffusion(u))])

    def observation(self, t: Array, z: Array, args: Any) -> Array:
        _, _, u, totals = self._parts(t, z, args)
        return totals if self.exponents is None else totals * jnp.exp(self._log_scale(u))


def _linearised(now: Coefficients) -> _Linear | None:
    """None if h is linear, as its integral then is."""
    mean, cov = held(now.model.prior())
    if degree_of(now.observation, mean, 2) < 2:
        return None

    def one(value: Array, slope: Array, curvature: Array) -> Array:
        wanted = jnp.outer(slope, slope)
        # In units in which each slope is 1, so that the states' own do not matter.
        units = jnp.where(slope != 0, 1 / slope, 0.0)
        misses = jnp.abs((value * curvature - wanted) * jnp.outer(units, units))
        alike = diagonal(misses).sum() <= 0.5 * jnp.count_nonzero(slope)
        return jnp.where(alike & (value != 0) & jnp.isfinite(slope / value).all(), slope / value, 0)

    slopes, spread = jax.vmap(one)(*held(taylor(now.observation, mean, 2))), now.diffusion(mean)
    return held(_Linear(mean, cov, taylor(now.drift, mean, 1)[1], matmul(spread, spread.T), slopes))


class _Leading(AbstractCoordinates):
    """Coordinates for the first `states`, which leave the others alone."""

    own: AbstractCoordinates
    states: int = eqx.field(static=True)

    def forward(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        return jnp.concatenate([self.own.forward(x[: self.states]), x[self.states :]])

    def inverse(self, u: Float[Array, " d"]) -> Float[Array, " d"]:
        return jnp.concatenate([self.own.inverse(u[: self.states]), u[self.states :]])


def _widened(coordinates: AbstractCoordinates | None, states: int) -> AbstractCoordinates | None:
    if isinstance(coordinates, Log):
        return Log(np.flatnonzero(coordinates.mask(states)))
    return coordinates and _Leading(coordinates, states)


def without_totals(model: Model, summary: Summary) -> Summary:
    """What concerns the user's own states."""
    if not model.totals:
        return summary
    states = model.states - model.totals

    def cut(tensor: Any, rank: int = 1) -> Any:
        return None if tensor is None else tensor[(..., *[slice(states)] * rank)]

    def smaller(law: Any) -> Any:
        if law is None:
            return None
        coordinates = law.coordinates
        if isinstance(coordinates, _Leading):
            coordinates = coordinates.own
        if isinstance(law, Cloud):
            return Cloud(cut(law.points), law.weights, coordinates)
        if isinstance(law, Blend):
            return Blend(law.weights, smaller(law.parts), coordinates)
        terms = {key: cut(term, key[1]) for key, term in law.corrections.items()}
        return Hermite(cut(law.mean), cut(law.cov, 2), terms, law.order, coordinates)

    cumulants = tuple(cut(tensor, tensor.ndim) for tensor in summary.cumulants)
    return Summary(cumulants, cut(summary.terms), cut(summary.error_estimate), smaller(summary.law))
