"""The model's `noise` in its forms: which sensors have laws, and which plain Gaussian noise."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import is_traced
from .._calls import numbers
from .continuous import Normal
from .law import AbstractLaw

Laws = AbstractLaw | tuple[AbstractLaw, ...]


def read_laws(noise: Any) -> Laws | None:
    """None unless `noise` is a law or lists one. In such a list, any other entry is `Normal`."""
    entries = noise if isinstance(noise, list | tuple) else [noise]
    for entry in entries:
        if isinstance(entry, type) and issubclass(entry, AbstractLaw):
            raise ValueError(f"`noise` has a class. Call it: `cx.noise.{entry.__name__}(...)`.")
    if isinstance(noise, AbstractLaw):
        return noise
    if not any(isinstance(entry, AbstractLaw) for entry in entries):
        return None
    if any(callable(entry) for entry in entries):
        raise ValueError(
            "`noise` lists a function. Make it a law: `cx.noise.Normal(lambda t, x, args: ...)`."
        )
    return tuple(entry if isinstance(entry, AbstractLaw) else Normal(entry) for entry in entries)


def has_laws(noise: Any) -> bool:
    return isinstance(noise, AbstractLaw | tuple)


def listed(laws: Laws, sensors: int) -> tuple[AbstractLaw, ...]:
    """One for each sensor."""
    if isinstance(laws, AbstractLaw):
        return (laws,) * sensors
    if len(laws) != sensors:
        raise ValueError(
            f"`noise` lists {len(laws)} laws, but `observation` returns {sensors} values. Give one "
            "law for each sensor, or a single law outside a list."
        )
    return laws


def is_plain(law: AbstractLaw) -> bool:
    """Whether it says no more than a number as `noise` does."""
    return type(law) is Normal and law.below is law.above is None and not callable(law.sd)


def as_laws(noise: Any) -> Laws:
    """Plain noise as `Normal`, for data with censored values."""
    if has_laws(noise):
        return noise
    return Normal(_OwnDeviations(noise) if callable(noise) else _own(noise))


class _OwnDeviations(eqx.Module):
    noise: Callable

    def __call__(self, t: Array, x: Array, args: Any) -> Array:
        return _own(numbers("noise", self.noise, t=t, args=args))


def _own(noise: Array) -> Array:
    """Each sensor's standard deviation."""
    if noise.ndim < 2:
        return jnp.abs(noise)
    if len(noise) > 1:
        cov = None if is_traced(noise) else np.asarray(noise) @ np.asarray(noise).T
        if cov is None or (cov != np.diag(np.diag(cov))).any():
            raise ValueError(
                "Censored values need independent sensors, and `noise` is a matrix. Give one "
                "standard deviation for each sensor."
            )
    return jnp.sqrt((noise**2).sum(1))
