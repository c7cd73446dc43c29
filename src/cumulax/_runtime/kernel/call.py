"""A program over a grid of paths, as a JAX primitive.

Each call carries the same function in plain JAX, and every transformation applies to both. When
the call is lowered, the plain function is used wherever the kernel cannot be, as on other platforms
and in an export.
"""

import dataclasses
import functools
import logging
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad, batching, mlir

from ..._math.solve.expanded import restricted
from . import cpu, gpu, sharing
from .collect import collected
from .graph import Unsupported
from .guard import compiling
from .prepare import prepare
from .program import Program

_LOG = logging.getLogger("cumulax")
_call = jax.extend.core.Primitive("cumulax_kernel")
Axes = tuple[tuple[bool, ...], ...]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Call:
    """A program over a batch. Calling it with the operands binds the primitive.

    Attributes:
        grid: the shape of the batch.
        inputs, outputs: which of the grid's axes each has. An output is summed over the others.
        plain: the same function without the kernel.
        most: the operations beyond which a derivative is left to `plain`. With None, whatever
            the kernel does not support raises.
        primal: the call of which this one is the tangent, if it is known.
    """

    program: Program
    grid: tuple[int, ...]
    inputs: Axes
    outputs: Axes
    plain: Callable
    most: float | None
    primal: "Call | None" = None

    def __call__(self, *args: Any) -> list[Any]:
        return _call.bind(*args, call=self)

    def shapes(self, outputs: Axes) -> list[Any]:
        return [
            jax.core.ShapedArray((*np.compress(axes, self.grid).tolist(), *one.shape), one.dtype)
            for one, axes in zip(self.program.outputs, outputs, strict=True)
        ]

    def tangent(self, moved: tuple[int, ...], wanted: tuple[int, ...]) -> "Call":
        def plain(*args: Any) -> list[Any]:
            function, point = self.restricted(args, moved, wanted)
            return jax.jvp(function, point, args[len(self.inputs) :])[1]

        inputs, outputs = self.inputs + _at(self.inputs, moved), _at(self.outputs, wanted)
        program = self.program.forward(moved, wanted)
        return Call(program, self.grid, inputs, outputs, plain, self.most, self)

    def restricted(self, args: Sequence, moved: tuple, wanted: tuple) -> tuple[Callable, tuple]:
        """Return `plain` from the inputs `moved` to the outputs `wanted`, and those inputs."""
        whole = restricted(self.plain, args[: len(self.inputs)], moved)
        return lambda *values: list(_at(whole(*values), wanted)), _at(args, moved)


def _at(values: Sequence, places: Sequence[int]) -> tuple:
    return tuple(values[place] for place in places)


def _jvp(args: Sequence, tangents: Sequence, *, call: Call) -> tuple[list, list]:
    results = call(*args)
    moved = tuple(k for k, tangent in enumerate(tangents) if type(tangent) is not ad.Zero)
    wanted = tuple(
        k for k, value in enumerate(results) if jnp.issubdtype(value.dtype, jnp.floating)
    )
    changes = dict(
        zip(wanted, call.tangent(moved, wanted)(*args, *_at(tangents, moved)), strict=True)
    )
    zeros = [ad.Zero(jax.typeof(value).to_tangent_aval()) for value in results]
    return results, [changes.get(k, zero) for k, zero in enumerate(zeros)]


def _transpose(cotangents: Sequence, *args: Any, call: Call) -> list[Any]:
    linear = tuple(k for k, arg in enumerate(args) if ad.is_undefined_primal(arg))
    seeded = tuple(k for k, value in enumerate(cotangents) if type(value) is not ad.Zero)
    values, axes = (*args, *cotangents), call.inputs + call.outputs
    shapes = [
        v.aval if k in linear or type(v) is ad.Zero else jax.typeof(v) for k, v in enumerate(values)
    ]

    def plain(places: tuple, targets: tuple, *operands: Any) -> list[Any]:
        given = dict(zip(places, operands, strict=True))
        whole = [
            given[k] if k in given else jnp.zeros(a.shape, a.dtype) for k, a in enumerate(shapes)
        ]
        function, point = call.restricted(whole, targets, seeded)
        if call.primal is not None:
            _, primal, moved, wanted = call.program.origin
            primal_inputs = _at(moved, [k - len(primal.inputs) for k in targets])
            function, point = call.primal.restricted(whole, primal_inputs, _at(wanted, seeded))
        return list(jax.vjp(function, *point)[1](list(_at(whole[len(args) :], seeded))))

    pulled: dict[int, Any] = {}
    for program, places, targets in call.program.transposed(linear, seeded) if seeded else ():
        fallback = functools.partial(plain, places, targets)
        transposed = Call(
            program, call.grid, _at(axes, places), _at(axes, targets), fallback, call.most
        )
        pulled.update(zip(targets, transposed(*_at(values, places)), strict=True))
    return [pulled.get(k) for k in range(len(args))]


