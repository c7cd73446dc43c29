"""`cx.fit` on linear models, against the maximum of a Kalman filter written in NumPy."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import minimize

import cumulax as cx
from cumulax._tasks.fit.objective import Objective

pytestmark = pytest.mark.quick

METHOD = cx.Tracking(1)
NAMES = "noise", "rate", "sd"
START = dict.fromkeys(NAMES, cx.positive(0.5))
TRACES = []


def ou(rate, sd, noise):
    return cx.Model(
        lambda t, x, args: -rate * x,
        lambda t, x, args: jnp.full((1, 1), sd),
        lambda t, x, args: x,
        noise,
        x0=[0.0],
        x0_cov=[[0.5]],
    )


def make_model(params):
    TRACES.append(isinstance(params["rate"], jax.core.Tracer))
    # Rates above 4 make the filter fail.
    return ou(params["rate"] + 0 * jnp.sqrt(4 - params["rate"]), params["sd"], params["noise"])


def draw(seed, lengths=(60, 45, 30, 60, 20)):
    """Series of unequal length at uneven times, from the exact transitions."""
    rng, series = np.random.default_rng(seed), []
    for length in lengths:
        gaps = np.append(0, rng.uniform(0.05, 0.3, length - 1))
        x, ys = rng.normal(0, 0.5**0.5), []
        for gap in gaps:
            x = np.exp(-2 * gap) * x + rng.normal(0, np.sqrt(-np.expm1(-4 * gap) / 4))
            ys.append(x + rng.normal(0, 0.2))
        series.append(cx.Samples(gaps.cumsum(), ys))
    return series


def kalman(series, noise, rate, sd):
    total = 0.0
    for one in series:
        mean, variance = 0.0, 0.5
        for gap, y in zip(np.diff(one.ts, prepend=0), np.ravel(one.ys).tolist(), strict=True):
            decay = np.exp(-rate * gap)
            mean, variance = decay * mean, decay**2 * variance + sd**2 * (1 - decay**2) / (2 * rate)
            spread = variance + noise**2
            total -= (np.log(2 * np.pi * spread) + (y - mean) ** 2 / spread) / 2
            mean, variance = mean + variance / spread * (y - mean), variance * noise**2 / spread
    return total


SERIES = draw(0)


@pytest.fixture(scope="module")
def exact():
    """The maximum, the estimates and their covariance."""

    def loss(x):
        return -kalman(SERIES, *x)

    found = minimize(loss, [0.2, 2, 1], method="Nelder-Mead", options={"xatol": 1e-7})
    steps = 1e-4 * np.eye(3)
    hessian = [
        [
            sum(i * j * loss(found.x + i * a + j * b) for i in (1, -1) for j in (1, -1))
            for a in steps
        ]
        for b in steps
    ]
    return -found.fun, found.x, np.linalg.inv(np.array(hessian) / 4e-8)


def vector(tree):
    return np.array([tree[name] for name in NAMES])


def assert_exact(fit, exact, within=0.01):
    best, estimates, covariance = exact
    errors = np.sqrt(np.diag(covariance))
    assert fit.converged and not fit.notes
    assert fit.log_likelihood == pytest.approx(best, abs=max(1e-4, within**2))
    assert (np.abs(vector(fit.params) - estimates) < within * errors).all()
    np.testing.assert_allclose(vector(fit.std_errors), errors, rtol=0.02)
    np.testing.assert_allclose(fit.correlation, covariance / np.outer(errors, errors), atol=0.01)


def test_series_of_unequal_length(exact):
    fit = cx.fit(make_model, START, SERIES, METHOD)
    assert_exact(fit, exact)
    assert fit.names == NAMES
    assert fit.aic == pytest.approx(6 - 2 * exact[0], abs=1e-3)
    assert fit.history[0] == pytest.approx(kalman(SERIES, 0.5, 0.5, 0.5), abs=1e-4)
    assert fit.history[-1] == fit.log_likelihood
    assert fit.model.noise == fit.params["noise"]
    assert {type(value) for value in (*fit.params.values(), *fit.std_errors.values())} == {float}


def test_a_small_rate_with_trials_that_fail(exact, monkeypatch):
    points, evaluate = [], Objective.on
    monkeypatch.setattr(Objective, "on", lambda *args: points.append(evaluate(*args)) or points[-1])
    start = {"rate": cx.positive(1e-3), "sd": cx.positive(5), "noise": cx.positive(1e-2)}
    assert_exact(cx.fit(make_model, start, SERIES, METHOD), exact)
    assert not all(point.ok for point in points)
    assert all((point.x > 0).all() for point in points)


def test_new_data_starts_and_bounds_do_not_compile():
    cx.fit(make_model, START, SERIES, METHOD)
    TRACES.clear()
    other = draw(1)
    fit = cx.fit(make_model, {**START, "rate": cx.bounded(1, 0, 10), "sd": 1}, other, METHOD)
    assert TRACES and not any(TRACES)
    assert fit.log_likelihood == pytest.approx(kalman(other, *vector(fit.params)), abs=1e-4)


def test_on_a_bound():
    with pytest.warns(cx.AccuracyWarning, match="On a bound.*rate"):
        fit = cx.fit(make_model, {**START, "rate": cx.bounded(0.2, 0.1, 0.4)}, SERIES, METHOD)
    assert fit.converged and fit.on_bound == ("rate",)
    assert 0.399 < fit.params["rate"] < 0.4
    assert np.isnan(vector(fit.std_errors)).tolist() == [False, True, False]
    assert "on a bound" in str(fit.summary())


@pytest.mark.parametrize("hessian", [True, False])
def test_a_maximum_where_the_filter_fails(hessian):
    faster = [cx.Samples(one.ts / 2, one.ys) for one in SERIES]
    with pytest.warns(cx.AccuracyWarning, match="did not converge.*may fail nearby"):
        fit = cx.fit(make_model, START, faster, METHOD, hessian=hessian)
    assert not fit.converged and 3.9 < fit.params["rate"] <= 4


def test_too_few_steps():
    with pytest.warns(cx.AccuracyWarning, match="did not converge.*Raise `steps`"):
        fit = cx.fit(make_model, START, SERIES, METHOD, steps=1)
    assert not fit.converged and len(fit.history) == 2
    assert np.isnan(vector(fit.std_errors)).all()
    assert str(fit.summary()).startswith("Did not converge")


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.1)])
def test_an_interrupt_returns_the_best_so_far(optimizer, monkeypatch):
    evaluate = Objective.on

    def interrupted(self, *args):
        if self.evaluations == 14:
            raise KeyboardInterrupt
        return evaluate(self, *args)

    monkeypatch.setattr(Objective, "on", interrupted)
    with pytest.warns(cx.AccuracyWarning, match="interrupted"):
        fit = cx.fit(make_model, START, SERIES, METHOD, optimizer)
    assert fit.interrupted and not fit.converged
    assert fit.log_likelihood == max(fit.history) > fit.history[0]
    assert fit.log_likelihood == pytest.approx(kalman(SERIES, *vector(fit.params)), abs=1e-4)


def test_progress(capsys):
    cx.fit(make_model, START, SERIES, METHOD, progress=True)
    assert "fitting" in capsys.readouterr().err
    cx.fit(make_model, START, SERIES, METHOD)
    assert capsys.readouterr().err == ""


def test_without_the_hessian(exact):
    fit = cx.fit(make_model, START, SERIES, METHOD, hessian=False)
    assert fit.converged and fit.correlation is None and "hessian=True" in fit.notes[0]
    assert fit.log_likelihood == pytest.approx(exact[0], abs=1e-4)
    with pytest.warns(cx.AccuracyWarning, match="did not converge"):
        assert not cx.fit(
            make_model, START, SERIES, METHOD, optax.sgd(0.0), hessian=False
        ).converged


def test_an_optimiser_that_reads_the_structure(exact):
    labels = {"rate": "slow", "sd": "fast", "noise": "fast"}
    adams = {"slow": optax.adam(0.3), "fast": optax.adam(0.1)}
    assert_exact(cx.fit(make_model, START, SERIES, METHOD, optax.partition(adams, labels)), exact)


def test_an_optimiser_with_its_own_line_search(exact):
    start = {**START, "rate": cx.bounded(0.5, 0, 4)}
    assert_exact(cx.fit(make_model, start, SERIES, METHOD, optimizer=optax.lbfgs()), exact)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.MultiSteps(optax.adam(0.1), 25),
        optax.MultiSteps(optax.adam(0.1), 25).gradient_transformation(),
        optax.lookahead(optax.adam(0.1), 5, 0.5),
    ],
    ids=["MultiSteps", "its transformation", "lookahead"],
)
def test_an_optimiser_that_wraps_another(exact, optimizer):
    assert_exact(cx.fit(make_model, START, SERIES, METHOD, optimizer, steps=10_000), exact)


def test_lookahead_takes_the_steps_that_optax_takes():
    def run(optimizer, steps):
        with pytest.warns(cx.AccuracyWarning, match="did not converge"):
            return cx.fit(make_model, START, SERIES, METHOD, optimizer, steps=steps)

    fast, ahead = run(optax.sgd(0.05), 3), run(optax.lookahead(optax.sgd(0.05), 3, 0.25), 3)
    logs = 0.75 * np.log(0.5) + 0.25 * np.log(vector(fast.params))
    assert ahead.history[-1] == pytest.approx(kalman(SERIES, *np.exp(logs)), abs=1e-3)


def test_a_fit_to_increments_that_are_too_coarse_is_warned_of():
    truth = ou(0.5, 1.0, 0.3)
    _, data = cx.simulate(truth, np.arange(401.0), key=jax.random.key(0))
    with pytest.warns(cx.AccuracyWarning) as caught:
        fit = cx.fit(lambda p: ou(p["rate"], 1.0, 0.3), {"rate": cx.positive(0.5)}, data, METHOD)
    (warning,) = (each.message for each in caught)
    assert fit.converged and warning.cause == "coarse_increments" and fit.notes == (str(warning),)


def test_minibatches(exact):
    adam = optax.adam(optax.cosine_decay_schedule(0.05, 800))
    fit = cx.fit(make_model, START, SERIES, METHOD, adam, steps=800, batch_size=2)
    assert_exact(fit, exact, within=0.1)
    assert fit.log_likelihood == pytest.approx(kalman(SERIES, *vector(fit.params)), abs=1e-4)


def test_rates_that_cannot_be_told_apart(exact):
    def summed(params):
        return ou(params["<a>"] + params["b"], params["sd"], params["noise"])

    start = {"<a>": 0.3, "b": 1, "sd": cx.positive(1), "noise": cx.positive(1)}
    with pytest.warns(cx.AccuracyWarning, match="cannot be told apart: <a>, b"):
        fit = cx.fit(summed, start, SERIES, METHOD)
    assert fit.unidentified == ("<a>", "b")
    assert np.isnan([fit.std_errors["<a>"], fit.std_errors["b"]]).all()
    assert fit.params["<a>"] + fit.params["b"] == pytest.approx(exact[1][1], rel=1e-2)
    assert fit.std_errors["sd"] == pytest.approx(np.sqrt(exact[2][2, 2]), rel=0.02)
    page = fit.summary()._repr_html_()
    assert "&lt;a&gt;" in page and "<a>" not in page


def test_a_network(exact):
    def neural(params):
        network, scales = params
        return eqx.tree_at(lambda model: model.drift, ou(0, *scales), lambda t, x, _: network(x))

    network = eqx.nn.MLP(1, 1, 1, depth=0, use_final_bias=False, key=jax.random.key(0))
    fit = cx.fit(neural, (network, cx.positive([1, 1])), SERIES, METHOD)
    assert fit.names == ("params[0].layers[0].weight[0, 0]", "params[1][0]", "params[1][1]")
    assert fit.params[0](jnp.ones(1)) == pytest.approx(-exact[1][1], rel=1e-3)
    errors = np.sqrt(np.diag(exact[2]))
    np.testing.assert_allclose(fit.std_errors[0].layers[0].weight, errors[1], rtol=0.02)
    np.testing.assert_allclose(fit.std_errors[1], errors[[2, 0]], rtol=0.02)
    assert "params[1][1]" in str(fit.summary())


def test_a_start_at_which_the_filter_fails():
    with pytest.raises(cx.FilterError, match="starting values.*on path 0 at t ="):
        cx.fit(make_model, {**START, "rate": 5.0}, SERIES, METHOD)


def test_a_parameter_that_has_only_a_reverse_derivative(exact):
    same = jax.custom_vjp(lambda x: x)
    same.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))
    fit = cx.fit(lambda p: ou(same(p["rate"]), p["sd"], p["noise"]), START, SERIES, METHOD)
    assert_exact(fit, exact)


def test_a_gradient_that_is_not_finite_names_its_parameter():
    with pytest.raises(cx.FilterError, match="gradient by rate is not finite"):
        cx.fit(make_model, {**START, "rate": 4.0}, SERIES, METHOD)


def test_the_nile(shared):
    def level(params):
        return cx.Model(
            lambda t, x, args: 0 * x,
            lambda t, x, args: jnp.sqrt(params[1]).reshape(1, 1),
            lambda t, x, args: x,
            jnp.sqrt(params[0]),
            x0=[0],
            x0_cov=[[1e7]],
        )

    table = np.genfromtxt(shared / "data" / "nile.csv", delimiter=",", names=True)
    for start in ([1, 1], [1e6, 1e6], [1e-3, 1e5]):
        fit = cx.fit(level, cx.positive(start), cx.Samples(table["year"], table["volume"]), METHOD)
        assert fit.log_likelihood == pytest.approx(-641.585578, abs=1e-4)
        np.testing.assert_allclose(fit.params, [15099.7, 1468.5], rtol=5e-3)
        np.testing.assert_allclose(fit.std_errors, [3146, 1280], rtol=5e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"make_model": "ou"}, "Give a function"),
        ({"make_model": lambda params: None}, "Return a `cx.Model`"),
        ({"params": {"name": "rate"}}, "no number to fit"),
        ({"params": {**START, "rate": np.nan}}, "`rate` starts at nan"),
        ({"data": np.zeros(3)}, "cx.Samples"),
        ({"method": optax.adam(0.1)}, "optimizer="),
        ({"method": cx.Particles(10, key=jax.random.key(0))}, "Fit with `cx.Tracking`"),
        ({"optimizer": optax.adam}, "optax optimiser"),
        ({"optimizer": optax.chain(optax.lookahead(optax.sgd(1), 5, 0.5))}, "outermost"),
        ({"batch_size": 2}, "L-BFGS needs the same data"),
        ({"batch_size": 2, "data": SERIES[0]}, "one series"),
        ({"batch_size": 0, "optimizer": optax.adam(0.1)}, "whole number"),
        ({"steps": 1.5}, "whole number"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(ValueError, match=message):
        cx.fit(**{"make_model": make_model, "params": START, "data": SERIES, **change})


def test_refused_under_jit():
    with pytest.raises(ValueError, match="cannot run under `jit`"):
        jax.jit(lambda: cx.fit(make_model, START, SERIES))()
