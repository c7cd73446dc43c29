import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from example_models import lowered
from linear_oracle import OU, SPRING, Linear
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm

import cumulax as cx
from cumulax._methods.paths.scheme import Shocks, advance
from cumulax._problem.interval import Interval, Moment

KEY = jax.random.key(0)


def scalar(drift, diffusion, x0, **settings):
    return cx.Model(
        lambda t, x, args: drift(t, x),
        lambda t, x, args: (diffusion(x) + 0 * x)[:, None],
        lambda t, x, args: x,
        noise=0.1,
        x0=[x0],
        **settings,
    )


def assert_gaussian_moments(draws, mean, cov):
    sd, error = np.sqrt(np.diag(cov)), 4.5 / np.sqrt(len(draws))
    assert np.abs((np.mean(draws, 0) - mean) / sd).max() < error
    assert np.abs((np.cov(draws.T) - cov) / np.outer(sd, sd)).max() < error * np.sqrt(2)


def test_state_and_increment_have_their_joint_law():
    signal, data = cx.simulate(SPRING.model(), [0.0, 1.5], key=KEY, paths=20_000)
    zero = np.zeros((2, 2))
    joint = Linear(
        np.block([[SPRING.A, zero], [SPRING.C, zero]]),
        np.block([[SPRING.B, zero], [zero[:, :1], SPRING.noise]]),
        0,
        0,
        np.r_[SPRING.x0, 0, 0],
        np.block([[SPRING.x0_cov, zero], [zero, zero]]),
    )
    flow, spread = joint.transition(1.5)
    draws = np.hstack([signal[:, 1], data.dY[:, 0]])
    assert_gaussian_moments(draws, flow @ joint.x0, flow @ joint.x0_cov @ flow.T + spread)


def test_integrated_noise_is_right_in_one_step_from_an_earlier_singular_prior():
    system = Linear([[0, 1], [0, 0]], [[0], [1]], [1, 0], 0.5, [0, 1], [[1, 1], [1, 1]])
    signal, data = cx.simulate(system.model(-3.0), [0.0], key=KEY, paths=20_000, kind="samples")
    cov = np.array([[25, 8.5, 25], [8.5, 4, 8.5], [25, 8.5, 25.25]])
    assert_gaussian_moments(np.hstack([signal[:, 0], data.ys[:, 0]]), [3, 1, 3], cov)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_a_stiff_model_in_any_unit_of_time(unit):
    model = Linear(-50 / unit, unit**-0.5, 1, 0.1, 1, 0).model()
    signal, _ = cx.simulate(model, [unit], key=KEY, paths=2000, kind="samples")
    assert_gaussian_moments(np.asarray(signal[:, 0]), [0], [[0.01]])


def test_a_drift_with_no_slope_at_the_start_reaches_its_stationary_law():
    model = scalar(lambda t, x: -(x**3), lambda x: 1.0, 0.0)
    signal, _ = cx.simulate(model, [0, 6], key=KEY, paths=4000, kind="samples")
    moments = [quad(lambda x, k=k: x**k * np.exp(-(x**4) / 2), -6, 6)[0] for k in (0, 2)]
    assert np.mean(signal[:, 1] ** 2) == pytest.approx(moments[1] / moments[0], abs=0.035)


def test_a_chaotic_path_follows_its_equation():
    def lorenz(t, x, args=None):
        return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 * x[2] / 3]

    model = cx.Model(lorenz, lambda t, x, _: jnp.zeros((3, 1)), lambda t, x, _: x, 1, [1, 2, 20])
    signal, _ = cx.simulate(model, [0, 0.1, 2], key=KEY, kind="samples")
    exact = solve_ivp(lorenz, (0, 2), [1, 2, 20], rtol=1e-11, atol=1e-11).y[:, -1]
    np.testing.assert_allclose(signal[-1], exact, atol=1e-3)


def test_fast_forcing_inputs_and_times_of_each_path():
    model = cx.Model(
        lambda t, x, args: 20 * jnp.cos(20 * t) + args["push"],
        lambda t, x, args: jnp.zeros((1, 1)),
        lambda t, x, args: x,
        noise=0.0,
        x0=[0.0],
    )
    ts, inputs = np.array([[0, 1, 1, 3], [0, 2, 4, 5]]), {"push": [1, 2, 3, 4]}
    signal, data = cx.simulate(model, ts, key=KEY, kind="samples", inputs=inputs, hold="previous")
    exact = np.sin(20 * ts) + [[0, 1, 1, 7], [0, 2, 6, 9]]
    np.testing.assert_allclose(signal[..., 0], exact, atol=1e-5)
    assert (data.ys == signal).all() and data.hold == "previous"


@pytest.mark.parametrize("shared_times", [False, True])
def test_replicates_of_subjects(shared_times):
    model = cx.Model(
        lambda t, x, args: args["rate"] + args["all"] + 0 * x,
        lambda t, x, args: jnp.full((1, 1), 0.01),
        lambda t, x, args: x,
        noise=0.1,
        x0=[0.0],
    )
    rates = np.outer(np.arange(12.0), np.ones(3))
    ts = np.broadcast_to([0.0, 1, 2], (12, 3)) * (1 if shared_times else 1 + rates / 10)
    given = ts[0] if shared_times else ts
    settings = {"key": KEY, "kind": "samples", "inputs": {"rate": rates, "all": np.ones(3)}}
    signal, data = cx.simulate(model, given, paths=2400, **settings)
    replicates = np.asarray(signal).reshape(200, 12, 3)
    np.testing.assert_allclose(replicates.mean(0), (rates + 1) * ts, atol=0.006)
    np.testing.assert_allclose(replicates.std(0), 0.01 * np.sqrt(ts), rtol=0.2)
    np.testing.assert_allclose(signal[:12], cx.simulate(model, given, paths=12, **settings)[0])
    assert (np.asarray(data.inputs["rate"]).reshape(200, 12, 3) == rates).all()
    assert (np.broadcast_to(data.ts, (2400, 3)).reshape(200, 12, 3) == ts).all()


