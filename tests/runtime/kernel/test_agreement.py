"""Ordinary constructs on which a compiler easily goes wrong, against JAX."""

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import on_kernel
from jax import lax

import cumulax as cx

TS = np.arange(1.0, 11)
ONES = cx.Samples(TS, np.ones((10, 1)))

pytestmark = pytest.mark.filterwarnings("ignore::cumulax.AccuracyWarning")


def both_backends(drift, **options):
    functions = drift, lambda t, x, a: 0.3 * jnp.eye(1), lambda t, x, a: x
    model = cx.Model(*functions, 0.5, [1.0], **options)
    default, xla = (cx.filter(model, ONES, cx.Tracking(1), backend=b) for b in ("auto", "xla"))
    np.testing.assert_allclose(default.mean, xla.mean, rtol=1e-9)
    return default


def test_a_scatter_that_applies_a_function_runs_on_xla():
    post = both_backends(lambda t, x, a: -a.at[0].apply(jnp.exp)[0] * x, args=jnp.array([0.2, 1]))
    assert post.backend == "xla" and "`update_jaxpr`" in post.backend_reason


def test_a_boolean_product_is_summed_by_or():
    wires, starts = np.array([[True, True]]), np.array([2.0, 4.0])
    post = both_backends(lambda t, x, a: jnp.where(wires @ (t > starts), 3.0, 0.0) - x)
    assert post.backend == "kernel" and post.mean[-1, 0] > 2


@pytest.mark.parametrize("n", [4, 8])
def test_a_hill_function_of_millions_in_float32(n):
    size = 1e6
    functions = (
        lambda t, x, a: size / (1 + (x / size) ** n) - 0.5 * x,
        lambda t, x, a: 0.05 * x[:, None],
        lambda t, x, a: x / size,
    )
    with jax.enable_x64(False):
        model, data = cx.Model(*functions, 0.05, [size]), cx.Samples(TS, np.ones((10, 1)))
        default, xla = (cx.filter(model, data, backend=name) for name in ("auto", "xla"))
    last, expected = (float(post.mean[-1, 0]) / size for post in (default, xla))
    assert default.backend == "kernel" and last == pytest.approx(expected, abs=1e-5)
    assert n != 4 or last == pytest.approx(0.99976, abs=1e-5)


@pytest.mark.parametrize(("dtype", "size"), [("f4", 1e6), ("f8", 1e30)])
def test_a_large_batch_that_shares_a_scale(dtype, size):
    """Collecting its terms would take a power of the scale apart from that of the values."""

    def series(values, scale):
        def row(common, value):
            for _ in range(8):
                common = jnp.cos(common)
            return common, (value * scale) ** 16 * common

        return lax.scan(row, scale, values)[1]

    values = (size * np.random.default_rng(0).uniform(0.9, 1.1, (40, 20))).astype(dtype)
    scale = np.asarray(1 / size, dtype)
    expected = jax.vmap(series, (0, None))(values, scale)
    np.testing.assert_allclose(on_kernel(series, [1])(values, scale), expected, rtol=1e-5)


@pytest.mark.parametrize("other", ["default", "cuda"])
def test_the_branch_of_the_platform(other):
    branches = {"cpu": lambda x: -x, other: lambda x: -2 * x}
    post = both_backends(lambda t, x, a: lax.platform_dependent(x, **branches))
    assert post.backend == "kernel"


SPOTS = np.array([0, 0, 0, 1])
CORNERS = {
    "integer exponent": lambda x, k: (x - 1) ** k,
    "clamp": lambda x, k: lax.clamp(x[0], x, x[3]),
    "cummax": lambda x, k: lax.cummax(x[np.array([0, 1, 2, 0, 1, 2])]),
    "cummin": lambda x, k: lax.cummin(x, reverse=True),
    "scatter-max": lambda x, k: x[:2].at[SPOTS].max(x),
    "scatter-min": lambda x, k: x[:2].at[SPOTS].min(x),
    "bitcast to its own type": lambda x, k: x * lax.bitcast_convert_type(x, x.dtype),
    "abs of a negative": lambda x, k: abs(-2 * (x - 1)),
    "arctan2 of 0 - x": lambda x, k: jnp.arctan2(0 - (x - 1), -1.0),
    "arctan2 of y - x": lambda x, k: jnp.arctan2(-x + x[::-1], -1.0),
    "reductions of Equinox": lambda x, k: x * eqxi.unvmap_any(x > 1) + eqxi.unvmap_max(k),
}


@pytest.mark.parametrize("name", CORNERS)
def test_values_and_derivatives_at_a_corner(name):
    x, k, function = np.array([[1.0, 1, 1, 2]]), np.array([[0, 1, 2, 0]]), CORNERS[name]
    for transform in (lambda f: f, jax.jacfwd, jax.jacrev):
        actual, expected = (
            jax.jit(transform(f))(x, k) for f in (on_kernel(function), jax.vmap(function))
        )
        assert np.isfinite(expected).all()
        np.testing.assert_allclose(actual, expected, rtol=1e-14, atol=1e-15)


def test_a_remainder_is_exact_at_any_size():
    rng = np.random.default_rng(0)
    a, b = rng.choice([-1, 1], (2, 500)) * 10 ** rng.uniform(-280, 280, (2, 500))
    np.testing.assert_array_equal(on_kernel(lax.rem)(a, b), np.fmod(a, b))


def test_constant_integers_divide_by_zero_as_in_xla():
    def quotients(x):
        top, zero = np.array([7, 0], np.int32), np.zeros(2, np.int32)
        return jnp.stack([lax.div(top, zero), lax.rem(top, zero), lax.div(zero, x)])

    x = np.zeros((1, 2), np.int32)
    np.testing.assert_array_equal(on_kernel(quotients)(x), jax.vmap(quotients)(x))