def _batch(args: Sequence, axes: Sequence, *, call: Call) -> tuple[list, list]:
    """The caller's `vmap` is one more axis of the grid, so it fills lanes too."""
    pairs = list(zip(args, axes, strict=True))
    size = next(arg.shape[axis] for arg, axis in pairs if axis is not None)
    mapped = [axis is not None for axis in axes]
    wider = Call(
        call.program,
        (size, *call.grid),
        tuple((new, *old) for new, old in zip(mapped, call.inputs, strict=True)),
        tuple((True, *old) for old in call.outputs),
        jax.vmap(call.plain, tuple(0 if flag else None for flag in mapped)),
        call.most,
    )
    results = wider(*(arg if axis is None else jnp.moveaxis(arg, axis, 0) for arg, axis in pairs))
    return results, [0] * len(results)


def _lower(platform: str | None, context: Any, *operands: Any, call: Call) -> Any:
    function = call.plain
    try:
        if context.module_context.lowering_parameters.for_export:
            raise Unsupported("an export must be portable")
        if platform is None:
            raise Unsupported("it runs only on a CPU or on an NVIDIA GPU")
        if platform == "cuda" and call.most is not None:
            raise Unsupported("on a GPU it runs only if it is asked for")
        function = functools.partial(_launched, call, launcher(call, platform))
    except Unsupported as reason:
        if call.most is None:
            raise refusal(reason) from reason
        _LOG.info("A call runs on XLA, not on the kernel: %s.", reason, exc_info=reason.__cause__)
    return mlir.lower_fun(function, multiple_results=True)(context, *operands)


def refusal(reason: object) -> ValueError:
    return ValueError(
        f'The kernel does not support this call: {reason}. Use `backend="auto"` or "xla".'
    )


@compiling()
def launcher(call: Call, platform: str) -> Callable:
    """Compile the call, and return a function of the results' shapes and the operands."""
    program, paths = call.program, math.prod(call.grid)
    if not 0 < paths < 2**31:
        raise Unsupported(f"the batch has {paths} paths")
    if program.origin and call.most is not None and program.size() > call.most:
        raise Unsupported("its derivative is too large to be worth compiling")
    if (key := (call.inputs, call.grid, platform)) not in program.launchers:
        graph = program.graph(platform=platform)
        if platform == "cpu" and paths > sharing.FEWEST:
            graph = collected(graph, call.inputs)
        graph = prepare(graph, call.inputs, len(call.grid))
        program.launchers[key] = (cpu.launcher if platform == "cpu" else gpu.Launch.of)(
            graph, paths
        )
    return program.launchers[key]


def _launched(call: Call, launch: Callable, *args: Any) -> list[Any]:
    shapes = call.shapes(((True,) * len(call.grid),) * len(call.outputs))
    results = launch(shapes, *args, np.array([math.prod(call.grid), *call.grid], np.int32))
    summed = [tuple(k for k, kept in enumerate(axes) if not kept) for axes in call.outputs]
    return [value.sum(axes) if axes else value for value, axes in zip(results, summed, strict=True)]


def _plain(*args: Any, call: Call) -> list[Any]:
    return call.plain(*args)


_call.multiple_results = True
_call.def_impl(_plain)
_call.def_abstract_eval(lambda *_, call: call.shapes(call.outputs))
for _platform in (None, "cpu", "cuda"):
    mlir.register_lowering(_call, functools.partial(_lower, _platform), platform=_platform)
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transpose
batching.primitive_batchers[_call] = _batch
