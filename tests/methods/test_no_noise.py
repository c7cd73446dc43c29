"""Ordinary differential equations with uncertain starts or constants. A crawl is an error here."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from example_models import lorenz, rms
from scipy.integrate import solve_ivp

import cumulax as cx

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::cumulax.AccuracyWarning")

# The drift, the sensor, its noise, the prior's mean and standard deviations, and the interval.
FIELDS = {
    "predators": (
        lambda x: [x[0] * (1 - 0.5 * x[1]), x[1] * (0.3 * x[0] - 0.8)],
        lambda x: x[:1], 0.2, [4.0, 1.5], [0.4, 0.2], 0.5,
    ),
    "epidemic": (
        lambda x: [-x[2] * x[0] * x[1], x[2] * x[0] * x[1] - 0.4 * x[1], 0 * x[2]],
        lambda x: x[1:2], 0.01, [0.99, 0.01, 1.2], [0.0, 0.002, 0.1], 0.5,
    ),
    "re-entry": (
        lambda x: [-x[1], -x[2] * jnp.exp(-x[0] / 6) * x[1] ** 2, 0 * x[2]],
        lambda x: jnp.hypot(30.0, x[:1] - 30), 0.03, [90.0, 6.0, 3.0], [0.3, 0.3, 0.3], 1.0,
    ),
    "enzyme": (
        lambda x: [-x[1] * x[0] / (0.5 + x[0]), 0 * x[1]],
        lambda x: x[:1], 0.05, [5.0, 0.6], [0.3, 0.1], 0.4,
    ),
    "circuit": (
        lambda x: [x[1], (1 - x[0] ** 2) * x[1] - x[0]],
        lambda x: x[:1], 0.2, [2.0, 0.0], [0.2, 0.2], 0.5,
    ),
}  # fmt: skip


def without_noise(drift, sensor, noise, x0, spread):
    functions = (
        lambda t, x, args: jnp.array(drift(x)),
        lambda t, x, args: jnp.zeros((len(x0), 1)),
        lambda t, x, args: sensor(x),
    )
    return cx.Model(*functions, noise, x0, np.diag(spread) ** 2, t0=0.0)


@pytest.mark.parametrize("field", FIELDS)
def test_the_state_is_found_and_nothing_stalls(field):
    *parts, gap = drift, sensor, noise, x0, spread, _ = FIELDS[field]
    rng, ts = np.random.default_rng(0), gap * np.arange(1, 31)
    start = x0 + spread * rng.normal(size=len(x0))
    slope = jax.jit(lambda t, x: jnp.array(drift(x)))
    truth = solve_ivp(slope, (0, ts[-1]), start, t_eval=ts, rtol=1e-10, atol=1e-12).y.T
    ys = jax.vmap(sensor)(truth) + noise * rng.normal(size=(len(ts), 1))
    post = cx.filter(without_noise(*parts), cx.Samples(ts, ys))
    sd = np.sqrt(np.einsum("tii->ti", post.cov))
    # With no noise to renew it, the error is one draw, and not thirty.
    assert rms((post.mean - truth) / sd) < 3 and rms(post.residuals) < 1.5


def test_chaos_gives_an_answer_and_says_when_it_is_lost():
    old = lorenz()
    functions = old.drift, lambda t, x, args: jnp.zeros((3, 1)), lambda t, x, args: x
    model = cx.Model(*functions, 2**0.5, old.x0, old.x0_cov, 0.0)
    ts = 0.25 * np.arange(1, 1001)
    signal, data = cx.simulate(model, ts, key=jax.random.key(0), kind="samples")
    with pytest.warns(cx.AccuracyWarning, match="lost the signal"):
        post = cx.filter(model, data, cx.Tracking(2))
    assert np.isfinite(post.cov).all() and rms((post.mean - signal)[:10]) < 1


def test_a_population_of_constants(shared):
    def drift(t, x, args):
        flow = 1.6175 * jnp.exp(x[2]) * x[0]
        return jnp.array([-flow, flow - 0.08552 * x[1], 0.0, 0.0])

    model = cx.Model(
        drift,
        lambda t, x, args: jnp.zeros((4, 1)),
        lambda t, x, args: x[1:2] * args["Dose"] * 0.08552 / (0.03969 * jnp.exp(x[3])),
        0.7082,
        [1.0, 0.0, 0.0, 0.0],
        np.diag([0, 0, 0.6592, 0.1675]) ** 2,
        t0=0.0,
    )
    keys = {"time": "Time", "observed": ["conc"], "inputs": ["Dose"], "series": "Subject"}
    data = cx.read(shared / "data" / "Theoph.csv", **keys)
    found, fine = cx.log_likelihood(model, data), cx.log_likelihood(model, data, substeps=400)
    assert abs(found - fine) < 0.05


def test_an_epidemic_from_one_case_gets_advice_that_works():
    def drift(t, x, args):
        new = 1.7 * x[0] * x[1] / 763
        return jnp.array([-new, new - 0.45 * x[1]])

    def diffusion(t, x, args):
        new, over = jnp.sqrt(1.7 * x[0] * x[1] / 763), jnp.sqrt(0.45 * x[1])
        return jnp.array([[-new, 0.0], [new, -over]])

    def model(coordinates):
        sensor = lambda t, x, args: x[1:]  # noqa: E731
        return cx.Model(drift, diffusion, sensor, 10.0, [762, 1], t0=0.0, coordinates=coordinates)

    data = cx.Samples(np.arange(1.0, 9), [3, 9, 28, 80, 210, 290, 260, 220])
    with pytest.raises(cx.FilterError, match="leave out `coordinates`"):
        cx.filter(model(cx.Log()), data)
    assert rms(cx.filter(model(None), data).mean[:, 1] - data.ys[:, 0]) < 15
