import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact_filters import kalman, moments, on_points
from scipy import stats

import cumulax as cx

pytestmark = pytest.mark.quick

A, B, C = np.array([[-0.3, 1.0], [-0.5, -0.2]]), np.array([[0.2], [0.7]]), np.array([[1.0, 0.4]])
LINEAR = cx.Model(
    lambda t, x, args: A @ x,
    lambda t, x, args: B,
    lambda t, x, args: C @ x,
    0.3,
    [1.0, -0.5],
    np.diag([0.5, 2.0]),
)


def close(found, wanted, tolerance):
    np.testing.assert_allclose(found, wanted, rtol=tolerance, atol=tolerance)


def with_integral(ts, totals):
    larger = np.block([[A, np.zeros((2, 1))], [C, np.zeros((1, 1))]])
    return kalman(
        *(larger, np.vstack([B, [[0.0]]]), np.array([[0.0, 0.0, 1.0]]), 0.3),
        *(np.array([1.0, -0.5, 0.0]), np.diag([0.5, 2.0, 0.0])),
        *(ts, np.vstack([[np.nan], totals])),
        jump=lambda row: (np.diag([1.0, 1.0, 0.0]), 0.0),
    )


@pytest.mark.parametrize("gap", [0.1, 1.0, 7.0])
def test_totals_are_the_kalman_filter_of_the_state_and_its_integral(gap):
    ts, totals = gap * np.arange(13), np.random.default_rng(0).normal(size=(12, 1)) * gap**0.5 / 2
    totals[4] = np.nan
    filtered, smoothed, total = with_integral(ts, totals)
    data = cx.Totals(ts, totals)
    for post, (mean, cov) in (
        (cx.filter(LINEAR, data), filtered),
        (cx.smooth(LINEAR, data), smoothed),
    ):
        close(post.mean, mean[:, :2], 1e-4)
        close(post.cov, cov[:, :2, :2], 1e-4)
        close(post.log_likelihood, total, 1e-4)


def test_totals_stream_and_forecast_on_a_fixed_reference():
    ts, totals = np.arange(9.0), np.random.default_rng(1).normal(size=(8, 1))
    method = cx.Balanced(1)
    first = cx.filter(LINEAR, cx.Totals(ts[:5], totals[:4]), method)
    second = cx.filter(LINEAR, cx.Totals(ts[4:], totals[4:]), method, start=first.state)
    (mean, cov), _, total = with_integral(np.r_[ts, 11, 12], np.vstack([totals, [[np.nan]] * 2]))
    close(second.mean, mean[4:9, :2], 1e-4)
    close(second.log_likelihood, total, 1e-4)
    ahead = cx.forecast(LINEAR, second, [11.0, 12.0])
    close(ahead.observation_mean[:, 0], mean[9:, 2], 1e-4)
    close(ahead.observation_cov[:, 0, 0], cov[9:, 2, 2] + 0.09, 1e-4)


def test_simulated_totals_have_the_moments_of_the_integral():
    ts = np.array([0.0, 3.0, 3.5])
    signal, data = cx.simulate(LINEAR, ts, key=jax.random.key(0), paths=4000, kind="totals")
    (mean, cov), _, _ = with_integral(ts, np.full((2, 1), np.nan))
    assert isinstance(data, cx.Totals) and signal.shape == (4000, 3, 2)
    sd = np.sqrt(cov[1:, 2, 2] + 0.09)
    close((data.totals[..., 0].mean(0) - mean[1:, 2]) / sd, 0.0, 0.06)
    close(data.totals[..., 0].std(0) / sd, 1.0, 0.025)


def dosed(rate):
    return cx.Model(
        lambda t, x, args: -rate * x,
        lambda t, x, args: jnp.full((1, 1), 0.2),
        lambda t, x, args: x,
        0.3,
        x0=lambda args: [args["start"]],
        x0_cov=lambda args: 0.1 * args["start"],
        jump=lambda t, x, args: x + args["dose"],
    )


DOSED = dosed(0.4)


def subjects():
    """Each ends on a dose, and one has a dose row at the time of a sample."""
    rng, found = np.random.default_rng(2), []
    for rows, start in ((8, 1.0), (5, 2.5), (6, 0.5)):
        ts, dose = np.cumsum(rng.uniform(0.2, 2.0, rows)), rng.choice([0.0, 1.0], rows)
        ts[-1], dose[-1], ys = ts[-2], 0.8, 1.5 + 0.5 * rng.normal(size=rows)
        ys[[1, -1]] = np.nan
        found.append(cx.Samples(ts, ys, inputs={"dose": dose, "start": np.full(rows, start)}))
    return found


def closed_form(data, rate=0.4):
    start, dose = np.asarray(data.inputs["start"][:1]), np.asarray(data.inputs["dose"])
    model = np.array([[-rate]]), np.array([[0.2]]), np.eye(1), 0.3, start, 0.1 * start[None]
    return kalman(*model, data.ts, np.asarray(data.ys), lambda row: (np.eye(1), dose[row]))


