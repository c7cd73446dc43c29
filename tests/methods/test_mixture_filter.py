"""`Mixture` as a filter, against exact ones."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from example_models import paper, rms
from linear_oracle import Linear
from one_state import exact, well

import cumulax as cx
from cumulax._math.moments import pooled

TS = 0.5 * np.arange(1, 13)
YS = np.array([0.1, -0.4, 0.3, 1.6, 0.9, 1.2, -0.2, -0.6, 0.2, -1.9, -0.8, 0.4])


def run(model, ts=TS, ys=YS, **options):
    with warnings.catch_warnings(action="error"):
        return cx.filter(model, cx.Samples(ts, ys), cx.Mixture(), cumulants="all", **options)


@pytest.mark.parametrize(
    "ts, ys",
    [
        (TS, YS),
        (TS, np.where(np.arange(12) % 4, np.nan, YS)),
        (np.cumsum([0, 0.01, 40, 0, 0.5, 0.5, 40, 0.01, 0.01, 0.5, 40, 0.5]), YS),
    ],
    ids=["even", "missing", "long and empty gaps"],
)
def test_a_double_well(ts, ys):
    post, truth = run(well(), ts, ys), exact(well(), ts, ys, reach=4.0)
    mean, sd = truth.errors(post, truth.filtered)
    assert post.backend == "kernel"
    assert rms(mean) < 0.01 and rms(sd) < 0.01
    assert post.log_likelihood == pytest.approx(truth.log_likelihood, abs=0.02)
    assert rms(post.error_estimate) < 0.05
    centre, spread = truth.moments(truth.predicted)
    residuals = (ys - centre) / np.hypot(spread, 1)
    np.testing.assert_allclose(post.residuals[:, 0], residuals, atol=0.02)


def test_the_distribution_has_both_modes():
    post, truth = run(well()), exact(well(), TS, YS, reach=4.0)
    law, mass, step = post.distribution(2), truth.filtered[2], truth.x[1] - truth.x[0]
    assert mass[150] < 0.95 * min(mass[:150].max(), mass[150:].max())
    assert np.abs(law.density(truth.x[:, None]) * step - mass).sum() < 0.04
    np.testing.assert_allclose(law.cdf(truth.x + step / 2), mass.cumsum(), atol=0.01)
    mean, sd = truth.moments(mass)
    kurtosis = mass @ (truth.x - mean) ** 4 - 3 * sd**4
    assert post.cumulant(4)[2].item() == pytest.approx(kurtosis, rel=0.03)


def test_a_very_wide_prior():
    post, truth = run(well(variance=1e8), TS - 0.5), exact(well(variance=1e8), TS - 0.5, YS)
    assert rms(truth.errors(post, truth.filtered)[0]) < 0.01
    assert post.log_likelihood == pytest.approx(truth.log_likelihood, abs=0.02)


def test_no_process_noise():
    ts, start = TS / 4, np.linspace(-5, 5, 4001)
    paths = start * np.exp(ts[:, None]) / np.sqrt(1 + start**2 * np.expm1(2 * ts[:, None]))
    weights = np.exp(-((start - 0.2) ** 2) - 0.5 * ((YS[:, None] - paths) ** 2).cumsum(0))
    mean = (weights * paths).sum(1) / weights.sum(1)
    np.testing.assert_allclose(run(well(0.0, 0.2), ts).mean[:, 0], mean, atol=0.01)
    certain = run(well(0.0, start[2100], 0.0), ts)
    np.testing.assert_allclose(certain.mean[:, 0], paths[:, 2100], atol=1e-4)
    assert np.abs(certain.cov).max() < 1e-20


def test_a_stored_state_goes_on(tmp_path):
    cx.save_state(tmp_path / "state.npz", run(well()).state)
    post = run(well(), TS + 6, -YS, start=cx.load_state(tmp_path / "state.npz"))
    truth = exact(well(), np.r_[TS, TS + 6], np.r_[YS, -YS], reach=4.0)
    np.testing.assert_allclose(post.mean[:, 0], truth.moments(truth.filtered)[0][12:], atol=0.01)
    assert post.log_likelihood == pytest.approx(truth.log_likelihood, abs=0.04)


@pytest.mark.quick
def test_a_forecast():
    ahead = cx.forecast(well(), run(well()), [6.5, 9.0])
    truth = exact(well(), np.r_[TS, 6.5, 9.0], np.r_[YS, np.nan, np.nan], reach=4.0)
    mean, sd = truth.moments(truth.filtered[12:])
    np.testing.assert_allclose(ahead.mean[:, 0], mean, atol=0.01)
    np.testing.assert_allclose(ahead.observation_cov[:, 0, 0], sd**2 + 1, atol=0.01)


def test_benes_increments_along_a_line_in_the_plane():
    """The covariance is singular throughout. The posterior is cosh(x) times a Kalman filter's."""
    line, ts = np.array([0.6, -0.8]), np.linspace(0, 6, 301)
    model = cx.Model(
        lambda t, x, args: line * jnp.tanh(line @ x),
        lambda t, x, args: line[:, None],
        lambda t, x, args: (line @ x)[None],
        3.0,
        [0.0, 0.0],
    )
    dY = 3 * 0.02**0.5 * np.random.default_rng(3).normal(size=300)
    post = cx.filter(model, cx.Increments(ts, dY), cx.Mixture(), cumulants=1)
    variance = 3 * np.tanh(ts[1:] / 3)
    centre = np.cumsum(np.diff(np.cosh(ts / 3)) / 0.02 * dY) / np.cosh(ts[1:] / 3)
    mean, sd = centre + variance * np.tanh(centre), variance / np.cosh(centre)
    errors = (post.mean[1:] - np.outer(mean, line)) / np.sqrt(variance + sd**2)[:, None]
    assert rms(errors) < 0.01


