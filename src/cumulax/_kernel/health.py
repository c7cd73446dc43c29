"""The kernel's check of itself, made once in each process before it is trusted."""

import concurrent.futures
import functools
from typing import Any

import jax
import numpy as np

from .call import Call
from .program import Program


@functools.cache
def fault() -> str | None:
    """What keeps the kernel from working here, if anything does."""
    # A new thread is outside the caller's transformations and settings.
    with concurrent.futures.ThreadPoolExecutor(1) as thread:
        error = thread.submit(_check).exception()
    return None if error is None else f"its check of itself failed ({error})"


def _check() -> None:
    """Compile a small loop, call it through XLA, and compare it with NumPy."""

    def path(values: Any, factor: Any) -> list[Any]:
        def row(total: Any, value: Any) -> tuple:
            return (jax.lax.add(total, jax.lax.mul(value, factor)),) * 2

        return [jax.lax.scan(row, factor, values)[1]]

    values, factor = np.arange(9 * 20, dtype=np.float32).reshape(9, 20), np.float32(3)
    program = Program.of(jax.make_jaxpr(path)(values[0], factor), 1000)
    call = Call(program, (9,), ((True,), (False,)), ((True,),), jax.vmap(path, (0, None)), None)
    operands = jax.device_put((values, factor), jax.local_devices(backend="cpu")[0])
    (found,) = jax.jit(call).lower(*operands).compile()(*operands)
    if not np.array_equal(found, factor * (1 + values.cumsum(1))):
        raise ArithmeticError("a sum came out wrong")
