"""Finds the roots that a function takes of its argument: `sqrt`, `cbrt` and powers below 1.

Noise that vanishes like a root, as √x does at 0, takes a path to that point in a finite time.
Smoother noise never does. What is under the root, the radicand, says how far off the point is.
Roots inside `lax.cond`, a loop or a function with a custom derivative are not seen.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jaxtyping import Array, Float


class Roots:
    """A function of the state that is traced once, and evaluated with its roots laid open."""

    def __init__(self, function: Callable, like: Float[Array, " d"]) -> None:
        self._program = jax.make_jaxpr(function)(like)

    @functools.cached_property
    def count(self) -> int:
        """The number of scalar roots that depend on the state."""
        return jax.eval_shape(self.radicands, *self._program.in_avals).size

    def radicands(self, x: Float[Array, " d"]) -> Float[Array, " roots"]:
        """What is under each root. A power whose traced exponent makes it no root gives 1."""
        return self._evaluate(x, lambda root, _: root)[1]

    def value(self, x: Float[Array, " d"], factors: Array | None = None) -> Array:
        """The function, with the root of a negative number as 0, and each root times its factor."""

        def scaled(root: Array, place: slice) -> Array:
            return root if factors is None else root * factors[place].reshape(root.shape)

        return self._evaluate(x, scaled)[0]

    def frozen(self, x: Float[Array, " d"]) -> Array:
        """As `value`, with the roots' derivatives left out, since they are infinite at 0."""
        return self._evaluate(x, lambda root, _: jax.lax.stop_gradient(root))[0]

    def _evaluate(self, x: Array, alter: Callable) -> tuple[Array, Array]:
        radicands: list[Array] = []

        def take_root(equation: JaxprEqn, base: Array, *exponent: Array) -> Array:
            is_root = (exponent[0] > 0) & (exponent[0] < 1) if exponent else jnp.bool_(True)
            # A cube root is defined on both sides of 0.
            beyond = is_root & (base == 0 if equation.primitive.name == "cbrt" else base <= 0)
            # The inner `where` keeps the derivatives finite.
            (root,) = _bind(equation, [jnp.where(beyond, 1, base), *exponent])
            begin = sum(each.size for each in radicands)
            radicands.append(jnp.broadcast_to(jnp.where(is_root, base, 1), root.shape).ravel())
            altered = alter(root, slice(begin, begin + root.size)).astype(root.dtype)
            return jnp.where(beyond, 0, jnp.where(is_root, altered, root))

        ((value, _),) = _run(self._program, [(x, True)], take_root)
        return value, jnp.concatenate([jnp.zeros(0, x.dtype), *radicands])


def _run(
    program: ClosedJaxpr, arguments: list[tuple[Any, bool]], take_root: Callable
) -> list[tuple[Any, bool]]:
    """Evaluate a program. Each value is paired with whether it depends on the state."""
    jaxpr = program.jaxpr
    constants = [(value, False) for value in program.consts]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(variable: Any) -> tuple[Any, bool]:
        return (variable.val, False) if isinstance(variable, Literal) else known[variable]

    for equation in jaxpr.eqns:
        inputs = [read(variable) for variable in equation.invars]
        values, varies = [value for value, _ in inputs], any(flag for _, flag in inputs)
        if equation.primitive.name == "jit" and varies:
            outputs = _run(equation.params["jaxpr"], inputs, take_root)
        elif _may_be_root(equation) and inputs[0][1]:
            outputs = [(take_root(equation, *map(jnp.asarray, values)), True)]
        else:
            outputs = [(value, varies) for value in _bind(equation, values)]
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _may_be_root(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name not in ("sqrt", "cbrt", "pow"):
        return False
    *_, last = equation.invars
    if name == "pow" and isinstance(last, Literal) and not 0 < float(last.val) < 1:
        return False
    return bool(jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating))  # type: ignore[attr-defined]


def _bind(equation: JaxprEqn, values: list[Any]) -> list[Any]:
    primitive = equation.primitive
    params: Any = primitive.get_bind_params(equation.params)
    # Older versions of JAX give a primitive's functions apart from its parameters.
    functions, params = params if isinstance(params, tuple) else ((), params)
    result = primitive.bind(*functions, *values, **params)
    return result if primitive.multiple_results else [result]
