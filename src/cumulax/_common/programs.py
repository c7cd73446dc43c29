"""Looking inside the traced program (the jaxpr) of a function."""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
from jax.extend.core import JaxprEqn, Literal

# The primitives that only call a program on their operands, and the parameter that holds it.
CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "remat2": "jaxpr",
}


class Marks:
    """Which arguments reach each value of a program.

    Each argument has a mark, which is a set of bits. Each value gets the union of the marks that
    reach it.

    Attributes:
        inner: for each equation, the marks of the programs that it runs.
    """

    def __init__(self, program: Any, arguments: Sequence[int]) -> None:
        self.jaxpr = getattr(program, "jaxpr", program)
        self.constants = getattr(program, "consts", ())
        self.inner: list[list[Marks]] = []
        self._marks = dict(zip(self.jaxpr.invars, arguments, strict=True))
        for equation in self.jaxpr.eqns:
            inner, results = _through(equation, self.of(equation.invars))
            self.inner.append(inner)
            self._marks.update(zip(equation.outvars, results, strict=True))
        self.results = self.of(self.jaxpr.outvars)

    def of(self, values: Iterable) -> list[int]:
        return [0 if isinstance(value, Literal) else self._marks.get(value, 0) for value in values]

    def evaluate(self, wanted: Sequence, arguments: Sequence) -> list[Any]:
        """The `wanted` values of the program. Equations that they do not need are not run."""
        needed, kept = {id(value) for value in wanted}, []
        for equation in reversed(self.jaxpr.eqns):
            if any(id(value) in needed for value in equation.outvars):
                needed.update(map(id, equation.invars))
                kept.append(equation)
        program = self.jaxpr.replace(outvars=list(wanted), eqns=kept[::-1])
        return jax.core.eval_jaxpr(program, self.constants, *arguments)


def union(marks: Iterable[int]) -> int:
    return functools.reduce(operator.or_, marks, 0)


def scan_operands(equation: JaxprEqn) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many are carried."""
    if "num_carry" in equation.params:
        return equation.params["num_consts"], equation.params["num_carry"]
    constants, carry, _ = equation.params["ft_in"].update(equation.invars).unpack()  # JAX 0.12
    return len(list(constants)), len(list(carry))


def _through(equation: JaxprEqn, operands: list[int]) -> tuple[list[Marks], list[int]]:
    name, params, inner = equation.primitive.name, equation.params, []
    if any(operands) and name in CALLS:
        called = Marks(params[CALLS[name]], operands)
        return [called], called.results
    if any(operands) and name == "cond":
        inner = [Marks(branch, operands[1:]) for branch in params["branches"]]
    if any(operands) and name == "scan":
        inner = [_scan_body(equation, operands)]
    return inner, [union(operands)] * len(equation.outvars)


def _scan_body(equation: JaxprEqn, operands: list[int]) -> Marks:
    """With every mark that reaches the carry in any pass."""
    first, count = scan_operands(equation)
    body, carry = Marks(equation.params["jaxpr"], operands), operands[first : first + count]
    reached = list(map(operator.or_, carry, body.results))
    if reached == carry:
        return body
    return _scan_body(equation, [*operands[:first], *reached, *operands[first + count :]])


def depends_on(function: Callable, argument: Any) -> bool:
    """Whether the traced program of `function` carries its argument to its result."""
    program = jax.make_jaxpr(function)(argument)
    return any(Marks(program, [1] * len(program.in_avals)).results)
