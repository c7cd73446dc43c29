"""Discrete models against statsmodels, quadrature and each other."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import cumulax as cx

RNG = np.random.default_rng(0)
KEY = jax.random.key(0)


def linear(slope, shocks, sensor, noise, cov):
    return cx.DiscreteModel(
        lambda t, x, w, a: slope @ x + shocks @ w,
        lambda t, x, a: sensor @ x,
        noise,
        np.zeros(len(slope)),
        cov,
        shocks.shape[1],
    )


def arma(p):
    slope = jnp.array([[p["ar1"], 1.0], [p["ar2"], 0.0]])
    shocks = jnp.sqrt(p["variance"]) * jnp.array([[1.0], [p["ma"]]])
    return linear(slope, shocks, np.eye(1, 2), 0.0, "stationary")


def assert_as_statsmodels(model, ys, theirs, of_covariances=1e-8):
    data = cx.Samples(np.arange(len(ys)), ys)
    with warnings.catch_warnings(action="error"):
        post, smoothed = cx.filter(model, data), cx.smooth(model, data)
        ahead = cx.forecast(model, post, rows=6)
    wanted = theirs.get_forecast(6)
    assert post.log_likelihood == pytest.approx(theirs.llf_obs.sum(), abs=1e-8)
    np.testing.assert_allclose(smoothed.mean, theirs.smoothed_state.T, 0, 1e-8)
    np.testing.assert_allclose(smoothed.cov, theirs.smoothed_state_cov.T, 0, of_covariances)
    np.testing.assert_allclose(ahead.observation_mean[:, 0], wanted.predicted_mean, 0, 1e-8)
    np.testing.assert_allclose(ahead.observation_cov[:, 0, 0], wanted.var_pred_mean, 0, 1e-8)


def test_an_arma_with_no_sensor_noise():
    api = pytest.importorskip("statsmodels.api")
    truth = {"ar1": 0.6, "ar2": -0.3, "ma": 0.4, "variance": 1.5}
    ys = np.array(cx.simulate(arma(truth), np.arange(200), key=KEY)[1].ys[:, 0])
    ys[[0, 17, 18, 19, 150]] = np.nan
    theirs = api.tsa.SARIMAX(ys, order=(2, 0, 1), tolerance=0)
    # After exact observations, a backward pass in covariances keeps half of their digits.
    assert_as_statsmodels(arma(truth), ys, theirs.smooth(list(truth.values())), 1e-7)

    start = {"ar1": 0.1, "ar2": 0.0, "ma": 0.0, "variance": cx.positive(1.0)}
    fit = cx.fit(arma, start, cx.Samples(np.arange(200), ys))
    known = theirs.fit(disp=False, cov_type="approx", pgtol=1e-9)
    assert fit.converged and fit.reliable
    for name, value, error in zip(truth, known.params, known.bse, strict=True):
        assert abs(fit.params[name] - value) < 0.05 * error
        assert fit.std_errors[name] == pytest.approx(error, rel=0.02)


def test_a_trend_with_twelve_seasons():
    api = pytest.importorskip("statsmodels.api")
    months = np.arange(80)
    ys = 0.1 * months + np.sin(months * np.pi / 6) + RNG.normal(0, 0.3, 80)
    ys[[5, 40, 41]] = np.nan
    theirs = api.tsa.UnobservedComponents(ys, "local linear trend", seasonal=12, tolerance=0)
    theirs.ssm.initialize_known(np.zeros(13), 100 * np.eye(13))
    known = theirs.smooth([0.09, 0.02, 0.001, 0.01])
    shocks = theirs["selection"] * np.sqrt([[0.02, 0.001, 0.01]])
    model = linear(theirs["transition"], shocks, theirs["design"], 0.3, 100 * np.eye(13))
    assert_as_statsmodels(model, ys, known)

    def structural(sds):
        shocks = theirs["selection"] * jnp.array([[sds[1], 0.001**0.5, 0.1]])
        return linear(theirs["transition"], shocks, theirs["design"], sds[0], 100 * np.eye(13))

    ys += np.cumsum(np.random.default_rng(1).normal(0, 0.3, 80))
    fit = cx.fit(structural, cx.positive(np.ones(2)), cx.Samples(months, ys))
    other = api.tsa.UnobservedComponents(ys, "local linear trend", seasonal=12, tolerance=0)
    other.ssm.initialize_known(np.zeros(13), 100 * np.eye(13))
    other.loglikelihood_burn = 0
    best = other.fit_constrained({"sigma2.trend": 0.001, "sigma2.seasonal": 0.01}, disp=False)
    assert fit.log_likelihood == pytest.approx(best.llf, abs=1e-3)
    assert np.abs((fit.params - best.params[:2] ** 0.5) / fit.std_errors).max() < 0.05


def turning(t, x, w, eps):
    """Its shocks are neither additive nor linear."""
    return jnp.array(
        [
            0.8 * jnp.sin(x[0] + eps * w[0]) + 0.3 * x[1] ** 2,
            0.5 * x[1] * jnp.exp(eps * w[1]) + 0.4 * x[0] * jnp.cos(1 + eps * w[0]),
        ]
    )


def exact_after_two_steps(eps, y):
    """The posterior mean and its deviation, by Gauss's rule in all four shocks."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    index = np.indices((20,) * 4).reshape(4, -1)
    x = turning(0, turning(0, np.array([0.7, 0.9]), nodes[index[:2]], eps), nodes[index[2:]], eps)
    shares = weights[index].prod(0) * norm.pdf(y, x[0] + x[1] ** 2, eps)
    mean = x @ shares / shares.sum()
    return mean, np.sqrt((x - mean[:, None]) ** 2 @ shares / shares.sum())


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_the_error_falls_as_the_noise_to_the_order(order):
    calm, errors = turning(0, turning(0, np.array([0.7, 0.9]), np.zeros(2), 0), np.zeros(2), 0), []

    def sensor(t, x, args):
        return x[:1] + x[1:] ** 2

    for eps in (0.04, 0.02):
        model = cx.DiscreteModel(turning, sensor, eps, [0.7, 0.9], t0=0, args=eps)
        y = sensor(0, calm, None) + 0.8 * eps
        post = cx.filter(model, cx.Samples([2.0], y), cx.Tracking(order), cumulants=1)
        mean, sd = exact_after_two_steps(eps, y[0])
        errors.append(np.abs((post.mean[0] - mean) / sd).max())
    assert np.log2(errors[0] / errors[1]) > order - 0.25


