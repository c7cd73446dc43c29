"""Finding the switching functions of a model in its traced program.

A *switch* is a place where a coefficient jumps, bends or changes fast at a time that does not
depend on the state: a comparison of t, its remainder, its place in a table, or a narrow bell. Each
has a *level*, which is constant between two switching times, and a smooth *gauge*, which takes a
fixed value at them.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float

from .._common.programs import CALLS, Marks, scan_operands, union

_TIME, _STATE = 1, 2
# Beyond this argument a bell or a sigmoid is flat to nine digits.
_FLAT = 20.0


class Switches(NamedTuple):
    """One entry for each switch, in the order in which the program computes them."""

    level: Float[Array, " n"]
    gauge: Float[Array, " n"]


def _outcome(result: Array, first: Array, second: Any = 0.0) -> tuple:
    return result, first - second


def _sign(_: Array, first: Array, second: Any = 0.0) -> tuple:
    return first > second, first - second


def _tail(depth: Array) -> tuple:
    """Whether a smooth pulse is negligible. Its gauge is constant wherever it is not."""
    return depth > _FLAT, jnp.maximum(depth, _FLAT)


def _table(index: Array, knots: Array, point: Array) -> tuple:
    below, above = (point - jnp.take(knots, place, mode="clip") for place in (index - 1, index))
    return index, jnp.where(jnp.abs(below) < jnp.abs(above), below, above)


# From an operation's result and operands to its level and gauge.
_RULES: dict[str, Callable[..., tuple]] = {
    **dict.fromkeys(["lt", "le", "gt", "ge", "lt_to", "le_to"], _outcome),
    **dict.fromkeys(["sign", "floor", "ceil", "round", "convert_element_type"], _outcome),
    **dict.fromkeys(["abs", "max", "min"], _sign),
    **dict.fromkeys(["tanh", "logistic", "erf", "erfc"], lambda _, x: _tail(jnp.abs(x))),
    "exp": lambda _, x: _tail(-x),
    "clamp": lambda y, low, x, high: (
        jnp.sign(x - y),
        x - jnp.where(2 * x < low + high, low, high),
    ),
    "rem": lambda y, x, period: (jnp.round((x - y) / period), x / period),
    "searchsorted": _table,
}


def switching(function: Callable, time: Any, state: Any) -> Callable[[Any], Switches] | None:
    """The switches of `function(time, state)` as a function of the time; None if it has none."""
    program = jax.make_jaxpr(function)(time, state)
    states = jax.tree.leaves(state)
    marks = Marks(program, [_TIME] * len(jax.tree.leaves(time)) + [_STATE] * len(states))
    if not any(_places(marks)):
        return None
    return lambda time: _collect(marks, [*jax.tree.leaves(time), *states])


def _rule(equation: JaxprEqn) -> Callable | None:
    name = equation.primitive.name
    if name == "jit" and equation.params["name"] == "searchsorted":
        name = "searchsorted"
    if name not in _RULES:
        return None
    *operands, result = map(_type, (*equation.invars, *equation.outvars))
    if name == "convert_element_type" and not jnp.issubdtype(result.dtype, jnp.integer):
        return None
    real = any(jnp.issubdtype(operand.dtype, jnp.floating) for operand in operands)
    return _RULES[name] if real and result.size else None


def _type(value: Any) -> Any:
    return value.aval


def _places(marks: Marks) -> Iterator[tuple[JaxprEqn, list[Marks]]]:
    """Each equation that is a switch, or else has inner programs with switches, and those."""
    for equation, inner in zip(marks.jaxpr.eqns, marks.inner, strict=True):
        if union(marks.of(equation.invars)) == _TIME and _rule(equation):
            yield equation, []
        elif inner := [program for program in inner if any(_places(program))]:
            yield equation, inner


def _collect(marks: Marks, arguments: Sequence) -> Switches:
    places = list(_places(marks))
    wanted = [([] if inner else each.outvars) + each.invars for each, inner in places]
    values = iter(marks.evaluate(sum(wanted, []), arguments))
    parts = []
    for (equation, inner), variables in zip(places, wanted, strict=True):
        operands, name = [jnp.asarray(next(values)) for _ in variables], equation.primitive.name
        if not inner and (rule := _rule(equation)):
            pair = jnp.broadcast_arrays(*rule(*operands))
            parts.append(Switches(*(part.astype(float).ravel() for part in pair)))
        elif name == "scan":
            parts.append(_in_scan(equation, inner[0], operands))
        else:  # Every branch of a `cond` is looked at. A needless cut does no harm.
            parts += [_collect(program, operands[name not in CALLS :]) for program in inner]
    return Switches(*map(jnp.concatenate, zip(*parts, strict=True)))


def _in_scan(equation: JaxprEqn, body: Marks, operands: list) -> Switches:
    first, count = scan_operands(equation)

    def one(carry: list, row: list) -> tuple[list, Switches]:
        arguments = [*operands[:first], *carry, *row]
        return body.evaluate(body.jaxpr.outvars[:count], arguments), _collect(body, arguments)

    carry, rows = operands[first : first + count], operands[first + count :]
    passes = jax.lax.scan(one, carry, rows, equation.params["length"], equation.params["reverse"])
    return jax.tree.map(jnp.ravel, passes[1])
