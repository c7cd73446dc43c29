"""Profile likelihoods and stored fits: on formulas, and on the Nile against a Kalman filter."""

import dataclasses
import json
import pickle
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import optimize, stats
from test_fit_search import SAMPLE, Formula, gaussian, search

import cumulax as cx
from cumulax._methods import registry
from cumulax._tasks.fit import parameters, stored
from cumulax._tasks.fit.profile import Profile

RELEASE = Path(__file__).parents[1] / "release" / "v0_1_0"
METHOD = cx.Tracking(1)
START = {"level_sd": cx.positive(30.0), "noise_sd": cx.positive(100.0)}


def profile_of(loss, params, index):
    x, errors, _ = search(loss, *params)
    objective = Formula(loss, parameters.read(params)[1])
    return Profile(objective, "it", index, objective(x), errors[index])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("level", [0.01, 0.5, 0.95, 0.99999])
def test_the_mean_of_a_normal_sample(level):
    found = profile_of(lambda x: gaussian(*x), (0.0, cx.positive(1.0)), 0)
    half = SAMPLE.std() * np.sqrt(np.expm1(stats.chi2.ppf(level, 1) / len(SAMPLE)))
    np.testing.assert_allclose(found.interval(level) - SAMPLE.mean(), [-half, half], rtol=6e-3)
    exact = [-gaussian(mean, np.sqrt(np.mean((SAMPLE - mean) ** 2))) for mean in found.values]
    np.testing.assert_allclose(found.log_likelihood, exact, atol=1e-5)
    assert (np.diff(found.values) > 0).all() and found.maximum - max(exact[0], exact[-1]) > 3.3


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("known", [9.0, 3.5])
def test_an_interval_may_reach_a_bound(known):
    """With 9 the estimate is on the bound too."""
    found = profile_of(lambda x: gaussian(x[0], np.sqrt(known + x[1] ** 2)), (0, cx.positive(1)), 1)
    low, high = found.interval()
    best = gaussian(SAMPLE.mean(), np.sqrt(max(known, SAMPLE.var())))
    assert low == 0
    assert gaussian(SAMPLE.mean(), np.sqrt(known + high**2)) - best == pytest.approx(
        1.9207, abs=2e-3
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_an_interval_does_not_depend_on_the_unit_or_the_start(unit):
    inside = profile_of(lambda x: 50 * np.log(x[0] / unit) ** 2, (cx.positive(1e3),), 0)
    np.testing.assert_allclose(inside.interval(), unit * np.exp([-0.196, 0.196]), rtol=1e-3)
    on_bound = profile_of(lambda x: (x[0] / unit) ** 2 / 2, (cx.positive(1e-12),), 0)
    np.testing.assert_allclose(on_bound.interval(), [0, 1.96 * unit], rtol=1e-3)


def test_an_interval_may_be_endless():
    found = profile_of(lambda x: 50 * (1 / x[0] - 0.1) ** 2, (cx.positive(3.0),), 0)
    with pytest.warns(cx.AccuracyWarning, match="do not bound it"):
        assert found.interval() == (pytest.approx(1 / 0.296, rel=1e-3), np.inf)


def test_an_end_beyond_a_wall_of_failures_is_unknown():
    found = profile_of(lambda x: x[0] ** 2 / 2 if x[0].real < 1 else np.nan, (0.5,), 0)
    with pytest.warns(cx.AccuracyWarning, match="upper end is unknown"):
        np.testing.assert_allclose(found.interval(), [-1.96, np.nan], atol=1e-3)


def test_a_higher_maximum_is_pointed_out():
    with pytest.warns(cx.AccuracyWarning, match="only a local maximum"):
        profile_of(lambda x: (x[0] ** 2 - 1) ** 2 - 0.3 * x[0], (-1.0,), 0)


def make_model(p):
    return cx.Model(
        lambda t, x, args: 0 * x,
        lambda t, x, args: jnp.full((1, 1), p["level_sd"]),
        lambda t, x, args: x,
        p["noise_sd"],
        [0.0],
        [[1e7]],
    )


def kalman(data, level_sd, noise_sd):
    mean, variance, total = 0.0, 1e7, 0.0
    for y in np.ravel(data.ys):
        spread = variance + noise_sd**2
        total -= (np.log(2 * np.pi * spread) + (y - mean) ** 2 / spread) / 2
        mean += variance / spread * (y - mean)
        variance += level_sd**2 - variance**2 / spread
    return total


@pytest.fixture(scope="module")
def nile():
    table = pytest.importorskip("statsmodels.datasets.nile").load().data
    return cx.read(table, time="year")


@pytest.fixture(scope="module")
def fit(nile):
    return cx.fit(make_model, START, nile, METHOD)


@pytest.mark.parametrize(("name", "other"), [("level_sd", "noise_sd"), ("noise_sd", "level_sd")])
def test_the_niles_intervals_end_where_the_exact_profile_has_fallen(fit, nile, name, other):
    top = kalman(nile, np.sqrt(1468.5), np.sqrt(15099.7))
    for end in fit.profile(name).interval(0.95):
        best = optimize.minimize_scalar(
            lambda value, end=end: -kalman(nile, **{name: end, other: value}), bounds=(1, 300)
        )
        assert top + best.fun == pytest.approx(1.9207, abs=2e-3)


def test_a_profile_is_drawn_with_its_interval(fit):
    profile = fit.profile("level_sd")
    ax = cx.plot.profile(profile, level=0.9)
    (span,) = ax.patches
    assert (span.get_x(), span.get_x() + span.get_width()) == pytest.approx(profile.interval(0.9))
    assert ax.lines[0].get_ydata().max() == 0 and ax.get_xlabel() == "level_sd"
    pyplot.close("all")
    with pytest.raises(ValueError, match="Did you mean 'level_sd'"):
        fit.profile("level")
    with pytest.raises(ValueError, match="between 0 and 1"):
        profile.interval(95)


def test_a_stored_fit_is_the_same_fit(fit, nile, tmp_path):
    fit.save(path := tmp_path / "fit.json")
    assert json.loads(path.read_text())["format_version"] == 1
    bare = cx.load_fit(path)
    assert (bare.params, bare.std_errors, repr(bare)) == (fit.params, fit.std_errors, repr(fit))
    np.testing.assert_array_equal(bare.correlation, fit.correlation)
    with pytest.raises(ValueError, match="`make_model=` and `data=`"):
        bare.profile("level_sd")
    loaded = cx.load_fit(path, make_model, data=nile)
    assert loaded.model.noise == fit.model.noise
    expected = fit.profile("level_sd").interval()
    assert loaded.profile("level_sd").interval() == pytest.approx(expected, rel=1e-3)
    other = cx.Samples(nile.ts, 1.1 * nile.ys)
    with pytest.raises(ValueError, match="the fit's own model, data"):
        cx.load_fit(path, make_model, data=other).profile("level_sd")
    path.write_text(path.read_text()[:200])
    with pytest.raises(ValueError, match="cut off"):
        cx.load_fit(path)


def test_a_fit_without_its_model_can_be_pickled(fit, tmp_path):
    again = pickle.loads(pickle.dumps(dataclasses.replace(fit, model=None)))
    again.save(tmp_path / "fit.json")
    assert cx.load_fit(tmp_path / "fit.json").params == again.params == fit.params
    with pytest.raises(ValueError, match="pickled.*cx.load_fit"):
        again.profile("level_sd")


def test_a_fit_of_the_first_release_opens(tmp_path):
    fit = cx.load_fit(RELEASE / "fit.json")
    assert fit.params == {"level_sd": 29.728731575827037, "noise_sd": 114.34784058691181}
    assert fit.aic == 387.67881403470915 and fit.std_errors["level_sd"] == 19.22637927665294
    assert repr(fit).startswith("Converged\nlog-likelihood -191.8394")
    fit.save(tmp_path / "again.json")
    assert repr(cx.load_fit(tmp_path / "again.json")) == repr(fit)
    early = cx.read(RELEASE / "early.csv", time="year", observed="volume")
    profile = cx.load_fit(RELEASE / "fit.json", make_model, START, early).profile("noise_sd")
    assert profile.maximum == pytest.approx(kalman(early, **fit.params), abs=1e-4)


def test_any_pytree_is_rebuilt_in_the_shape_of_like(nile, tmp_path):
    def start(seed):
        net = eqx.nn.Linear(2, 1, key=jax.random.key(seed))
        return {"net": net, "sds": [cx.positive(np.array([30.0, 100.0]))], "note": "kept"}

    def from_tree(p):
        return make_model({"level_sd": p["sds"][0][0], "noise_sd": p["sds"][0][1]})

    with pytest.warns(cx.AccuracyWarning):
        fit = cx.fit(from_tree, start(0), nile, METHOD)
    fit.save(path := tmp_path / "fit.json")
    loaded = cx.load_fit(path, like=start(1))
    assert eqx.tree_equal(loaded.params, fit.params) and repr(loaded) == repr(fit)
    assert loaded.unidentified == fit.unidentified != ()
    with pytest.raises(ValueError, match="`like=start`"):
        cx.load_fit(path)
    with pytest.raises(ValueError, match=r"lacks \[net.weight\[0, 0\]"):
        cx.load_fit(path, like=start(0) | {"net": None})


@pytest.mark.parametrize("method", [cx.Balanced(2), cx.Mixture(8, 2)], ids=lambda m: m.label())
def test_the_label_in_an_earlier_file_gives_its_method_back(method):
    assert registry.rebuilt(stored._from_label(method.label())) == method


@pytest.mark.parametrize("method", [cx.Mixture(8, 2), cx.Grid((-1, 2.5), 40, substeps=3)])
def test_a_method_comes_back_through_json(method):
    assert registry.rebuilt(json.loads(json.dumps(registry.described(method)))) == method
