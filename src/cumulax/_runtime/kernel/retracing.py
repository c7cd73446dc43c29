"""Asking JAX for an equation in other terms: its expansion, or its derivatives, as a jaxpr."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from ..._math.solve.expanded import restricted
from .arrays import MOST_ENTRIES
from .graph import Unsupported


def traced(function: Callable, eqn: Any) -> Any:
    """The jaxpr of a function of the equation's operands."""
    return jax.make_jaxpr(function)(*(atom.aval for atom in eqn.invars))


def kind(eqn: Any) -> str:
    """The primitive's name, or the class of the high-level primitive that it calls."""
    return type(eqn.params["_prim"]).__name__ if "_prim" in eqn.params else eqn.primitive.name


def expanded(eqn: Any) -> Any:
    """The jaxpr of a high-level primitive, in ordinary ones."""
    return traced(functools.partial(eqn.primitive.to_lojax, **eqn.params), eqn)


def jacobians(eqn: Any, moved: list[int]) -> Any:
    """The jaxpr of each float result's Jacobian by each of the operands at `moved`."""

    def outputs(*args: Any) -> list[Any]:
        params = eqn.primitive.get_bind_params(eqn.params)
        functions, params = params if isinstance(params, tuple) else ((), params)
        results = eqn.primitive.bind(*functions, *args, **params)
        results = results if eqn.primitive.multiple_results else [results]
        return [results[index] for index in floats(eqn.outvars)]

    sides = eqn.outvars, [eqn.invars[index] for index in moved]
    if math.prod(sum(var.aval.size for var in side) for side in sides) > MOST_ENTRIES:
        raise Unsupported("a function with a custom derivative has too many arguments")
    if "vjp" not in kind(eqn).lower():
        return traced(jax.jacfwd(outputs, tuple(moved)), eqn)
    traced(functools.partial(_require_linear_pullback, outputs, moved), eqn)
    return traced(jax.jacrev(outputs, tuple(moved)), eqn)


def _require_linear_pullback(function: Callable, moved: list[int], *args: Any) -> None:
    """A `custom_vjp` that clips its cotangent, for one, has no Jacobian."""

    point = tuple(args[index] for index in moved)
    results, pullback = jax.vjp(restricted(function, args, moved), *point)
    try:
        jax.linear_transpose(pullback, results)(point)
    except Exception as error:
        raise Unsupported("the reverse rule of a `custom_vjp` may not be linear") from error


def floats(atoms: Sequence) -> list[int]:
    """The places of those that have a float type."""
    return [i for i, atom in enumerate(atoms) if jnp.issubdtype(atom.aval.dtype, jnp.floating)]
