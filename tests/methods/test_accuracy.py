"""Nonlinear models against exact filters, and the rates at which the error falls."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from example_models import lorenz, paper, rms, wavy
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import cumulax as cx

TS = np.array([0.0, 0.4, 0.9, 1.2])
DEVIATIONS = np.array([0.8, -1.1, 1.4, 0.5])
STEADY = (
    lambda t, x, args: -0.2 - jnp.sin(x) - 0.3 * x**2,
    lambda t, x, args: 1 + 0.4 * jnp.sin(x[:, None]),
    lambda t, x, args: x + 0.3 * jnp.exp(x),
)


def problem(eps, small_sensor_noise):
    """A model, and samples at a fixed number of standard deviations from its noiseless path."""
    noise = eps if small_sensor_noise else 0.7
    path = solve_ivp(lambda t, x: STEADY[0](t, x, None), TS[[0, -1]], [0.4], t_eval=TS, rtol=1e-9)
    ys = STEADY[2](0, path.y[0], None) + noise * DEVIATIONS
    return cx.Model(*STEADY, noise, [0.4], [[(0.7 * eps) ** 2]], eps=eps), np.asarray(ys)


def exact(model, ys):
    """Filtered and smoothed moments, from the Fokker–Planck equation on a Fourier grid."""
    size, eps = 256, float(model.eps)
    x = np.linspace(-0.4 - 8 * eps, 0.4 + 8 * eps, size, endpoint=False)
    waves = 2j * np.pi * np.fft.fftfreq(size, x[1] - x[0])
    modes = np.fft.fft(np.eye(size))
    first, second = (np.fft.ifft(waves[:, None] ** k * modes, axis=0).real for k in (1, 2))
    drift, diffusion, sensor = (np.ravel(function(0, x, None)) for function in STEADY)
    generator = second * (eps * diffusion) ** 2 / 2 - first * drift
    moves = [expm(generator * gap) for gap in np.diff(TS, prepend=0)]
    weights = np.exp(-0.5 * ((ys[:, None] - sensor) / float(model.noise)) ** 2)
    filtered, later = [np.exp(-0.5 * (x - 0.4) ** 2 / float(model.x0_cov[0, 0]))], [np.ones(size)]
    for row in range(len(TS)):
        filtered.append(weights[row] * (moves[row] @ filtered[-1]))
        later.insert(0, (weights[-1 - row] * later[0]) @ moves[-1 - row])

    def moments(p):
        mean = p @ x / p.sum(1)
        return np.c_[mean, (p * (x - mean[:, None]) ** 2).sum(1) / p.sum(1)]

    return moments(np.array(filtered[1:])), moments(np.multiply(filtered, later)[1:])


def error(post, moments):
    return np.linalg.norm(np.c_[post.mean, post.cov[:, 0]] - moments, axis=0)


def slopes(errors):
    return np.log2(errors[0] / errors[1])


@pytest.mark.parametrize("kind", [cx.SmallNoise, cx.Balanced, cx.Tracking])
@pytest.mark.parametrize("order", [1, 2, 3])
def test_rates_in_eps(kind, order):
    errors = []
    for eps in (0.06, 0.03):
        model, ys = problem(eps, kind is not cx.SmallNoise)
        post = cx.filter(model, cx.Samples(TS, ys), kind(order), substeps=20)
        errors.append(error(post, exact(model, ys)[0]))
        assert post.guarded == 0
    assert (slopes(errors) > np.array([order + 1, order + 2]) - 0.3).all()


@pytest.mark.parametrize("kind", [cx.SmallNoise, cx.Tracking])
def test_the_smoother_has_the_same_rates(kind):
    errors = []
    for eps in (0.06, 0.03):
        model, ys = problem(eps, kind is not cx.SmallNoise)
        post = cx.smooth(model, cx.Samples(TS, ys), kind(2), substeps=10)
        errors.append(error(post, exact(model, ys)[1]))
    assert (slopes(errors) > np.array([3, 4]) - 0.3).all()


def test_the_smoothed_mean_gains_an_order_at_order_3():
    errors = []
    for eps in (0.06, 0.03):
        model, ys = problem(eps, True)
        errors.append(error(cx.smooth(model, cx.Samples(TS, ys), substeps=20), exact(model, ys)[1]))
    assert (slopes(errors) > 4 - 0.3).all()


def test_a_bijection_gives_the_users_moments():
    model, ys = problem(0.06, True)
    bent = cx.Bijection(lambda x: jnp.exp(x) - 2, lambda u: jnp.log(u + 2))
    # With a known start, the prior is the same in any coordinates.
    plain, other = (
        cx.filter(
            cx.Model(*STEADY, 0.06, [0.4], eps=0.06, coordinates=coordinates),
            cx.Samples(TS, ys),
            cumulants=3,
        )
        for coordinates in (None, bent)
    )
    np.testing.assert_allclose(other.mean, plain.mean, atol=2e-5)
    np.testing.assert_allclose(other.cov, plain.cov, rtol=1e-3)
    np.testing.assert_allclose(other.cumulant(3), plain.cumulant(3), atol=5e-7)


def test_smoothing_in_logs_gives_the_users_moments():
    model, ys = problem(0.06, True)
    functions = [lambda t, x, args, f=f: f(t, x - 1, args) for f in STEADY]
    shifted = cx.Model(*functions, 0.06, [1.4], model.x0_cov, eps=0.06, coordinates=cx.Log())
    post = cx.smooth(shifted, cx.Samples(TS, ys), cx.Balanced(2))
    # The prior differs a little, being lognormal, so the first row is left out.
    mean, variance = exact(model, ys)[1][1:].T
    assert np.abs(post.mean[1:, 0] - 1 - mean).max() < 0.01 * np.sqrt(variance.min())
    np.testing.assert_allclose(post.cov[1:, 0, 0], variance, rtol=0.02)


def test_the_default_is_calibrated_on_the_papers_model():
    model = paper(cx.Log())
    signal, data = cx.simulate(model, np.linspace(0, 5, 251), key=jax.random.key(0), paths=400)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        post = cx.filter(model, data)
    assert abs(np.mean(post.residuals[:, 1:])) < 0.01
    assert np.var(post.residuals[:, 1:]) == pytest.approx(1, abs=0.015)
    assert rms(post.mean - signal) == pytest.approx(np.sqrt(post.cov.mean()), rel=0.07)


def test_tracking_follows_chaos_and_the_fixed_reference_warns():
    ts = 0.1 * np.arange(1, 61)
    signal, data = cx.simulate(lorenz(), ts, key=jax.random.key(0), paths=8, kind="samples")
    post = cx.filter(lorenz(), data)
    assert post.guarded.min() > 0 and np.linalg.eigvalsh(post.cov).min() > 0
    assert rms(post.mean - signal) < 1.25 * np.sqrt(np.einsum("btii", post.cov).mean() / 3)
    with pytest.warns(cx.AccuracyWarning, match="Use `cx.Tracking`") as caught:
        cx.filter(lorenz(), data, cx.SmallNoise(2))
    assert len(caught) == 1


def test_a_precise_curved_sensor_far_from_the_prior():
    ys = np.array([40.0, 0.02, 5.0, 5.0])
    post = cx.filter(wavy(2.0, 1e-6), cx.Samples(TS, ys))
    mean = np.asarray(post.mean[:, 0])
    np.testing.assert_allclose(mean + 0.3 * np.exp(mean), ys, atol=1e-6)
    np.testing.assert_allclose(post.cov[:, 0, 0], (1e-6 / (1 + 0.3 * np.exp(mean))) ** 2, 1e-2)
