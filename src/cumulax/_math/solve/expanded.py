"""Derivative and batching rules for a primitive that stands for a plain JAX function."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.interpreters import ad


def restricted(function: Callable, args: Sequence, chosen: Sequence[int]) -> Callable:
    """`function` of the arguments at the indices `chosen`, with the others fixed."""

    def part(*values: Any) -> Any:
        given = dict(zip(chosen, values, strict=True))
        return function(*(given.get(index, arg) for index, arg in enumerate(args)))

    return part


def jvp_of(plain: Callable, args: Sequence, tangents: Sequence, **params: Any) -> tuple[list, list]:
    moved = [index for index, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]
    function = restricted(functools.partial(plain, **params), args, moved)
    outputs, changes = jax.jvp(function, [args[i] for i in moved], [tangents[i] for i in moved])
    return outputs, [ad.Zero(jax.typeof(x)) if x.dtype == jax.float0 else x for x in changes]


def vmap_of(plain: Callable, args: Sequence, axes: Sequence, **params: Any) -> tuple[list, list]:
    outputs = jax.vmap(functools.partial(plain, **params), in_axes=tuple(axes))(*args)
    return outputs, [0] * len(outputs)
