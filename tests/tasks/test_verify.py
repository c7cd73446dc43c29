"""`cx.verify` and its referee, against exact filters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import cumulax as cx
from cumulax._tasks.verify.referee import Referee

KEY = jax.random.key(0)


def switching_walk(x):
    """A random walk whose drift falls from 1 to 0 at the time x[0], and whose diffusion is x[1]."""
    return cx.Model(
        lambda t, u, args: jnp.where(t < x[0], 1.0, 0.0) + 0 * u,
        lambda t, u, args: x[1] * jnp.ones((1, 1)),
        lambda t, u, args: u,
        noise=0.1,
        x0=[0.0],
        t0=0.0,
    )


def test_the_referee_follows_the_parameters_without_compiling():
    ts, traced = np.arange(1.0, 7), []
    ys = np.minimum(ts, 3.0) + 0.3 * np.random.default_rng(0).normal(size=(2, 6))

    def build(x):
        traced.append(x)
        return switching_walk(x)

    referee = Referee.choose(build, np.array([2.9, 0.3]), cx.Samples(ts, ys[..., None]), KEY)
    traced.clear()
    for x in np.array([[2.9, 0.3], [3.6, 0.3], [2.2, 0.5]]):
        cov = x[1] ** 2 * np.minimum.outer(ts, ts) + 0.01 * np.eye(6)
        log_likelihood, std_error = referee.estimate(x)
        exact = multivariate_normal(np.minimum(ts, x[0]), cov).logpdf(ys)
        assert log_likelihood == pytest.approx(exact, abs=1e-6)
        assert (std_error < 1e-6).all()
    assert not traced
