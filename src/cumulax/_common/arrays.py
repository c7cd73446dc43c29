"""Turning what users pass into arrays."""

import datetime
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

_DATES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)


def is_traced(tree: Any) -> bool:
    """Whether a JAX transformation hides the value of any leaf."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_double() -> bool:
    """Whether JAX is set to float64."""
    return jnp.result_type(float) == np.float64


def cached_table(function: Callable) -> Callable:
    """A cache for NumPy arrays that go into JAX, with a copy for each precision.

    JAX remembers its cast of an array object, and goes on using it after the precision changes.
    """
    cached = functools.cache(lambda double, *args: function(*args))
    return functools.wraps(function)(lambda *args: cached(is_double(), *args))


def stop_gradient(tree: Any) -> Any:
    """As `lax.stop_gradient`, for a PyTree that may also hold functions and settings."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if isinstance(x, Array) else x, tree)


def as_tree(function: Any) -> Any:
    """A plain function as a PyTree with no leaves, so that its holder passes through `jit`."""
    plain = callable(function) and jax.tree_util.all_leaves([function])
    return jax.tree_util.Partial(function) if plain else function


def by_name(tree: Any) -> dict[str, Any]:
    """A PyTree's leaves, each under its path."""
    return {
        jax.tree_util.keystr(path, simple=True, separator="/"): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def all_finite(tree: Any) -> Array:
    checks = [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]
    return functools.reduce(jnp.logical_and, checks, jnp.bool_(True))


def host_floats(value: Any, name: str) -> Any:
    """A float64 NumPy array, or a JAX array where the value is traced."""
    if is_traced(value):
        return jnp.asarray(value, float)
    try:
        array = np.asarray(value)
        if _holds_dates(array):
            raise TypeError(
                "it holds dates or durations. Count them in the model's unit, as in "
                '`(dates - dates.min()) / np.timedelta64(1, "D")`, or read the table with '
                "`cx.read`"
            )
        if array.dtype.kind == "c":
            raise TypeError("it is complex; give real and imaginary parts as two components")
        if isinstance(value, np.ma.MaskedArray):
            return np.ma.filled(value.astype(np.float64), np.nan)
        if hasattr(value, "to_numpy"):
            return value.to_numpy(dtype=np.float64, na_value=np.nan)
        return np.array(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"`{name}` must be a rectangular array of numbers: {error}.") from None


def _holds_dates(array: np.ndarray) -> bool:
    """Dates with a time zone are objects to NumPy, and pandas would turn them into ticks."""
    types = set(map(type, array.flat)) if array.dtype == object else {array.dtype.type}
    return any(issubclass(each, _DATES) for each in types)


def floats(value: Any, name: str) -> Array:
    """A JAX array in the precision that JAX is set to."""
    if isinstance(value, jax.Array) and not jnp.iscomplexobj(value):
        return jnp.asarray(value, float)
    return jnp.asarray(host_floats(value, name), float)


def whole_number(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"`{name}` must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def outline(holder: Any, parts: dict[str, Any]) -> str:
    """A `repr` with only what users read, and with shapes in place of values."""
    lines = (f"  {name}={eqx.tree_pformat(part)},\n" for name, part in parts.items())
    return f"{type(holder).__name__}(\n{''.join(lines)})"


class Time(NamedTuple):
    """Times, each with the remainder that is lost when it is rounded to JAX's precision.

    float32 cannot tell 1.7e9 from 1.7e9 + 0.1, but `since` still gives their difference.
    """

    value: Any
    remainder: Any

    @classmethod
    def of(cls, value: Any, name: str) -> "Time":
        value = host_floats(value, name)
        if is_traced(value):
            return cls(value, jnp.zeros_like(value))
        with np.errstate(invalid="ignore"):
            return cls(value, np.asarray(value - value.astype(jnp.result_type(float))))

    def since(self, earlier: "Time") -> Array:
        gap = jnp.asarray(self.value) - jnp.asarray(earlier.value)
        return gap + (self.remainder - earlier.remainder)
