"""Random effects, priors and separate fits, against closed forms and exact maxima."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import optimize, stats

import cumulax as cx
from cumulax._tasks.fit import parameters
from cumulax._tasks.fit.batched_search import Found, search
from cumulax._tasks.fit.progress import progress_bar

KEY, TS = jax.random.key(0), np.arange(6.0)
DESIGN = np.column_stack([np.ones(6), TS])
START = {
    "a": cx.random_effect(0.0, 0.5),
    "b": cx.random_effect(0.0, 0.5),
    "noise": cx.positive(1.0),
}


def line(p):
    """A linear mixed model with a random walk, whose likelihood is a Gaussian density."""
    return cx.DiscreteModel(
        lambda t, x, w, args: x + p["b"] + 0.2 * w, lambda t, x, args: x + p["a"], p["noise"], [0.0]
    )


def marginal(a, b, noise, sd_a, sd_b, correlation=0.0):
    """A series' mean and covariance, and the effects' covariance."""
    effects = np.outer([sd_a, sd_b], [sd_a, sd_b]) * [[1, correlation], [correlation, 1]]
    own = 0.04 * np.minimum.outer(TS, TS) + noise**2 * np.eye(6)
    return DESIGN @ [a, b], DESIGN @ effects @ DESIGN.T + own, effects


def drawn(count, *x):
    return np.random.default_rng(1).multivariate_normal(*marginal(*x)[:2], count)


def loss(x, ys):
    return -stats.multivariate_normal.logpdf(ys, *marginal(*x)[:2]).sum()


def hessian(function, x, step=1e-3):
    moves = step * np.eye(len(x))
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    rows = [
        [sum(i * j * function(x + i * a + j * b) for i, j in signs) for a in moves] for b in moves
    ]
    return np.array(rows) / (4 * step**2)


YS = drawn(30, 2.0, 0.5, 0.4, 1.0, 0.3, 0.6)
DATA = cx.Samples(TS, YS[..., None])


@pytest.fixture(scope="module")
def fit():
    return cx.fit(line, START, DATA, correlated=[("b", "a")])


def estimates(fit):
    return np.array([*fit.params.values(), *fit.effect_sd.values(), fit.effect_correlation.a.b])


@pytest.mark.quick
def test_correlated_effects_have_the_exact_maximum(fit):
    x = estimates(fit)
    best = optimize.minimize(loss, x, (YS,), method="Nelder-Mead", tol=1e-8)
    errors = np.sqrt(np.diag(np.linalg.inv(hessian(lambda x: loss(x, YS), best.x))))
    assert fit.converged and fit.reliable and fit.names[3:] == ("sd(a)", "sd(b)", "corr(a, b)")
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-3)
    assert np.abs((x - best.x) / errors).max() < 0.02
    found = [*fit.std_errors.values(), *fit.effect_sd_error.values()]
    np.testing.assert_allclose(found, errors[:5], 0.01)
    assert "shrinkage" in str(fit)


def test_each_series_has_its_own_parameters_and_states(fit):
    mean, cov, effects = marginal(*(x := estimates(fit)))
    gain = effects @ DESIGN.T @ np.linalg.inv(cov)
    own = x[:2] + (YS - mean) @ gain.T
    np.testing.assert_allclose(fit.individual[["a", "b"]], own, 0, 1e-4)
    sds = np.sqrt(np.diag(effects - gain @ DESIGN @ effects))
    np.testing.assert_allclose(fit.individual[["a_sd", "b_sd"]].iloc[3], sds, 1e-3)
    assert fit.shrinkage["b"] == pytest.approx(1 - own[:, 1].std(ddof=1) / x[4], abs=1e-3)
    model = line({"a": own[7, 0], "b": own[7, 1], "noise": x[2]})
    for found, task in ((fit.filter(), cx.filter), (fit.smooth(), cx.smooth)):
        np.testing.assert_allclose(found.mean[7], task(model, cx.Samples(TS, YS[7])).mean, 0, 1e-3)
        assert len(found.to_frame()) == YS.size


def test_replicates_have_the_law_of_the_population(fit):
    copies, (mean, cov, _) = fit.simulate(KEY, 200), marginal(*estimates(fit))
    values = np.reshape(copies.observations, (-1, 6))
    np.testing.assert_allclose(values.mean(0), mean, 0, 0.1)
    np.testing.assert_allclose(np.cov(values.T), cov, 0.08)
    median = cx.plot.population_check(copies, DATA, bins=6).lines[2]
    np.testing.assert_allclose(median.get_ydata(), np.median(YS, 0))
    pyplot.close("all")


def test_a_stored_population_opens_whole_and_can_be_profiled(fit, tmp_path):
    fit.save(path := tmp_path / "fit.json")
    assert json.loads(path.read_text())["format_version"] == 3
    assert str(cx.load_fit(path)) == str(fit)
    again = cx.load_fit(path, line, START, DATA)
    assert again.individual.equals(fit.individual) and again.effect_sd == fit.effect_sd
    low, _ = again.profile("sd(b)").interval()
    others = optimize.minimize(
        lambda x: loss(np.insert(x, 4, low), YS), np.delete(estimates(fit), 4), method="Nelder-Mead"
    )
    assert others.fun + fit.log_likelihood == pytest.approx(1.92, abs=0.01)


def test_an_effect_of_no_size_ends_on_its_bound():
    ys = drawn(30, 2.0, 0.5, 0.4, 1.0, 0.0)
    # With no spread at all among the slopes, the maximum is certain to be at 0.
    slopes = np.polyfit(TS, ys.T, 1)[0]
    ys -= np.outer(slopes - slopes.mean(), TS - TS.mean())
    with pytest.warns(cx.AccuracyWarning, match=r"On a bound.*sd\(b\)"):
        fit = cx.fit(line, START, cx.Samples(TS, ys[..., None]))
    best = optimize.minimize(lambda x: loss([*x, 0], ys), [2, 0.5, 0.4, 1], method="Nelder-Mead")
    assert fit.converged and fit.on_bound == ("sd(b)",)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-3)


def test_an_interrupt_keeps_the_best_population(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("cumulax._tasks.fit.quasi_newton.examine", interrupt)
    with pytest.warns(cx.AccuracyWarning, match="interrupted"):
        fit = cx.fit(line, START, DATA)
    assert fit.interrupted and len(fit.individual) == 30
    assert fit.log_likelihood == pytest.approx(-loss(estimates(fit), YS), abs=1e-3)


def test_many_effects_take_sampled_nodes():
    def levels(p):
        return cx.DiscreteModel(lambda t, x, w, a: 0 * w, lambda t, x, a: p["m"] + x, 0.5, [0.0])

    rng = np.random.default_rng(0)
    ys = rng.normal(0, 1, (10, 1, 5)) + rng.normal(0, 0.5, (10, 3, 5))
    ys[..., 4] -= ys[..., 4].mean(1, keepdims=True)
    with pytest.warns(cx.AccuracyWarning, match=r"On a bound.*sd\(m\[4\]\)"):
        fit = cx.fit(levels, {"m": cx.random_effect(np.ones(5), 0.5)}, cx.Samples(TS[:3], ys))
    exact = np.sqrt((ys.mean(1).var(0) - 0.25 / 3).clip(0))
    np.testing.assert_allclose([*fit.effect_sd.values()], exact, 0, 0.01)
    np.testing.assert_allclose(fit.params["m"], ys.mean((0, 1)), 0, 0.01)


@pytest.mark.parametrize("random", [False, True])
def test_a_prior_moves_the_estimate_and_stays_out_of_the_likelihood(random, tmp_path):
    def log_prior(p):
        return -50 * p["a"] ** 2

    start = START if random else {"a": 0.0, "b": 0.0, "noise": cx.positive(1.0)}
    fit = cx.fit(line, start, DATA, log_prior=log_prior)
    x, none = [*fit.params.values(), *fit.effect_sd.values()], [] if random else [0, 0]
    best = optimize.minimize(lambda x: loss([*x, *none], YS) + 50 * x[0] ** 2, x, tol=1e-6)
    np.testing.assert_allclose(x, best.x, 0, 5e-3)
    assert fit.log_likelihood == pytest.approx(-loss([*x, *none], YS), abs=1e-3)
    fit.save(path := tmp_path / "fit.json")
    with pytest.raises(ValueError, match="`log_prior=`"):
        cx.load_fit(path, line, data=DATA).profile("a")


def test_a_nonlinear_population_in_single_precision_on_named_devices():
    """With no process noise, each series' integral has one dimension."""

    def decay(p):
        functions = lambda t, x, a: -p["k"] * x**2, lambda t, x, a: jnp.zeros((1, 1))
        return cx.Model(*functions, lambda t, x, a: x, 0.05, [1.0])

    rng, z = np.random.default_rng(0), np.linspace(-6, 6, 2001)
    ys = 1 / (1 + np.exp(rng.normal(0, 0.5, (12, 1))) * TS) + rng.normal(0, 0.05, (12, 6))
    with jax.enable_x64(False):
        start, data = {"k": cx.random_effect(cx.positive(0.2), 1.0)}, cx.Samples(TS, ys[..., None])
        fit = cx.fit(decay, start, data, cx.Tracking(1), devices=jax.devices()[:2])
    means = 1 / (1 + fit.params["k"] * np.exp(fit.effect_sd["k"] * z)[:, None] * TS)
    each = stats.norm.pdf(ys[:, None], means, 0.05).prod(-1) @ stats.norm.pdf(z) * (z[1] - z[0])
    assert fit.converged and fit.log_likelihood == pytest.approx(np.log(each).sum(), abs=0.02)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: cx.random_effect(1.0, 0.0), "above 0"),
        (lambda: cx.random_effect(np.ones(2), np.ones(3)), "shape"),
        (lambda: cx.fit(line, START, cx.Samples(TS, YS[0])), "one series"),
        (lambda: cx.fit(line, START, DATA, correlated=[("a", "noise")]), "no random effect"),
        (lambda: cx.fit(line, START, DATA, correlated=("a", "b")), "groups of two"),
        (lambda: cx.fit(line, START, DATA, log_prior=lambda p: jnp.ones(2)), "the sum"),
        (lambda: cx.fit_each(line, START, DATA), "share no random effects"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_separate_fits_equal_single_ones_and_one_failure_stops_no_other():
    def scaled(p):
        model = line(p)
        return cx.DiscreteModel(
            model.transition, lambda t, x, a: x + p["a"] / a["u"], p["noise"], [0.0], 0.04
        )

    ys, u = drawn(12, 2.0, 0.5, 0.6, 1.0, 0.3), np.ones((12, 6))
    ys[1], u[2] = 0.1 * np.array([0, 1, 3, 6, 8, 9]), 0.0
    start = {"a": 0.0, "b": 0.0, "noise": cx.positive(1.0)}
    with pytest.warns(cx.AccuracyWarning, match="1 of 12 series, first number 2, could not"):
        fits = cx.fit_each(scaled, start, cx.Samples(TS, ys[..., None], inputs={"u": u}))
    frame = fits.to_frame()
    assert frame.converged.tolist() == [k != 2 for k in range(12)] and np.isnan(frame.a[2])
    assert np.isnan(frame.noise_se[1]) and frame.noise[1] < 1e-3
    for k in (0, 5, 11):
        one = cx.fit(scaled, start, cx.Samples(TS, ys[k], inputs={"u": u[k]}))
        assert fits.log_likelihood[k] == pytest.approx(one.log_likelihood, abs=1e-3)
        for name, error in one.std_errors.items():
            assert abs(fits.params[name][k] - one.params[name]) < 0.05 * error
            assert fits.std_errors[name][k] == pytest.approx(error, rel=0.05)


def test_the_batched_search_leaves_the_flat_of_a_logarithm():
    peaks, sds = np.array([[1.0, 2.0], [3.0, 0.5], [-1.0, 1.0]]), np.array([0.5, 0.1])

    def evaluate(xs, series):
        scores = (xs - peaks[series]) / sds
        return -(scores**2).sum(1) / 2, -scores / sds

    space = parameters.read({"a": cx.positive(1e-6), "b": cx.positive(1.0)})[1]
    found = Found.at(space.start, 3)
    search(evaluate, space, found, 100, progress_bar(False, None))
    assert found.converged.tolist() == [True, True, False]
    np.testing.assert_allclose((found.x - peaks.clip(0)) / sds, 0, atol=0.05)
    np.testing.assert_allclose(found.errors[:2], [sds, sds], rtol=1e-4)
