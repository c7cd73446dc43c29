"""Letting an implicit step fail as an explicit one does, with NaN and without an exception.

The derivative of an implicit stage is a linear solve, which raises on a NaN. So every NaN, in a
value or in a derivative of either mode, bypasses the step.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
from jax.interpreters import ad, batching, mlir

from ..._common.arrays import all_finite

# The identity on finite numbers, and 0 on others. It counts as linear, so it scrubs derivatives.
_scrub = jax.extend.core.Primitive("cumulax_scrub")


def softly(step: Callable, field: Callable, t0: Any, y: Any) -> tuple[Any, Any, Any]:
    """Run `step(field, y)`, and return the new state, its error estimate and its success."""

    def marked(t: Any, state: tuple) -> tuple:
        slope = field(t, _scrubbed(state[0]))
        return _scrubbed(slope), jnp.where(all_finite(slope), 0.0, 1.0)

    (y1, failures), error, solved = step(marked, (_scrubbed(y), jnp.zeros(())))
    solved &= all_finite((y1, failures)) & (failures == 0)
    bypass = sum((0 * leaf).sum() for leaf in jax.tree.leaves((y, field(t0, y))))
    bypass += jnp.where(solved, 0.0, jnp.nan)
    return jax.tree.map(lambda x: x + bypass, _scrubbed(y1)), error and error[0], solved


def _scrubbed(tree: Any) -> Any:
    return jax.tree.map(_scrub.bind, tree)


def _finite_part(x: Any) -> Any:
    return jnp.where(jnp.isfinite(x), x, 0)


_scrub.def_impl(_finite_part)
_scrub.def_abstract_eval(lambda x: x)
mlir.register_lowering(_scrub, mlir.lower_fun(_finite_part, multiple_results=False))
ad.deflinear2(_scrub, lambda cotangent, _: [_scrub.bind(cotangent)])
batching.defvectorized(_scrub)
