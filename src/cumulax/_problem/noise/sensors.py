"""The forms of the model's `noise`: which sensors have laws, and which plain Gaussian noise."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..._common.calls import numbers
from .continuous import Normal
from .law import AbstractLaw, Place

Laws = AbstractLaw | tuple[AbstractLaw, ...]
Sensors = tuple[int, ...]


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


def laws_in(noise: Any) -> tuple[AbstractLaw, ...]:
    """The laws that `noise` holds: none, one for all the sensors, or one for each."""
    return noise if isinstance(noise, tuple) else (noise,) * isinstance(noise, AbstractLaw)


def is_gaussian(noise: Any) -> bool:
    """Whether the noise is plain Gaussian: no limits, and no dependence on the state."""
    return all(
        type(law) is Normal and law.below is law.above is law.cv is None and not callable(law.sd)
        for law in laws_in(noise)
    )


def sensors_by_law(
    noise: Any, count: int, censored: bool
) -> tuple[Sensors, list[tuple[Sensors, AbstractLaw]]]:
    """The sensors with plain Gaussian noise, and each law with its sensors.

    Where values may be `censored`, every sensor needs a law.
    """
    everyone = tuple(range(count))
    if isinstance(noise, tuple):
        if len(noise) != count:
            raise ValueError(
                f"`noise` lists {len(noise)} laws, but `observation` returns {count} values. Give "
                "one law for each sensor, or a single law outside a list."
            )
        plain = tuple(k for k in everyone if is_gaussian(noise[k]) and not censored)
        return plain, [((k,), noise[k]) for k in everyone if k not in plain]
    if is_gaussian(noise) and not censored:
        return everyone, []
    return (), [(everyone, noise if laws_in(noise) else Normal(_Deviations(noise, count)))]


def noise_factor(noise: Any, count: int, t: Array, args: Any) -> Array:
    """σ: each sensor's deviation, or a factor of the covariance. It is 1 for one with a law."""

    def deviation(sensor: int, law: Any) -> Any:
        place = Place(t, t, None, sensor, count)
        return place.pick("sd", lambda: law.sd) if is_gaussian(law) else 1.0

    if laws := laws_in(noise):
        each = enumerate(laws * (count // len(laws)))
        return jnp.array([deviation(*pair) for pair in each], float)
    noise = (
        numbers("noise", noise, t=t, args=args) if callable(noise) else jnp.asarray(noise, float)
    )
    if noise.shape in ((), (count,)):
        return jnp.broadcast_to(noise, (count,))
    if noise.ndim != 2 or noise.shape[0] != count:
        raise ValueError(
            f"`noise` has shape {noise.shape}, but `observation` returns {count} values. "
            f"Give a scalar, ({count},) or a factor of shape ({count}, q)."
        )
    return noise


class _Deviations(eqx.Module):
    """Each sensor's standard deviation. It is NaN, which fails the path, if they are correlated."""

    noise: Callable | Array
    count: int = eqx.field(static=True)

    def __call__(self, t: Array, x: Array, args: Any) -> Array:
        factor = noise_factor(self.noise, self.count, t, args)
        if factor.ndim == 1:
            return jnp.abs(factor)
        return jnp.where(are_independent(factor), jnp.sqrt((factor**2).sum(1)), jnp.nan)


def are_independent(factor: Array) -> Array:
    """Whether the covariance of this noise factor is diagonal, up to rounding."""
    if factor.ndim == 1:
        return jnp.bool_(True)
    cov = (factor[:, None] * factor[None]).sum(-1)
    variance = (factor**2).sum(1)
    rounding = (8 * jnp.finfo(cov.dtype).eps) ** 2 * jnp.outer(variance, variance)
    return (jnp.triu(cov, 1) ** 2 <= rounding).all()
