"""A while loop that JAX can differentiate in both modes, any number of times.

`lax.while_loop` has no reverse mode, and a bounded loop of scans costs its full bound on every
interval, though most take one step. This loop costs only the steps that it takes. Its derivative is
a second primitive, whose transpose recomputes the steps from a short stack of checkpoints.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
from jax.interpreters import ad, batching, mlir

from .expanded import jvp_of, restricted, vmap_of

# Reverse mode stores this many states. Most intervals take fewer steps, and run each only once
# more; longer ones recompute by bisection.
CHECKPOINTS = 12

# Operands are the body's constants, then the carry: (going, keep, *state).
_loop = jax.extend.core.Primitive("cumulax_loop")
# Operands are (count of passes, last keep), the loop's, then the tangents of those at `moved`.
_tangent = jax.extend.core.Primitive("cumulax_loop_tangent")


def loop(body: Callable, going: Any, state: Any, keep: Any = True) -> Any:
    """While `going`, do `going, keep, state = body(keep, state)`. Returns the last state.

    The body gets `keep=True`, and returns whether it kept the work of that pass. Reverse mode
    tells it in advance, so that it can avoid a rejected pass whose derivative is not finite.
    The argument `keep` gives that flag's shape.
    """
    leaves, tree = jax.tree.flatten((going, keep, state))
    carry = [jnp.asarray(leaf, jnp.result_type(leaf)) for leaf in leaves]

    def flat(*leaves: Any) -> list[Any]:
        _, keep, state = jax.tree.unflatten(tree, leaves)
        updated = jax.tree.leaves(body(keep, state))
        return [jnp.asarray(new, old.dtype) for new, old in zip(updated, leaves, strict=True)]

    traced = jax.make_jaxpr(flat)(*carry)
    jaxpr, known = traced.jaxpr, len(traced.consts)
    closed = jax.jit(lambda *args: jax.core.eval_jaxpr(jaxpr, args[:known], *args[known:]))
    _, *final = _loop.bind(*traced.consts, *carry, body=closed, carries=len(carry))
    return jax.tree.unflatten(tree, final)[2]


def _run(*args: Any, body: Callable, carries: int) -> list[Any]:
    def one(state: list) -> list:
        count, going, keep, *rest = state
        return [count + 1, *body(*args[:-carries], going, jnp.ones_like(keep), *rest)]

    return jax.lax.while_loop(lambda state: state[1].any(), one, [jnp.int32(0), *args[-carries:]])


def _floats(values: Sequence, first: int = 0) -> list[int]:
    inexact = (jnp.issubdtype(value.dtype, jnp.inexact) for value in values)
    return [index for index, is_float in enumerate(inexact, first) if is_float]


def _float_part(body: Callable) -> Callable:
    def part(*args: Any) -> list[Any]:
        outputs = body(*args)
        return [outputs[index] for index in _floats(outputs)]

    return part


def _jvp(args: Sequence, tangents: Sequence, *, body: Callable, carries: int) -> tuple[list, list]:
    outputs = _loop.bind(*args, body=body, carries=carries)
    known = len(args) - carries
    moved = [index for index in range(known) if type(tangents[index]) is not ad.Zero]
    moved += _floats(args[known:], known)
    given = [ad.instantiate_zeros(tangents[index]) for index in moved]
    carried = _tangent.bind(
        outputs[0], outputs[2], *args, *given, body=body, carries=carries, moved=tuple(moved)
    )
    by_index = dict(zip(_floats(outputs), carried, strict=True))
    return outputs, [
        by_index[index] if index in by_index else ad.Zero(jax.typeof(value).to_tangent_aval())
        for index, value in enumerate(outputs)
    ]


def tangent_of_loop(*operands: Any, body: Callable, carries: int, moved: tuple[int, ...]) -> list:
    """The tangent, as a loop over values and tangents together."""
    args, tangents = operands[2 : -len(moved)], operands[-len(moved) :]
    known = len(args) - carries
    n_consts = sum(index < known for index in moved)

    @jax.jit
    def both(*given: Any) -> list[Any]:
        carry = given[known + n_consts :]
        values = (*given[:known], *carry[:carries])
        directions = (*given[known : known + n_consts], *carry[carries:])
        point = tuple(values[index] for index in moved)
        outputs, carried = jax.jvp(restricted(body, values, moved), point, directions)
        return [*outputs, *(carried[index] for index in _floats(outputs))]

    carry = (*args[known:], *tangents[n_consts:])
    final = _loop.bind(*args[:known], *tangents[:n_consts], *carry, body=both, carries=len(carry))
    return final[1 + carries :]


def _backward(
    cotangents: Sequence, *operands: Any, body: Callable, carries: int, moved: tuple
) -> list[Any]:
    (count, last, *args), tangents = operands[: -len(moved)], operands[-len(moved) :]
    consts, first = args[:-carries], args[-carries:]
    n_consts = sum(index < len(consts) for index in moved)

    def advance(keep: Any, state: tuple) -> tuple:
        """Go on to pass `wanted`. A checkpoint is left at each pass, or else halfway there."""
        wanted, top, passes, stack, goal, now, carry = state
        gap, free = wanted - now, CHECKPOINTS - 1 - top
        stride = jnp.where(gap <= free, 1, jnp.where(free > 1, (gap + 1) // 2, gap))
        goal = jnp.where(goal > now, goal, now + stride)
        now, carry = now + 1, list(body(*consts, carry[0], keep, *carry[2:]))
        stack = [saved.at[top + 1].set(new) for saved, new in zip(stack, carry, strict=True)]
        passes, top = passes.at[top + 1].set(now), top + (now == goal)
        return now < wanted, carry[1], (wanted, top, passes, stack, goal, now, carry)

    def retreat(_: Any, state: tuple) -> tuple:
        wanted, top, passes, stack, kept, sums, adjoint = state
        now = passes[top]
        start = (wanted, top, passes, stack, now, now, [saved[top] for saved in stack])
        _, top, passes, stack, _, _, carry = loop(advance, now < wanted, start, kept)
        values = (*consts, carry[0], kept, *carry[2:])
        _, pull = jax.vjp(restricted(_float_part(body), values, moved), *(values[i] for i in moved))
        pulled = pull(adjoint)
        sums = [total + term for total, term in zip(sums, pulled, strict=False)]
        state = (wanted - 1, top - 1, passes, stack, carry[1], sums, list(pulled[n_consts:]))
        return wanted > 0, True, state

    start = (
        count - 1,
        jnp.int32(0),
        jnp.zeros(CHECKPOINTS, jnp.int32),
        [jnp.broadcast_to(value, (CHECKPOINTS, *value.shape)) for value in first],
        last,
        [jnp.zeros_like(args[index]) for index in moved[:n_consts]],
        [ad.instantiate_zeros(cotangent) for cotangent in cotangents],
    )
    *_, sums, adjoint = loop(retreat, count > 0, start)
    return [None] * (2 + len(args)) + [
        value if ad.is_undefined_primal(tangent) else None
        for value, tangent in zip(sums + adjoint, tangents, strict=True)
    ]


def _batch(args: Sequence, axes: Sequence, *, body: Callable, carries: int) -> tuple[list, list]:
    """Run a batch in lockstep. A value that no batched value reaches stays unbatched."""
    size = next(arg.shape[axis] for arg, axis in zip(args, axes, strict=True) if axis is not None)
    given = zip(args, axes, strict=True)
    args = [arg if axis is None else jnp.moveaxis(arg, axis, 0) for arg, axis in given]
    axes = [None if axis is None else 0 for axis in axes]
    known = len(args) - carries
    masked = args[known].ndim > (axes[known] is not None)

    def one(*given: Any) -> list[Any]:
        if masked or axes[known] is None:
            return list(body(*given))
        updated = body(*given[: known + 1], given[known] & given[known + 1], *given[known + 2 :])
        pairs = zip(updated, given[known:], strict=True)
        return [jnp.where(given[known], new, old) for new, old in pairs]

    while True:
        reached = enumerate(_batched_outputs(one, args, axes), known)
        late = [index for index, batched in reached if batched and axes[index] is None]
        if not late:
            break
        for index in late:
            args[index], axes[index] = jnp.broadcast_to(args[index], (size, *args[index].shape)), 0
    together = jax.jit(jax.vmap(one, in_axes=tuple(axes), out_axes=axes[known:]))
    return _loop.bind(*args, body=together, carries=carries), [None, *axes[known:]]


def _batched_outputs(function: Callable, args: Sequence, axes: Sequence) -> list[bool]:
    flags: list[bool] = []

    @jax.custom_batching.custom_vmap
    def probe(values: list) -> list:
        return values

    @probe.def_vmap
    def _(size: Any, batched: Sequence, values: list) -> tuple[list, list]:
        flags.extend(batched[0])
        return values, batched[0]

    jax.eval_shape(jax.vmap(lambda *given: probe(function(*given)), in_axes=tuple(axes)), *args)
    return flags


def _loop_shapes(*args: Any, body: Callable, carries: int) -> list[Any]:
    return [jax.core.ShapedArray((), jnp.int32), *args[-carries:]]


def _tangent_shapes(*args: Any, body: Callable, carries: int, moved: tuple) -> list[Any]:
    carry = args[: -len(moved)][-carries:]
    return [carry[index] for index in _floats(carry)]


def _define(
    primitive: Any, run: Callable, shapes: Callable, jvp: Callable, batch: Callable
) -> None:
    primitive.multiple_results = True
    primitive.def_impl(run)
    primitive.def_abstract_eval(shapes)
    mlir.register_lowering(primitive, mlir.lower_fun(run, multiple_results=True))
    ad.primitive_jvps[primitive] = jvp
    batching.primitive_batchers[primitive] = batch


_define(_loop, _run, _loop_shapes, _jvp, _batch)
_rules = (functools.partial(rule, tangent_of_loop) for rule in (jvp_of, vmap_of))
_define(_tangent, tangent_of_loop, _tangent_shapes, *_rules)
ad.primitive_transposes[_tangent] = _backward
