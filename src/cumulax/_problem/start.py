"""Reading the model's start, and saying what is wrong with it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._common.arrays import floats, is_traced
from .._common.calls import numbers
from .._common.errors import Term, Words
from .._math.coordinates import AbstractCoordinates


class Stationary(eqx.Module):
    """Stands for the stationary covariance of the dynamics, linearised at `x0`."""

    @classmethod
    def named(cls, name: Any) -> "Stationary":
        if isinstance(name, str) and name != "stationary":
            raise ValueError(f'`x0_cov` is the text {name!r}. Give a matrix, or "stationary".')
        return cls()


def read_mean(value: Any) -> Array:
    mean = jnp.atleast_1d(finite(value, "x0"))
    if mean.ndim != 1 or not mean.size:
        raise ValueError(f"`x0` has shape {mean.shape}; give one value per state, (d,).")
    return mean


def count_states(x0: Callable, args: Any) -> int:
    """The size of `x0(args)`. There are no data yet, so a missing key is taken for an input."""

    def size(known: dict[str, Array]) -> Array:
        given = {**(args or {}), **known} if isinstance(args, dict | None) else args
        return read_mean(numbers("x0", x0, args=given))

    inputs: dict[str, Any] = {}
    while True:
        try:
            return jax.eval_shape(size, inputs).size
        except ValueError as error:
            cause = error.__cause__
            name = cause.args[0] if isinstance(cause, KeyError) and cause.args else None
            if not isinstance(name, str) or name in inputs:
                raise
            inputs[name] = jax.ShapeDtypeStruct((), jnp.result_type(float))


def check_coordinates(coordinates: AbstractCoordinates | None, x0: Array) -> None:
    if coordinates is None:
        return
    image = coordinates.forward(x0)
    back = coordinates.inverse(image)
    if is_traced(back):
        return
    if not np.isfinite(image).all():
        raise ValueError(
            Words(
                f"x0 = {x0} lies outside the `coordinates`. Under `Log`, start above 0 or "
                "name the positive states: ",
                Term.SOME_LOGS,
                ".",
            )
        )
    if not np.allclose(back, x0, rtol=1e-3, atol=1e-5 * np.abs(image).max()):
        raise ValueError(
            f"`coordinates` take x0 = {x0} there and back to {back}. Make `inverse` undo `forward`."
        )


def finite(value: Any, name: str) -> Array:
    array = floats(value, name)
    if not is_traced(array) and not np.isfinite(array).all():
        raise ValueError(f"`{name}` is {array}. Give finite numbers.")
    return array


def read_cov(value: Any, states: int) -> Array:
    if value is None:
        return jnp.zeros((states, states))
    cov = finite(value, "x0_cov")
    if states == cov.size == 1:
        cov = cov.reshape(1, 1)
    if cov.shape != (states, states):
        raise ValueError(
            f"`x0_cov` has shape {cov.shape}, but {states} states need ({states}, {states}). "
            "For independent states write `jnp.diag(variances)`."
        )
    if not is_traced(cov):
        scale = np.sqrt(np.abs(np.diag(cov)).astype(float))
        scale[scale == 0] = scale.max() or 1.0
        unit = np.asarray(cov, float) / np.outer(scale, scale)
        if np.abs(unit - unit.T).max() > 1e-5 or np.linalg.eigvalsh(unit)[0] < -1e-5:
            raise ValueError(
                "`x0_cov` is not a covariance. Give a symmetric matrix with no negative eigenvalue."
            )
    return (cov + cov.T) / 2