def driven(**options):
    """A population in logs, with a known input, a harvest after each row, and curved shocks."""
    return cx.DiscreteModel(
        lambda t, x, w, a: x * jnp.exp(0.5 * (1 - x) + a["u"] * jnp.cos(t) + 0.15 * w / (1 + x)),
        lambda t, x, a: 20 * x,
        cx.noise.Poisson(),
        [1.0],
        0.04,
        coordinates=cx.Log(),
        **({"t0": 0.0, "dt": 0.5, "jump": lambda t, x, a: x * (1 - 0.05 * x)} | options),
    )


TS = 0.5 * np.array([1, 2, 5, 6, 6, 46, 47])
INPUTS = {"u": 0.2 * np.sin(np.arange(7))}
COUNTS = cx.Samples(TS, [18, 25, 14, np.nan, 22, 27, 16], inputs=INPUTS)


@pytest.fixture(scope="module")
def on_a_grid():
    return cx.filter(driven(), COUNTS, cx.Grid((0.2, 4.0), 128))


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [(cx.Tracking(3), 0.003), (cx.Mixture(8, 2), 0.01), (cx.Particles(20_000, key=KEY), 0.04)],
    ids=lambda value: type(value).__name__,
)
def test_every_method_agrees_with_the_grid(on_a_grid, method, tolerance):
    post, sd = cx.filter(driven(), COUNTS, method), np.sqrt(on_a_grid.cov[:, 0])
    assert np.abs((post.mean - on_a_grid.mean) / sd).max() < tolerance
    assert post.log_likelihood == pytest.approx(float(on_a_grid.log_likelihood), abs=tolerance)


