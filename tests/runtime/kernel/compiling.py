"""Any function of arrays on the kernel, for a batch along the first axis."""

import jax

from cumulax._runtime.kernel.call import Call
from cumulax._runtime.kernel.program import Program


def on_kernel(function, shared=()):
    """Like `jax.vmap(function)`. The arguments at the places `shared` have no batch axis."""

    def batched(*args):
        axes = tuple(None if k in shared else 0 for k in range(len(args)))
        one = [arg if axis is None else arg[0] for arg, axis in zip(args, axes, strict=True)]
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*one)
        plain = jax.vmap(lambda *args: jax.tree.leaves(function(*args)), axes)
        inputs, outputs = tuple((a == 0,) for a in axes), ((True,),) * len(closed.out_avals)
        paths = len(args[axes.index(0)])
        call = Call(Program.of(closed, 1e6), (paths,), inputs, outputs, plain, None)
        return jax.tree.unflatten(jax.tree.structure(shapes), call(*args))

    return jax.jit(batched)
