"""The kernel's own functions against NumPy's and SciPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import on_kernel
from jax.scipy import special as jsp
from scipy import special

RNG = np.random.default_rng(0)
SIZES = 10 ** RNG.uniform(-20, 3, 3000)
EDGES = [0.0, 1.0, -1.0, np.inf, -np.inf, np.nan, 700.0, -700.0, 1e-300, 1e300, -1e300]
POINTS = np.r_[RNG.uniform(-1, 1, 3000), RNG.uniform(-30, 30, 3000), SIZES, -SIZES, EDGES]
NAMES = "exp expm1 log log1p cbrt arcsin arccos arctan sinh cosh tanh arcsinh arccosh arctanh"
RELATIVE = {name: (getattr(jnp, name), getattr(np, name)) for name in NAMES.split()} | {
    "logistic": (jax.nn.sigmoid, special.expit),
    "erf": (jsp.erf, special.erf),
    "erf_inv": (jsp.erfinv, special.erfinv),
}

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("ignore::RuntimeWarning")]


@pytest.mark.parametrize("name", RELATIVE)
def test_to_a_few_units_of_the_last_place(name):
    ours, theirs = RELATIVE[name]
    np.testing.assert_allclose(on_kernel(ours)(POINTS), theirs(POINTS), rtol=3e-15, atol=1e-307)


@pytest.mark.parametrize("name", ["sin", "cos", "tan"])
def test_turns_far_from_zero(name):
    x = np.r_[POINTS[np.abs(POINTS) != 1e300], RNG.uniform(-1e12, 1e12, 1000), np.pi * np.arange(9)]
    np.testing.assert_allclose(on_kernel(getattr(jnp, name))(x), getattr(np, name)(x), rtol=2e-15)


def test_the_tail_of_erfc():
    np.testing.assert_allclose(on_kernel(jsp.erfc)(POINTS), special.erfc(POINTS), 2e-13, 1e-306)


@pytest.mark.parametrize("order", [-1, 0, 1, 2, 3])
def test_the_gamma_function_and_its_derivatives(order):
    x = POINTS[(np.abs(POINTS) > 1e-15) & (np.abs(POINTS) < 30) & (POINTS != -1)]
    x = np.r_[x, 1e3, 1e12]
    found = on_kernel(jsp.gammaln if order < 0 else lambda x: jsp.polygamma(order, x))(x)
    wanted = special.gammaln(x) if order < 0 else special.polygamma(order, x)
    np.testing.assert_allclose(found, wanted, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("name", ["power", "arctan2", "fmod", "remainder", "maximum", "minimum"])
def test_two_arguments(name):
    some = [0.0, 1.0, -1.0, 2.0, -3.0, 0.5, 21.0, 7.0, 0.1, np.inf, np.nan]
    pairs = np.c_[np.reshape(np.meshgrid(some, some), (2, -1)), RNG.uniform(-20, 20, (2, 3000))]
    found = on_kernel(getattr(jnp, name))(*pairs)
    np.testing.assert_allclose(found, getattr(np, name)(*pairs), rtol=3e-14)


@pytest.mark.parametrize("power", [-2.5, -1.0, -0.5, 0.5, 1.5, 3.0, 0.3])
def test_a_fixed_power(power):
    x = POINTS[np.abs(np.log(np.abs(POINTS))) < 100]
    np.testing.assert_allclose(on_kernel(lambda x: x**power)(x), x**power, rtol=1e-14)


def test_float32():
    x = RNG.uniform(0.1, 5, 100).astype(np.float32)
    found = on_kernel(lambda x: jnp.exp(x) * jnp.log(x) + jnp.tanh(x) * x**x)(x)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, np.exp(x) * np.log(x) + np.tanh(x) * x**x, 1e-6, 1e-6)


def test_whole_numbers_never_trap():
    some = np.array([0, 1, -1, 7, -7, 40, -(2**31)], np.int32)
    a, b = np.reshape(np.meshgrid(some, some), (2, -1))
    lax = jax.lax

    def results(a, b):
        shifts = lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic
        return [f(a, b) for f in (lax.div, lax.rem, *shifts)] + [(1e3 * a).astype(np.int32)]

    np.testing.assert_array_equal(on_kernel(results)(a, b), jax.jit(results)(a, b))
