"""Reading the arguments of a distribution's methods, and moving them between coordinates."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._common.arrays import floats, is_traced
from ..coordinates import AbstractCoordinates, Log, to_user

# How many numbers one batch of points may occupy, which keeps its arrays to 32 MB.
_BUDGET = 2**22


def refuse(value: Any, bad: Any, message: str) -> Any:
    """`value`, or an error where `bad`, under `jit` too."""
    if is_traced(bad):
        return eqx.error_if(value, bad, message)
    if bad:
        raise ValueError(message)
    return value


def read_points(value: Any, states: int, name: str) -> tuple[Float[Array, "n d"], tuple[int, ...]]:
    """The points as rows, and the shape of a result with one number for each."""
    points = floats(value, name)
    if points.shape[-1:] == (states,):
        return points.reshape(-1, states), points.shape[:-1]
    if states == 1:
        return points.reshape(-1, 1), points.shape
    raise ValueError(
        f"`{name}` has shape {points.shape}, but points of {states} states have shape "
        f"(..., {states}). For one state alone, take `.marginal(i)` first."
    )


def read_levels(q: Any, ends: bool = True) -> Array:
    """With `ends`, 0 and 1 themselves are allowed."""
    levels = floats(q, "q")
    inside = (((levels >= 0) & (levels <= 1)) if ends else ((levels > 0) & (levels < 1))).all()
    return refuse(levels, ~inside, "`q` must lie between 0 and 1: write 0.05 for 5%.")


def read_state(i: Any, states: int) -> int:
    if isinstance(i, bool) or not isinstance(i, int | np.integer) or not -states <= i < states:
        raise ValueError(f"`marginal` takes a state's index, from 0 to {states - 1}, not {i!r}.")
    return int(i) % states


def require_one_state(states: int, name: str) -> None:
    if states != 1:
        raise ValueError(
            f"`{name}` is for one state, and this distribution has {states}. Write "
            f"`.marginal(i).{name}(...)`."
        )


def each(function: Callable, points: Array, cost: int) -> Any:
    """`vmap` in batches, for a function that takes `cost` numbers of memory per point."""
    batch = max(_BUDGET // cost, 1)
    if len(points) <= batch:
        return jax.vmap(function)(points)
    return jax.lax.map(function, points, batch_size=batch)


def carried_density(
    coordinates: AbstractCoordinates | None, density: Callable, x: Float[Array, " d"]
) -> Float[Array, ""]:
    """The density of X from that of u, by change of variables. It is 0 outside their range."""
    u = x if coordinates is None else coordinates.forward(x)
    inside = jnp.isfinite(u).all()
    value = density(jnp.where(inside, u, 0.0))
    if coordinates is not None:
        value *= jnp.abs(jnp.linalg.det(jax.jacfwd(coordinates.forward)(x)))
    return jnp.where(inside, value, jnp.where(jnp.isnan(x).any(), jnp.nan, 0.0))


def average(f: Callable, points: Float[Array, "n d"], weights: Float[Array, " n"]) -> Any:
    """Σ weight · f(point), for each leaf of f's result."""

    def total(values: Array) -> Array:
        spread = weights.reshape(weights.shape + (1,) * (values.ndim - 1))
        return jnp.where(spread == 0, 0.0, spread * values).sum(0)

    return jax.tree.map(total, jax.vmap(f)(points))


class _Component(AbstractCoordinates):
    """The change of coordinates of one state, with the others fixed at `anchor`."""

    whole: AbstractCoordinates
    anchor: Array
    index: int = eqx.field(static=True)

    def forward(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        full = self.whole.inverse(self.anchor).at[self.index].set(x[0])
        return self.whole.forward(full)[self.index, None]

    def inverse(self, u: Float[Array, " d"]) -> Float[Array, " d"]:
        return self.whole.inverse(self.anchor.at[self.index].set(u[0]))[self.index, None]


def component(
    coordinates: AbstractCoordinates | None, index: int, probes: Callable
) -> tuple[bool, AbstractCoordinates | None]:
    """Whether state `index` depends on working coordinate `index` alone, and if so, by which map.

    `probes()` gives typical points (n, d) in the working coordinates.
    """
    if coordinates is None:
        return True, None
    points = probes()
    if isinstance(coordinates, Log):
        return True, Log() if coordinates.mask(points.shape[1])[index] else None
    for function, at in (
        (coordinates.inverse, points),
        (coordinates.forward, to_user(coordinates, points)),
    ):
        slopes = jax.vmap(jax.jacfwd(function))(at)[:, index]
        if is_traced(slopes) or np.delete(slopes, index, axis=1).any():
            return False, None
    return True, _Component(coordinates, points[0], index)