def test_the_smoother_is_verified_across_gaps_and_jumps(on_a_grid):
    found = cx.verify(driven(), COUNTS, key=KEY)
    assert found.verdict == "agrees" and abs(found.log_likelihood - on_a_grid.log_likelihood) < 0.01
    moments = found._series[0].particles.moments
    for method in (cx.Tracking(3), cx.Mixture(6, 2)):
        smoothed = cx.smooth(driven(), COUNTS, method)
        assert np.abs((smoothed.mean - moments.mean) / moments.sd).max() < 0.05


def wavy(**options):
    return cx.DiscreteModel(
        lambda t, x, w, a: (
            jnp.array([0.9 * x[0] + 0.3 * jnp.sin(x[1]), 0.7 * x[1] + jnp.cos(t)]) + 0.2 * w
        ),
        lambda t, x, a: x[:1],
        **({"noise": 0.2, "x0": [0.1, 0.2], "x0_cov": 0.05 * np.eye(2)} | options),
    )


@pytest.mark.quick
def test_a_gap_is_rows_of_nan_and_online_use_is_the_same():
    ys, rows = np.full(45, np.nan), [0, 1, 4, 44]
    ys[rows] = 0.3, 0.1, 0.9, -0.4
    whole, gaps = cx.Samples(np.arange(45), ys), cx.Samples(rows, ys[rows])
    model, method = wavy(), cx.Tracking(2)
    full, part = (cx.smooth(model, data, method, throw=False) for data in (whole, gaps))
    np.testing.assert_allclose(part.mean, full.mean[np.array(rows)], 1e-9)
    np.testing.assert_allclose(part.cov, full.cov[np.array(rows)], 1e-9)
    online = cx.OnlineFilter(model, method)
    *_, last = (online.update(row, ys[row]) for row in rows)
    np.testing.assert_allclose(last.mean, part.mean[-1], 1e-9)
    with pytest.raises(cx.FilterError, match="between two steps"):
        online.update(44.5, 0.0)


def test_rows_as_steps_and_both_backends_and_a_gradient():
    def total(rate, ts, dt, backend):
        def transition(t, x, w, args):
            return rate * jnp.sin(x) + 0.3 * w

        model = cx.DiscreteModel(transition, lambda t, x, a: x, 0.2, [0.5], t0=-1.0, dt=dt)
        data = cx.stack([cx.Samples(ts, [0.3, 0.1, 0.6]), cx.Samples(ts[:2], [0.2, -0.3])])
        return cx.log_likelihood(model, data, cx.Tracking(2), backend=backend)

    even = jax.jit(jax.value_and_grad(lambda r: total(r, [0.0, 1, 2], 1.0, "kernel")))
    uneven = jax.jit(jax.value_and_grad(lambda r: total(r, [0.3, 1, 4.5], None, "xla")))
    np.testing.assert_allclose(uneven(0.8), even(0.8), 1e-10)
    assert even(0.8)[1] == pytest.approx(float(even(0.80001)[0] - even(0.79999)[0]) / 2e-5, 1e-6)


def test_an_exact_sensor_of_a_curved_model_is_the_limit_of_precise_ones():
    data = cx.simulate(wavy(noise=0.0), np.arange(15), key=KEY)[1]
    with warnings.catch_warnings(action="error"):
        exact, precise = (cx.filter(wavy(noise=noise), data) for noise in (0.0, 1e-5))
    np.testing.assert_allclose(exact.mean, precise.mean, 0, 1e-6)
    assert exact.log_likelihood == pytest.approx(float(precise.log_likelihood), abs=1e-5)


def test_an_exact_curved_sensor_in_continuous_time():
    """The logarithm of a stationary Ornstein–Uhlenbeck process is seen, so it is known."""
    functions = lambda t, x, a: -0.5 * x, lambda t, x, a: jnp.full((1, 1), 0.2)
    model = cx.Model(*functions, lambda t, x, a: jnp.exp(x), 0.0, [0.0], "stationary")
    xs = np.array([0.1, -0.05, 0.2])
    post = cx.filter(model, cx.Samples([0.0, 1, 2], np.exp(xs)))
    means, sds = np.r_[0, np.exp(-0.5) * xs[:2]], 0.2 * np.sqrt([1, *[1 - np.exp(-1)] * 2])
    np.testing.assert_allclose(post.mean[:, 0], xs, 0, 1e-6)
    assert post.log_likelihood == pytest.approx((norm.logpdf(xs, means, sds) - xs).sum(), abs=1e-4)


