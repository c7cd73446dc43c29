"""Changes of coordinates. Methods work on u = forward(x) and report on x."""

import abc
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._common.arrays import as_tree, whole_number
from .._common.calls import numbers
from .._common.signatures import checks_arguments


class AbstractCoordinates(eqx.Module):
    """A smooth bijection from the user's state x to the working state u."""

    @abc.abstractmethod
    def forward(self, x: Float[Array, " d"]) -> Float[Array, " d"]: ...

    @abc.abstractmethod
    def inverse(self, u: Float[Array, " d"]) -> Float[Array, " d"]: ...

    def label(self, states: int) -> str:
        """The name under which a stored state records these coordinates."""
        return type(self).__name__


class Log(AbstractCoordinates):
    """Work on the logarithm of the states at the indices `components` (default: all)."""

    components: tuple[int, ...] | None = eqx.field(static=True)

    @checks_arguments
    def __init__(self, components: int | Sequence[int] | np.ndarray | None = None) -> None:
        if components is not None:
            indices = np.atleast_1d(components).tolist()
            components = tuple(whole_number(index, "components", least=0) for index in indices)
        self.components = components

    def label(self, states: int) -> str:
        return f"Log({np.flatnonzero(self.mask(states)).tolist()})"

    def mask(self, states: int) -> np.ndarray:
        """Which states are in logs."""
        if self.components is None:
            return np.ones(states, bool)
        if any(index >= states for index in self.components):
            raise ValueError(
                f"`Log` names the components {list(self.components)}, but the model has "
                f"{states} states. Count them from 0."
            )
        return np.isin(np.arange(states), self.components)

    def forward(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        return self._apply(jnp.log, x)

    def inverse(self, u: Float[Array, " d"]) -> Float[Array, " d"]:
        return self._apply(jnp.exp, u)

    def _apply(self, function: Callable, x: Array) -> Array:
        mask = self.mask(x.shape[0])
        if mask.all():
            return function(x)
        # The inner `where` keeps a negative state's NaN out of the derivatives.
        return jnp.where(mask, function(jnp.where(mask, x, 1.0)), x)


class Bijection(AbstractCoordinates):
    """Your own coordinates: `forward(x)` gives u and `inverse(u)` gives x, both shaped (d,)."""

    _forward: Callable
    _inverse: Callable

    def __init__(self, forward: Callable, inverse: Callable) -> None:
        # A distribution holds its coordinates, and `scan` can carry no function as a leaf.
        self._forward = jax.tree.map(as_tree, forward)
        self._inverse = jax.tree.map(as_tree, inverse)

    def forward(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        return _same_shape(self._forward, x)

    def inverse(self, u: Float[Array, " d"]) -> Float[Array, " d"]:
        return _same_shape(self._inverse, u)


def _same_shape(function: Callable, x: Array) -> Array:
    image = numbers("coordinates", function, x=x).astype(x.dtype)
    if image.shape != x.shape:
        raise ValueError(
            f"`coordinates` turned shape {x.shape} into {image.shape}. Return one value per state."
        )
    return image


def to_user(coordinates: AbstractCoordinates | None, u: Array) -> Array:
    """Points (..., d) in the user's coordinates."""
    if coordinates is None:
        return u
    return jax.vmap(coordinates.inverse)(u.reshape(-1, u.shape[-1])).reshape(u.shape)


def as_coordinates(value: Any) -> AbstractCoordinates | None:
    if value is None or isinstance(value, AbstractCoordinates):
        return value
    if isinstance(value, tuple) and len(value) == 2 and all(map(callable, value)):
        return Bijection(*value)
    if not isinstance(value, type) and hasattr(value, "forward") and hasattr(value, "inverse"):
        return Bijection(value.forward, value.inverse)
    raise ValueError(
        f"`coordinates` must be `cx.Log()`, `cx.Bijection(forward, inverse)` or None: {value!r}."
    )
