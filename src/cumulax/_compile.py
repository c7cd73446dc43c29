"""`jit`, with the options under which XLA compiles many small kernels fastest."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.extend

from ._arrays import is_traced


@functools.cache
def options() -> dict[str, Any] | None:
    """On a CPU, XLA's older emitters compile in half the time, and the code runs as fast."""
    if jax.default_backend() != "cpu":
        return None
    wanted: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: 0).lower().compile(wanted)
    except jax.errors.JaxRuntimeError:  # An XLA that has dropped the option.
        return None
    return wanted


def is_eager(tree: Any) -> bool:
    """Whether a call on these values would run now, under no JAX transformation."""
    now = jax.extend.core.get_opaque_trace_state()
    with jax.core.eval_context():
        return now == jax.extend.core.get_opaque_trace_state() and not is_traced(tree)


def jit(function: Callable) -> Callable:
    """`eqx.filter_jit`. Only the outermost `jit` may choose options."""
    nested = eqx.filter_jit(function)

    @functools.cache
    def outermost() -> Callable:
        settings: dict[str, Any] = {"compiler_options": options()}
        return eqx.filter_jit(function, **settings)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        return (outermost() if is_eager(args) else nested)(*args)

    return call