def test_doses_equal_the_closed_form_for_subjects_with_their_own_times_and_starts():
    series = subjects()
    batch = cx.stack(series)
    post, smooth = (run(DOSED, batch) for run in (cx.filter, cx.smooth))
    ahead = cx.forecast(DOSED, post, batch.ts[:, -1:] + np.array([1.0, 2.0]))
    for path, data in enumerate(series):
        *exact, total = closed_form(data)
        rows = np.minimum(np.arange(batch.rows), data.rows - 1)
        for found, (mean, cov) in zip((post, smooth), exact, strict=True):
            close(found.mean[path], mean[rows], 1e-5)
            close(found.cov[path], cov[rows], 1e-5)
        close(post.log_likelihood[path], total, 1e-5)
        close(ahead.mean[path, :, 0], (exact[0][0][-1] + 0.8) * np.exp([-0.4, -0.8]), 1e-5)


def test_the_gradient_passes_through_doses():
    series = subjects()
    found = jax.grad(lambda rate: cx.log_likelihood(dosed(rate), cx.stack(series), backend="xla"))(
        0.4
    )
    up, down = (sum(closed_form(data, 0.4 + step)[2] for data in series) for step in (1e-5, -1e-5))
    close(found, (up - down) / 2e-5, 1e-4)


def test_each_row_jumps_once_across_a_stream_and_in_a_forecast_with_doses():
    data = subjects()[0]
    (mean, _), _, total = closed_form(data)
    state = None
    for part in (slice(0, 4), slice(4, 8)):
        inputs = {name: column[part] for name, column in data.inputs.items()}
        piece = cx.Samples(data.ts[part], data.ys[part], inputs=inputs)
        post = cx.filter(DOSED, piece, start=state, save="final")
        close(post.mean[0], mean[part][-1], 1e-5)
        state = post.state
    close(post.log_likelihood, total, 1e-5)
    ahead = cx.forecast(DOSED, post, data.ts[-1] + np.array([0, 1.0]), {"dose": [2.0, 5.0]})
    close(ahead.mean[:, 0], [mean[-1, 0] + 0.8, (mean[-1, 0] + 2.8) * np.exp(-0.4)], 1e-5)


def test_the_time_that_two_pieces_of_totals_share_jumps_once():
    still = cx.Model(
        lambda t, x, args: 0 * x,
        lambda t, x, args: jnp.zeros((1, 1)),
        lambda t, x, args: x,
        1.0,
        [0.0],
        jump=lambda t, x, args: x + 1,
    )
    first = cx.filter(still, cx.Totals([0.0, 1.0, 2.0], [1.0, 2.0]))
    second = cx.filter(still, cx.Totals([2.0, 3.0, 4.0], [3.0, 4.0]), start=first.state)
    close(second.mean[1:, 0], [3.0, 4.0], 1e-12)
    close(second.log_likelihood, 4 * stats.norm.logpdf(0), 1e-9)
    signal, _ = cx.simulate(still, np.arange(3.0), key=jax.random.key(0), kind="samples")
    close(signal[:, 0], [0.0, 1.0, 2.0], 1e-12)


@pytest.mark.parametrize(
    "method, tolerance",
    [
        (cx.Tracking(3), 0.01),
        (cx.Grid((-5.0, 5.0), 161), 1e-4),
        (cx.Particles(100_000, key=jax.random.key(0)), 0.05),
    ],
)
def test_a_curved_jump(method, tolerance):
    model = cx.Model(
        lambda t, x, args: -0.5 * x,
        lambda t, x, args: jnp.full((1, 1), 0.5),
        lambda t, x, args: x,
        0.6,
        [0.0],
        0.25,
        jump=lambda t, x, args: jnp.log(jnp.exp(1.5 * x) + 0.7),
    )
    ts, ys = 0.4 * np.arange(10), 0.7 + 0.6 * np.random.default_rng(3).normal(size=10)
    x, _, *exact, total = on_points(
        *(0.5, 0.5, ts, ys, lambda y, x: stats.norm.logpdf(y, x, 0.6)),
        jump=lambda x: np.log(np.exp(1.5 * x) + 0.7),
        reach=12.0,
    )
    runs = (cx.filter, cx.smooth) if isinstance(method, cx.Tracking) else (cx.filter,)
    for run, masses in zip(runs, exact, strict=False):
        post, (mean, sd) = run(model, cx.Samples(ts, ys), method), moments(x, masses)
        # The way back has one grade less of the jump, and corrects the variance to first order.
        allowed = 0.05 if run is cx.smooth else tolerance
        close((post.mean[:, 0] - mean) / sd, 0.0, allowed)
        close(np.sqrt(post.cov[:, 0, 0]) / sd, 1.0, allowed)
        close(post.log_likelihood - total, 0.0, tolerance)
