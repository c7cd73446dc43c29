"""`cx.verify` and its referee, against exact filters."""

import jax
import jax.numpy as jnp
import numpy as np
import one_state
import pytest
from exact_filters import kalman, moments, on_points
from linear_oracle import SPRING, uneven
from scipy.stats import multivariate_normal, norm, poisson

import cumulax as cx
from cumulax._tasks.verify.referee import Estimate, Referee
from cumulax._tasks.verify.replicates import Moments
from cumulax._tasks.verify.verdict import judge

KEY = jax.random.key(0)
EKF = cx.Tracking(1)


def assert_covers(result, exact, most):
    """The exact value is within the standard error's reach, and that is at `most` so wide."""
    assert np.all(np.abs(result.log_likelihood - exact) <= 4 * result.std_error + 1e-3)
    assert np.all(result.std_error <= most)


def walk(sd, observation, noise, x0, variance, rate=0.0, **options):
    return cx.Model(
        lambda t, x, args: -rate * x,
        lambda t, x, args: jnp.full((1, 1), sd),
        lambda t, x, args: observation(x),
        noise,
        [x0],
        variance,
        **options,
    )


@pytest.mark.quick
def test_singular_noise_correlated_sensors_and_gaps():
    ts, ys = uneven(SPRING, 12)
    result = cx.verify(SPRING.model(), cx.Samples(ts, ys), EKF, key=KEY)
    assert_covers(result, SPRING.kalman(ts, ys)[2], 0.005)
    np.testing.assert_allclose(result.mean, SPRING.conditioned(ts, ys)[1][0], atol=0.003)
    assert result.verdict == "agrees" and abs(result.difference) < 0.005 and result.distance < 0.02
    assert "agrees" in str(result) and f"{result.log_likelihood:.3f}" in str(result)


def test_increments():
    ts, ys = uneven(SPRING, 12)
    result = cx.verify(SPRING.model(), cx.Increments(ts, 0.3 * ys[1:]), EKF, key=KEY)
    assert_covers(result, SPRING.kalman_bucy(ts, 0.3 * ys[1:])[2], 0.01)
    assert result.verdict == "agrees"


def test_a_padded_batch_of_totals_with_doses():
    model = walk(0.4, lambda x: x, 0.1, 1.0, None, 0.5, jump=lambda t, x, args: x + args["dose"])
    rng, series, exact = np.random.default_rng(0), [], []
    for rows in (7, 4):
        ts, doses, ys = np.cumsum(rng.uniform(0.3, 1, rows)), rng.random(rows), rng.random(rows - 1)
        series.append(cx.Totals(ts, ys, inputs={"dose": doses}))
        # The second state is the total, which each row resets.
        linear = np.array([[-0.5, 0], [1, 0]]), np.array([[0.4], [0]]), np.array([[0, 1.0]]), 0.1
        start, values = (np.array([1.0, 0]), np.zeros((2, 2))), np.r_[np.nan, ys][:, None]
        jumps = [(np.diag([1.0, 0]), np.array([dose, 0])) for dose in doses]
        exact.append(kalman(*linear, *start, ts, values, jumps.__getitem__)[2])
    result = cx.verify(model, cx.stack(series), EKF, key=KEY)
    assert_covers(result, exact, 0.01)
    assert list(result.verdict) == list(result.to_frame().verdict) == ["agrees", "agrees"]
    assert result.mean.shape == (2, 7, 1) and "2 series" in str(result)


def test_counts_in_logs_that_fall_by_surprise_in_float32():
    ts, ys = np.arange(12.0), np.repeat([60.0, 2.0], 6)
    x, *_, smoothed, exact = on_points(
        0.05, 0.3, ts, ys, lambda y, x: poisson.logpmf(y, 10 * np.exp(x))
    )
    with jax.enable_x64(False):
        model = cx.Model(
            lambda t, x, args: x * (0.045 - 0.05 * jnp.log(x)),
            lambda t, x, args: 0.3 * x[:, None],
            lambda t, x, args: 10 * x,
            cx.noise.Poisson(),
            [1.0],
            0.9,
            coordinates=cx.Log(),
        )
        result = cx.verify(model, cx.Samples(ts, ys), EKF, key=KEY)
    assert_covers(result, exact, 0.05)
    mean, sd = moments(np.exp(x), smoothed)
    assert (np.abs(result.mean[:, 0] - mean) < 0.1 * sd).all()


def test_censored_values():
    ts, ys = np.arange(10.0), np.array([0.5, 0, 0, 0.9, 0.2, 0, np.nan, 0, 1.4, 0])

    def log_density(y, x):
        return norm.logpdf(y, x, 0.2) if y > 0 else norm.logcdf(0, x, 0.2)

    data = cx.Samples(ts, ys, censored=-1.0 * (ys == 0))
    result = cx.verify(walk(1.0, lambda x: x, 0.2, 0.0, 1.0, 0.5), data, EKF, key=KEY)
    assert_covers(result, on_points(0.5, 1.0, ts, ys, log_density)[-1], 0.07)


