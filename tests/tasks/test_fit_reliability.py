"""`fit.reliable`, against the maximum of an exact filter's likelihood."""

import json
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from one_state import diffusion, drift, exact, plain
from scipy.optimize import minimize_scalar

import cumulax as cx
from cumulax._common.errors import Cause, Remedy
from cumulax._tasks.fit import reliability
from cumulax._tasks.fit.opinion import Estimates, Opinion, Values
from cumulax._tasks.fit.space import Space

WELLS = {"push": 0.0, "rate": 1.0, "wall": 1.0}
TS = 0.5 * np.arange(1, 121)


def wells(params):
    return cx.Model(drift, diffusion, plain, 0.4, [1.0], [[0.02]], 0.0, args=WELLS | params)


def samples(sd):
    """At 0.3 the state stays in its well, and at 1 it often crosses."""
    key = jax.random.key(5 if sd < 1 else 1)
    return cx.simulate(wells({"sd": sd}), TS, key=key, kind="samples")[1]


def fitted(make_model, params, data, *args, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = cx.fit(make_model, params, data, *args, **options)
    return fit, caught[0].message if caught else None


def standard_errors_off(fit, data):
    def loss(sd):
        return -exact(wells({"sd": sd}), TS, data.ys[:, 0], reach=3.5, points=141).log_likelihood

    best = minimize_scalar(loss, bounds=(0.1, 2), options={"xatol": 1e-3}).x
    return abs(fit.params["sd"] - best) / fit.std_errors["sd"]


def test_a_mild_fit_is_reliable_and_says_nothing(tmp_path):
    data = samples(0.3)
    fit, warning = fitted(wells, {"sd": cx.positive(0.25)}, data)
    assert fit.reliable is True and warning is None and standard_errors_off(fit, data) < 0.1
    assert str(fit.summary()).startswith("Converged")
    fit.save(path := tmp_path / "fit.json")
    assert cx.load_fit(path).reliable is True
    document = json.loads(path.read_text())
    del document["reliable"]
    path.write_text(json.dumps(document))
    assert cx.load_fit(path).reliable is None


def test_a_fit_that_climbed_the_error_says_so_first_and_its_remedy_works(tmp_path):
    data = cx.simulate(wells({"sd": 1.0}), TS, key=jax.random.key(2), kind="samples")[1]
    fit, warning = fitted(wells, {"sd": cx.positive(0.9)}, data)
    assert fit.reliable is False and standard_errors_off(fit, data) > 0.5
    doubt = warning.findings[-1]
    assert doubt.cause == Cause.UNRELIABLE and doubt.remedies == (Remedy.MIXTURE,)
    fit.save(path := tmp_path / "fit.json")
    for each in (fit, cx.load_fit(path)):
        first, second = str(each.summary()).splitlines()[:2]
        assert first.startswith("Not reliable: by Mixture") and "Use `cx.Mixture`" in first
        assert "after" in second and str(each.summary()).count("Not reliable") == 1
    verified = fit.verify(jax.random.key(0))
    truth = exact(wells(fit.params), TS, data.ys[:, 0], reach=3.5, points=141).log_likelihood
    assert abs(fit.log_likelihood - truth) > 1
    assert verified.verdict == "differs" and abs(verified.log_likelihood - truth) < 0.3
    np.testing.assert_allclose(verified.log_likelihood + verified.difference, fit.log_likelihood)
    with pytest.raises(ValueError, match="make_model"):
        cx.load_fit(path).verify(jax.random.key(0))
    again, _ = fitted(wells, {"sd": cx.positive(0.9)}, data, cx.Mixture())
    assert again.reliable and again.converged and standard_errors_off(again, data) < 0.1


@pytest.mark.parametrize("sd, reliable", [(0.3, True), (1.0, False)])
def test_particles_decide_where_no_filter_can(monkeypatch, sd, reliable):
    monkeypatch.setattr(reliability, "_better_methods", lambda method, states: [])
    fit, _ = fitted(wells, {"sd": cx.positive(0.8 * sd)}, samples(sd))
    assert fit.reliable is reliable
    assert reliable or fit.notes[0].startswith("Not reliable: by particles")


def test_a_flat_direction_is_not_blamed_on_the_model_where_the_filter_is_strained():
    def summed(params):
        return wells({"sd": params["a"] + params["b"]})

    fit, _ = fitted(summed, {"a": cx.positive(0.5), "b": cx.positive(0.4)}, samples(1.0))
    assert not fit.unidentified and "told apart" not in str(fit.summary())
    assert np.isnan(fit.std_errors["a"])


def test_too_many_series_for_particles_stay_in_doubt(monkeypatch):
    monkeypatch.setattr(reliability, "_better_methods", lambda method, states: [])
    monkeypatch.setattr(reliability, "_PARTICLE_SERIES", 0)
    fit, _ = fitted(wells, {"sd": cx.positive(0.25)}, samples(0.3))
    assert fit.reliable is False and "too many series" in fit.notes[0]


def growth(params):
    return cx.Model(
        lambda t, x, args: params["rate"] * x, lambda t, x, args: jnp.full((1, 1), 0.3),
        lambda t, x, args: x, 0.1, [1.0], [[0.1]],
    )  # fmt: skip


@pytest.mark.quick
def test_coarse_steps_count_as_an_approximation():
    data = cx.simulate(growth({"rate": -1.2}), 4 * TS, key=jax.random.key(0), kind="samples")[1]
    fit, warning = fitted(growth, {"rate": -0.5}, data, cx.Tracking(3), substeps=1)
    assert fit.reliable is False and warning.remedies == (Remedy.MORE_SUBSTEPS,)
    assert fitted(growth, {"rate": -0.5}, data)[0].reliable


def test_coarse_increments_bias_every_filter_alike():
    def make_model(params):
        return cx.Model(
            lambda t, x, a: -x / 2,
            lambda t, x, a: jnp.ones((1, 1)),
            plain,
            0.3,
            [0.0],
            [[1.0]],
            eps=params["eps"],
        )

    data = cx.simulate(make_model({"eps": 1.0}), 2 * TS, key=jax.random.key(0))[1]
    fit, warning = fitted(make_model, {"eps": cx.positive(1.0)}, data)
    assert fit.reliable is False and warning.remedies == (Remedy.SAMPLE_INTEGRAL,)


COVARIANCE = np.array([[4.0, 1.0, np.nan], [1.0, 0.5, np.nan], 3 * [np.nan]])
SPACE = Space(np.ones(3), np.array([0.5, -np.inf, 1]), np.full(3, np.inf), np.ones(3))


def opinion_of(slope, curvature):
    """The referee is a quadratic. The third parameter is on a bound, and the first is near one."""

    def at(x):
        assert x[0] > 0.5 and x[2] == 1
        move = x[:2] - 1
        own = -move @ np.linalg.solve(COVARIANCE[:2, :2], move) / 2
        return Values(*np.array([[curvature * own + slope @ move], [0.0]]))

    estimates = Estimates(np.ones(3), COVARIANCE, ("a", "b", "c"), SPACE)
    return Opinion.at(at(np.ones(3)), np.zeros(1)).with_slopes(estimates, at, lambda *errors: 0.0)


@pytest.mark.quick
def test_the_shift_is_the_newton_step_in_standard_errors():
    slope = np.array([0.3, 0.2])
    step = COVARIANCE[:2, :2] @ slope / np.sqrt([4.0, 0.5])
    np.testing.assert_allclose(opinion_of(slope, 1.0).shifts, [*step, 0])
    assert opinion_of(slope, 1.0).objection("abc") == "a is 0.7 standard errors off"
    assert opinion_of(slope / 2, 1.0).accepts
    np.testing.assert_allclose(opinion_of(slope / 2, 0.5).shifts, [*step, 0])


@pytest.mark.quick
def test_a_maximum_on_a_ripple_is_refused():
    opinion = opinion_of(np.zeros(2), 0.01)
    assert not opinion.accepts and "standard errors are far too small" in opinion.objection("abc")
