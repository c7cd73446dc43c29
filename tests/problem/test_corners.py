"""Models that start where a derivative is infinite, or with no variance far down a chain."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg

import cumulax as cx


def unseen(ts, **more):
    return cx.Samples(ts, np.full(len(ts), np.nan), **more)


def response(x, power):
    gut, blood, effect = x
    stimulus = 3 * blood**power / (2**power + blood**power)
    return jnp.stack([-gut, gut - 0.2 * blood, 1 - (1 + stimulus) * effect])


def hill(power=1.5, dose=10.0, **more):
    return cx.Model(
        lambda t, x, args: response(x, power),
        lambda t, x, args: jnp.array([[0.0], [0.0], [0.05]]),
        lambda t, x, args: x[2:],
        0.1,
        [dose, 0.0, 1.0],
        **more,
    )


def solved(field, start, end):
    return integrate.solve_ivp(lambda t, x: field(x), (0, end), start, rtol=1e-9, atol=1e-12).y[
        :, -1
    ]


@pytest.mark.parametrize("method", [cx.Tracking(3), cx.SmallNoise(3)])
def test_a_power_of_a_state_that_starts_at_zero(method):
    post = cx.filter(hill(), unseen([0.0, 1, 12]), method)
    np.testing.assert_allclose(post.mean[-1, 1:], [1.1339, 0.5019], atol=1e-4)


def test_a_state_that_stays_at_its_corner_until_a_dose_in_float32():
    exact = solved(lambda x: response(x, 0.7), [10.0, 0, 1], 9)
    with jax.enable_x64(False):
        model = hill(0.7, 0.0, jump=lambda t, x, args: x.at[0].add(args["dose"]))
        post = cx.filter(model, unseen([0.0, 3, 12], inputs={"dose": [0, 10, 0]}), cx.Tracking(2))
    assert post.cov[1, 2, 2] == pytest.approx(0.05**2 / 2 * (1 - np.exp(-6)), rel=1e-3)
    np.testing.assert_allclose(post.mean[-1, 1:], exact[1:], rtol=1e-3)


def test_the_derivative_by_the_power():
    data = cx.Samples([0.0, 1, 2, 12], [1.0, 0.6, 0.4, 0.5])
    both = jax.jit(jax.value_and_grad(lambda n: cx.log_likelihood(hill(n), data, cx.Tracking(2))))
    for power in (0.5, 1.0, 1.5, 2.0):
        difference = float(both(power + 1e-6)[0] - both(power - 1e-6)[0]) / 2e-6
        assert both(power)[1] == pytest.approx(difference, rel=1e-5)


def dragged(push, start=0.0):
    return cx.Model(
        lambda t, x, args: jnp.array([push, 0.0]) - 0.3 * jnp.linalg.norm(x) * x,
        lambda t, x, args: 0.1 * jnp.eye(2),
        lambda t, x, args: x[:1],
        0.1,
        [start, 0.0],
        0.01 * np.eye(2),
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.quick
def test_a_norm_that_starts_at_zero():
    post = cx.filter(dragged(1.0), unseen([0.0, 1, 5]))
    np.testing.assert_allclose(post.mean[-1], [1.808, 0], atol=1e-3)


def test_the_smoother_goes_back_to_a_corner():
    data = cx.Samples([0.0, 1, 2], [np.nan, 1.0, 1.5])
    at, beside = (cx.smooth(dragged(1.0, start), data, cx.Tracking(2)) for start in (0.0, 1e-6))
    # The backward solver's tolerance is 2e-3 standard deviations, which are near 0.1.
    np.testing.assert_allclose(at.mean, beside.mean, atol=2e-4)


def test_a_spread_that_stays_on_a_corner_is_warned_of():
    with pytest.warns(cx.AccuracyWarning, match="no derivative.*Particles"):
        cx.filter(dragged(0.0), unseen([0.0, 1, 50]), cx.Tracking(2))
    post = cx.filter(dragged(0.0), unseen([0.0, 1, 50]), cx.Particles(4000, key=jax.random.key(0)))
    # The drift is a gradient, so the stationary density is exp(−20‖x‖³).
    moment = [integrate.quad(lambda r, k=k: r**k * np.exp(-20 * r**3), 0, 9)[0] for k in (1, 3)]
    assert post.cov[-1, 0, 0] == pytest.approx(moment[1] / moment[0] / 2, rel=0.08)


@pytest.mark.parametrize(
    ("function", "corner"),
    [
        (lambda x: jnp.cbrt(x) ** 4, 0.0),
        (lambda x: jnp.arccos(1 - x) ** 3, 0.0),
        (lambda x: x * jnp.arctan2(x, x), 0.0),
        (lambda x: jax.lax.cond(True, jax.checkpoint(lambda y: (y - 2) ** 1.5), jnp.sin, x), 2.0),
    ],
)
def test_other_corners(function, corner):
    def field(x):
        return jnp.stack([0.5, function(x[0]) - x[1]])

    diffusion = lambda t, x, args: jnp.array([[0.0], [0.1]])  # noqa: E731
    model = cx.Model(lambda t, x, a: field(x), diffusion, lambda t, x, a: x[1:], 0.1, [corner, 0.0])
    post = cx.filter(model, unseen([0.0, 1.0]), cx.Tracking(2))
    np.testing.assert_allclose(post.mean[-1], solved(field, [corner, 0.0], 1), atol=1e-4)


@pytest.mark.parametrize("method", [cx.Tracking(2), cx.Balanced(2)])
def test_a_known_start_with_noise_at_the_top_of_a_chain(method):
    rates, top = 5 * (np.eye(5, k=-1) - np.eye(5)), np.eye(5, 1)
    model = cx.Model(
        lambda t, x, args: rates @ x + 1e-9 * x**2,
        lambda t, x, args: jnp.asarray(top),
        lambda t, x, args: x[-1:],
        0.1,
        top[:, 0],
    )
    post = cx.filter(model, unseen([0.0, 1.0]), method, cumulants=2)
    stationary, move = linalg.solve_continuous_lyapunov(rates, -top @ top.T), linalg.expm(rates)
    np.testing.assert_allclose(post.cov[-1], stationary - move @ stationary @ move.T, rtol=1e-3)


def cholera(x0_cov):
    """King, Ionides, Pascual and Bouma's model of Dacca, at its published values."""
    contact = np.array([0.747, 6.38, -3.44, 4.23, 3.33, 4.55])
    reservoir = np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124])

    def drift(t, x, args):
        u = jnp.abs((6 * (t - 1 / 12) - np.arange(6) + 3) % 6 - 3)
        seasons = jnp.where(u < 1, 2 / 3 - u**2 + u**3 / 2, jnp.maximum(2 - u, 0) ** 3 / 6)
        beta = jnp.exp(seasons @ contact - 0.00498 * (t - 25.08))
        infected = (jnp.exp(seasons @ reservoir) + beta * x[1] / args["pop"]) * x[0]
        gains = [args["dpopdt"] + 0.02 * args["pop"] + 57.3 * x[4], infected, 20.8 * x[1]]
        losses = [infected, 20.86 * x[1], *(57.3 * x[2:])]
        return jnp.stack([*gains, *(57.3 * x[2:4])]) - jnp.stack(losses) - 0.02 * x

    def diffusion(t, x, args):
        return 3.13 * x[0] * x[1] / args["pop"] * jnp.array([[-1.0], [1], [0], [0], [0]])

    shares = np.array([0.621, 0.378, 0.000843, 0.000972, 1.16e-7])
    start, deaths = 2420656 * shares / shares.sum(), lambda t, x, args: 0.06 * x[1:2]
    return cx.Model(drift, diffusion, deaths, 400.0, start, x0_cov, coordinates=cx.Log([1]))


def test_cholera_from_a_known_start(shared):
    table = pd.read_csv(shared / "data" / "dacca.csv")[:12]
    first = {"pop": 2420656, "dpopdt": 19622.8}
    inputs = {name: np.r_[value, table[name]] for name, value in first.items()}
    data = cx.Totals(np.arange(13) / 12, table["cholera.deaths"], inputs=inputs)
    run = jax.jit(lambda cov: cx.log_likelihood(cholera(cov), data, cx.Tracking(2)))
    assert run(np.zeros((5, 5))) == pytest.approx(float(run(1e-6 * np.eye(5))), abs=0.05)
