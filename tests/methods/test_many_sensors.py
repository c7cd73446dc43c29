"""Many independent sensors take another route, which must lead to the same results."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cumulax as cx
from cumulax._common.entries import entry

RNG = np.random.default_rng(0)
W, B, SD = RNG.normal(0, 0.5, (24, 2)), RNG.normal(0, 0.3, 24), RNG.uniform(0.3, 1.0, 24)
YS = np.where(RNG.random((5, 24)) < 0.2, np.nan, RNG.normal(0.3, 0.5, (5, 24)))


def model(observation, noise):
    functions = lambda t, x, a: -0.5 * x, lambda t, x, a: 0.3 * jnp.eye(2)
    return cx.Model(*functions, lambda t, x, a: observation(x), noise, [0.2, 0.1], 0.2 * np.eye(2))


def test_deviations_give_what_their_matrix_does():
    """The curvature is 0 where the gradient is taken, so the turned sensors do not span it."""

    def run(curvature, noise):
        def observation(x):
            return W @ x + B + curvature * jnp.sin(W @ x + 1)

        data = cx.Samples(np.arange(5.0), YS)
        post = cx.filter(model(observation, noise), data, cx.Tracking(2), throw=False)
        return post.log_likelihood, post.mean, post.cov, post.residuals

    many, dense = (
        jax.jit(lambda c, noise=noise: jax.jvp(lambda c: run(c, noise), (c,), (1.0,)))
        for noise in (SD, np.diag(SD))
    )
    for curvature in (0.0, 0.3):
        for a, b in zip(*(jax.tree.leaves(f(curvature)) for f in (many, dense)), strict=True):
            np.testing.assert_allclose(a, b, 1e-7, 1e-9)


SENSORS = {
    "exp": lambda x: jnp.exp(W @ x + B),
    "softplus": lambda x: jax.nn.softplus(x @ W.T),
    "distances": lambda x: jnp.linalg.norm(W - x[None], axis=1),
    "choice": lambda x: jnp.where(B > 0, jax.nn.sigmoid(W[:, 0] * x[0]), (W * x[None]).sum(1) ** 2),
    "coupled": lambda x: jax.nn.softmax(W @ x) + jnp.cumsum(W @ x),
}


@pytest.mark.quick
@pytest.mark.parametrize("name", SENSORS)
def test_one_entry_is_computed_alone(name):
    def one(x, k):
        return entry(lambda: SENSORS[name](x), k)

    for x in (jnp.zeros(2), jnp.array([0.3, -0.7])):
        found = jax.jit(jax.vmap(jax.value_and_grad(one), (None, 0)))(x, np.arange(24))
        np.testing.assert_allclose(found[0], SENSORS[name](x), 1e-12, 1e-14)
        np.testing.assert_allclose(found[1], jax.jacfwd(SENSORS[name])(x), 1e-12, 1e-14)
    lines = jax.jit(one).lower(x, 3).as_text().splitlines()
    costly = [line for line in lines if "exponential" in line or "sqrt" in line]
    assert costly and any("24x" in line for line in costly) == (name == "coupled")
