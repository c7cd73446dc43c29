"""One entry of a function's result, at the cost of that entry alone.

The user's function gives all its sensors at once, as in exp(W @ x + b). For sensor k, the index is
moved back through its program, which then computes exp(W[k] @ x + b[k]).
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal
from jaxtyping import Array

from .programs import Marks

_ENTRYWISE = """abs add and atan atan2 convert_element_type copy cos cosh div eq erf erfc exp exp2
    expm1 ge gt integer_pow le log log1p logistic lt max min mul ne neg not or pow rem rsqrt
    select_n sign sin sinh sqrt square stop_gradient sub tan tanh"""
_REDUCTIONS = "reduce_sum", "reduce_prod", "reduce_max", "reduce_min"

# Gives a value with only the wanted place along an axis, or with None the whole of it.
Reader = Callable[[int | None], Any]


def entry(function: Callable[[], Array], index: Any) -> Array:
    """`function()[index]`, for a vector. What is not needed is traced, but never run."""
    return _results(jax.make_jaxpr(lambda: function())(), [], index)[0](0).reshape(())


def _results(program: Any, arguments: Sequence[Reader], index: Any) -> list[Reader]:
    marks = Marks(program, [0] * len(arguments))
    jaxpr, given = marks.jaxpr, [read(None) for read in arguments]
    variables = [*jaxpr.constvars, *(var for each in jaxpr.eqns for var in each.outvars)]
    whole = dict(zip(variables, marks.evaluate(variables, given), strict=True))
    moved = dict(zip(jaxpr.invars, arguments, strict=True))

    def read(atom: Any, axis: int | None) -> Any:
        if isinstance(atom, Literal):
            return _sliced(atom.val, axis, index)
        if axis is None and atom in whole:
            return whole[atom]
        part = moved[atom](axis) if atom in moved else None
        return _sliced(whole[atom], axis, index) if part is None else part

    for equation in jaxpr.eqns:
        operands = [functools.partial(read, atom) for atom in equation.invars]
        if equation.primitive.name == "jit":
            results = _results(equation.params["jaxpr"], operands, index)
            moved.update(zip(equation.outvars, results, strict=True))
        elif len(equation.outvars) == 1:
            moved[equation.outvars[0]] = functools.cache(
                functools.partial(_part, equation, operands)
            )
    return [functools.partial(read, atom) for atom in jaxpr.outvars]


def _sliced(value: Any, axis: int | None, index: Any) -> Any:
    if axis is None or not jnp.ndim(value) or jnp.shape(value)[axis] == 1:
        return value
    return jax.lax.dynamic_slice_in_dim(value, index, 1, axis, allow_negative_indices=False)


def _part(equation: Any, operands: Sequence[Reader], axis: Any) -> Any:
    """The result at one place along an axis. None if the index cannot pass this operation."""
    name, params = equation.primitive.name, equation.params
    shapes, shape = [atom.aval.shape for atom in equation.invars], equation.outvars[0].aval.shape
    if not shape or shape[axis] == 1:
        return None
    narrow = (*shape[:axis], 1, *shape[axis + 1 :])
    if name in _ENTRYWISE.split():
        return equation.primitive.bind(*(read(axis) for read in operands), **params)
    # Softplus is made of this, whose own rule for derivatives is tied to its shape.
    if name == "custom_jvp_call" and "logaddexp" in params["call_jaxpr"].jaxpr.debug_info.func_name:
        return jnp.logaddexp(*(read(axis) for read in operands)) if len(operands) == 2 else None
    if name == "broadcast_in_dim":
        kept = params["broadcast_dimensions"]
        value = operands[0](kept.index(axis) if axis in kept else None)
        return jax.lax.broadcast_in_dim(value, narrow, kept)
    if name in (*_REDUCTIONS, "squeeze"):
        gone = params["dimensions" if name == "squeeze" else "axes"]
        return equation.primitive.bind(operands[0](_others(shapes[0], gone)[axis]), **params)
    if name == "dot_general" and not (numbers := params["dimension_numbers"])[1][0]:
        first, second = map(_others, shapes, numbers[0])
        axes = [*((k, None) for k in first), *((None, k) for k in second)][axis]
        return equation.primitive.bind(operands[0](axes[0]), operands[1](axes[1]), **params)
    return None


def _others(shape: tuple, axes: Sequence[int]) -> list[int]:
    return [axis for axis in range(len(shape)) if axis not in axes]
