"""The differentiable loop, for bodies that reject no step."""

from collections.abc import Callable
from typing import Any

from ..._solve.loop import loop

MOST_STEPS = 2**20


def repeat(going: Callable, step: Callable, carry: Any) -> Any:
    """`lax.while_loop`, with derivatives in both modes."""

    def body(keep: Any, carry: Any) -> tuple[Any, Any, Any]:
        carry = step(carry)
        return going(carry), keep, carry

    return loop(body, going(carry), carry)
