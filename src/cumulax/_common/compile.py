"""`jit`, with the options under which XLA compiles many small kernels fastest."""

import contextlib
import dataclasses
import functools
import gc
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.extend
import numpy as np

from .arrays import is_double, is_traced

# So many compiled programs of each kind are kept: those that were used last.
KEPT = 32
_ARRAYS = (jax.Array, np.ndarray, np.generic)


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


@contextlib.contextmanager
def uncollected() -> Iterator[None]:
    """Pause the garbage collector, which would scan a growing program again and again in vain."""
    if collecting := gc.isenabled():
        gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


def is_eager(tree: Any) -> bool:
    """Whether a call on these values would run now, under no JAX transformation."""
    now = jax.extend.core.get_opaque_trace_state()
    with jax.core.eval_context():
        return now == jax.extend.core.get_opaque_trace_state() and not is_traced(tree)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Others:
    """A PyTree's structure and its leaves that are no arrays, with None in the arrays' places."""

    tree: Any
    leaves: tuple
    types: tuple


def parted(tree: Any) -> tuple[list, Others]:
    leaves, structure = jax.tree.flatten(tree)
    others = tuple([None if isinstance(leaf, _ARRAYS) else leaf for leaf in leaves])
    arrays = [leaf for leaf, other in zip(leaves, others, strict=True) if other is None]
    return arrays, Others(structure, others, tuple(map(type, others)))


def joined(arrays: list, others: Others) -> Any:
    given = iter(arrays)
    return others.tree.unflatten([next(given) if leaf is None else leaf for leaf in others.leaves])


def _is_concrete_double(array: Any) -> bool:
    return array.dtype == np.float64 and not isinstance(array, jax.core.Tracer)


def jit(function: Callable) -> Callable:
    """Like `eqx.filter_jit`, whose overhead would take longer than a short series does.

    Only the outermost `jit` may choose options. JAX frees a program only with its function, so each
    form of the arguments gets a function of its own, which is dropped once it falls out of use.
    """

    @functools.lru_cache(KEPT)
    def jitted(others: Others, outermost: bool) -> Callable:
        def flat(arrays: list) -> tuple[list, Others]:
            # On a GPU, a float32 product would otherwise keep three digits.
            precision = jax.config.values["jax_default_matmul_precision"] or "highest"
            with jax.default_matmul_precision(precision), uncollected():
                return parted(function(*joined(arrays, others)))

        flat.__name__ = getattr(function, "__name__", "function")
        return jax.jit(flat, compiler_options=options() if outermost else None)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        arrays, others = parted(args)
        if not is_double():  # JAX would mix up the types of arrays that were made in float64.
            arrays = [np.asarray(x) if _is_concrete_double(x) else x for x in arrays]
        try:
            return joined(*jitted(others, is_eager(arrays))(arrays))
        except (ValueError, jax.errors.JaxRuntimeError):
            # Ctrl-C fails a kernel, which sends the signal again. It is heard here, and not later.
            time.sleep(0)
            raise

    return call
