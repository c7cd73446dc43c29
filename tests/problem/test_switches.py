"""Coefficients that jump, bend or pulse in time, against closed forms and finite differences."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import cumulax as cx

BACKENDS = pytest.mark.parametrize("backend", ["kernel", "xla"])


def forced(forcing, diffusion=0.0, rate=0.2, **more):
    return cx.Model(
        lambda t, x, args: forcing(t) - rate * x,
        lambda t, x, args: jnp.full((1, 1), diffusion),
        lambda t, x, args: x,
        0.1,
        [0.0],
        t0=0.0,
        **more,
    )


def unseen(ts, **more):
    return cx.Samples(ts, np.full(len(ts), np.nan), **more)


def response(pulses, end, rate=0.2):
    """To pulses (start, stop, height), of x′ = forcing − rate·x."""
    return sum(
        h * (np.exp(rate * (b - end)) - np.exp(rate * (a - end))) / rate for a, b, h in pulses
    )


@BACKENDS
@pytest.mark.quick
def test_an_infusion_with_no_process_noise(backend):
    model = forced(lambda t: jnp.where((t > 0.6) & (t < 1.7), 5, 0))
    post = cx.filter(model, unseen([0.5, 0.75, 1.5, 2, 12]), backend=backend)
    assert post.mean[-1, 0] == pytest.approx(response([(0.6, 1.7, 5)], 12), rel=1e-5)
    assert post.mean[-1, 0] == pytest.approx(0.6292, abs=1e-4)


def summed_in_a_loop(t):
    starts = jnp.array([1.3, 6.1])
    return jax.lax.fori_loop(
        0, 2, lambda k, sum: sum + ((t > starts[k]) & (t < starts[k] + 1e-3)), 0.0
    )


KNOTS = jnp.array([3.3, 3.301])
ONE, THREE = [(3.3, 3.301, 1)], [(3.3 * k, 3.3 * k + 1e-3, 1) for k in range(4)]
PULSES = {
    "where": (lambda t: jnp.where((t >= 3.3) & (t <= 3.301), 1.0, 0.0), ONE),
    "heaviside": (lambda t: jnp.heaviside(t - 3.3, 0.5) - jnp.heaviside(t - 3.301, 0.5), ONE),
    "abs": (lambda t: 1.0 * (jnp.abs(t - 3.3005) < 5e-4), ONE),
    "square": (lambda t: 1.0 * ((t - 3.3005) ** 2 < 25e-8), ONE),
    "table": (lambda t: jnp.array([0.0, 1, 0])[jnp.searchsorted(KNOTS, t)], ONE),
    "index": (lambda t: 1.0 * ((1000 * t).astype(int) == 3300), ONE),
    "cond": (lambda t: jax.lax.cond(t > 3.3, lambda: 1.0 * (t < 3.301), lambda: 0.0), ONE),
    "remainder": (lambda t: 1.0 * (t % 3.3 < 1e-3), THREE),
    "floor": (lambda t: 1.0 * (t - 3.3 * jnp.floor(t / 3.3) < 1e-3), THREE),
    "wave": (
        lambda t: 1.0 * (jnp.cos(2 * np.pi * (t - 5e-4) / 3.3) > np.cos(np.pi * 1e-3 / 3.3)),
        THREE,
    ),
    "loop": (summed_in_a_loop, [(1.3, 1.301, 1), (6.1, 6.101, 1)]),
}


@pytest.mark.parametrize("name", PULSES)
def test_a_pulse_that_is_shorter_than_a_step(name):
    forcing, pulses = PULSES[name]
    post = cx.filter(forced(forcing, 0.1), unseen([10.0]), cumulants=1)
    assert post.mean[-1, 0] == pytest.approx(response(pulses, 10), rel=1e-3)


SMOOTH = {
    "triangle": lambda t: jnp.maximum(0, 1 - jnp.abs(t - 3.3) / 1e-3),
    "interpolated": lambda t: jnp.interp(t, jnp.array([3.299, 3.3, 3.301]), jnp.array([0.0, 1, 0])),
    "bell": lambda t: jnp.exp(-(((t - 3.3) / 1e-3) ** 2)),
    "sigmoids": lambda t: jax.nn.sigmoid((t - 3.3) / 1e-4) - jax.nn.sigmoid((t - 3.301) / 1e-4),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_a_short_pulse_with_no_jump(name):
    ts = np.linspace(3.29, 3.31, 20001)
    exact = integrate.trapezoid(1e3 * SMOOTH[name](ts) * np.exp(0.2 * (ts - 10)), ts)
    post = cx.filter(forced(lambda t: 1e3 * SMOOTH[name](t), 0.1), unseen([10.0]), cumulants=1)
    assert post.mean[-1, 0] == pytest.approx(exact, rel=1e-3)


def test_a_switch_of_an_input_that_changes_linearly():
    model = cx.Model(
        lambda t, x, args: 1.0 * (jnp.abs(args["level"] - 7) < 1e-2) - 0.2 * x,
        lambda t, x, args: jnp.zeros((1, 1)),
        lambda t, x, args: x,
        0.1,
        [0.0],
    )
    post = cx.filter(model, unseen([0.0, 10.0], inputs={"level": [0.0, 20.0]}))
    assert post.mean[-1, 0] == pytest.approx(response([(3.495, 3.505, 1)], 10), rel=1e-4)


def hidden(t, times):
    """How many times have passed, in a loop that cannot be looked into."""
    times = jax.lax.stop_gradient(jnp.append(times, jnp.inf))
    return jax.lax.while_loop(lambda k: times[k] < jax.lax.stop_gradient(t), lambda k: k + 1, 0)


@pytest.mark.parametrize("listed", [True, False])
def test_breakpoints_carry_the_derivative(listed):
    def last(start):
        times = jnp.stack([start, 3.301])
        breakpoints = times if listed else lambda args: args["times"]
        model = forced(
            lambda t: hidden(t, times) % 2, args={"times": times}, breakpoints=breakpoints
        )
        return cx.filter(model, unseen([10.0]), cumulants=1).mean[-1, 0]

    value, slope = jax.value_and_grad(last)(3.3)
    assert value == pytest.approx(response(ONE, 10), rel=1e-3)
    assert slope == pytest.approx(-np.exp(0.2 * (3.3 - 10)), rel=1e-3)


def test_breakpoints_must_be_finite():
    with pytest.raises(ValueError, match="`breakpoints` is .*finite"):
        forced(jnp.sin, breakpoints=[1.0, np.nan])


def trend(p):
    return cx.Model(
        lambda t, x, args: jnp.where(t < p["T"], p["a"], p["b"]) * jnp.ones(1),
        lambda t, x, args: jnp.full((1, 1), 0.03),
        lambda t, x, args: x,
        0.1,
        [0.0],
        t0=0.0,
    )


TS = np.arange(1.0, 13)
YS = 0.2 * np.minimum(TS, 6.4) - 0.1 * np.maximum(TS - 6.4, 0) + 0.1 * np.cos(TS**2)


def exact_trend(T):
    mean = 0.2 * jnp.minimum(TS, T) - 0.1 * jnp.maximum(TS - T, 0)
    cov = 0.03**2 * np.minimum.outer(TS, TS) + 0.01 * np.eye(len(TS))
    return jax.scipy.stats.multivariate_normal.logpdf(YS, mean, cov)


@BACKENDS
def test_both_derivatives_by_a_switching_time(backend):
    def fitted(T):
        return cx.log_likelihood(
            trend({"a": 0.2, "b": -0.1, "T": T}), cx.Samples(TS, YS), backend=backend
        )

    slope = jax.jit(jax.grad(fitted))
    assert slope(5.3) == pytest.approx(float(jax.grad(exact_trend)(5.3)), rel=1e-8)
    assert jax.jacfwd(slope)(5.3) == pytest.approx(float(jax.hessian(exact_trend)(5.3)), rel=1e-8)
    # At a row's own time the likelihood has a kink, and the derivative is that of one side.
    assert slope(5.0) == pytest.approx(float(jax.grad(exact_trend)(5 - 1e-9)), rel=1e-6)


@pytest.mark.parametrize(
    "step", [lambda x: (1 + jnp.sign(x)) / 2, lambda x: x > 0, lambda x: x >= 0]
)
def test_a_switch_at_a_row_counts_once(step):
    ts = 0.1 * np.arange(1, 9)

    @jax.jit
    @jax.grad
    def slope(start):
        model = forced(lambda t: step(t - start))
        return cx.filter(model, unseen(ts), cumulants=1).mean[-1, 0]

    for start in (0.3, *ts[:-1]):
        assert slope(start) == pytest.approx(-np.exp(0.2 * (start - 0.8)), rel=1e-6)


def test_the_fit_of_a_switching_time(shared):
    data = cx.Samples(*pd.read_csv(shared / "inputs" / "switch.csv").to_numpy().T)
    start = {"a": 0.2, "b": -0.1, "T": 15.3}
    slopes = jax.grad(lambda p: cx.log_likelihood(trend(p), data))(start)
    assert slopes["T"] == pytest.approx(27.342, abs=1e-3)
    fit = cx.fit(trend, start, data)
    assert fit.log_likelihood == pytest.approx(33.7858, abs=1e-3)
    assert fit.params == pytest.approx({"a": 0.19805, "b": -0.09983, "T": 17.633}, rel=1e-3)
    assert fit.std_errors == pytest.approx({"a": 0.008, "b": 0.007, "T": 0.29}, rel=0.07)


def lagged(lag):
    def drift(t, x, args):
        flow = jnp.where(t > lag, 1.5 * x[0], 0.0)
        return jnp.stack([-flow, flow - x[1] / (2 + x[1])])

    diffusion = lambda t, x, args: jnp.array([[0.0], [0.1]])  # noqa: E731
    return cx.Model(
        drift, diffusion, lambda t, x, a: x[1:], 0.2, [4.0, 0], jnp.diag(jnp.array([0.1, 0])), 0.0
    )


DOSED = cx.Samples([0.25, 0.5, 1, 2, 4], [0.1, 0.3, 2.0, 2.9, 2.2])


@pytest.mark.parametrize(
    ("method", "options", "lag"),
    [
        (cx.Tracking(3), {}, 0.4),
        (cx.Tracking(2), {}, 0.0),
        (cx.Balanced(2), {"substeps": 8}, 0.5),
        (cx.Tracking(1), {"solver": diffrax.Tsit5()}, 0.4),
        (cx.Mixture(5, 2), {}, 0.4),
    ],
)
def test_the_derivative_by_a_lag_is_that_of_differences(method, options, lag):
    both = jax.jit(
        jax.value_and_grad(lambda T: cx.log_likelihood(lagged(T), DOSED, method, **options))
    )
    (value, slope), further = both(lag), both(lag + 1e-7)[0]
    assert slope == pytest.approx(float(further - value) / 1e-7, rel=1e-3)


def switched(t, x, args):
    return jnp.where((t > 1.4) & (t < 1.41), 100.0, 0.0) - 0.2 * x


LINEAR = forced(lambda t: jnp.where((t > 1.4) & (t < 1.41), 100.0, 0.0), 0.3)
ROWS, VALUES = np.array([1.0, 2, 3]), np.array([0.1, 1.2, 0.6])
MEAN = np.array([0, *(response([(1.4, 1.41, 100)], t) for t in (2, 3))])
COV = (
    0.09
    / 0.4
    * np.exp(-0.2 * np.add.outer(ROWS, ROWS))
    * np.expm1(0.4 * np.minimum.outer(ROWS, ROWS))
)


@pytest.mark.parametrize(
    ("method", "error"),
    [
        (cx.SmallNoise(2), 1e-4),
        (cx.Grid((-2.5, 3.5), 200), 1e-3),
        (cx.Particles(20_000, key=jax.random.key(0)), 0.1),
    ],
)
def test_every_method_feels_a_pulse(method, error):
    exact = stats.multivariate_normal(MEAN, COV + 0.01 * np.eye(3)).logpdf(VALUES)
    assert cx.log_likelihood(LINEAR, cx.Samples(ROWS, VALUES), method) == pytest.approx(
        exact, abs=error
    )


def test_simulated_paths_feel_a_pulse():
    signal, _ = cx.simulate(LINEAR, ROWS, key=jax.random.key(0), paths=4000, kind="samples")
    np.testing.assert_allclose(signal.mean(0)[:, 0], MEAN, atol=0.025)
    np.testing.assert_allclose(np.cov(signal[..., 0].T), COV, atol=0.015)


@pytest.mark.parametrize(("method", "curvature"), [(cx.Tracking(3), 0), (cx.Mixture(6, 2), 1e-9)])
def test_the_smoother_goes_back_through_a_burst_of_noise(method, curvature):
    def drift(t, x, args):
        return switched(t, x, args) + (curvature * x**2 if curvature else 0)

    def diffusion(t, x, args):
        return jnp.where((t > 2.2) & (t < 2.21), 5.0, 0.3) * jnp.ones((1, 1))

    model = cx.Model(drift, diffusion, lambda t, x, args: x, 0.1, [0.0], t0=0.0)
    cov = COV + np.diag([0, 0, response([(2.2, 2.21, 25 - 0.09)], 3, 0.4)])
    exact = MEAN + cov @ np.linalg.solve(cov + 0.01 * np.eye(3), VALUES - MEAN)
    post = cx.smooth(model, cx.Samples(ROWS, VALUES), method)
    np.testing.assert_allclose(post.mean[:, 0], exact, atol=1e-3 if curvature else 1e-5)


@pytest.mark.parametrize(
    "method",
    [cx.Balanced(1), cx.Grid((-2.5, 3.5), 200), cx.Particles(20_000, key=jax.random.key(0))],
)
def test_a_needless_cut_leaves_the_likelihood_of_increments(method):
    ts = 0.05 * np.arange(9)
    data, parts = cx.Increments(ts, 0.02 * np.cos(np.arange(8.0) ** 2)), {"breakpoints": ts + 0.02}
    whole, cut = (
        cx.log_likelihood(forced(jnp.sin, 0.3, **more), data, method) for more in ({}, parts)
    )
    assert cut == pytest.approx(float(whole), abs=0.02)


def test_a_total_of_a_rate_that_switches():
    model = cx.Model(
        lambda t, x, args: 0 * x,
        lambda t, x, args: jnp.zeros((1, 1)),
        lambda t, x, args: x * (jnp.abs(t - 0.3) < 0.005),
        0.01,
        [0.0],
        [[1.0]],
    )
    post = cx.filter(model, cx.Totals([0.0, 1.0], [0.03]))
    assert post.mean[-1, 0] == pytest.approx(1.5, rel=1e-6)


def test_each_path_has_its_own_switch_in_float32():
    with jax.enable_x64(False):
        model = cx.Model(
            lambda t, x, args: 1.0 * ((t > args["on"]) & (t < args["on"] + 0.25)) - 0.2 * x,
            lambda t, x, args: jnp.zeros((1, 1)),
            lambda t, x, args: x,
            0.1,
            [0.0],
        )
        starts = np.array([100.0, 101.75, 102.3, 104.0])
        inputs = {"on": np.repeat(starts[:, None], 4, 1)}
        data = cx.Samples([100.0, 102, 104, 106], np.full((4, 4, 1), np.nan), inputs=inputs)
        post = cx.filter(model, data, cx.Balanced(1))
    exact = [response([(on, on + 0.25, 1)], 106) for on in starts]
    np.testing.assert_allclose(post.mean[:, -1, 0], exact, rtol=2e-4)
