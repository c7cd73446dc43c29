"""Draws of calls, loops and branches."""

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal._loop.common import _maybe_set
from jax import lax
from jax._src.core import pvary_p
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import primitives

from cumulax._math.solve.loop import loop
from cumulax._math.solve.sweep import sweep

from .choices import lattice


def _custom_jvp(d):
    @jax.custom_jvp
    def steeper(x):
        return jnp.sin(x) + 0 * weights

    # A value of the program that it closes over becomes one of the call's constants.
    weights = d.vary(0.5, d.sources["i"][0][:3])
    steeper.defjvp(lambda x, t: (jnp.sin(x[0]), 2 * jnp.cos(x[0]) * t[0][::-1]), d.flag())
    return steeper(d.vector())


def _custom_vjp(d, change=lambda cotangent: 3 * cotangent[::-1]):
    function, symbolic = jax.custom_vjp(jnp.sin), d.flag()

    def forward(x):
        x = x.value if symbolic else x
        return jnp.sin(x), x

    function.defvjp(forward, lambda x, cotangent: (x * change(cotangent),), symbolic)
    return function(d.pick(*d.sources["f"])[:3])


def _scan(d):
    length, factor = d.pick(0, 1, 3, 15, 40), d.vector() if d.flag() else 0.5
    rows = d.fresh((length, 3), d.float), d.fresh((length,), np.int32)

    def step(carry, row):
        x, *counts = carry
        return (jnp.sin(x * factor / 2 + row[0]), *(c + row[1] for c in counts)), (x, row[1] > 0)

    start = d.vector(), *[d.fresh((), np.int32)][: d.below(2)]
    return lax.scan(step, start, rows, reverse=d.flag(), unroll=d.pick(1, 2))


def _cond(d):
    other = d.vector()
    branches = [jnp.sin, lambda x: x * other, lambda x: other][: d.pick(2, 3)]
    return lax.switch(d.fresh((), np.int32), branches, d.vector())


def _platform(d):
    branches = d.vary(
        {"cpu": jnp.sin, "default": jnp.cos},
        {"cuda": jnp.sin, "default": jnp.cos},
        {"tpu": jnp.sin, "cpu": jnp.cos},
    )
    return lax.platform_dependent(d.vector(), **branches)


def _while(d):
    """JAX has no reverse mode for it."""
    limit, step = d.pick(3, d.fresh((), np.int32) + 1), d.pick(1, lax.stop_gradient(d.vector()))
    start = d.fresh((), np.int32), lax.stop_gradient(d.vector())
    return lax.while_loop(lambda s: s[0] < limit, lambda s: (s[0] + 1, s[1] + step), start)


def _loop(d, x=None):
    factor, limit, extra = d.vector(), d.fresh((), np.int32), [d.vector()][: d.vary(0, 1)]

    def body(keep, state):
        x, count, *rest = state
        return count < limit, keep, (jnp.sin(x * factor), count + 1, *rest)

    start = d.vector() if x is None else x, np.int32(0), *extra
    return loop(body, d.fresh((), np.dtype(bool)), start)[0]


def _sweep(d):
    factor, sums = d.vary(2, d.vector()), d.vary(1, 2)
    rows = d.fresh((d.pick(2, 20), 3), d.float)
    return sweep(lambda row: ([jnp.sin(row * factor)] * sums, row + factor), rows)


def _buffer(d):
    """Equinox's write to a loop's buffer, as Diffrax's solvers make it."""
    rows, row = (jnp.asarray(lattice(d.rng, shape, d.float)) for shape in ((3, 3), (3,)))
    place, options = d.vary(jnp.int32(1), (jnp.int32(2), slice(None))), d.vary({}, {"mode": "clip"})
    wanted = jnp.asarray(d.pick(False, True))
    return _maybe_set(wanted, rows, row, place, kwargs=options, makes_false_steps=d.flag())


def _marks(d):
    x = lax.stop_gradient(d.one())
    marked = eqxi.nonbatchable(jnp.ones(2)), eqxi.nontraceable(jnp.ones(2))
    marked += (pvary_p.bind(jnp.ones(2), axes=()),)
    return (
        eqxi.nondifferentiable_backward(x),
        marked,
        jnp.copy(d.one()),
        checkpoint_name(d.one(), "x"),
    )


def _select_if_vmap(d):
    x, y = (jnp.asarray(lattice(d.rng, (3,), d.float)) for _ in range(2))
    return eqxi.select_if_vmap_p.bind(jnp.asarray(d.flag()), x, y)


def _closed_call(d):
    x = d.vector()
    closed = jax.make_jaxpr(d.vary(jnp.sin, jnp.cos))(x)
    bound = primitives.closed_call_p.get_bind_params({"call_jaxpr": closed})
    functions, params = bound if isinstance(bound, tuple) else ((), bound)
    return primitives.closed_call_p.bind(*functions, x, **params)


EXACT = {
    "while": _while,
    "marks": _marks,
    "select_if_vmap": _select_if_vmap,
}
OTHERS = {
    "custom_jvp_call": _custom_jvp,
    "jit": lambda d: jax.jit(d.pick(jnp.sin, jnp.sort))(d.vector()),
    "closed_call": _closed_call,
    "remat": lambda d: jax.checkpoint(d.vary(jnp.sin, jnp.cos), prevent_cse=d.flag())(d.vector()),
    "scan": _scan,
    "cond": _cond,
    "platform_dependent": _platform,
    "cumulax_loop": _loop,
    "cumulax_loop_tangent": lambda d: jax.jvp(lambda x: _loop(d, x), (d.vector(),), (d.vector(),)),
    "cumulax_sweep": _sweep,
    "maybe_set": _buffer,
}
REVERSE_ONLY = {"custom_vjp_call": _custom_vjp}
UNUSUAL = {
    "clipped cotangent": lambda d: _custom_vjp(d, lambda g: jnp.clip(g, -0.25, 0.25)),
}
