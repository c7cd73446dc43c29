"""A function of one path's PyTrees, run on the kernel."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._arrays import is_traced
from .._kernel.call import Call
from .._kernel.graph import Unsupported
from .._kernel.program import Program
from . import batch
from .batch import Pair
from .load import Load
from .memory import Chunks

# An array that the function closes over is compiled in up to this size, and its zeros dropped.
_FOLDED = 2**14
# A derivative may have this many times the operations that a value may.
_DERIVED = 6


class Fused:
    """Raises `Unsupported` unless the kernel serves, with at most `most` operations if given."""

    def __init__(self, function: Callable, pair: Pair, load: Load, most: int | None) -> None:
        batched = load.paths is not None
        self.batched, self.chunks, self.most = batched, load.chunks, most
        arrays, others = eqx.partition(pair, eqx.is_array)
        own = jax.tree.map(lambda x: _shape(x, batched), arrays[0])
        # The `jit` keeps the trace for XLA, should the kernel refuse.
        traced, shapes = jax.make_jaxpr(
            lambda *given: batch.traced_once(function, *eqx.combine(given, others)),
            return_shape=True,
        )(own, jax.tree.map(lambda x: _shape(x, False), arrays[1]))
        self.tree, self.own_outputs = jax.tree.structure(shapes), len(jax.tree.leaves(shapes[0]))
        passed = [is_traced(const) or np.size(const) > _FOLDED for const in traced.consts]
        self.consts, folded = eqx.partition(list(traced.consts), passed)

        def flat(given: list, consts: list) -> list:
            return jax.core.eval_jaxpr(traced.jaxpr, eqx.combine(consts, folded), *given)

        self.closed = jax.make_jaxpr(flat)(traced.in_avals, self.consts)
        self.program = Program.of(self.closed, most or math.inf, load.is_long)
        self.size = self.program.size()
        if most is not None and self.size > most:
            raise Unsupported(f"its {self.size:,} operations do not pay for compiling them")

    def __call__(self, pair: Pair) -> Pair:
        own, shared = (jax.tree.leaves(eqx.filter(part, eqx.is_array)) for part in pair)
        shared += jax.tree.leaves(self.consts)
        grid = own[0].shape[:1] if self.batched else ()
        each, none = (True,) * len(grid), (False,) * len(grid)
        inputs, outputs = (
            (each,) * len(own) + (none,) * len(shared),
            (each,) * len(self.program.outputs),
        )
        plain = _plain(self.closed, len(own), self.own_outputs, self.chunks if grid else None)
        most = self.most and _DERIVED * self.most
        found = Call(self.program, grid, inputs, outputs, plain, most)(*own, *shared)
        own, shared = jax.tree.unflatten(self.tree, found)
        return own, jax.tree.map(lambda x: x[0] if grid else x, shared)


def _shape(array: Any, batched: bool) -> jax.ShapeDtypeStruct:
    typed = jax.typeof(array)
    return jax.ShapeDtypeStruct(typed.shape[batched:], typed.dtype, weak_type=typed.weak_type)


def _plain(closed: Any, inputs: int, outputs: int, chunks: Chunks | None) -> Callable:
    """The same call on XLA. The first `inputs` and `outputs` are each path's own."""
    flat = jax.extend.core.jaxpr_as_fun(closed)
    if chunks is None:
        return flat

    def one(own: tuple, shared: tuple) -> Pair:
        found = flat(*own, *shared)
        return found[:outputs], found[outputs:]

    def all_paths(*args: Any) -> list:
        own, shared = batch.on_device(one, (args[:inputs], args[inputs:]), chunks)
        return [*own, *(jax.lax.broadcast(x, args[0].shape[:1]) for x in shared)]

    return all_paths
