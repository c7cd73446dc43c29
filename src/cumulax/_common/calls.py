"""Calling a function that the user wrote, and saying what is wrong with it."""

import contextlib
import inspect
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

# JAX's settings are global, so two threads must not change one at once.
_SETTING_LOCK = threading.RLock()
_NEEDS_A_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def call(name: str, function: Callable, **arguments: Any) -> Any:
    """`function` of the arguments, by position. Their names are for messages."""
    form = f"({', '.join(arguments)})"
    try:
        return function(*arguments.values())
    except _NEEDS_A_VALUE as error:
        raise ValueError(
            f"`{name}` is traced by JAX, so it cannot hand {form} to NumPy, `math`, `float` or "
            "`if`. Use `jax.numpy`: `jnp.array`, `jnp.exp`, `jnp.where(condition, a, b)`, or "
            "`jnp.interp` for a table."
        ) from error
    except IndexError as error:
        if not (shapes := _shapes(arguments)):
            raise
        raise ValueError(
            f"`{name}` takes {form}, where {shapes}, and has an index that does not fit: {error}. "
            "Count from 0, and give `x0` one value per state."
            + " `shocks` is the length of w."
            * ("w" in arguments)
        ) from error
    except (AttributeError, KeyError, TypeError) as error:
        if not _accepts(function, len(arguments)):
            raise ValueError(
                f"`{name}` is called with {form}. Write `lambda {form[1:-1]}: ...`, even if it "
                "uses only some of them."
            ) from error
        if isinstance(error, KeyError) and isinstance(args := arguments.get("args"), dict):
            raise ValueError(
                f"`{name}` looks up {error}, and its `args` has {list(args)}. Mend the name, or "
                "add it to the model's `args` or the data's `inputs`."
            ) from error
        if arguments.get("args", True) is None and "NoneType" in str(error):
            raise ValueError(
                f"`{name}` failed ({error}), and its `args` is None. Give the model `args=`, or "
                "the data `inputs=`."
            ) from error
        raise


def numbers(name: str, function: Callable, **arguments: Any) -> Array:
    """As `call`, for a function that returns an array of real numbers."""
    value = call(name, function, **arguments)
    if value is None:
        raise ValueError(f"`{name}` returned None. End it with `return`.")
    if any(map(jnp.iscomplexobj, jax.tree.leaves(value))):
        raise ValueError(f"`{name}` is complex. Give real and imaginary parts as two components.")
    try:
        return jnp.asarray(value, float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` must return a rectangular array of numbers: {error} Build it from single "
            "numbers such as `x[0]`."
        ) from None


@contextlib.contextmanager
def strict_indices() -> Iterator[None]:
    """Left to itself, JAX reads `x[2]` of two states as `x[1]`."""
    setting = "jax_check_static_indices"
    with _SETTING_LOCK:
        earlier = jax.config.values[setting]
        jax.config.update(setting, True)
        try:
            yield
        finally:
            jax.config.update(setting, earlier)


def _shapes(arguments: dict[str, Any]) -> str:
    arrays = {name: value for name, value in arguments.items() if name in ("t", "x", "w")}
    return " and ".join(f"{name} has shape {jnp.shape(value)}" for name, value in arrays.items())


def _accepts(function: Callable, count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # It has no signature to go by.
        pass
    return True
