"""On linear models, every expansion is the Kalman filter."""

import dataclasses

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from linear_oracle import OU, SPRING, Linear, distance, uneven
from scipy.linalg import block_diag, expm

import cumulax as cx
from cumulax._math.solve.solvers import CASH_KARP, HEUN, SHU_OSHER
from cumulax._math.solve.stepping import step

pytestmark = pytest.mark.quick

METHODS = [cx.SmallNoise(4), cx.Balanced(2), cx.Tracking(3)]
HARD = {
    "spring": SPRING,
    "large process noise": dataclasses.replace(SPRING, B=100 * SPRING.B),
    "stiff": dataclasses.replace(SPRING, A=[[-300, 1], [5, -0.5]]),
    "undamped": dataclasses.replace(SPRING, A=[[0, 3], [-3, 0]], B=[[0], [0.01]], x0=[30, 0]),
    "known start": dataclasses.replace(SPRING, x0_cov=np.zeros((2, 2))),
    "no process noise": dataclasses.replace(SPRING, B=[[0], [0]], x0_cov=np.ones((2, 2))),
    "diffuse": dataclasses.replace(SPRING, x0_cov=1e6 * np.eye(2), C=[[1, 0], [1, 0]]),
}


def gappy():
    ts, ys = uneven(SPRING, 12)
    return ts + 20 * (np.arange(12) > 6), ys


@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.label())
def test_samples(method):
    ts, ys = gappy()
    for name, system in HARD.items():
        post = cx.filter(system.model(), cx.Samples(ts, ys), method)
        means, covs, total = system.kalman(ts, ys)
        assert max(distance(post, means, covs)) < 1e-3, name
        assert post.log_likelihood == pytest.approx(total, abs=1e-3, rel=1e-5), name
        assert post.guarded == 0 and not post.error_estimate.any()


@pytest.mark.parametrize("method", METHODS[1:], ids=lambda method: method.label())
@pytest.mark.parametrize("spacing", [1.0, 0.02])
def test_increments(method, spacing):
    ts, ys = gappy()
    ts = spacing * ts
    dY = ys[1:] * np.sqrt(np.diff(ts))[:, None]
    for name, system in HARD.items():
        post = cx.filter(system.model(), cx.Increments(ts, dY), method)
        means, covs, total = system.kalman_bucy(ts, dY)
        assert max(distance(post, means, covs)) < 1e-3, name
        assert post.log_likelihood == pytest.approx(total, abs=2e-3, rel=2e-4), name


@pytest.mark.parametrize(
    "options",
    [
        {"solver": diffrax.Tsit5()},
        {"solver": diffrax.Kvaerno5()},
        {"solver": diffrax.Heun(), "substeps": 100},
    ],
    ids=["Tsit5", "Kvaerno5", "Heun"],
)
def test_stock_solvers(options):
    ts, ys = uneven(OU, 8)
    post = cx.filter(OU.model(), cx.Samples(ts, ys), cx.Balanced(2), **options)
    assert max(distance(post, *OU.kalman(ts, ys)[:2])) < 1e-3


def joint(system, times):
    """Mean and covariance of the states at all the times, which are sorted."""
    size, mean, cov, rows = len(system.A), system.x0, system.x0_cov, []
    for gap in np.diff(times, prepend=0.0):
        flow, spread = system.transition(gap)
        mean, cov = flow @ mean, flow @ cov @ flow.T + spread
        rows.append((mean, cov))
    whole = np.zeros((len(times), size, len(times), size))
    for i, j in zip(*np.tril_indices(len(times)), strict=True):
        whole[i, :, j] = expm(system.A * (times[i] - times[j])) @ rows[j][1]
        whole[j, :, i] = whole[i, :, j].T
    return np.concatenate([row[0] for row in rows]), whole.reshape(len(times) * size, -1)


def conditioned(system, times, ys):
    """The same given the samples, by direct conditioning."""
    mean, cov = joint(system, times)
    seen = np.isfinite(ys).ravel()
    sensor = block_diag(*[system.C] * len(times))[seen]
    noise = block_diag(*[system.noise] * len(times))[seen]
    gain = np.linalg.solve(sensor @ cov @ sensor.T + noise @ noise.T, sensor @ cov).T
    mean, cov = mean + gain @ (ys.ravel()[seen] - sensor @ mean), cov - gain @ sensor @ cov
    return mean.reshape(len(times), -1), cov.reshape(len(times), len(system.A), len(times), -1)


@pytest.mark.parametrize("method", [cx.SmallNoise(2), cx.Tracking(3)], ids=["fixed", "moving"])
def test_smoother(method):
    ts, ys = uneven(SPRING, 10)
    means, cov = conditioned(SPRING, ts, ys)
    post = cx.smooth(SPRING.model(), cx.Samples(ts, ys), method)
    assert max(distance(post, means, np.einsum("titj->tij", cov))) < 1e-3


def test_gaussian_fields():
    ts, ys = uneven(OU, 8)
    eps, s, u, t = 0.5, ts[1] + 0.02, ts[5], ts[6] + 0.01
    model = dataclasses.replace(OU, B=OU.B / eps).model()
    model = eqx.tree_at(lambda model: model.eps, model, model.eps * eps)
    fields = cx.gaussian_fields(model, cx.Samples(ts, ys))
    with_noise = Linear(np.diag([-1, 0]), [[1], [1]], [1, 0], 0.3, [0.2, 0], np.diag([0.25, 0]))
    means, cov = conditioned(with_noise, np.insert(ts[:7], 2, s), np.insert(ys[:7], 2, np.nan, 0))
    scale = np.array([1 / eps, 1])
    expected = (means[2] - [0.2 * np.exp(-s), 0]) * scale
    np.testing.assert_allclose(fields.mu(s, t), expected, atol=1e-7)
    both = fields.Gamma([s, u], [u, s], t)
    np.testing.assert_allclose(both[0], cov[2, :, 6] * np.outer(scale, scale), atol=1e-7)
    np.testing.assert_allclose(both[1], both[0].T, atol=1e-9)
    np.testing.assert_allclose(fields.Phi([s, t], [t, s]).ravel(), np.exp([s - t, t - s]), 1e-7)
    with pytest.raises(ValueError, match="exist from"):
        fields.mu(s, ts[-1] + 1)


