"""The differentiable loop, for bodies that reject no step."""

from collections.abc import Callable
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp

from .loop import loop

# The most substeps in an interval, so that a mistaken request or a stiff model ends in an error.
MOST_STEPS = 2**20


def repeat(going: Callable, step: Callable, carry: Any) -> Any:
    """`lax.while_loop`, with derivatives in both modes."""

    def body(keep: Any, carry: Any) -> tuple[Any, Any, Any]:
        carry = step(carry)
        return going(carry), keep, carry

    return loop(body, going(carry), carry)


def once(function: Callable, wanted: Any) -> Any:
    """`function()`, or zeros if no path wants it.

    The branch makes XLA store the result. Otherwise it copies a long elementwise computation
    into every kernel that reads it, and both compiles and runs each copy.
    """

    def zeros() -> Any:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(function))

    return jax.lax.cond(eqxi.unvmap_any(wanted), function, zeros)