def test_the_step_has_weak_order_two_with_noises_that_do_not_commute():
    A = np.array([[-0.5, 1.0], [-0.3, 0.2]])
    B = np.array([[[0.3, 0.8], [0.0, -0.4]], [[0.1, 0.0], [0.9, 0.5]]])
    x0 = np.array([1.0, 0.5])
    model = cx.Model(lambda t, x, _: A @ x, lambda t, x, _: (B @ x).T, lambda t, x, _: x, 1, x0)
    normal, shares = np.polynomial.hermite_e.hermegauss(5)
    axes = [zip(normal, shares / shares.sum(), strict=True) for _ in range(2)]
    table = np.array(list(itertools.product(*axes, *[[(-1, 0.5), (1, 0.5)]] * 4)))
    shocks = Shocks(*jnp.split(jnp.asarray(table[..., 0]), 3, axis=1))
    generator = np.kron(A, np.eye(2)) + np.kron(np.eye(2), A) + sum(np.kron(b, b) for b in B)

    @jax.jit
    @jax.vmap
    def second_moment(step):
        zero = jnp.zeros(())
        ends, problem = (Moment(zero, {}), Moment(step, {})), lowered(model)[0]
        interval = Interval(*ends, step, jnp.zeros(2), jnp.ones(2, bool), "linear")
        moved = jax.vmap(lambda s: advance(problem, interval, zero, step, model.x0, s)[0])(shocks)
        return jnp.einsum("n,ni,nj->ij", table[..., 1].prod(1), moved, moved).ravel()

    steps = np.array([0.02, 0.01])
    exact = np.array([expm(step * generator) @ np.kron(x0, x0) for step in steps])
    coarse, fine = np.abs(second_moment(steps) - exact).max(1)
    assert coarse / fine > 7.5


def test_logs_keep_a_state_positive_and_carry_the_prior():
    model = scalar(lambda t, x: 0 * x, lambda x: 2 * x, 3.0, x0_cov=9.0, coordinates=cx.Log())
    signal, _ = cx.simulate(model, [0, 2], key=KEY, paths=5000, kind="samples")
    assert_gaussian_moments(np.log(signal[..., 0]), np.log(3) + np.array([0, -4]), [[1, 1], [1, 9]])


def test_an_explosion_is_named_and_spares_the_other_paths():
    model = scalar(lambda t, x: x**2, lambda x: 0.0, 0.0, x0_cov=1.0)
    ts = np.array([0, 0.5, 1])
    signal, data = cx.simulate(model, ts, key=KEY, paths=20, kind="samples", throw=False)
    start = np.asarray(signal[:, 0])
    exact = np.where(start * ts < 1, start / (1 - start * ts), np.nan)
    np.testing.assert_allclose(signal[..., 0], exact, rtol=1e-3)
    assert (np.isnan(data.ys) == np.isnan(signal)).all()
    path, row = np.argwhere(np.isnan(exact))[0]
    with pytest.raises(cx.FilterError, match=f"Path {path} failed by time {ts[row]:g} .*explod"):
        cx.simulate(model, ts, key=KEY, paths=20, kind="samples")


def test_a_drift_that_takes_a_square_root_below_zero_is_an_error_under_jit_too():
    model = scalar(lambda t, x: -jnp.ones(1), jnp.sqrt, 0.1)
    with pytest.raises(cx.FilterError, match=r"Path 0 failed by time 1 .*clip the argument"):
        cx.simulate(model, [0, 1], key=KEY, kind="samples")
    with pytest.raises(RuntimeError, match="clip the argument"):
        jax.block_until_ready(eqx.filter_jit(cx.simulate)(model, [0, 1], key=KEY, kind="samples"))


def test_a_path_is_the_same_alone_in_a_batch_and_under_a_derivative():
    def final(x0, paths=None):
        model = eqx.tree_at(lambda m: m.x0, OU.model(), x0)
        return cx.simulate(model, jnp.array([0.0, 1.0]), key=KEY, paths=paths)[0][..., -1, 0]

    value, slope = jax.jit(jax.value_and_grad(final))(jnp.ones(1))
    assert value == pytest.approx(final(jnp.ones(1), 3)[0].item(), rel=1e-12)
    assert slope[0] == pytest.approx(np.exp(-1), rel=1e-5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"kind": "path"}, '"increments", "samples" or "totals"'),
        ({"ts": [0, 2, 1]}, "goes back at row 2"),
        ({"ts": [-1, 0]}, "`t0`"),
        ({"ts": [0]}, "two times"),
        ({"ts": [[0, 1]] * 2, "paths": 3}, "2 paths"),
        ({"inputs": {"u": np.ones((12, 2))}, "paths": 100}, "multiple of 12, such as 108"),
        ({"ts": [[0, 1]] * 2, "inputs": {"u": np.ones((3, 2))}, "paths": 6}, "Input 'u' has shape"),
        ({"paths": 0}, "`paths`"),
        ({"substeps": 0.5}, "`substeps`"),
        ({"key": 1}, "jax.random.key"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        cx.simulate(OU.model(), **{"ts": [0, 1], "key": KEY, **settings})