def test_forecast_and_residuals():
    ts, ys = gappy()
    later = ts[-1] + np.array([0.0, 0.5, 4.0])
    post = cx.filter(SPRING.model(), cx.Samples(ts, ys))
    ahead = cx.forecast(SPRING.model(), post, later)
    means, covs, _ = SPRING.kalman(np.r_[ts, later], np.r_[ys, np.full((3, 2), np.nan)])
    assert max(distance(ahead, means[-3:], covs[-3:])) < 1e-3
    scatter = SPRING.C @ covs[-2] @ SPRING.C.T + SPRING.noise @ SPRING.noise.T
    np.testing.assert_allclose(ahead.observation_cov[1], scatter, rtol=1e-3)
    np.testing.assert_allclose(ahead.observation_mean[1], SPRING.C @ means[-2], atol=1e-4)

    means, covs, _ = SPRING.kalman(ts, np.r_[ys[:-1], np.full((1, 2), np.nan)])
    scatter = SPRING.C @ covs[-1] @ SPRING.C.T + SPRING.noise @ SPRING.noise.T
    expected = np.linalg.solve(np.linalg.cholesky(scatter), ys[-1] - SPRING.C @ means[-1])
    np.testing.assert_allclose(post.residuals[-1], expected, atol=1e-3)
    assert (np.isnan(post.residuals) == np.isnan(ys)).all()
    with pytest.raises(ValueError, match="before the data end"):
        cx.forecast(SPRING.model(), post, later - 1)


def test_nile_equals_statsmodels():
    table = sm.datasets.nile.load_pandas().data
    other = sm.tsa.UnobservedComponents(table.volume, "llevel", loglikelihood_burn=0)
    other.ssm.initialize_known(np.zeros(1), np.full((1, 1), 1e7))
    other = other.smooth([15099.0, 1469.1])
    model = Linear(0, 1469.1**0.5, 1, 15099**0.5, 0, 1e7).model(t0=None)
    post = cx.smooth(model, cx.Samples(table.year, table.volume))
    np.testing.assert_allclose(post.mean[:, 0], other.smoothed_state[0], rtol=1e-9)
    np.testing.assert_allclose(post.cov[:, 0, 0], other.smoothed_state_cov[0, 0], rtol=1e-7)
    assert post.log_likelihood == pytest.approx(other.llf_obs.sum(), abs=1e-6)


@pytest.mark.parametrize("hold", ["linear", "previous"])
def test_inputs_and_changing_noise(hold):
    """dX = u dt has no noise, so the level at t0 is a weighted mean."""
    rng = np.random.default_rng(1)
    ts, u, ys = np.cumsum(rng.uniform(0.1, 1, 6)), rng.normal(size=6), rng.normal(size=6)
    model = cx.Model(
        lambda t, x, args: args["gain"] * args["u"] + 0 * x,
        lambda t, x, args: np.zeros((1, 1)),
        lambda t, x, args: x + args["u"],
        lambda t, args: 1 + t,
        [0.0],
        [[4.0]],
        args={"gain": 2},
    )
    post = cx.filter(model, cx.Samples(ts, ys, inputs={"u": u}, hold=hold), save="final")
    slopes = u[:-1] if hold == "previous" else (u[1:] + u[:-1]) / 2
    moved, weights = 2 * np.cumsum(np.r_[0, slopes * np.diff(ts)]), (1 + ts) ** -2
    level = weights @ (ys - u - moved) / (weights.sum() + 1 / 4)
    assert post.mean[0, 0] == pytest.approx(level + moved[-1], abs=1e-10)


def test_log_coordinates_give_the_lognormal():
    model = cx.Model(
        lambda t, x, args: x * np.array([0.3, 0.0]),
        lambda t, x, args: (x * np.array([0.5, 0.0]) + np.array([0.0, 1.0]))[:, None],
        lambda t, x, args: x[1:],
        1.0,
        [2.0, -1.0],
        t0=0.0,
        coordinates=cx.Log([0]),
    )
    post = cx.filter(model, cx.Samples([2.0], [np.nan]), cx.Tracking(2))
    mean = 2 * np.exp(0.6)
    np.testing.assert_allclose(post.mean[0], [mean, -1], rtol=1e-6)
    np.testing.assert_allclose(post.cov[0], [[mean**2 * np.expm1(0.5), mean], [mean, 2]], rtol=1e-6)


@pytest.mark.parametrize("solver", [HEUN, SHU_OSHER, CASH_KARP], ids=["2", "3", "5"])
@pytest.mark.parametrize("size", [1, 3000])
def test_a_step_has_its_order_on_small_and_large_states(solver, size):
    def errors(length):
        end, estimate, _ = step(solver, lambda t, y: (1 + t) * y, 0.0, length, jnp.ones(size))
        return np.abs([end[-1] - np.exp(length + length**2 / 2), estimate[-1]])

    orders = np.log2(errors(0.04) / errors(0.02))
    np.testing.assert_allclose(orders, [solver.accuracy + 1, solver.accuracy], atol=0.3)
