"""`lax.scan` over any number of steps with one compiled program, which takes a chunk at a time.

Finer steps, and series that need more of them, then compile nothing new.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._common.compile import jit

# Long enough to hide the cost of a call, and short enough to hold every step's particles.
_LENGTH = 64


def in_chunks(body: Callable, given: Any, carry: Any, columns: Any) -> Iterator[tuple[Any, Any]]:
    """Scan `body(given, carry, entry)` over NumPy columns. Yields each chunk's carry and output."""
    total = len(jax.tree.leaves(columns)[0])
    for first in range(0, total, _LENGTH):
        count = min(_LENGTH, total - first)
        entries = np.minimum(np.arange(first, first + _LENGTH), total - 1)
        carry, outputs = _chunk(body, given, carry, select(columns, entries), np.int32(count))
        yield carry, select(jax.tree.map(np.asarray, outputs), slice(count))


def scan(body: Callable, given: Any, carry: Any, columns: Any) -> Any:
    """All the outputs of `in_chunks`."""
    return joined([outputs for _, outputs in in_chunks(body, given, carry, columns)])


def select(columns: Any, index: Any) -> Any:
    return jax.tree.map(lambda column: column[index], columns)


def joined(parts: list) -> Any:
    return jax.tree.map(lambda *columns: np.concatenate(columns), *parts)


@jit
def _chunk(body: Callable, given: Any, carry: Any, columns: Any, count: Any) -> tuple[Any, Any]:
    # Under `jit`, the body is traced once for its shapes and for the loop.
    step = jax.jit(lambda carry, entry: body(given, carry, entry))
    shapes = step.eval_shape(carry, select(columns, 0))[1]

    def one(index: Any, state: tuple) -> tuple:
        carry, output = step(state[0], select(columns, index))
        return carry, jax.tree.map(lambda table, new: table.at[index].set(new), state[1], output)

    empty = jax.tree.map(lambda like: jnp.zeros((_LENGTH, *like.shape), like.dtype), shapes)
    return jax.lax.fori_loop(0, count, one, (carry, empty))
