"""The kernel's check of itself, made once in each process before it is trusted."""

import functools
import logging
from typing import Any

import jax
import numpy as np

from . import threads
from .call import Call, launcher
from .graph import Unsupported
from .guard import describe
from .program import Program

_LOG = logging.getLogger("cumulax")


@functools.cache
def fault() -> str | None:
    """Return the reason why the kernel does not work in this process, or None if it does."""
    # Another thread is outside the caller's transformations and settings.
    if (error := threads.submit(_check).exception()) is None:
        return None
    _LOG.info("The kernel's check of itself failed.", exc_info=error)
    reason = error if isinstance(error, Unsupported) else describe(error)
    return f"its check of itself failed ({reason})"


def _check() -> None:
    """Compile a small loop, call it through XLA, and compare it with NumPy."""

    def path(values: Any, factor: Any) -> list[Any]:
        def row(total: Any, value: Any) -> tuple:
            return (jax.lax.add(total, jax.lax.mul(value, factor)),) * 2

        return [jax.lax.scan(row, factor, values)[1]]

    values, factor = np.arange(9 * 20, dtype=np.float32).reshape(9, 20), np.float32(3)
    program = Program.of(jax.make_jaxpr(path)(values[0], factor), 1000)
    call = Call(program, (9,), ((True,), (False,)), ((True,),), jax.vmap(path, (0, None)), None)
    launcher(call, "cpu")
    operands = jax.device_put((values, factor), jax.local_devices(backend="cpu")[0])
    (sums,) = jax.jit(call).lower(*operands).compile()(*operands)
    if not np.array_equal(sums, factor * (1 + values.cumsum(1))):
        raise ArithmeticError("a sum came out wrong")
