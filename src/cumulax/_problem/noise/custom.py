"""A law that the user writes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._common.arrays import as_tree
from ..._common.calls import call
from ..._common.signatures import checks_arguments
from .law import AbstractLaw, Place


class _Made(NamedTuple):
    """The user's distribution, and how to take one sensor's number from it."""

    distribution: Any
    place: Place

    def ask(self, name: str, *arguments: Any) -> Array | None:
        """A method's result or an attribute; None if it has none."""
        try:
            answer = getattr(self.distribution, name, None)
            answer = answer(*arguments) if callable(answer) else answer
        except NotImplementedError:
            return None
        return None if answer is None else self.place.pick(name, lambda: jnp.asarray(answer, float))

    def need(self, name: str, argument: Array, purpose: str) -> Array:
        if (answer := self.ask(name, argument)) is None:
            raise ValueError(
                f"The function of `Custom` returned a {type(self.distribution).__name__}, which "
                f"has no `{name}`. {purpose}: return an object that has it, such as a NumPyro "
                "distribution."
            )
        return answer


class Custom(AbstractLaw):
    """`f(h, t, x, args)` returns an object with `log_prob(y)` and `sample(key)`, for one sensor.

    A NumPyro distribution will do. Residuals and censored values need its `cdf(y)`, and forecasts
    its `mean` and `variance`. Without them residuals and forecasts are NaN. It is taken for a law
    of counts if its `is_discrete` is true.
    """

    f: Callable

    @checks_arguments
    def __init__(self, f: Callable) -> None:
        if not callable(f):
            raise ValueError("`Custom` takes a function: write `lambda h, t, x, args: ...`.")
        self.f = as_tree(f)

    def arguments(self, h: Array, place: Place) -> tuple:
        return (_Made(call("Custom", self.f, h=h, t=place.t, x=place.x, args=place.args), place),)

    def valid(self, h: Array, *arguments: Any) -> Array:
        return jnp.bool_(True)

    def harmless(self, h: Array, *arguments: Any) -> tuple:
        return None, None

    def log_density(self, y: Array, h: Array, *arguments: Any) -> Array:
        return arguments[0].need("log_prob", y, "Every method needs it")

    def is_discrete(self, *arguments: Any) -> bool:
        return bool(getattr(arguments[0].distribution, "is_discrete", False))

    def tails(self, y: Array, h: Array, *arguments: Any) -> tuple[Array, Array]:
        at_most = _or_nan(arguments[0].ask("cdf", y))
        # A difference from 1 says only that the tail is below rounding.
        above = jnp.maximum(1 - at_most, jnp.finfo(at_most.dtype).eps / 4)
        return jnp.maximum(at_most - self.atom(y, h, *arguments), 0.0), above

    def log_tail(self, y: Array, side: Array, h: Array, *arguments: Any) -> Array:
        arguments[0].need("cdf", y, "Censored values need it")
        return super().log_tail(y, side, h, *arguments)

    def features(self, y: Array, h: Array, *arguments: Any) -> list[Array]:
        return [self.log_density(y, h, *arguments)]

    def moments(self, h: Array, *arguments: Any) -> tuple[Array, Array]:
        return _or_nan(arguments[0].ask("mean")), _or_nan(arguments[0].ask("variance"))

    def sample(self, key: Array, h: Array, *arguments: Any) -> Array:
        return arguments[0].need("sample", key, "`simulate` needs it")


def _or_nan(value: Array | None) -> Array:
    return jnp.full((), jnp.nan, float) if value is None else value