def test_the_growth_model(shared):
    known = np.load(shared / "reference" / "maps.npz")
    model = cx.DiscreteModel(
        lambda t, x, w, a: x / 2 + 25 * x / (1 + x**2) + 8 * jnp.cos(1.2 * t) + 10**0.5 * w,
        lambda t, x, a: x**2 / 20,
        *(1.0, [0.0], 4.0),
        t0=0,
    )
    data = cx.Samples(known["ts"], known["growth_ys"].reshape(20, 50, 1))
    post = cx.filter(model, data, cx.Mixture(48), cumulants=1)
    mean, sd = (known[f"growth_{name}"].reshape(20, 50, 1) for name in ("mean", "sd"))
    assert np.sqrt((((post.mean - mean) / sd) ** 2).mean(1)).mean() < 0.04
    assert np.abs(post.log_likelihood - known["growth_log_likelihood"]).max() < 0.3


def test_the_grid_on_two_states_with_correlated_shocks():
    slope, shocks = np.array([[0.8, 0.3], [-0.2, 0.7]]), np.array([[0.4, 0.0], [0.3, 0.3]])
    model = linear(slope, shocks, np.eye(1, 2), 0.7, "stationary")
    data = cx.Samples([0, 1, 3], [0.5, -0.2, 0.9])
    grid, kalman = (cx.filter(model, data, m) for m in (cx.Grid([(-6, 6)] * 2, 64), cx.Balanced(2)))
    np.testing.assert_allclose(grid.mean, kalman.mean, 0, 1e-5)
    assert grid.log_likelihood == pytest.approx(float(kalman.log_likelihood), abs=1e-5)


def drifting(slope):
    return linear(np.array([[slope]]), np.eye(1), np.eye(1), 1.0, "stationary")


SAMPLES = cx.Samples([0, 1], [0.1, 0.2])
REFUSED = {
    r"row 2.*1\.5 steps": lambda: cx.filter(wavy(), cx.Samples([0, 1, 2.5], [0.0, 0, 0])),
    "no totals": lambda: cx.filter(wavy(), cx.Totals([0, 1], [0.1])),
    "no increments": lambda: cx.simulate(wavy(), [0, 1], key=KEY, kind="increments"),
    "its own steps": lambda: cx.filter(wavy(), SAMPLES, substeps=4),
    "`Balanced` does not support a `transition`": lambda: cx.filter(wavy(), SAMPLES, cx.Balanced()),
    "For `Particles`": lambda: cx.filter(wavy(noise=0), SAMPLES, cx.Particles(9, key=KEY)),
    "not stable": lambda: cx.filter(drifting(1.0), SAMPLES),
    'or "stationary"': lambda: wavy(x0_cov="diffuse"),
    "`dt` is 0": lambda: wavy(dt=0),
    "`shocks` is the length": lambda: cx.filter(
        cx.DiscreteModel(lambda t, x, w, a: x + w[1], lambda t, x, a: x, 1, [0]), SAMPLES
    ),
    "lambda t, x, w, args": lambda: cx.filter(
        cx.DiscreteModel(lambda t, x, a: x, lambda t, x, a: x, 1, [0]), SAMPLES
    ),
    "`Grid` does not support shocks": lambda: cx.filter(
        cx.DiscreteModel(turning, lambda t, x, a: x[:1], 1, [0, 0], args=0.1),
        *(SAMPLES, cx.Grid([(-1, 1)] * 2, 32)),
    ),
    "not a DiscreteModel": lambda: cx.gaussian_fields(wavy(), SAMPLES),
}


