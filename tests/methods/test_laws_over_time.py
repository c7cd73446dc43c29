"""Whole series under laws, through each method and each verb."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact_filters import moments, on_points
from example_models import lowered
from numpy.testing import assert_allclose
from scipy import special, stats

import cumulax as cx
from cumulax import noise
from cumulax._problem.blocks.base import Sensor

TS = np.arange(25.0)
COUNTS = np.random.default_rng(0).poisson(2 * np.exp(np.sin(TS / 3))).astype(float)
COUNTS[7] = np.nan


def process(law, h=lambda t, x, args: 2 * jnp.exp(x), sd=0.35):
    return cx.Model(
        lambda t, x, args: -0.1 * x,
        lambda t, x, args: sd * jnp.ones((1, 1)),
        h,
        law,
        [0.0],
        sd**2 / 0.2,
    )


def exact_counts(ts=TS, ys=COUNTS, sd=0.35):
    return on_points(0.1, sd, ts, ys, lambda y, x: stats.poisson.logpmf(y, 2 * np.exp(x)))


@pytest.mark.parametrize(
    "method, rows, tolerance",
    [
        (cx.Tracking(3), 25, 5e-3),
        (cx.Grid((-6.0, 6.0), 161), 25, 1e-4),
        (cx.Particles(20_000, key=jax.random.key(0)), 9, 0.08),
    ],
)
def test_counts_are_filtered_scored_and_forecast(method, rows, tolerance):
    model, ts, counts = process(noise.Poisson()), TS[:rows], COUNTS[:rows]
    post = cx.filter(model, cx.Samples(ts, counts), method)
    x, predicted, filtered, _, total = exact_counts(np.r_[ts, rows + 2], np.r_[counts, np.nan])
    mean, sd = moments(x, filtered[:-1])
    assert_allclose((post.mean[:, 0] - mean) / sd, 0, atol=tolerance)
    assert_allclose(post.log_likelihood, total, atol=tolerance)
    law = stats.poisson(2 * np.exp(x))
    middle = (predicted[:-1] * (law.cdf(counts[:, None]) - law.pmf(counts[:, None]) / 2)).sum(1)
    assert_allclose(post.residuals[:, 0], stats.norm.ppf(middle), atol=tolerance)
    ahead = cx.forecast(model, post, [rows + 2.0])
    level, spread = moments(2 * np.exp(x), predicted[-1])
    assert_allclose(ahead.observation_mean[0, 0], level, rtol=tolerance)
    assert_allclose(ahead.observation_cov[0, 0, 0], level + spread**2, rtol=2 * tolerance)


def test_counts_are_smoothed_and_differentiated():
    data = cx.Samples(TS, COUNTS)
    x, _, _, smoothed, _ = exact_counts()
    mean, sd = moments(x, smoothed)
    assert_allclose(
        (cx.smooth(process(noise.Poisson()), data).mean[:, 0] - mean) / sd, 0, atol=0.02
    )

    def total(sd):
        return cx.log_likelihood(process(noise.Poisson(), sd=sd), data)

    found = jax.jacfwd(total)(0.35)
    up, down = (exact_counts(sd=0.35 + step)[-1] for step in (1e-4, -1e-4))
    assert_allclose(found, (up - down) / 2e-4, atol=0.02)


def test_three_states_follow_by_conditioning_and_the_law_may_feel_two():
    """Two values at one time, so that the second meets a skewed prior."""
    cov = np.array([[0.3, 0.1, 0.15], [0.1, 0.25, -0.1], [0.15, -0.1, 0.5]])
    model = cx.Model(
        lambda t, x, args: 0 * x,
        lambda t, x, args: jnp.zeros((3, 1)),
        lambda t, x, args: jnp.stack([jnp.exp(x[0] + x[2]), x[0] + 0.3 * x[1] ** 2]),
        [noise.Poisson(), noise.Normal(lambda t, x, args: 0.5 * jnp.exp(x[1] / 2))],
        np.zeros(3),
        cov,
    )
    post = cx.filter(model, cx.Samples([0.0], [[1.0, 0.6]]), cumulants=3)
    nodes, weights = np.polynomial.hermite_e.hermegauss(70)
    index = np.indices((70,) * 3).reshape(3, -1)
    x = np.linalg.cholesky(cov) @ nodes[index]
    masses = (weights / weights.sum())[index].prod(0) * stats.poisson.pmf(1, np.exp(x[0] + x[2]))
    masses *= stats.norm.pdf(0.6, x[0] + 0.3 * x[1] ** 2, 0.5 * np.exp(x[1] / 2))
    assert_allclose(post.log_likelihood, np.log(masses.sum()), atol=2e-3)
    masses /= masses.sum()
    z = x - (x @ masses)[:, None]
    assert_allclose(post.mean[0], x @ masses, atol=2e-3)
    assert_allclose(post.cov[0], z * masses @ z.T, atol=2e-3)
    assert_allclose(post.cumulant(3)[0], np.einsum("in,jn,kn->ijk", z * masses, z, z), atol=2e-3)


def test_a_bearing_that_crosses_the_cut_gives_the_same_track():
    model = cx.Model(
        lambda t, x, args: args["sign"] * jnp.array([0.0, 10.0]),
        lambda t, x, args: 3 * jnp.eye(2),
        lambda t, x, args: jnp.stack([jnp.hypot(x[0], x[1]), jnp.arctan2(x[1], x[0])]),
        [2.0, noise.Angle(0.02)],
        lambda args: args["sign"] * jnp.array([500.0, -100.0]),
        400 * np.eye(2),
    )
    rng, north = np.random.default_rng(1), 10 * TS - 100
    ranges = np.hypot(510, north) + 2 * rng.normal(size=25)
    points = np.array([[1], [-1]]) * (510 + 1j * north) * np.exp(0.02j * rng.normal(size=25))
    ys = np.stack([np.tile(ranges, (2, 1)), np.angle(points)], -1)
    assert np.abs(np.diff(ys[1, :, 1])).max() > 6
    data = cx.Samples(TS, ys, inputs={"sign": np.outer([1, -1], np.ones(25))})
    post = cx.filter(model, data, cx.Tracking(1))
    assert_allclose(post.mean[1], -post.mean[0], atol=1e-8)
    assert_allclose(post.residuals[1], post.residuals[0], atol=1e-6)
    assert_allclose(post.mean[0, -1], [510, 140], atol=15)


def test_a_stream_may_meet_its_first_censored_value_late():
    ys = np.sin(TS / 3) + 0.3 * np.random.default_rng(2).normal(size=25)
    sides = -1.0 * (ys < -0.6)
    assert not sides[:8].any() and sides[8:16].any()
    ys, sides[16:] = np.where((sides < 0) & (TS < 16), -0.6, ys), 0

    def log_density(y, x):
        return stats.norm.logcdf(y, x, 0.3) if y == -0.6 else stats.norm.logpdf(y, x, 0.3)

    x, _, filtered, _, total = on_points(0.1, 0.35, TS, ys, log_density)
    model, state = process(0.3, lambda t, x, args: x), None
    for part in (slice(0, 8), slice(8, 16), slice(16, 25)):
        own = sides[part] if sides[part].any() else None
        post = cx.filter(model, cx.Samples(TS[part], ys[part], censored=own), start=state)
        mean, sd = moments(x, filtered[part])
        assert_allclose((post.mean[:, 0] - mean) / sd, 0, atol=0.02)
        state = post.state
    assert_allclose(post.log_likelihood, total, atol=0.01)


class Laplace:
    def __init__(self, centre):
        self.centre = centre

    def log_prob(self, y):
        return -jnp.abs(y - self.centre) / 0.5


def test_a_custom_law_needs_only_its_density():
    ys = np.sin(TS / 3) + 0.5 * np.random.default_rng(3).laplace(size=25)
    model = process(noise.Custom(lambda h, t, x, args: Laplace(h)), lambda t, x, args: x)
    post = cx.filter(model, cx.Samples(TS, ys))
    x, _, filtered, _, total = on_points(0.1, 0.35, TS, ys, lambda y, x: -np.abs(y - x) / 0.5)
    mean, sd = moments(x, filtered)
    assert_allclose((post.mean[:, 0] - mean) / sd, 0, atol=0.02)
    assert_allclose(post.log_likelihood, total, atol=0.03)
    assert np.isnan(post.residuals).all()
    with pytest.raises(ValueError, match="has no `sample`"):
        cx.simulate(model, TS, key=jax.random.key(0), kind="samples")
    with pytest.raises(ValueError, match="has no `cdf`"):
        cx.filter(model, cx.Samples(TS, ys, censored=1.0 * (ys > 1)))


def test_simulated_values_have_each_law_s_moments():
    h = np.array([0.2, 1.0, 3.0, 4.0, 2e9, 6.0, 0.3, 5.0])
    laws = [noise.Normal(0.5, below=0.0, above=1.0), noise.StudentT(0.5, 9), noise.Angle(0.4)]
    laws += [noise.Poisson(), noise.Poisson(), noise.NegativeBinomial(2.5), noise.Binomial(12), 0.7]
    model = process(laws, lambda t, x, args: h)
    data = cx.simulate(model, np.zeros(8000), key=jax.random.key(0), kind="samples")[1]
    clipped = np.clip(stats.norm.ppf((np.arange(10**5) + 0.5) / 10**5, 0.2, 0.5), 0, 1)
    mean = np.array([clipped.mean(), 1.0, 3.0, 4.0, 2e9, 6.0, 3.6, 5.0])
    variance = np.array([clipped.var(), 0.25 * 9 / 7, 0.16, 4.0, 2e9, 20.4, 2.52, 0.49])
    values = np.array(data.ys)
    assert values[:, 2].min() < -2 and np.abs(values[:, 2]).max() <= np.pi
    values[:, 2] %= 2 * np.pi
    assert_allclose((values.mean(0) - mean) / np.sqrt(variance), 0, atol=0.04)
    assert_allclose(np.cov(values.T) / np.sqrt(np.outer(variance, variance)), np.eye(8), atol=0.08)
    for index in range(7):
        reading = Sensor(lowered(model)[1], model.noise[index], index, 8).reading(jnp.zeros(1))
        assert_allclose(
            reading.moments(jnp.asarray(h[index])), (mean[index], variance[index]), 1e-4
        )


def test_totals_of_counts_agree_with_particles():
    model = process(noise.Poisson(), sd=0.25)
    data = cx.Totals(4 * TS[:7], [9.0, 21.0, 14.0, np.nan, 3.0, 5.0])
    post = cx.filter(model, data, cumulants="all")
    exact = cx.filter(model, data, cx.Particles(40_000, key=jax.random.key(0)), cumulants=1)
    assert_allclose((post.mean - exact.mean) / np.sqrt(post.cov[:, 0]), 0, atol=0.05)
    assert_allclose(post.log_likelihood, exact.log_likelihood, atol=0.05)
    assert_allclose(post.distribution(-1).expect(lambda x: x), post.mean[-1], atol=1e-6)


def test_a_sharp_sensor_s_gradient_passes_the_nodes_where_h_is_not_defined():
    def total(gain):
        model = cx.Model(
            lambda t, x, args: 0 * x,
            lambda t, x, args: jnp.zeros((1, 1)),
            lambda t, x, args: gain * jnp.sqrt(x),
            noise.StudentT(0.003, 4),
            [3.0],
            1.0,
        )
        return cx.log_likelihood(model, cx.Samples([0.0], [2.0]), cx.Tracking(1))

    def exact(gain):
        x = np.linspace(0, 12, 400_001)
        logs = stats.norm.logpdf(x, 3) + stats.t.logpdf(2.0, 4, gain * np.sqrt(x), 0.003)
        return special.logsumexp(logs) + np.log(x[1])

    wanted = exact(1.0), (exact(1.0001) - exact(0.9999)) / 2e-4
    assert_allclose(jax.value_and_grad(total)(1.0), wanted, rtol=1e-3)