def test_the_steps_are_halved_until_their_bias_is_gone():
    """With no noise all particles are alike, and a precise sensor magnifies the steps' error."""
    ts = np.arange(1.0, 6)
    curve = 10 / (1 + 9 * np.exp(-ts))
    model = cx.Model(
        lambda t, x, args: x * (1 - x / 10),
        lambda t, x, args: jnp.zeros((1, 1)),
        lambda t, x, args: x,
        noise=1e-5,
        x0=[1.0],
        t0=0.0,
    )
    result = cx.verify(model, cx.Samples(ts, curve + 1e-5), EKF, key=KEY, particles=2, substeps=1)
    assert_covers(result, 5 * norm.logpdf(1e-5, 0, 1e-5), 0.01)
    assert result.verdict == "differs"


@pytest.fixture(scope="module")
def wells():
    model, ts = one_state.well(), np.arange(1.0, 41)
    ys = np.repeat([1.0, -1, 1, -1], 10) + np.random.default_rng(1).normal(size=40)
    return model, cx.Samples(ts, ys), one_state.exact(model, ts, ys)


def test_two_wells_need_the_bootstrap_filter(wells):
    model, data, exact = wells
    results = [cx.verify(model, data, EKF, key=jax.random.key(seed)) for seed in range(3)]
    mean, sd = exact.moments(exact.smoothed)
    for result in results:
        assert_covers(result, exact.log_likelihood, 0.1)
        assert (np.abs(result.mean[:, 0] - mean) < 0.3 * sd).all()
        assert result.verdict == "differs" and result.to_frame().kind[0] == "bootstrap"
    assert len({result.log_likelihood for result in results}) == 3


def test_a_method_with_no_smoother_and_too_few_particles(wells):
    model, data, _ = wells
    result = cx.verify(model, data, cx.Grid((-4, 4), 81), key=KEY)
    assert result.verdict == "agrees" and "1 of 40 rows" in str(result)
    result = cx.verify(model, data, cx.Grid((-4, 4), 81), key=KEY, particles=2)
    assert result.verdict == "inconclusive" and result.std_error > 0.5


def test_a_method_that_fails_differs(wells):
    model, data, exact = wells
    result = cx.verify(model, data, cx.Grid((-0.5, 0.5), 81), key=KEY)
    assert_covers(result, exact.log_likelihood, 0.1)
    assert result.verdict == "differs" and np.isnan(result.difference) and "failed" in str(result)


def test_a_mirrored_mode_is_not_overlooked():
    """The method and the guide both follow one sign of x, and each is precise about it."""
    model = walk(0.05, jnp.square, 0.01, 0.01, 4.0)
    data = cx.Samples(np.arange(6.0), [1.0, 1.1, 1.05, 0.9, 1.0, 1.2])
    result = cx.verify(model, data, EKF, key=KEY)
    assert result.verdict == "differs" and np.abs(result.mean).max() < 0.3
    assert cx.verify(model, data, EKF, key=KEY, particles=16).verdict == "inconclusive"


def test_impossible_data_are_inconclusive():
    model = walk(0.0, lambda x: x, cx.noise.Poisson(), 0.0, None)
    result = cx.verify(model, cx.Samples([0.0, 1.0], [0, 3]), EKF, key=KEY)
    assert result.verdict == "inconclusive" and result.log_likelihood == -np.inf


@pytest.mark.parametrize(
    ("difference", "error", "distance", "verdict"),
    [
        (0.9, 0.05, 0.4, "agrees"),
        (0.0, 0.05, 0.6, "agrees"),
        (-1.2, 0.05, 0.0, "differs"),
        (0.0, 0.05, 0.7, "differs"),
        (1.1, 0.05, 0.0, "inconclusive"),
        (0.0, 0.51, 0.0, "inconclusive"),
        (3.0, 1.0, 0.0, "inconclusive"),
        (5.0, 1.0, 0.0, "differs"),
    ],
)
def test_the_limits_of_each_verdict(difference, error, distance, verdict):
    ones = np.ones((10, 1))
    exact = Estimate(**dict.fromkeys(Estimate._fields, 0.0))
    particles = exact._replace(std_error=error, moments=Moments(0 * ones, 2 * ones, ones / 10, 16))
    assert judge(particles, difference, 2 * distance * ones).verdict == verdict


def test_bad_arguments(wells):
    model, data, _ = wells
    with pytest.raises(ValueError, match="`particles` must be a whole number of at least 2"):
        cx.verify(model, data, key=KEY, particles=1e4)
    with pytest.raises(ValueError, match="`key` must be one JAX random key"):
        cx.verify(model, data, key=0)
    with pytest.raises(ValueError, match="cannot run under `jit`"):
        jax.jit(lambda: cx.verify(model, data, key=KEY))()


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
