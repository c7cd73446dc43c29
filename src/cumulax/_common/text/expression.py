"""Arithmetic in configs. It is parsed into a tree here, and never reaches Python's `eval`.

sum     = product (("+" | "-") product)*
product = signed (("*" | "/") signed)*
signed  = ("+" | "-") signed | atom (("**" | "^") signed)?
atom    = number | name | `any name` | function "(" sum ("," sum)* ")" | "(" sum ")"
"""

import dataclasses
import functools
import math
import operator
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np

from . import limits
from .spelling import LOOKALIKES, quoted, suggest

# Each is given by its name in both NumPy and jax.numpy.
_UNARY = {
    name: name
    for name in (
        *("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "cbrt", "abs", "sign"),
        *("sin", "cos", "tan", "sinh", "cosh", "tanh", "floor", "ceil"),
        *("arcsin", "arccos", "arctan", "arcsinh", "arccosh", "arctanh"),
    )
}
_UNARY |= {"a" + name[3:]: name for name in _UNARY if name.startswith("arc")} | {"ln": "log"}
_BINARY = {
    "min": "minimum",
    "max": "maximum",
    "mod": "mod",
    "hypot": "hypot",
    "atan2": "arctan2",
    "arctan2": "arctan2",
    "pow": "power",
}
_COMPOSED: dict[str, Callable] = {
    "sigmoid": lambda xp, x: (1 + xp.tanh(x / 2)) / 2,
    "softplus": lambda xp, x: xp.logaddexp(x, 0.0),
}
_FUNCTIONS = _UNARY | _BINARY | {name: name for name in _COMPOSED}
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
CONSTANTS = {"pi": math.pi}

NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|(?P<name>{NAME}|`[^`]+`)"
    r"|(?P<symbol>\*\*|\S)"
)


class _Call(NamedTuple):
    function: str
    arguments: tuple


class _Chain(NamedTuple):
    """A run of sums or products, kept flat so that a long one does not recurse deeply."""

    first: Any
    rest: tuple


@dataclasses.dataclass(frozen=True)
class Expression:
    """A parsed expression. Two with the same tree are equal, so JAX compiles them once.

    Attributes:
        tree: a float, a name, or a node that holds trees.
        place: where it stands in the config, for messages.
        names: each name that it reads, with its position in `text`.
        lags: how many earlier rows it reads, through `diff`.
    """

    tree: Any
    text: str = dataclasses.field(compare=False)
    place: str = dataclasses.field(compare=False)
    names: dict[str, int] = dataclasses.field(compare=False)
    lags: int = 0

    def __call__(self, values: Mapping[str, Any], xp: Any = np, lag: Callable | None = None) -> Any:
        """The value, computed by `xp`: NumPy or jax.numpy.

        `diff` needs `lag`, which gives each row of a column the value of the row before.
        """
        with np.errstate(all="ignore"):
            return _evaluate(self.tree, {**CONSTANTS, **values}, xp, lag)

    def check_names(self, known: Collection[str], hint: str = "") -> None:
        for name, position in self.names.items():
            if name not in known and name not in CONSTANTS:
                problem = f"unknown name {quoted(name)}. {suggest(name, known)} {hint}"
                _fail(self.place, self.text, position, problem.strip())


def parse(text: str, place: str, over_rows: bool = False) -> Expression:
    """With `over_rows` the names are a table's columns, and `diff` is a function."""
    limits.check(len(text), limits.EXPRESSION_CHARACTERS, f"{place}: characters", "Shorten it.")
    parser = _Parser(text, place, over_rows)
    tree = parser.chain()
    if parser.token.text:
        parser.unexpected("an operator; write products with `*`")
    return Expression(tree, text, place, parser.names, _lags(tree))


def _lags(tree: Any) -> int:
    if isinstance(tree, _Chain):
        return max(map(_lags, [tree.first, *(operand for _, operand in tree.rest)]))
    if isinstance(tree, _Call):
        return (tree.function == "diff") + max(map(_lags, tree.arguments))
    return 0


class _Token(NamedTuple):
    kind: str | None
    text: str
    position: int


class _Parser:
    def __init__(self, text: str, place: str, over_rows: bool) -> None:
        self.text, self.place = text, place
        self.functions = _FUNCTIONS | {"diff": "diff"} if over_rows else _FUNCTIONS
        matches = _TOKEN.finditer(text.translate(LOOKALIKES))
        self.tokens = iter([_Token(match.lastgroup, match[0], match.start()) for match in matches])
        self.token = _Token(None, "", 0)
        self.names: dict[str, int] = {}
        self.depth = 0
        self.take()

    def take(self) -> _Token:
        taken, self.token = self.token, next(self.tokens, _Token(None, "", len(self.text)))
        return taken

    def chain(self, symbols: tuple[str, str] = ("+", "-")) -> Any:
        """Parse a sum of products, or one product. Sharing a method keeps the stack short."""
        operand = functools.partial(self.chain, ("*", "/")) if "+" in symbols else self.signed
        start, first, rest = self.token, operand(), []
        while self.token.text in symbols:
            rest.append((self.take().text, operand()))
        if not rest:
            return first
        return self.folded(_Chain(first, tuple(rest)), [first, *(x for _, x in rest)], start)

    def signed(self) -> Any:
        start = self.token
        self.depth += 1
        if self.depth > limits.NESTING:
            self.fail(start, f"it nests deeper than the limit of {limits.NESTING}. Flatten it.")
        if start.text in ("+", "-"):
            self.take()
            tree = self.signed()
            if start.text == "-":
                tree = self.call("negative", [tree], start)
        else:
            tree = self.atom()
            if self.token.text in ("**", "^"):
                self.take()
                tree = self.call("power", [tree, self.signed()], start)
        self.depth -= 1
        return tree

    def atom(self) -> Any:
        if self.token.kind not in ("number", "name") and self.token.text != "(":
            self.unexpected("a number, a name or `(`")
        token = self.take()
        if token.kind == "number":
            return self.folded(float(token.text), [], token)
        if token.text == "(":
            tree = self.chain()
            self.close()
            return tree
        if self.token.text == "(":
            return self.function(token)
        name = token.text.strip("`")
        self.names.setdefault(name, token.position)
        return name

    def function(self, name: _Token) -> Any:
        if name.text == "diff" and name.text not in self.functions:
            self.fail(name, "`diff` compares a table's rows. Use it in `observed` or `inputs`.")
        if name.text not in self.functions:
            self.fail(
                name,
                f"unknown function {quoted(name.text)}; write products with `*`. "
                + suggest(name.text, self.functions),
            )
        arguments: list = []
        while not arguments or self.token.text == ",":
            self.take()
            arguments.append(self.chain())
        self.close()
        if len(arguments) != (wanted := 2 if name.text in _BINARY else 1):
            self.fail(name, f"`{name.text}` takes {wanted} argument(s), not {len(arguments)}.")
        if name.text == "diff" and isinstance(arguments[0], float):
            self.fail(name, "`diff` takes a column, not a number.")
        return self.call(self.functions[name.text], arguments, name)

    def call(self, function: str, arguments: list, start: _Token) -> Any:
        return self.folded(_Call(function, tuple(arguments)), arguments, start)

    def folded(self, tree: Any, operands: list, start: _Token) -> Any:
        """Constants are worked out now, so that `x^(1 + 1)` is as much a polynomial as `x^2`."""
        if not all(isinstance(operand, float) for operand in operands):
            return tree
        with np.errstate(all="ignore"):
            value = float(_evaluate(tree, {}, np))
        if not math.isfinite(value):
            self.fail(start, f"this constant is {value}. Give a finite number.")
        return value

    def close(self) -> None:
        if self.token.text != ")":
            self.unexpected("`)` or an operator")
        self.take()

    def unexpected(self, wanted: str) -> NoReturn:
        shown = quoted(self.token.text) if self.token.text else "the end"
        self.fail(self.token, f"found {shown} in place of {wanted}.")

    def fail(self, token: _Token, problem: str) -> NoReturn:
        _fail(self.place, self.text, token.position, problem)


def _fail(place: str, text: str, position: int, problem: str) -> NoReturn:
    start = max(0, position - 40)
    excerpt = "".join(c if c.isprintable() else " " for c in text[start : position + 40])
    raise ValueError(
        f"{place}, character {position + 1}: {problem}\n"
        f"    {excerpt}\n    {' ' * (position - start)}^"
    )


def _evaluate(tree: Any, values: Mapping[str, Any], xp: Any, lag: Any = None) -> Any:
    if isinstance(tree, float):
        # Python's own floats raise on a division by 0.
        return np.float64(tree) if xp is np else tree
    if isinstance(tree, str):
        return values[tree]
    if isinstance(tree, _Chain):
        total = _evaluate(tree.first, values, xp, lag)
        for symbol, operand in tree.rest:
            value = _evaluate(operand, values, xp, lag)
            if symbol == "/" and isinstance(total, float):
                total = xp.asarray(total)
            total = _OPERATORS[symbol](total, value)
        return total
    arguments = [_evaluate(argument, values, xp, lag) for argument in tree.arguments]
    if tree.function == "diff":
        return arguments[0] - lag(arguments[0])
    if tree.function in _COMPOSED:
        return _COMPOSED[tree.function](xp, *arguments)
    if tree.function == "power" and _is_small_integer(tree.arguments[1]):
        # An integer power has finite derivatives at 0 and below, and JAX sees where they end.
        arguments[1] = int(tree.arguments[1])
    return getattr(xp, tree.function)(*arguments)


def _is_small_integer(tree: Any) -> bool:
    return isinstance(tree, float) and tree.is_integer() and abs(tree) < 2**31
