"""The derivative of each scalar operation. At a kink it is JAX's."""

import math
from collections.abc import Callable

from .graph import Node


def _share(wins: Node, a: Node, b: Node) -> Node:
    return wins.where(a.like(1), a.apply("eq", b).where(a.like(0.5), 0))


def _by_base(y: Node, x: Node, power: Node) -> Node:
    return power * x.apply("pow", power - 1)


def _by_power(y: Node, x: Node, power: Node) -> Node:
    return y * x.apply("eq", 0).where(1, x).apply("log")


_BELL = 2 / math.sqrt(math.pi)
# For each operand, a function of the result and the operands.
_SLOPES: dict[str, tuple[Callable, ...]] = {
    **dict.fromkeys(("mul", "times"), (lambda y, a, b: b, lambda y, a, b: a)),
    "max": (lambda y, a, b: _share(a > b, a, b), lambda y, a, b: _share(b > a, a, b)),
    "min": (lambda y, a, b: _share(a < b, a, b), lambda y, a, b: _share(b < a, a, b)),
    "rem": (lambda y, a, b: a.like(1), lambda y, a, b: -(a / b).apply("trunc")),
    "pow": (_by_base, _by_power),
    "atan2": (lambda y, a, b: b / (a * a + b * b), lambda y, a, b: -a / (a * a + b * b)),
    "abs": (lambda y, x: (x >= 0).where(x.like(1), -1),),
    "sqrt": (lambda y, x: 0.5 * (1 / y),),
    "cbrt": (lambda y, x: 1 / (3 * y * y),),
    "exp": (lambda y, x: y,),
    "expm1": (lambda y, x: y + 1,),
    "log": (lambda y, x: 1 / x,),
    "log1p": (lambda y, x: 1 / (1 + x),),
    "sin": (lambda y, x: x.apply("cos"),),
    "cos": (lambda y, x: -x.apply("sin"),),
    "tan": (lambda y, x: 1 + y * y,),
    "tanh": (lambda y, x: (1 + y) * (1 - y),),
    "logistic": (lambda y, x: y * (1 - y),),
    "sinh": (lambda y, x: x.apply("cosh"),),
    "cosh": (lambda y, x: x.apply("sinh"),),
    "asin": (lambda y, x: 1 / (1 - x * x).apply("sqrt"),),
    "acos": (lambda y, x: -1 / (1 - x * x).apply("sqrt"),),
    "atan": (lambda y, x: 1 / (1 + x * x),),
    "asinh": (lambda y, x: 1 / (x * x + 1).apply("sqrt"),),
    "acosh": (lambda y, x: 1 / (x * x - 1).apply("sqrt"),),
    "atanh": (lambda y, x: 1 / ((1 + x) * (1 - x)),),
    "erf": (lambda y, x: _BELL * (-x * x).apply("exp"),),
    "erfc": (lambda y, x: -_BELL * (-x * x).apply("exp"),),
    "erf_inv": (lambda y, x: (y * y).apply("exp") / _BELL,),
    "lgamma": (lambda y, x: x.like(0).apply("polygamma", x),),
    "polygamma": (lambda y, n, x: x.like(0), lambda y, n, x: (n + 1).apply("polygamma", x)),
}


def along(node: Node, place: int, get: Callable[[Node], Node], change: Node) -> Node:
    """`change` times the derivative by the operand at `place`. `get` gives a node's value."""
    if node.op in ("add", "inside", "convert", "spread"):
        return change
    if node.op == "scale":
        return change * node.attr
    if node.op == "sub":
        return -change if place else change
    if node.op == "div":
        # In this order no product leaves the range. The slope a / b² alone may.
        quotient = change * (1 / get(node.args[1]))
        return quotient * -get(node) if place else quotient
    if node.op == "select":
        condition = get(node.args[0])
        return condition.where(change, 0) if place == 1 else condition.where(0, change)
    if node.op == "rule":
        return change * get(node.args[place + 1]).to(change.dtype)
    return change * _SLOPES[node.op][place](get(node), *map(get, node.args))


def places(node: Node) -> range:
    """Where the operands are that a derivative can pass through."""
    return range(1, len(node.args), 2) if node.op == "rule" else range(len(node.args))
