"""One step of one path, called from the host again and again.

A call through `jit` and XLA takes longer than a row of a small filter does. So the kernel is called
directly, on NumPy arrays whose addresses are noted once.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._common.arrays import is_double
from .._common.compile import KEPT, Others, jit, joined, parted
from .backend import most_operations, objection
from .fused import Fused
from .kernel.call import Call, launcher
from .kernel.graph import Unsupported
from .load import Load


class _Compiled(NamedTuple):
    """`bind(inputs, outputs)` gives the call that fills those arrays. `shapes` are the outputs'."""

    bind: Callable[[list, list], Callable[[], None]]
    shapes: Any


class Recurrence:
    """Runs `step((carry, given), constants)`, which returns `((carry, results), None)`.

    Write into `given`, `run`, and read `results`. The carry moves on only at `accept`.
    """

    def __init__(self, step: Callable, carry: Any, given: Any, constants: Any, load: Load) -> None:
        carry, self.given = jax.tree.map(np.array, (carry, given))
        fixed, others = parted(constants)
        fixed = [np.array(x, jax.typeof(x).dtype, order="C") for x in fixed]
        arrays, tree = jax.tree.flatten((carry, self.given, fixed))
        types = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in arrays)
        bind, shapes = _compiled(step, tree, types, others, load, is_double())
        spare, self.results = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
        self.carry, self.next = carry, spare
        self.run, self._other = (
            bind(jax.tree.leaves((old, self.given, fixed)), jax.tree.leaves((new, self.results)))
            for old, new in ((carry, spare), (spare, carry))
        )

    def accept(self) -> None:
        self.carry, self.next, self.run, self._other = self.next, self.carry, self._other, self.run


@functools.lru_cache(KEPT)
def _compiled(
    step: Callable, tree: Any, types: tuple, others: Others, load: Load, double: bool
) -> _Compiled:
    def pair(arrays: list) -> tuple[Any, Any]:
        carry, given, fixed = tree.unflatten(arrays)
        return (carry, given), joined(fixed, others)

    if objection(load, "auto", "cpu") is None:
        with contextlib.suppress(Unsupported):
            return _on_kernel(step, pair([np.zeros(x.shape, x.dtype) for x in types]), load)
    on_xla = jit(lambda arrays: step(*pair(arrays))[0])

    def run(inputs: list, outputs: list) -> None:
        with jax.enable_x64(double):
            for place, value in zip(outputs, jax.tree.leaves(on_xla(inputs)), strict=True):
                place[...] = value

    shapes = eqx.filter_eval_shape(on_xla, list(types))
    return _Compiled(lambda *arrays: functools.partial(run, *arrays), shapes)


def _on_kernel(step: Callable, example: tuple, load: Load) -> _Compiled:
    fused = Fused(step, example, load, most_operations(load), "cpu")
    program, consts = fused.program, [np.array(x, order="C") for x in jax.tree.leaves(fused.consts)]
    axes = ((),) * len(program.inputs), ((),) * len(program.outputs)
    target: Any = launcher(Call(program, (), *axes, step, None), "cpu")
    shapes = jax.tree.unflatten(fused.tree, program.outputs)[0]
    return _Compiled(lambda inputs, outputs: target.bound(inputs + consts, outputs), shapes)
