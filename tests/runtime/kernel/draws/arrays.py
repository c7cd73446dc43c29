"""Draws of the primitives that move, join, index or factorise entries."""

import functools

import equinox.internal as eqxi
import jax.numpy as jnp
import numpy as np
from jax import lax

from cumulax._math.contract import contract
from cumulax._math.take import take
from cumulax._math.tensors.symmetry import symmetric

from .choices import lattice

_MODES = ("clip", "fill", "promise_in_bounds")


def _along_an_axis(function, kinds):
    def draw(d):
        return function(d, d.one(kinds, 3), d.vary(0, 1, 2))

    return draw


def _of_one(function, kinds="fiub"):
    return lambda d: function(d, d.one(kinds))


def _iota(d):
    shape = d.pick(d.shape(), d.shape(), (40,))
    return lax.broadcasted_iota(d.dtype("fiu"), shape, d.below(len(shape)))


def _broadcast(d, x):
    axes = sorted(d.order(x.ndim + 1)[: x.ndim])
    shape = [d.pick(1, 2, 2, 34), *d.shape(x.ndim)]
    for axis, size in zip(axes, x.shape, strict=True):
        shape[axis] = size if size > 1 else shape[axis]
    return lax.broadcast_in_dim(x, shape, axes)


def _slice(d, x):
    starts = [d.below(size) for size in x.shape]
    limits = [d.pick(size, start + 1) for size, start in zip(x.shape, starts, strict=True)]
    return lax.slice(x, starts, limits, d.vary(None, [d.pick(1, 2) for _ in starts]))


def _pad(d, x):
    config = [(d.pick(-1, 0, 1), d.pick(0, 1), d.pick(0, 0, 1)) for _ in x.shape]
    # JAX's reverse mode fails if the filler has a derivative and the array has none.
    return lax.pad(x, d.pick(d.entries(x, ()), lattice(d.rng, (), x.dtype)), config)


def _dot(d, kinds="fiu"):
    """Each label is on both sides and summed, on both and kept, or on one side."""
    dtype, sizes = d.dtype(kinds), (3, *d.shape(4))
    summed, batch = [0, 1][: d.pick(1, 1, 2)], [2][: d.below(2)]
    left, right = (d.rng.permutation([*summed, *batch, free]).tolist() for free in (3, 4))
    a, b = (d.array(tuple(sizes[k] for k in side), dtype) for side in (left, right))
    if kinds == "f":
        return contract(a, b, (tuple(left), tuple(right), d.vary((*batch, 3, 4), (4, *batch, 3))))
    numbers = [
        [[side.index(k) for k in both] for side in (left, right)] for both in (summed, batch)
    ]
    wide = dtype if dtype.kind == "b" else np.dtype(dtype.kind + "8")
    return lax.dot_general(a, b, numbers, d.vary(None, "highest"), d.vary(None, wide))


def _windows(d, kinds, floats_in_bounds=False):
    """An array, vectors of indices into it, a window's sizes, and the options that suit them."""
    x, mode, batched, unique = d.one(kinds, 3), d.vary(*_MODES), d.flag(), not d.below(3)
    axes = d.pick((1,), (2,), (2, 1), (1, 2))
    sizes = [1 if batched else x.shape[0], 1, 1 + d.below(x.shape[2])]
    count = (x.shape[0] if batched else 1, 1 if unique else 3)
    indices = d.index((*count, len(axes)))
    if mode == "promise_in_bounds" or (floats_in_bounds and x.dtype == d.float):
        indices %= np.array([[[x.shape[k] - sizes[k] + 1 for k in axes]]], indices.dtype)
    batch = (0,) * batched
    numbers = tuple(range(2, 4 - batched)), (1,), axes, batch, batch
    hints = {"unique_indices": unique, "indices_are_sorted": count == (1, 1), "mode": mode}
    return x, indices, sizes, numbers, hints


def _gather(d):
    x, indices, sizes, numbers, hints = _windows(d, "fiub")
    if d.flag():  # The window's axes come first in the result.
        numbers = tuple(range(len(numbers[0]))), *numbers[1:]
    numbers = lax.GatherDimensionNumbers(*numbers)
    fill = d.vary(0, 1) if x.dtype == d.float else d.vary(None, 1)
    return lax.gather(x, indices, numbers, sizes, fill_value=fill, **hints)


def _scatter(name, kinds):
    def draw(d):
        # JAX's derivative of these two is NaN for an index that is out of bounds.
        extreme = name in ("scatter_max", "scatter_min")
        x, indices, sizes, numbers, hints = _windows(d, kinds, floats_in_bounds=extreme)
        window = (sizes[0], sizes[2])[len(numbers[3]) :]
        numbers = lax.ScatterDimensionNumbers(*numbers)
        updates = d.array((*indices.shape[:2], *window), x.dtype)
        if name == "scatter_apply":
            options = {"update_shape": updates.shape, **hints}
            return lax.scatter_apply(
                lax.stop_gradient(x), indices, lambda v: v + 7, numbers, **options
            )
        if name == "scatter_mul" and not hints["unique_indices"]:  # JAX has no derivative of it.
            updates = lax.stop_gradient(updates)
        return getattr(lax, name)(x, indices, updates, numbers, **hints)

    return draw


def _dynamic(d, x, update):
    sizes, starts = tuple(1 + d.below(size) for size in x.shape), list(d.index((x.ndim,)))
    if update:
        return lax.dynamic_update_slice(x, d.array(sizes, x.dtype), starts)
    return lax.dynamic_slice(x, starts, sizes)


def _sort(d):
    shape, keys, axis = d.shape(2), d.vary(1, 2), d.vary(0, 1)
    xs = [d.array(shape, d.dtype("fiub")) for _ in range(3)]
    return lax.sort(xs, axis, True, keys), lax.sort(d.one("iub", 2), axis, False)


