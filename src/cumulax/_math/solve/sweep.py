"""The same work on each of many rows, in the form that suits the backend.

The kernel would write a `vmap` out in full, so it wants a loop. XLA starts kernels for each pass of
a loop, so it wants a `vmap`. This primitive is a loop to the kernel, and a `vmap` to all else.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
from jax.interpreters import ad, batching, mlir

from .expanded import jvp_of, vmap_of

# Operands are the body's `known` constants, then the rows. The first `summed` results are sums.
_sweep = jax.extend.core.Primitive("cumulax_sweep")


def sweep(function: Callable[[Any], tuple[Any, Any]], rows: Any) -> tuple[Any, Any]:
    """`function(row)` gives a pair of PyTrees. The first ones are summed, the second stacked."""
    rows = jax.tree.map(jnp.asarray, rows)
    like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), rows)
    # A new function, since JAX would otherwise remember the tracers that this one closes over.
    traced, shapes = jax.make_jaxpr(lambda row: function(row), return_shape=True)(like)
    jaxpr, known = traced.jaxpr, len(traced.consts)
    body = jax.jit(lambda *args: jax.core.eval_jaxpr(jaxpr, args[:known], *args[known:]))
    options = {"body": body, "known": known, "summed": len(jax.tree.leaves(shapes[0]))}
    outputs = _sweep.bind(*traced.consts, *jax.tree.leaves(rows), **options)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def mapped(function: Callable[[Any], Any], rows: Any) -> Any:
    return sweep(lambda row: ((), function(row)), rows)[1]


def summed(function: Callable[[Any], Any], rows: Any) -> Any:
    return sweep(lambda row: (function(row), ()), rows)[0]


def in_turn(*args: Any, body: Callable, known: int, summed: int) -> list[Any]:
    """Run the rows as a loop, which is the form that the kernel translates."""

    def one(sums: list, row: tuple) -> tuple[list, list]:
        outputs = body(*args[:known], *row)
        return list(map(jnp.add, sums, outputs)), outputs[summed:]

    shapes = _shapes(*args, body=body, known=known, summed=summed)[:summed]
    sums, stacked = jax.lax.scan(one, [jnp.zeros(s.shape, s.dtype) for s in shapes], args[known:])
    return [*sums, *stacked]


def _at_once(*args: Any, body: Callable, known: int, summed: int) -> list[Any]:
    outputs = jax.vmap(functools.partial(body, *args[:known]))(*args[known:])
    return [x.sum(0, x.dtype) if place < summed else x for place, x in enumerate(outputs)]


def _shapes(*args: Any, body: Callable, known: int, summed: int) -> list[Any]:
    row = [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in args[known:]]
    outputs, count = jax.eval_shape(body, *args[:known], *row), args[known].shape[:1]
    return [
        jax.core.ShapedArray(x.shape if place < summed else count + x.shape, x.dtype)
        for place, x in enumerate(outputs)
    ]


_sweep.multiple_results = True
_sweep.def_impl(_at_once)
_sweep.def_abstract_eval(_shapes)
mlir.register_lowering(_sweep, mlir.lower_fun(_at_once, multiple_results=True))
ad.primitive_jvps[_sweep] = functools.partial(jvp_of, _at_once)
batching.primitive_batchers[_sweep] = functools.partial(vmap_of, _at_once)
