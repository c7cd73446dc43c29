"""Work on many rows is a loop in the kernel, and has none on XLA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import on_kernel

from cumulax._math.solve.repeat import repeat
from cumulax._math.solve.sweep import sweep
from cumulax._runtime.kernel import native
from cumulax._runtime.kernel.lanes import LaneEmitter
from cumulax._runtime.kernel.program import Program

pytestmark = pytest.mark.quick

RNG = np.random.default_rng(0)
SCALES, ROWS = RNG.normal(size=(5, 3)), RNG.normal(size=(5, 40, 3))


def swept(scale, rows):
    return sweep(lambda row: ((jnp.sin(scale * row), (row[0] > 0) * 1), row @ scale), rows)


def written_out(scale, rows):
    return (jnp.sin(scale[None] * rows).sum(0), (rows[:, 0] > 0).sum()), rows @ scale


@pytest.mark.parametrize("batch", [jax.vmap, on_kernel])
def test_values_and_derivatives(batch):
    def all_of(function):
        def total(*args):
            (sines, count), products = function(*args)
            return ((sines.sum(1) * count) ** 2).sum() + jnp.cos(products).sum()

        slopes = jax.grad(total, (0, 1))(SCALES, ROWS)
        return function(SCALES, ROWS), slopes, jax.hessian(total)(SCALES, ROWS)

    found, wanted = jax.jit(lambda: (all_of(batch(swept)), all_of(jax.vmap(written_out))))()
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-10, 1e-10), found, wanted)


def test_each_backend_gets_its_form():
    def size(count):
        closed = jax.make_jaxpr(swept)(SCALES[0], np.zeros((count, 3)))
        return Program.of(closed, 1e6).size()

    assert size(400) == size(4000) < 400
    assert "while" not in jax.jit(swept).lower(SCALES[0], ROWS[0]).as_text()


def nested(scale, rows):
    """Each row has a loop of its own length, a table of its own, and reads a shared one."""

    def one(row):
        def halve(x):
            return x[0] / 2 + 0.1 * jnp.sin(x[0] * scale[0]), x[1] + 1

        value, _ = repeat(lambda x: x[1] < 3 * row[0], halve, (row[1], 0))
        table = jax.lax.scan(lambda x, _: (jnp.cos(x + row[2]),) * 2, value, length=40)[1]
        place = (jnp.abs(row[2]) * 9).astype(int) % len(rows)
        picked = table[place] * rows[place, 0] + sweep(lambda x: (x * value, ()), table)[0]
        return picked * scale[1], picked

    return sweep(one, rows)


@pytest.mark.parametrize(("count", "width"), [(14, 32), (16, 64), (15, 16)])
def test_one_path_has_its_rows_in_the_lanes(count, width, monkeypatch):
    monkeypatch.setattr(native, "vector_bytes", lambda: width)
    spread, loop = [], LaneEmitter.loop
    monkeypatch.setattr(LaneEmitter, "loop", lambda *given: (spread.append(1), loop(*given)))

    def all_of(function):
        def total(*args):
            summed, stacked = function(*args)
            return (summed**2).sum() + jnp.cos(stacked).sum()

        args = SCALES[:1], ROWS[:1, :count]
        return function(*args), jax.grad(total, (0, 1))(*args), jax.jvp(total, args, args)

    found, wanted = jax.jit(lambda: (all_of(on_kernel(nested)), all_of(jax.vmap(nested))))()
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-10, 1e-10), found, wanted)
    assert spread
