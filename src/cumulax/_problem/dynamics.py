"""How the state moves: a transition between rows, and events at them.

These are functions of `(t, x, args)` in the user's coordinates. `Coefficients` fixes the time and
carries them into the working coordinates, where the methods read them.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._math.coordinates import AbstractCoordinates
from .._math.tensors.derivatives import degree_of


class SDE(eqx.Module):
    """The transition dX = drift dt + diffusion dV.

    Attributes:
        breakpoints: a function of `args`, for the times at which a step must end.
        has_integrals: whether some states only add up a function of the others.
    """

    drift: Callable
    diffusion: Callable
    breakpoints: Callable
    has_integrals: bool = eqx.field(static=True, default=False)


class Map(eqx.Module):
    """The transition x′ = move(t, x, w, args), where w holds `shocks` standard normal numbers.

    Attributes:
        dt: how long a step takes. With None, an interval that has a length is one step.
    """

    move: Callable
    shocks: int = eqx.field(static=True)
    dt: Array | None


class Event(eqx.Module):
    """After each row is reported, the working state u becomes `move(now, u)`.

    Attributes:
        affine: whether that is known to be affine, whatever the user wrote.
    """

    move: Callable
    affine: bool = eqx.field(static=True, default=False)


class Coefficients(eqx.Module):
    """A problem's functions at one time, as functions of the working state u.

    A map has a `drift` and a `diffusion` too: those of the SDE whose Euler step of length 1 it
    is, to first order in the shocks.

    Attributes:
        h: what the sensors measure, as a function of `(t, x, args)`.
        states: how many of the states are the user's. Any others are running totals.
        args: the parameters, with the known inputs at time `t`.
    """

    transition: SDE | Map
    events: tuple[Event, ...]
    h: Callable
    coordinates: AbstractCoordinates | None
    states: int = eqx.field(static=True)
    t: Array
    args: Any

    @property
    def is_map(self) -> bool:
        return isinstance(self.transition, Map)

    @property
    def shocks(self) -> int:
        assert isinstance(self.transition, Map)
        return self.transition.shocks

    def moved(self, u: Float[Array, " d"], w: Float[Array, " m"]) -> Float[Array, " d"]:
        """The working state after a map's step."""
        assert isinstance(self.transition, Map)
        return self.working(self.transition.move(self.t, self.state(u), w, self.args))

    def breakpoints(self) -> Array:
        if isinstance(self.transition, Map):
            return jnp.zeros(0)
        return self.transition.breakpoints(self.args)

    def drift(self, u: Float[Array, " d"]) -> Float[Array, " d"]:
        """With Itô's correction for the change of coordinates."""
        if isinstance(self.transition, Map):
            return self.moved(u, jnp.zeros(self.shocks)) - u
        x = self.state(u)
        drift = self.transition.drift(self.t, x, self.args)
        if self.coordinates is None:
            return drift
        curvature = jax.vmap(
            lambda column: jax.jvp(lambda y: self._carry(y, column), (x,), (column,))[1], in_axes=1
        )(self.transition.diffusion(self.t, x, self.args))
        return self._carry(x, drift) + 0.5 * curvature.sum(0)

    def diffusion(self, u: Float[Array, " d"]) -> Float[Array, "d m"]:
        """The paper's εβ."""
        if isinstance(self.transition, Map):
            return jax.jacfwd(self.moved, 1)(u, jnp.zeros(self.shocks))
        x = self.state(u)
        diffusion = self.transition.diffusion(self.t, x, self.args)
        if self.coordinates is None:
            return diffusion
        return jax.vmap(self._carry, in_axes=(None, 1), out_axes=1)(x, diffusion)

    def observation(self, u: Float[Array, " d"]) -> Float[Array, " p"]:
        return self.h(self.t, self.state(u), self.args)

    def jump(self, u: Float[Array, " d"]) -> Float[Array, " d"]:
        """The working state after all the events."""
        for event in self.events:
            u = event.move(self, u)
        return u

    def state(self, u: Float[Array, " d"]) -> Float[Array, " d"]:
        """From the working state u to the user's x."""
        return u if self.coordinates is None else self.coordinates.inverse(u)

    def working(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        return x if self.coordinates is None else self.coordinates.forward(x)

    def plain(self) -> "Coefficients":
        """The same, as functions of the user's x."""
        return dataclasses.replace(self, coordinates=None)

    def _carry(self, x: Array, direction: Array) -> Array:
        return jax.jvp(self.working, (x,), (direction,))[1]


def shocks_only_add(move: Callable, u: Float[Array, " d"], shocks: int) -> bool:
    """Whether autodiff shows that `move(u, w)` is f(u) + Bw, for a constant B."""

    def by_shocks(z: Array) -> Array:
        return jax.jacfwd(move, 1)(z[: len(u)], z[len(u) :])

    return not shocks or not degree_of(by_shocks, jnp.pad(u, (0, shocks)), 1)
