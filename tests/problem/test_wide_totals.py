"""Totals of a positive rate that moves severalfold within an interval."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import cumulax as cx

COUNTS = [0, 1, 0, 6, 14, 1, 0, 0, 3, 9, 2, 0]
DATA = cx.Totals(np.arange(13), COUNTS)
DYNAMICS = lambda t, x, a: -0.5 * x, lambda t, x, a: a * jnp.eye(1)


def in_logs(sd):
    counts = lambda t, x, a: jnp.exp(x), cx.noise.Poisson()
    return cx.Model(*DYNAMICS, *counts, [0.5], [[0.1]], args=sd)


def by_particles(sd, count=100_000, steps=16):
    """A bootstrap filter on the exact transition, with the trapezoidal rule for the total."""
    rng, decay = np.random.default_rng(0), np.exp(-0.5 / steps)
    x, log_likelihood = rng.normal(0.5, 0.1**0.5, count), 0.0
    for y in COUNTS:
        total = np.exp(x) / 2
        for _ in range(steps):
            x = decay * x + rng.normal(0, sd * np.sqrt(1 - decay**2), count)
            total += np.exp(x)
        weights = stats.poisson.pmf(y, (total - np.exp(x) / 2) / steps)
        log_likelihood += np.log(weights.mean())
        x = rng.choice(x, count, p=weights / weights.sum())
    return log_likelihood


@pytest.mark.parametrize(
    ("method", "sd"), [(cx.Tracking(3), 1.0), (cx.Tracking(3), 2.0), (cx.Mixture(), 1.0)]
)
def test_the_likelihood_is_the_particles(method, sd):
    assert abs(cx.log_likelihood(in_logs(sd), DATA, method) - by_particles(sd)) < 0.15


def test_the_likelihood_converges_as_the_steps_shrink():
    coarse, fine, finest = (cx.log_likelihood(in_logs(1.0), DATA, substeps=n) for n in (4, 16, 64))
    assert abs(fine - finest) < min(abs(coarse - finest), 1e-3)


def test_a_wild_rate_that_changes_sign_is_in_doubt():
    def causes(sd):
        model = cx.Model(*DYNAMICS, lambda t, x, a: jnp.sinh(x), 0.3, [0.5], [[0.1]], args=sd)
        data = cx.simulate(model, np.arange(31), key=jax.random.key(0), kind="totals")[1]
        with warnings.catch_warnings(record=True, action="always") as caught:
            cx.filter(model, data)
        return [finding.cause for warning in caught for finding in warning.message.findings]

    assert "wide_totals" in causes(2.5) and not causes(0.2)


def test_rounding_gives_a_mixtures_gradient_no_spikes():
    """At the start of an interval, a total's spread and its curvature are both rounding error."""
    data = cx.Totals(np.arange(61.0), 25 + 12 * np.sin(np.arange(60.0)))

    def likelihood(share):
        functions = lambda t, x, a: x * (1 - x / 60), lambda t, x, a: 0.5 * x[:, None]
        model = cx.Model(*functions, lambda t, x, a: share * x, 4.0, [50.0], coordinates=cx.Log())
        return cx.log_likelihood(model, data, cx.Mixture(6, 2))

    both, shares = jax.jit(lambda x: jax.jvp(likelihood, (x,), (1.0,))), np.linspace(0.6, 0.7, 301)
    values, slopes = np.array([both(share) for share in shares]).T
    assert np.abs(np.diff(slopes, 2)).max() < 0.05 * np.abs(slopes).max()
    assert np.trapezoid(slopes, shares) == pytest.approx(values[-1] - values[0], rel=0.03)