def _search(d):
    sides = [d.array((count,), d.float) for count in (4, 3)]
    table, x = (jnp.where(side == 1, np.nan, side) for side in sides)
    return [jnp.searchsorted(jnp.sort(table), x, side) for side in ("left", "right")]


def _regular(d, size):
    """A batch of matrices whose diagonals dominate."""
    return d.fresh((2, size, size), d.float) + 6 * np.eye(size, dtype=d.float)[None]


def _cholesky(d):
    return lax.linalg.cholesky(_regular(d, d.pick(1, 2, 3)))


def _triangular_solve(d):
    flags = ("left_side", "lower", "transpose_a", "conjugate_a", "unit_diagonal")
    options = {name: d.flag() for name in flags}
    b = d.fresh((2, 3, 2) if options["left_side"] else (2, 2, 3), d.float)
    return lax.linalg.triangular_solve(_regular(d, 3), b, **options)


def _solve(d):
    size = d.pick(2, 3)
    return jnp.linalg.solve(_regular(d, size)[0, ::-1], d.fresh((size,), d.float))


def _symmetric(d):
    x = d.vector()
    cube = x[:, None, None] * x[None, :, None] * x[None, None, :]
    return symmetric(cube, d.vary((0, 2), (1, 2), (0, 3)))


EXACT = {
    "iota": _iota,
    "broadcast_in_dim": _of_one(_broadcast),
    "reshape": _of_one(
        lambda d, x: lax.reshape(
            x, d.pick((x.size, 1), (1, 1, x.size)), d.vary(None, d.order(x.ndim))
        )
    ),
    "squeeze": _along_an_axis(lambda d, x, k: lax.squeeze(jnp.expand_dims(x, k), [k]), "fiub"),
    "slice": _of_one(_slice),
    "pad": _of_one(_pad),
    "transpose": lambda d: lax.transpose(d.one(rank=3), d.vary((1, 2, 0), (0, 2, 1), (2, 0, 1))),
    "rev": _of_one(lambda d, x: lax.rev(x, d.some(x.ndim))),
    "tile": _of_one(lambda d, x: lax.tile(x, [d.vary(1, 2) for _ in x.shape])),
    "concatenate": lambda d: lax.concatenate(d.arrays(d.pick(2, 3), "fiub", 2), d.below(2)),
    "stack": lambda d: jnp.stack(d.arrays(d.pick(2, 3), "fiub"), d.below(2)),
    "unstack": _along_an_axis(lambda d, x, k: jnp.unstack(x, axis=k), "fiub"),
    "split": _along_an_axis(
        lambda d, x, k: lax.split(x, d.vary((1, x.shape[k] - 1), (0, 1, x.shape[k] - 1)), k), "fiub"
    ),
    **{
        f"reduce_{name}": _of_one(
            lambda d, x, name=name: getattr(lax, f"reduce_{name}")(x, d.some(x.ndim)), kinds
        )
        for name, kinds in {
            "sum": "fiu",
            "max": "fiub",
            "min": "fiub",
            "and": "iub",
            "or": "iub",
        }.items()
    },
    **{
        name: _along_an_axis(
            lambda d, x, k, name=name: getattr(lax, name)(x, k, d.vary(np.int32, np.int64)), "fiub"
        )
        for name in ("argmax", "argmin")
    },
    **{
        name: _along_an_axis(lambda d, x, k, name=name: getattr(lax, name)(x, k, d.flag()), "fiu")
        for name in ("cumsum", "cummax", "cummin")
    },
    "dynamic_slice": _of_one(functools.partial(_dynamic, update=False)),
    "dynamic_update_slice": _of_one(functools.partial(_dynamic, update=True)),
    "gather": _gather,
    **{name: _scatter(name, "fiub") for name in ("scatter", "scatter_max", "scatter_min")},
    **{name: _scatter(name, "fiu") for name in ("scatter_add", "scatter_sub")},
    "sort": _sort,
    "searchsorted": _search,
    "boolean dot_general": functools.partial(_dot, kinds="b"),
}
OTHERS = {
    "reduce_prod": lambda d: lax.reduce_prod(
        d.fresh((3, 2), d.dtype("fiu")), d.vary((0,), (1,), (0, 1), ())
    ),
    "cumprod": _along_an_axis(lambda d, x, k: lax.cumprod(x, k, d.flag()), "fiu"),
    "scatter_mul": _scatter("scatter_mul", "fiu"),
    "dot_general": _dot,
    "einsum": lambda d: jnp.einsum("i,j->ji", d.vector(), d.vector()),
    "cumulax_contract": functools.partial(_dot, kinds="f"),
    "cumulax_symmetric": _symmetric,
    "cumulax_take": _along_an_axis(
        lambda d, x, k: take(x, np.arange(d.vary(6, 8)).reshape(2, -1) % x.shape[k], k), "fiub"
    ),
    "cholesky": _cholesky,
    "triangular_solve": _triangular_solve,
    "lu": lambda d: lax.linalg.lu(_regular(d, 3)[:, d.order(3), : d.pick(2, 3)]),
    "custom_linear_solve": _solve,
}
ONE_PATH = {
    "unvmap_any": lambda d: eqxi.unvmap_any(d.one("b", 2)),
    "unvmap_all": lambda d: eqxi.unvmap_all(d.one("b", 2)),
    "unvmap_max": lambda d: eqxi.unvmap_max(d.one("i", 2)),
}
UNUSUAL = {
    "scatter_apply": _scatter("scatter_apply", "fiu"),
    "narrow dot_general": lambda d: lax.dot(*d.arrays(2, "f", 1), preferred_element_type="f4"),
}
