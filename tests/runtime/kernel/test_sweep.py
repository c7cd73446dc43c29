"""Work on many rows is a loop in the kernel, and has none on XLA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import on_kernel

from cumulax._math.solve.sweep import sweep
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
