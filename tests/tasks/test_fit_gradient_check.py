"""The first gradient of a fit against finite differences: true alarms, and no false ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from test_fit_filters import METHOD, SERIES, START, ou
from test_fit_search import Formula, gaussian

import cumulax as cx
from cumulax._tasks.fit import parameters
from cumulax._tasks.fit.gradient_check import disagreements
from cumulax._tasks.fit.objective import Objective, Problem

doubled = jax.custom_jvp(lambda x: x)
doubled.defjvp(lambda primals, tangents: (primals[0], 2 * tangents[0]))


@pytest.mark.parametrize(
    "spoil",
    [jax.lax.stop_gradient, lambda x: 1 + jnp.floor(x), doubled],
    ids=["stop_gradient", "floor", "custom_jvp"],
)
def test_a_wrong_gradient_is_named(spoil):
    def make_model(p):
        return ou(spoil(p["rate"]), p["sd"], p["noise"])

    with pytest.warns(cx.AccuracyWarning, match=r"finite difference for rate \([^)]*\)\. So"):
        fit = cx.fit(make_model, START, SERIES[0], METHOD)
    assert not fit.converged and not fit.unidentified and len(fit.notes) == 1
    assert np.isnan(list(fit.std_errors.values())).all()
    assert fit.log_likelihood > fit.history[0]
    assert "told apart" not in str(fit.summary()) and "not depend" not in str(fit.summary())


def check(loss, *params):
    """The disagreements, and the number of evaluations that they took."""
    objective = Formula(loss, parameters.read(params)[1])
    start = objective(objective.space.start)
    return disagreements(objective, start), objective.evaluations - 1


def scaled(x, factor):
    """x, with its derivative multiplied, for the complex step of `Formula`."""
    return x.real + 1j * x.imag * factor


@pytest.mark.parametrize("factor", [1.0, 0.0, -1.0, 0.5, 3.0])
def test_one_weight_among_hundreds(factor):
    start, factors = np.random.default_rng(0).normal(size=300), np.ones(300)
    factors[123] = factor
    wrong, evaluations = check(lambda x: 10 * ((scaled(x, factors) - 4) ** 2).sum(), start)
    if factor == 1:
        assert (wrong, evaluations) == ([], 1)
        return
    ((index, derivative, difference),) = wrong
    slope = 20 * (4 - start[123])
    assert index == 123 and evaluations < 30
    assert derivative == pytest.approx(factor * slope)
    # Where the derivative is 0, the difference is over a long step.
    assert difference == pytest.approx(slope, rel=0.01 if factor else 0.6)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_a_steep_parameter_does_not_hide_a_wrong_one(unit):
    def loss(x):
        return gaussian(scaled(x[0], -1) / unit, x[1]) + 1e5 * (x[2] - 2) ** 2

    wrong, _ = check(loss, unit, cx.positive(1.0), 1.9)
    assert [each.parameter for each in wrong] == [0]


@pytest.mark.parametrize("height", [1e-4, 1e-2, 1.0])
def test_jumps_and_kinks_are_no_alarm(height):
    def loss(x):
        kink = 20 * (x[0] - 1) * np.sign(x[0].real - 1)
        return gaussian(*x) + kink + height * (np.floor(300 * x.real).sum() % 2)

    for sd in np.linspace(0.5, 4, 200):
        assert check(loss, 1.0, cx.positive(sd))[0] == []


def test_a_saddle_a_flat_stretch_and_an_unused_parameter_are_no_alarm():
    def loss(x):
        return gaussian(x[0] * (x[0].real > 0), np.sqrt(1 + x[1] ** 2))

    assert check(loss, -0.3, 0.0, 1.0)[0] == []


@pytest.mark.parametrize(
    ("method", "x64"), [(cx.Tracking(3), False), (cx.Mixture(6, 2), True)], ids=str
)
def test_a_double_well_is_no_alarm(method, x64):
    def make_model(p):
        return cx.Model(
            lambda t, x, args: p[0] * (x - x**3),
            lambda t, x, args: p[1].reshape(1, 1),
            lambda t, x, args: x,
            p[2],
            x0=[0.0],
            x0_cov=0.5,
        )

    generator = np.random.default_rng(0)
    ys = np.repeat([1, -1, 1, -1], 10) + generator.normal(0, 0.5, 40)
    with jax.enable_x64(x64):
        layout, space, _ = parameters.read(cx.positive(np.ones(3)))
        problem = Problem(make_model, layout, cx.Samples(np.arange(40) / 2, ys), method, {}, None)
        objective = Objective(problem, space)
        for x in np.exp(generator.normal(-0.5, 0.7, (30, 3))):
            start = objective(x)
            assert start.ok and disagreements(objective, start) == []
