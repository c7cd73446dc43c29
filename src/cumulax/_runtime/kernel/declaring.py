"""What a rule declares that it understands. An equation with anything else is refused.

So a parameter that a later JAX adds to a primitive sends the call to XLA, and is never ignored.
"""

from collections.abc import Callable
from typing import Any

from . import arrays
from .graph import Graph, Unsupported

# Sets of types, as NumPy's letters for floats, signed and unsigned integers, and booleans.
FLOATS, INTEGERS, NUMBERS, BITS, ANY = "f", "iu", "fiu", "iub", "fiub"


class Context:
    """An equation's parameters as attributes, with the shape and type of its first result."""

    def __init__(self, graph: Graph, eqn: Any) -> None:
        self.graph, self.eqn = graph, eqn
        self.shape, self.dtype = eqn.outvars[0].aval.shape, arrays.code(eqn.outvars[0].aval.dtype)

    def __getattr__(self, name: str) -> Any:
        return self.eqn.params[name]


class Rule:
    """How to translate one primitive.

    Args:
        translate: gives the results' nodes from the operands'.
        types: the kinds of operand that it handles.
        handled: the names of the parameters that it handles, whatever their values.
        ignored: the names of those that cannot change a result, such as hints to XLA.
        limited: for each other parameter, a test of whether it handles that value.
    """

    def __init__(
        self,
        translate: Callable,
        types: str,
        handled: str = "",
        ignored: str = "",
        **limited: Callable[[Any], bool],
    ) -> None:
        self.translate, self.types, self.limited = translate, types, limited
        self.ignored = frozenset(ignored.split())
        self.parameters = self.ignored.union(handled.split(), limited)

    def check(self, eqn: Any) -> None:
        """Raise `Unsupported` unless the rule understands all of this equation."""
        lacks = f"its rule for `{eqn.primitive.name}` does not handle"
        for name, value in eqn.params.items():
            if name not in self.parameters:
                raise Unsupported(f"{lacks} the parameter `{name}`")
            if name in self.limited and not self.limited[name](value):
                raise Unsupported(f"{lacks} this value of `{name}`")
        for atom in eqn.invars:
            if arrays.code(atom.aval.dtype)[0] not in self.types:
                raise Unsupported(f"{lacks} the type {atom.aval.dtype}")
        for var in eqn.outvars:
            arrays.code(var.aval.dtype)


def is_none(value: Any) -> bool:
    return value is None
