"""A function of one path's PyTrees, run on the kernel."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._common.arrays import is_traced
from . import batch
from .batch import Pair
from .kernel.call import Call, launcher
from .kernel.program import Program
from .load import Load
from .memory import Chunks

# An array that the function closes over is compiled in up to this size, and its zeros dropped.
_FOLDED = 2**14
# A derivative may have this many times the operations that a value may.
_DERIVED = 6


class Fused:
    """Making one raises `Unsupported` if the kernel refuses, or needs over `most` operations."""

    def __init__(
        self, function: Callable, pair: Pair, load: Load, most: int | None, platform: str | None
    ) -> None:
        batched = load.paths is not None
        self.batched, self.chunks, self.most, self.platform = batched, load.chunks, most, platform
        arrays, others = eqx.partition(pair, eqx.is_array)
        per_path = jax.tree.map(lambda x: _shape(x, batched), arrays[0])
        # The `jit` keeps the trace for XLA, should the kernel refuse.
        traced, shapes = jax.make_jaxpr(
            lambda *given: batch.traced_once(function, *eqx.combine(given, others)),
            return_shape=True,
        )(per_path, jax.tree.map(lambda x: _shape(x, False), arrays[1]))
        self.tree, self.path_outputs = jax.tree.structure(shapes), len(jax.tree.leaves(shapes[0]))
        passed = [is_traced(const) or np.size(const) > _FOLDED for const in traced.consts]
        self.consts, folded = eqx.partition(list(traced.consts), passed)

        def flat(given: list, consts: list) -> list:
            return jax.core.eval_jaxpr(traced.jaxpr, eqx.combine(consts, folded), *given)

        self.closed = jax.make_jaxpr(flat)(traced.in_avals, self.consts)
        loops = most is None or load.suits_loops
        self.program = Program.of(self.closed, most or math.inf, load.is_long, loops)
        form = "operations, with loops" if self.program.has_loops else "scalar operations"
        self.description = f"one path takes {self.program.size():,} {form}"

    def __call__(self, pair: Pair) -> Pair:
        per_path, shared = (jax.tree.leaves(eqx.filter(part, eqx.is_array)) for part in pair)
        shared += jax.tree.leaves(self.consts)
        grid = per_path[0].shape[:1] if self.batched else ()
        each, none = (True,) * len(grid), (False,) * len(grid)
        inputs, outputs = (
            (each,) * len(per_path) + (none,) * len(shared),
            (each,) * len(self.program.outputs),
        )
        plain = _plain(self.closed, len(per_path), self.path_outputs, self.chunks if grid else None)
        most = self.most and _DERIVED * self.most
        call = Call(self.program, grid, inputs, outputs, plain, most)
        if self.platform == "cpu":
            # Compiled now and not when it is lowered, so that a failure shows in the result.
            launcher(call, "cpu")
        results = call(*per_path, *shared)
        per_path, shared = jax.tree.unflatten(self.tree, results)
        return per_path, jax.tree.map(lambda x: x[0] if grid else x, shared)


def _shape(array: Any, batched: bool) -> jax.ShapeDtypeStruct:
    typed = jax.typeof(array)
    return jax.ShapeDtypeStruct(typed.shape[batched:], typed.dtype, weak_type=typed.weak_type)


def _plain(closed: Any, inputs: int, outputs: int, chunks: Chunks | None) -> Callable:
    """The same call on XLA. The first `inputs` and `outputs` have a path axis."""
    flat = jax.extend.core.jaxpr_as_fun(closed)
    if chunks is None:
        return flat

    def one(per_path: tuple, shared: tuple) -> Pair:
        results = flat(*per_path, *shared)
        return results[:outputs], results[outputs:]

    def all_paths(*args: Any) -> list:
        per_path, shared = batch.on_device(one, (args[:inputs], args[inputs:]), chunks)
        return [*per_path, *(jax.lax.broadcast(x, args[0].shape[:1]) for x in shared)]

    return all_paths