def test_the_papers_model(shared):
    """In plain coordinates the outer windows lie where the model is not defined."""
    known = np.load(shared / "reference" / "ait_sahalia.npz")
    data = cx.Increments(known["ts"], known["dY"][:16])
    post = cx.filter(paper(), data, cx.Mixture(), cumulants=1)
    assert rms(post.mean[..., 0] - known["exact_mean"][:16]) < 0.008


def test_a_linear_model_takes_the_kalman_filters_steps():
    system, data = Linear(-0.5, 1, 1, 0.3, 0, 1), cx.Samples(TS, YS)
    post, single = (cx.filter(system.model(), data, own) for own in (cx.Mixture(), cx.Tracking(1)))
    assert post.backend_reason == single.backend_reason
    assert post.log_likelihood == pytest.approx(system.kalman(TS, YS[:, None])[-1], abs=1e-4)


def test_the_backends_agree():
    def on(backend):
        return cx.filter(well(), cx.Samples(TS, YS), cx.Mixture(6, 2), cumulants=1, backend=backend)

    np.testing.assert_allclose(on("kernel").mean, on("xla").mean, atol=1e-10)


def test_the_gradient_of_a_symmetric_model():
    def total(p):
        model = well(p[0], p[1], rate=p[2])
        return cx.log_likelihood(model, cx.Samples(TS, YS * (TS > 1)), cx.Mixture(8, 2))

    both, p = jax.jit(jax.value_and_grad(total)), jnp.array([0.7, 0.0, 1.0])
    slopes = [(both(p + step)[0] - both(p - step)[0]) / 2e-6 for step in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(both(p)[1], slopes, atol=1e-6)


@pytest.mark.parametrize("settings", [{"components": 0}, {"order": 9}])
def test_bad_settings_are_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        cx.Mixture(**settings)


def test_rounding_gives_a_certain_state_no_variance():
    """The next cut would take it for a direction, since it measures in standard deviations."""
    weights = jnp.asarray(np.random.default_rng(0).dirichlet(np.ones(12), 20))
    rows = [jnp.full((12, 1), 0.7), jnp.zeros((12, 1))]
    mean, variance = jax.vmap(lambda own: pooled(own, rows))(weights)
    assert (mean == 0.7).all() and (variance == 0).all()
