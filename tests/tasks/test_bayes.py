"""NUTS on the filter's likelihood, against quadrature of a Kalman filter's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from test_fit_profiles import kalman, make_model, nile  # noqa: F401

import cumulax as cx

blackjax = pytest.importorskip("blackjax")
CENTRE = np.log([40.0, 120.0])


def log_prior(u):
    """Of the logarithms of the two standard deviations."""
    return -((u[0] - CENTRE[0]) ** 2 + (u[1] - CENTRE[1]) ** 2) / 2


def test_nuts_on_the_nile_agrees_with_quadrature(nile):  # noqa: F811
    def log_density(u):
        model = make_model({"level_sd": jnp.exp(u[0]), "noise_sd": jnp.exp(u[1])})
        return cx.log_likelihood(model, nile, cx.Tracking(1), throw=False) + log_prior(u)

    nuts = blackjax.nuts(log_density, 0.5, jnp.array([0.15, 0.01]))

    def step(state, key):
        state, info = nuts.step(key, state)
        return state, (state.position, info.is_divergent)

    keys = jax.random.split(jax.random.key(0), 4000)
    draws, diverged = jax.jit(lambda u: jax.lax.scan(step, nuts.init(u), keys)[1])(CENTRE)
    assert not diverged.any()

    grid = np.array(np.meshgrid(np.linspace(0.5, 5.5, 150), np.linspace(3.5, 5.5, 150)))
    weights = np.exp(kalman(nile, *np.exp(grid)) + log_prior(grid) + 640)
    weights /= weights.sum()
    assert weights[1:-1, 1:-1].sum() > 1 - 1e-6

    def moments(u):
        level, noise = u[0] - CENTRE[0], u[1] - CENTRE[1]
        return level, noise, level**2, noise**2, level * noise

    for sampled, exact in zip(moments(np.asarray(draws).T), moments(grid), strict=True):
        effective = float(blackjax.ess(sampled[None]))
        assert effective > 500
        error = sampled.std() / np.sqrt(effective)
        assert abs(sampled.mean() - (weights * exact).sum()) < 3 * error
