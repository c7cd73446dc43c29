"""The types in public signatures."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias, TypeVar

import jax
import numpy.typing

Values: TypeAlias = numpy.typing.ArrayLike | jax.Array
Inputs: TypeAlias = Mapping[str, Values]
# A coefficient of the model, as `f(t, x, args)`.
Coefficient: TypeAlias = Callable[[jax.Array, jax.Array, Any], Any]
# An argument of a noise law.
Argument: TypeAlias = Values | Coefficient
_Function = TypeVar("_Function", bound=Callable)


def checks_arguments(function: _Function) -> _Function:
    """For a function that refuses bad arguments in its own words, and converts near ones.

    A run-time type checker leaves it alone. Unlike with `typing.no_type_check`, a static one still
    reads its signature.
    """
    vars(function)["__no_type_check__"] = True
    return function
