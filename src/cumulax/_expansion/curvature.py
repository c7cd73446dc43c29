"""Order 1's check on many states: order 1 again, with the mean that curvature adds.

Order 2 holds d³ numbers and costs d⁴. Its terms ½ f″:Γ in the drift and the sensor cost only d
second derivatives. They leave out the skewness, and with it a diffusion that varies with the state.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._calls import numbers
from .._coordinates import AbstractCoordinates
from .._interval import Interval
from .._model import Model
from .._tensors.templates import Templates


def with_curved_drift(model: Model, interval: Interval, templates: Templates) -> Model:
    """The model, with what curvature adds to its drift at the interval's end as a constant."""
    push = _added_mean(interval.at_end(model).drift, templates)
    return eqx.tree_at(lambda m: m.drift, model, _Pushed(model.drift, model.coordinates, push))


def less_curved_sensor(
    model: Model, interval: Interval, templates: Templates, increments: bool
) -> Interval:
    """The interval, with what curvature adds to the sensor taken from its value."""
    if templates.system.degrees.observation < 2:
        return interval
    bias = _added_mean(interval.at_end(model).observation, templates)
    value = interval.value - bias * (interval.length if increments else 1.0)
    return eqx.tree_at(lambda i: i.value, interval, jnp.where(interval.seen, value, 0.0))


class _Pushed(eqx.Module):
    """A drift, plus a constant in the working coordinates."""

    drift: Callable
    coordinates: AbstractCoordinates | None
    push: Array

    def __call__(self, t: Array, x: Array, args: Any) -> Array:
        push = self.push
        if self.coordinates is not None:
            push = jax.jvp(self.coordinates.inverse, (self.coordinates.forward(x),), (push,))[1]
        return numbers("drift", self.drift, t=t, x=x, args=args) + push


def _added_mean(function: Callable, templates: Templates) -> Array:
    def along(first: Array, second: Array) -> Array:
        def slope(x: Array) -> Array:
            return jax.jvp(function, (x,), (first,))[1]

        return jax.jvp(slope, (templates.reference,), (second,))[1]

    return jax.vmap(along)(jnp.eye(len(templates.Gamma)), templates.Gamma).sum(0) / 2
