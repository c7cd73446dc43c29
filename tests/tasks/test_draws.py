"""Whole paths, quantiles and fitted values, against closed forms."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from example_models import epidemic
from linear_oracle import Linear
from scipy import stats

import cumulax as cx

KEY = jax.random.key(0)
TS = np.array([0.5, 1.0, 1.0, 3.0, 3.5, 4.0, 5.0])
YS = np.array([0.4, 0.9, 0.7, np.nan, -0.3, np.nan, np.nan])
# The noise moves only the velocity.
TRACK = Linear([[0, 1], [-1, -0.3]], [[0], [0.5]], [[1, 0]], 0.3, [0.2, 0], np.diag([0.4, 0]))
JUMP = np.array([[0.9, 0.0], [0.2, 1.0]])
STEP, SHOCK = np.array([[0.9, 0.4], [-0.3, 0.7]]), np.array([[0.0], [0.4]])


def exact_joint(transition):
    """The mean and covariance of all the rows' states, given the data."""
    mean, cov, moves = TRACK.x0, TRACK.x0_cov, np.eye(2)
    for row, gap in enumerate(np.diff(TS, prepend=0.0)):
        flow, spread = transition(gap)
        moves = np.r_[
            np.eye(len(mean)), flow @ (JUMP if row else np.eye(2)) @ np.eye(len(mean))[-2:]
        ]
        mean, cov = moves @ mean, moves @ cov @ moves.T
        cov[-2:, -2:] += spread
    mean, cov, seen = mean[2:], cov[2:, 2:], 2 * np.flatnonzero(~np.isnan(YS))
    gain = cov[:, seen] @ np.linalg.inv(cov[np.ix_(seen, seen)] + 0.09 * np.eye(len(seen)))
    return mean + gain @ (YS[seen // 2] - mean[seen]), cov - gain @ cov[seen]


def in_steps(gap):
    powers = [np.linalg.matrix_power(STEP, k) for k in range(round(2 * gap) + 1)]
    return powers[-1], sum((p @ SHOCK @ SHOCK.T @ p.T for p in powers[:-1]), np.zeros((2, 2)))


def track(discrete):
    shared = {"noise": 0.3, "x0": TRACK.x0, "x0_cov": TRACK.x0_cov, "t0": 0.0}
    shared |= {"observation": lambda t, x, a: x[:1], "jump": lambda t, x, a: JUMP @ x}
    if discrete:
        return cx.DiscreteModel(lambda t, x, w, a: STEP @ x + SHOCK @ w, shocks=1, dt=0.5, **shared)
    return cx.Model(lambda t, x, a: TRACK.A @ x, lambda t, x, a: TRACK.B, **shared)


@pytest.mark.parametrize(
    ("discrete", "method"),
    [(False, cx.Tracking()), (True, cx.Balanced(2)), (True, cx.Particles(4096, key=KEY))],
    ids=["continuous", "discrete", "particles"],
)
def test_the_draws_of_a_linear_model_have_the_exact_joint_law(discrete, method):
    count, (mean, cov) = 20_000, exact_joint(in_steps if discrete else TRACK.transition)
    drawn = cx.sample_posterior(track(discrete), cx.Samples(TS, YS), method, key=KEY, count=count)
    states, sd = np.reshape(drawn.states, (count, -1)), np.sqrt(np.diag(cov))
    # In standard errors. Particles repeat some of their paths.
    allowed = (6 if isinstance(method, cx.Particles) else 4) / count**0.5
    assert np.abs((states.mean(0) - mean) / sd).max() < allowed
    assert np.abs((np.cov(states.T) - cov) / np.outer(sd, sd)).max() < allowed * 2**0.5
    noise = np.asarray(drawn.observations[..., 0] - drawn.states[..., 0]) / 0.3
    assert np.abs(np.cov(noise.T) - np.eye(len(TS))).max() < allowed * 2**0.5
    assert np.abs(noise.T @ ((states - mean[None]) / sd[None]) / count).max() < 1.2 * allowed


def rate(**options):
    functions = lambda t, x, a: -0.5 * x, lambda t, x, a: jnp.full((1, 1), 0.4)
    given = {"observation": lambda t, x, a: 8 * jnp.exp(x), "noise": cx.noise.Poisson()} | options
    return cx.Model(*functions, **given, x0=[0.0], x0_cov=0.16)


def test_totals_in_a_batch_under_jit():
    series = [cx.Totals([0, 1, 2, 4], [9, 14, np.nan]), cx.Totals([0, 2], [11])]
    model, data = rate(), cx.stack(series)
    drawn = jax.jit(lambda key: cx.sample_posterior(model, data, key=key, count=4000))(KEY)
    smoothed = cx.smooth(model, data, fitted=True, throw=False)
    assert drawn.states.shape == (2, 4000, 4, 1) and np.isnan(drawn.observations[:, :, 0]).all()
    assert np.abs((drawn.states.mean(1) - smoothed.mean) / smoothed.cov[..., 0] ** 0.5).max() < 0.06
    np.testing.assert_array_equal(drawn.states[1, :, 1], drawn.states[1, :, 3])
    counts = drawn.observations[0, :, 1:]
    assert (counts == counts.round()).all()
    np.testing.assert_allclose(counts.mean(0), smoothed.observation_mean[0, 1:], 0.03)
    np.testing.assert_allclose(counts.var(0), smoothed.observation_cov[0, 1:, 0], 0.1)


def test_drawn_increments_and_their_table():
    model, ts = rate(observation=lambda t, x, a: x, noise=0.2), np.linspace(0, 1, 21)
    data = cx.simulate(model, ts, key=KEY, paths=2)[1]
    drawn = cx.sample_posterior(model, data, key=KEY, count=500, backend="xla")
    middles = (drawn.states[:, :, 1:] + drawn.states[:, :, :-1]) / 2
    noise = (drawn.observations[:, :, 1:] - 0.05 * middles) / (0.2 * 0.05**0.5)
    assert abs(noise.mean()) < 0.03 and abs(noise.std() - 1) < 0.02
    frame = drawn.to_frame(["x"])
    assert frame.index.names == ["path", "draw", "time"] and list(frame) == ["x", "y_drawn"]
    assert frame.loc[(1, 7, ts[3]), "x"] == drawn.states[1, 7, 3, 0]


def test_a_mixture_draws_whole_paths_from_either_mode():
    """The sensor is even and the state stays far from 0, so a path keeps its sign."""
    model = cx.DiscreteModel(lambda t, x, w, a: x + 0.1 * w, lambda t, x, a: x**2, 0.4, [0.3], 4.0)
    data = cx.Samples(np.arange(5), [4.0, 4.3, 3.8, 4.1, 4.0])
    states = cx.sample_posterior(model, data, cx.Mixture(16, 2), key=KEY, count=4000).states[..., 0]
    assert (np.sign(states) == np.sign(states[:, :1])).all()
    assert (states[:, 0] > 0).mean() == pytest.approx(1 / (1 + np.exp(-0.3)), abs=0.03)
    assert 0.06 < np.diff(states).std() < 0.1


def test_a_doubtful_smoother_warns_of_its_draws_too():
    model = rate(observation=lambda t, x, a: x**2, noise=0.01)
    with pytest.warns(cx.AccuracyWarning):
        cx.sample_posterior(
            model, cx.Samples([0, 1], [0.01, 0.3]), cx.Tracking(1), key=KEY, count=2
        )


LEVELS = np.array([[0.05, 0.5], [0.75, 0.999]])


@pytest.mark.quick
def test_a_linear_forecast_has_gaussian_quantiles_and_draws():
    model = track(False)
    post = cx.filter(model, cx.Samples(TS, np.stack([YS, -YS])[..., None]), fitted=True)
    ahead, scores = (
        cx.forecast(model, post, [6.0, 7.0]),
        stats.norm.ppf(LEVELS)[..., None, None, None],
    )
    for mean, cov, found in (
        (ahead.mean, ahead.cov, ahead.quantile(LEVELS)),
        (ahead.observation_mean, ahead.observation_cov, ahead.observation_quantile(LEVELS)),
    ):
        sd = np.sqrt(np.diagonal(cov, 0, -2, -1))
        np.testing.assert_allclose(found, np.asarray(mean) + scores * sd, 0, 1e-6)
    drawn = ahead.sample(KEY, 10_000)
    np.testing.assert_allclose(drawn.states.mean(1), ahead.mean, 0, 0.02)
    np.testing.assert_allclose(drawn.observations.var(1), ahead.observation_cov[..., 0], 0.05)
    errors = (YS - np.asarray(post.observation_mean[0, :, 0])) / post.observation_cov[
        0, :, 0, 0
    ] ** 0.5
    np.testing.assert_allclose(errors, post.residuals[0, :, 0], 1e-10)
    columns = ["x1", "x1_sd", "x2", "x2_sd", "x1_q0.1", "x2_q0.1", "y_fitted", "y_fitted_sd"]
    assert list(post.to_frame(quantiles=[0.1])) == columns
    with pytest.raises(ValueError, match="been copied"):
        pickle.loads(pickle.dumps(ahead)).quantile(0.5)
    with pytest.raises(ValueError, match="between 0 and 1"):
        ahead.observation_quantile(95)


@pytest.mark.parametrize("method", [cx.Tracking(3), cx.Grid((-3, 3), 96)], ids=["series", "grid"])
def test_the_quantiles_of_a_count_are_those_of_its_mixed_law(method):
    model = rate()
    ahead = cx.forecast(model, cx.filter(model, cx.Samples([0.0], [np.nan]), method), [1.0])
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    cdf = (
        stats.poisson.cdf(np.arange(99)[:, None], 8 * np.exp(0.4 * nodes)) @ weights / weights.sum()
    )
    found = ahead.observation_quantile(LEVELS)[..., 0, 0]
    np.testing.assert_array_equal(found, np.searchsorted(cdf, LEVELS))
    np.testing.assert_allclose(
        ahead.quantile(LEVELS)[..., 0, 0], 0.4 * stats.norm.ppf(LEVELS), 0, 1e-3
    )
    assert ahead.sample(KEY, 5000).states.std() == pytest.approx(0.4, rel=0.03)


def test_a_positive_state_has_lognormal_bands():
    functions = lambda t, x, a: 0 * x, lambda t, x, a: x[:, None], lambda t, x, a: jnp.log(x)
    model = cx.Model(*functions, 1.0, [1.0], coordinates=cx.Log())
    post = cx.filter(model, cx.Samples([0.0, 2.0], [np.nan, np.nan]), cx.Tracking(1))
    wanted = np.exp(-1 + 2**0.5 * stats.norm.ppf([0.05, 0.95]))
    np.testing.assert_allclose(post.quantile([0.05, 0.95])[:, 1, 0], wanted, 1e-6)
    band = cx.plot.bands(post, levels=[0.9]).collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose([band.min(), band.max()], wanted, 1e-6)


def test_a_simulated_epidemic_may_die_out():
    model = epidemic()
    post = cx.filter(model, cx.Samples([1.0], [3]))
    infected = cx.forecast(model, post, np.arange(2.0, 8), throw=False).sample(KEY, 5000).states
    assert infected[:, -1, 1].std() == pytest.approx(69, rel=0.05)
    assert 0.04 < (infected[:, -1, 1] == 0).mean() < 0.08