@pytest.mark.quick
@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_work_is_refused_by_name(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()


@pytest.mark.parametrize(
    ("ts", "later"),
    [([0, 2, 4], [6, 8]), ([0, 1, 3], [4, 5]), ([[0, 1, 3], [0, 2, 4]], [[4, 5], [5, 6]])],
)
def test_the_rows_of_a_forecast_lie_on_whole_steps(ts, later):
    model = linear(np.eye(1) / 2, np.eye(1), np.eye(1), 1.0, 1.0)
    post = cx.filter(model, cx.Samples(ts, np.ones((*np.shape(ts), 1))), cx.Tracking(1))
    ahead = cx.forecast(model, post, rows=2)
    np.testing.assert_array_equal(ahead.ts, later)
    steps = np.array(later) - np.array(ts)[..., -1:]
    np.testing.assert_allclose(ahead.mean[..., 0], post.mean[..., -1, :] / 2.0**steps)


@pytest.mark.parametrize("states", [2, 4])
def test_rounding_after_exact_observations_raises_no_doubt(states):
    rng = np.random.default_rng(1)
    data = cx.Samples(np.arange(150), rng.normal(size=150))

    def run(ar, ma):
        post = cx.filter(arma_around(0.0, ar, ma), data, throw=False)
        return post.flagged, jnp.diagonal(post.cov, 0, 1, 2)

    ar, ma = (rng.uniform(-0.9, 0.9, (200, size)) / size for size in (states, states - 1))
    flagged, variances = jax.vmap(run)(ar, ma)
    assert not flagged.any() and (variances >= 0).all()


def random_armas(states, count, gaps=()):
    """Data, the coefficients of many ARMA models, and statsmodels' smoothed moments for each."""
    api = pytest.importorskip("statsmodels.api")
    rng = np.random.default_rng(2)
    ys = rng.normal(size=120)
    ys[list(gaps)] = np.nan
    ar, ma = (rng.uniform(-0.9, 0.9, (count, size)) / size for size in (states, states - 1))
    peer = api.tsa.SARIMAX(ys, order=(states, 0, states - 1), tolerance=0)
    exact = [peer.smooth(np.r_[a, m, 1.0]) for a, m in zip(ar, ma, strict=True)]
    return ys, ar, ma, [x.smoothed_state.T for x in exact], [x.smoothed_state_cov.T for x in exact]


def arma_around(level, ar, ma):
    def step(t, x, w, args):
        slope = jnp.eye(len(ar), k=1).at[:, 0].set(ar)
        return level + slope @ (x - level) + jnp.r_[1.0, ma] * w[0]

    start = np.full(len(ar), level, float)
    return cx.DiscreteModel(step, lambda t, x, args: x[:1], 0.0, start, "stationary", 1)


@pytest.mark.parametrize("states", [2, 5])
@pytest.mark.parametrize("x64, level, within", [(1, 0, 1e-7), (0, 0, 5e-3), (0, 1e3, 5e-2)])
def test_smoothing_after_exact_observations_amplifies_no_rounding(states, x64, level, within):
    ys, ar, ma, means, covs = random_armas(states, 60)

    def run(ar, ma):
        data = cx.Samples(np.arange(len(ys)), ys + level)
        post = cx.smooth(arma_around(level, ar, ma), data, throw=False)
        return post.mean - level, post.cov, post.flagged

    with jax.enable_x64(bool(x64)):
        mean, cov, flagged = map(np.asarray, jax.vmap(run)(ar, ma))
    assert not flagged.any()
    np.testing.assert_allclose(mean, means, 0, within)
    np.testing.assert_allclose(cov, covs, 0, within)


def test_draws_in_float32_keep_their_spread_in_gaps_between_exact_observations():
    gaps, count = [5, 40, 41], 20_000
    ys, ar, ma, _, covs = random_armas(3, 24, gaps)

    def run(ar, ma):
        model, data = arma_around(0.0, ar, ma), cx.Samples(np.arange(len(ys)), ys)
        paths = cx.sample_posterior(model, data, key=KEY, count=count, throw=False)
        return paths.states[:, gaps, 0].var(0)

    with jax.enable_x64(False):
        variances = np.asarray(jax.vmap(run)(ar, ma))
    np.testing.assert_allclose(variances, np.array(covs)[:, gaps, 0, 0], 5 * (2 / count) ** 0.5)
