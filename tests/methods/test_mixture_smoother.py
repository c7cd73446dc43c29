"""`Mixture`'s smoother and its other kinds of data, against exact ones."""

import jax.numpy as jnp
import numpy as np
import pytest
from example_models import rms
from one_state import exact, squared
from scipy import stats

import cumulax as cx

TS = 0.25 * np.arange(10)
YS = np.array([1.1, 0.6, 0.1, -0.3, 0.8, np.nan, 2.4, 1.7, 0.3, 0.9])


@pytest.mark.parametrize("variance", [1.0, 1e8])
def test_a_sensor_that_cannot_tell_the_sign(variance):
    model = squared(variance)
    post, truth = cx.smooth(model, cx.Samples(TS, YS), cx.Mixture()), exact(model, TS, YS)
    mean, sd = truth.errors(post, truth.smoothed)
    assert post.backend == "kernel"
    assert rms(mean) < 0.02 and rms(sd) < 0.02
    assert post.log_likelihood == pytest.approx(truth.log_likelihood, abs=0.04)


def test_counts_and_a_curved_jump():
    model = squared(noise=cx.noise.Poisson(), jump=lambda t, x, args: x + 0.5 * jnp.cos(x))
    counts = np.array([1.0, 0, 3, 2, np.nan, 5, 1, 0, 0, 2])
    post = cx.smooth(model, cx.Samples(TS, counts), cx.Mixture(10, 2))
    truth = exact(
        model, TS, counts, lambda y, x: stats.poisson.pmf(y, x**2), lambda x: x + 0.5 * np.cos(x)
    )
    mean, sd = truth.errors(post, truth.smoothed)
    assert rms(mean) < 0.03 and rms(sd) < 0.03
    assert post.log_likelihood == pytest.approx(truth.log_likelihood, abs=0.05)
    rate, y = truth.x[None] ** 2, counts[:, None]
    below = stats.poisson.cdf(y, rate) - stats.poisson.pmf(y, rate) / 2
    scores = stats.norm.ppf((truth.predicted * below).sum(1))
    np.testing.assert_allclose(post.residuals[:, 0], scores, atol=0.03)


def test_totals_of_a_benes_state():
    """Its path is a Brownian motion's, weighted by the cosh of where it ends."""
    model = cx.Model(
        lambda t, x, args: jnp.tanh(x), lambda t, x, args: jnp.ones((1, 1)), lambda t, x, args: x,
        3.0, [0.0],
    )  # fmt: skip
    ts, totals = np.arange(5.0), np.array([1.0, -2.0, 3.0, 0.5])
    post = cx.filter(model, cx.Totals(ts, totals), cx.Mixture())
    for end in range(1, 5):
        fine, adds = np.arange(0.005, end, 0.01), np.kron(np.eye(end), np.full(100, 0.01))
        scatter = adds @ np.minimum.outer(fine, fine) @ adds.T + 9 * np.eye(end)
        gain = np.linalg.solve(scatter, adds @ fine)
        centre, spread = gain @ totals[:end], end - gain @ adds @ fine
        mean, variance = centre + spread * np.tanh(centre), spread + (spread / np.cosh(centre)) ** 2
        assert post.mean[end, 0] == pytest.approx(mean, abs=0.02 * variance**0.5)
        assert post.cov[end, 0, 0] == pytest.approx(variance, rel=0.06)
