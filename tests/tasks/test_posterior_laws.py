import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest

import cumulax as cx

pytestmark = pytest.mark.quick

MODEL = cx.Model(
    lambda t, x, args: 0.2 / x - 0.3 + 0.6 * x - 0.5 * x**2,
    lambda t, x, args: x[:, None] ** 1.5,
    lambda t, x, args: jnp.exp(-0.5 * x),
    noise=0.2,
    x0=[1.0],
)
DATA = cx.Increments([0, 0.25, 0.5, 0.75, 1], [0.05, 0.3, 0.0, 0.1])
SIZES = (0.04, 0.02)


def transforms(method, **settings):
    models = [eqx.tree_at(lambda m: m.eps, MODEL, jnp.asarray(eps)) for eps in SIZES]
    posts = [cx.filter(model, DATA, method, cumulants="all", **settings) for model in models]
    return np.array([post.distribution(-1).characteristic_function([1.0, 3.0]) for post in posts])


@pytest.fixture(scope="module")
def exact():
    return transforms(cx.Grid((0.7, 1.4), 141), substeps=8)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_the_characteristic_function_converges_at_one_more_than_the_order(order, exact):
    coarse, fine = np.abs(transforms(cx.SmallNoise(order), substeps=32) - exact).max(1)
    assert np.log2(coarse / fine) > order + 1 - 0.1
