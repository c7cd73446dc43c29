"""JAX's primitives that work on each entry by itself."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import Literal

from . import arrays
from .arrays import Value, boxed, each
from .declaring import ANY, BITS, FLOATS, INTEGERS, NUMBERS, Context, Rule
from .functions import FUNCTIONS, power
from .graph import BOOL, Node, Unsupported


def _operation(name: str) -> Callable:
    return lambda first, *rest: first.apply(name, *rest)


def stop_gradient(x: Node) -> Node:
    constant = x.op in ("const", "stop_gradient") or x.dtype[0] != "f"
    return x if constant else x.apply("stop_gradient")


def maximum(a: Node, b: Node) -> Node:
    return a | b if a.dtype == BOOL else a.apply("max", b)


def minimum(a: Node, b: Node) -> Node:
    return a & b if a.dtype == BOOL else a.apply("min", b)


def sorts_before(a: Node, b: Node) -> Node:
    """a < b, with NaN as the largest number."""
    return (a < b) | (b.apply("ne", b) & a.apply("eq", a))


def sorts_no_later(a: Node, b: Node) -> Node:
    """a ≤ b, with NaN as the largest number."""
    return (a <= b) | b.apply("ne", b)


def _subtract(a: Node, b: Node) -> Node:
    """0 - x is not -x, which is -0 at 0. The difference shows in `arctan2` and in 1/x."""
    return a.apply("sub", b) if a.op == "const" and a.attr == 0 and a.dtype[0] == "f" else a - b


def _sign(x: Node) -> Node:
    return (x > 0).where(1, (x < 0).where(-1, stop_gradient(x)))


def _power(x: Node, y: Node) -> Node:
    """An integer exponent of 0 gives a derivative of 0, at x = 0 too."""
    base = x if y.dtype[0] == "f" else y.apply("eq", 0).where(1, x)
    return base.apply("pow", y.to(x.dtype))


def _clamp(low: Node, x: Node, high: Node) -> Node:
    """As in JAX, no derivative passes where `x` equals a bound."""
    value = minimum(maximum(x, low), high)
    if x.dtype[0] != "f":
        return value
    value = ((x < low) & (low < high)).where(low, stop_gradient(value))
    return ((low < x) & (x < high)).where(x, ((high < x) & low.apply("eq", low)).where(high, value))


def _polygamma(order: Node, x: Node) -> Node:
    if order.op != "const" or order.attr < 0 or not order.attr.is_integer():
        raise Unsupported("it has a `polygamma` whose order is not a fixed whole number")
    return order.apply("polygamma", x)


def _polynomial(x: Node, *coefficients: Node) -> Node:
    return functools.reduce(lambda total, term: total * x + term, coefficients[::-1])


def _multiply(c: Context, a: Value, b: Value) -> Value:
    """A 0 that is written as a factor does not hide a NaN."""
    written = any(isinstance(atom, Literal) and np.all(atom.val == 0) for atom in c.eqn.invars)
    product = _operation("times") if written and c.dtype[0] == "f" else operator.mul
    return each(lambda x, y: product(x.to(c.dtype), y.to(c.dtype)), a, b)


def _round(c: Context, x: Value) -> Value:
    def away(x: Node) -> Node:
        low = x.apply("trunc")
        return stop_gradient((abs(x - low) >= 0.5).where(low + _sign(x), low))

    to_even = c.rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN
    return each(_operation("rint") if to_even else away, x)


def _select(c: Context, index: Value, *cases: Value) -> Value:
    def one(index: Node, *cases: Node) -> Node:
        if index.dtype == BOOL:
            return index.where(cases[-1], cases[0])
        return arrays.choose(index, list(map(boxed, cases))).item()

    return each(one, index, *cases)


def _bitcast(c: Context, x: Value) -> Value:
    if x.shape != c.shape:
        raise Unsupported("it reads numbers as others of another width")
    if arrays.code(c.eqn.invars[0].aval.dtype) == c.dtype:
        return each(stop_gradient, x)
    return each(lambda node: c.graph.node("bitcast", (node,), None, c.dtype), x)


def _is_plain_accuracy(accuracy: Any) -> bool:
    """The kernel's functions have full precision, but promise no stated tolerance."""
    return accuracy is None or isinstance(accuracy, lax.AccuracyMode)


def _rules(types: str, functions: dict[str, Callable], **declared: Any) -> dict[str, Rule]:
    def rule(function: Callable) -> Rule:
        return Rule(lambda c, *args: each(function, *args), types, **declared)

    return {name: rule(function) for name, function in functions.items()}


def _named(*names: str) -> dict[str, Callable]:
    return {name: _operation(name) for name in names}


_WITH_ACCURACY = {
    **_named("sqrt", "cbrt", "exp", "expm1", "log", "log1p", "logistic", "erfc"),
    **_named("sin", "cos", "tan", "tanh"),
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "exp2": lambda x: (math.log(2) * x).apply("exp"),
    "log2": lambda x: x.apply("log") / math.log(2),
}
_OF_FLOATS: dict[str, Callable] = {
    **_named("floor", "ceil", *(FUNCTIONS.keys() - _WITH_ACCURACY.keys() - {"pow"})),
    "digamma": lambda x: x.like(0).apply("polygamma", x),
    "polygamma": _polygamma,
    "is_finite": lambda x: abs(x) < math.inf,
}
_OF_NUMBERS: dict[str, Callable] = {
    **_named("rem"),
    "add": operator.add,
    "add_any": operator.add,
    "sub": _subtract,
    "div": operator.truediv,
    "neg": operator.neg,
    "sign": _sign,
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "pow": _power,
}
_OF_ANY = {
    **_named("eq", "ne"),
    **{name: getattr(operator, name) for name in ("lt", "le", "gt", "ge")},
    "lt_to": sorts_before,
    "le_to": sorts_no_later,
    "max": maximum,
    "min": minimum,
    "clamp": _clamp,
    "stop_gradient": stop_gradient,
}
_SHIFTS = {
    "shift_left": _operation("shift_left"),
    "shift_right_logical": _operation("shift_right"),
    "shift_right_arithmetic": _operation("shift_signed"),
}

RULES: dict[str, Rule] = {
    **_rules(FLOATS, _WITH_ACCURACY, accuracy=_is_plain_accuracy),
    **_rules(FLOATS, _OF_FLOATS),
    **_rules(NUMBERS, _OF_NUMBERS),
    **_rules(ANY, _OF_ANY),
    **_rules(INTEGERS, _SHIFTS),
    **_rules(BITS, {**_named("and", "or", "xor"), "not": operator.invert}),
    **_rules("fi", {"abs": lambda x: abs(x) if x.dtype[0] == "f" else x.apply("max", -x)}),
    **_rules(NUMBERS, {"polynomial": _polynomial}, ignored="unroll"),
    "mul": Rule(_multiply, NUMBERS, "out_dtype"),
    "round": Rule(_round, FLOATS, "rounding_method"),
    "select_n": Rule(_select, ANY),
    "integer_pow": Rule(lambda c, x: each(lambda node: power(node, c.y), x), NUMBERS, "y"),
    "convert_element_type": Rule(
        lambda c, x: each(lambda node: node.to(c.dtype), x), ANY, "new_dtype", "weak_type sharding"
    ),
    "bitcast_convert_type": Rule(_bitcast, NUMBERS, "new_dtype"),
}
