"""Derivatives at a point where a function is not smooth, such as c^1.5 or ‖x‖ at 0.

At such a *corner* a derivative is infinite or undefined, and autodiff spreads NaN to all the
others. A state that starts at a corner has no variance across it, or leaves it at once. So that
derivative has no effect on the solution, and it counts as 0. Everywhere else nothing changes.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import JaxprEqn
from jaxtyping import Array


def _flat_at(corner: Callable, function: Callable, elsewhere: float = 1.0) -> Callable:
    """`function`, with no derivative where `corner` holds. It is smooth at `elsewhere`."""

    def mended(*operands: Array) -> Array:
        there = corner(*operands)
        smooth = function(*(jnp.where(there, elsewhere, x) for x in operands))
        return jnp.where(there, jax.lax.stop_gradient(function(*operands)), smooth)

    return mended


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _power(derived: bool, x: Array, y: Array) -> Array:
    """x^y. As part of a `derived` function it is 0 in place of infinite."""
    return jnp.where(derived & (x == 0) & (y < 0), 0.0, jax.lax.pow(x, y))


def _power_jvp(derived: bool, values: tuple, tangents: tuple) -> tuple[Array, Array]:
    (x, y), (dx, dy) = values, tangents
    value = _power(derived, x, y)
    change = jnp.zeros_like(value)
    if not isinstance(dx, SymbolicZero):
        change += y * _power(True, x, y - 1) * dx
    if not isinstance(dy, SymbolicZero) and jnp.issubdtype(y.dtype, jnp.floating):
        change += jnp.log(jnp.where(x == 0, 1.0, x)) * value * dy
    return value, change


_power.defjvp(_power_jvp, symbolic_zeros=True)

_MENDED: dict[str, Callable] = {
    "sqrt": _flat_at(lambda x: x == 0, jnp.sqrt),
    "cbrt": _flat_at(lambda x: x == 0, jnp.cbrt),
    "asin": _flat_at(lambda x: jnp.abs(x) == 1, jnp.arcsin, 0.0),
    "acos": _flat_at(lambda x: jnp.abs(x) == 1, jnp.arccos, 0.0),
    "atan2": _flat_at(lambda y, x: (y == 0) & (x == 0), jnp.arctan2),
    "pow": lambda x, y: _power(False, *jnp.broadcast_arrays(x, y)),
}


def finite_at_corners(function: Callable, x: Array) -> Callable:
    """The same function of an array like `x`, whose derivatives are finite at its corners."""
    # A new function, since JAX would otherwise remember the tracers that this one closes over.
    traced = jax.make_jaxpr(lambda y: function(y))(x)
    program = _rewritten(traced.jaxpr)
    return lambda y: jax.core.eval_jaxpr(program, traced.consts, y)[0]


def has_corners(function: Callable, x: Array) -> bool:
    program = jax.make_jaxpr(lambda y: function(y))(x).jaxpr
    return _rewritten(program) is not program


def _rewritten(part: Any) -> Any:
    """Rewrite a jaxpr, or a parameter that may hold some. If nothing changes, return `part`."""
    if type(part) is tuple:
        entries = tuple(map(_rewritten, part))
        return part if _same(entries, part) else entries
    if not hasattr(part, "eqns"):
        return part
    if (inner := getattr(part, "jaxpr", part)) is not part:
        return part if (new := _rewritten(inner)) is inner else part.replace(jaxpr=new)
    equations = list(map(_equation, part.eqns))
    return part if _same(equations, part.eqns) else part.replace(eqns=equations)


def _equation(equation: JaxprEqn) -> JaxprEqn:
    name = equation.primitive.name
    if name in _MENDED and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):  # type: ignore[attr-defined]
        (call,) = jax.make_jaxpr(_jitted(name))(*(x.aval for x in equation.invars)).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)
    if name.startswith("custom"):  # It defines its derivative itself.
        return equation
    params = {key: _rewritten(value) for key, value in equation.params.items()}
    unchanged = _same(params.values(), equation.params.values())
    return equation if unchanged else equation.replace(params=params)


@functools.cache
def _jitted(name: str) -> Callable:
    return jax.jit(_MENDED[name])


def _same(new: Any, old: Any) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))
