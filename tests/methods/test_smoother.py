"""The smoother on the inputs that break smoothers, against closed forms and exact ones."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from example_models import lowered, paper, rms, swing, wavy
from linear_oracle import OU, SPRING, Linear, distance, uneven

import cumulax as cx
from cumulax._common.errors import Cause
from cumulax._math.closure.terms import leading
from cumulax._math.linalg import factor
from cumulax._methods.expansion import joint
from cumulax._methods.protocol import Request
from cumulax._problem.interval import Interval, Moment

KEY = jax.random.key(0)
unwarned = pytest.mark.filterwarnings("ignore::cumulax.AccuracyWarning")
_WELL = (
    lambda t, x, a: a["depth"] * x * (1 - x**2),
    lambda t, x, a: a["kick"] * jnp.ones((1, 1)),
    lambda t, x, a: x,
)


def semidefinite(cov):
    sizes = np.linalg.eigvalsh(cov)
    return bool((sizes[..., 0] >= -1e-12 * sizes[..., -1]).all())


def level_and_slope(width):
    system = Linear(
        [[0, 1], [0, 0]], np.diag([0.02, 0.005]), [1, 0], 0.05, [0, 0], width * np.eye(2)
    )
    ts = np.arange(30.0)
    return system, ts, (3 + 0.1 * ts + 0.05 * np.cos(ts**2))[:, None]


@pytest.mark.parametrize("width", [1e2, 1e6, 1e7, 1e8])
def test_a_wide_prior(width):
    system, ts, ys = level_and_slope(width)
    with warnings.catch_warnings(action="error"):
        post = cx.smooth(system.model(), cx.Samples(ts, ys))
    assert np.sqrt(post.cov[0, 1, 1]) == pytest.approx(0.01179, abs=1e-5)
    assert max(distance(post, *system.conditioned(ts, ys)[1])) < 1e-3


@pytest.mark.parametrize("width", 10.0 ** np.arange(9, 17))
def test_a_wider_prior_is_right_or_warned_of(width):
    system, ts, ys = level_and_slope(width)
    with warnings.catch_warnings(record=True, action="always") as caught:
        post = cx.smooth(system.model(), cx.Samples(ts, ys))
    causes = [finding.cause for warning in caught for finding in warning.message.findings]
    right = max(distance(post, *system.conditioned(ts, ys)[1])) < 1e-3
    assert semidefinite(post.cov) and (right or Cause.PRECISION_LOST in causes)


def test_modes_that_die_away_with_no_noise():
    system = Linear([[-0.1, 1], [0.05, -3]], np.zeros((2, 2)), [1, 0], 0.05, [0, 0], np.eye(2))
    ts, ys = level_and_slope(1.0)[1], 0.05 * np.cos(np.arange(30.0) ** 2)[:, None]
    post = cx.smooth(system.model(), cx.Samples(ts, ys))
    assert max(distance(post, *system.conditioned(ts, ys)[1])) < 1e-3


@pytest.mark.parametrize("method", [cx.Balanced(2), cx.Tracking(3)], ids=["fixed", "moving"])
def test_increments_equal_the_filter_of_a_frozen_copy(method):
    ts, ys = uneven(SPRING, 9)
    dY = ys[1:] * np.diff(ts)[:, None] / 10
    post = cx.smooth(SPRING.model(), cx.Increments(ts / 10, dY), method)
    means, covs, _ = SPRING.kalman_bucy(ts / 10, dY)
    pad = np.pad
    for row in (0, 3, 7):
        start = np.tile(means[row], 2), np.tile(covs[row], (2, 2))
        parts = (
            pad(SPRING.A, (0, 2)),
            pad(SPRING.B, ((0, 2), (0, 0))),
            pad(SPRING.C, ((0, 0), (0, 2))),
        )
        mean, cov, _ = Linear(*parts, SPRING.noise, *start).kalman_bucy(ts[row:] / 10, dY[row:])
        np.testing.assert_allclose(post.mean[row], mean[-1, 2:], atol=2e-4)
        np.testing.assert_allclose(post.cov[row], cov[-1, 2:, 2:], atol=5e-5)


def test_order_1_on_a_fixed_reference_is_the_papers_smoothed_field():
    ts = np.linspace(0, 1, 41)
    data = cx.simulate(wavy(), ts, key=KEY)[1]
    post, fields = cx.smooth(wavy(), data, cx.SmallNoise(1)), cx.gaussian_fields(wavy(), data)
    path = cx.filter(wavy(), cx.Increments(ts, np.nan * data.dY), cx.SmallNoise(1)).mean
    expected = path[::10, 0] + 0.5 * fields.mu(ts[::10], 1.0)[:, 0]
    np.testing.assert_allclose(post.mean[::10, 0], expected, atol=5e-4)


@unwarned
def test_a_jump_between_two_wells():
    model = cx.Model(*_WELL, 0.2, [1.0], [[0.04]], 0.0, args={"depth": 4.0, "kick": 0.8})
    ys = np.array([1, 0.9, -1, -0.9])
    post = cx.smooth(model, cx.Samples(np.arange(1.0, 5), ys))
    assert (post.cov > 0.005).all()
    assert np.abs(post.mean[:, 0] - ys).max() < 0.3


def test_the_double_well_against_its_exact_smoother(shared):
    stored = np.load(shared / "reference" / "modes.npz")
    ts, ys, mean, sd = (
        stored[f"double_well_{name}"] for name in ("ts", "ys", "smoothed_mean", "smoothed_sd")
    )
    model = cx.Model(*_WELL, 1.0, [0.0], [[0.5]], 0.0, args={"depth": 1.0, "kick": 0.7})
    post = cx.smooth(model, cx.Samples(ts, ys.reshape(24, -1, 1)))
    assert rms((post.mean[..., 0] - mean) / sd) < 0.4


@unwarned
def test_a_constant_is_the_same_in_every_row():
    functions = (
        lambda t, x, args: jnp.array([x[1], -4 * x[0] - x[2] * x[1], 0]),
        lambda t, x, args: jnp.array([[0], [0.1], [0]]),
        lambda t, x, args: x[:1],
    )
    ts = 0.2 * np.arange(100)
    data = cx.simulate(cx.Model(*functions, 0.02, [1, 0, 0.3]), ts, key=KEY, kind="samples")[1]
    model = cx.Model(*functions, 0.02, [1, 0, 1], np.eye(3))
    post, last = cx.smooth(model, data), cx.filter(model, data, save="final")
    sd = np.sqrt(last.cov[0, 2, 2])
    np.testing.assert_allclose(post.mean[:, 2], last.mean[0, 2], atol=1e-3 * sd, rtol=0)
    np.testing.assert_allclose(np.sqrt(post.cov[:, 2, 2]), sd, rtol=1e-3)
    np.testing.assert_allclose(post.cov[-1], last.cov[0], rtol=1e-8)
    assert semidefinite(post.cov)


@pytest.mark.parametrize("order", [1, 3])
def test_chaos_with_little_noise(order):
    model = cx.Model(
        lambda t, x, a: jnp.array(
            [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 * x[2] / 3]
        ),
        lambda t, x, a: 0.3 * jnp.eye(3),
        lambda t, x, a: x,
        2**0.5, [1.509, -1.531, 25.46], 2 * np.eye(3), 0.0,
    )  # fmt: skip
    signal, data = cx.simulate(model, 0.25 * np.arange(1, 101), key=KEY, paths=12, kind="samples")
    posts, told = [], []
    for run in (cx.filter, cx.smooth):
        with warnings.catch_warnings(record=True, action="always") as caught:
            posts.append(run(model, data, cx.Tracking(order)))
        told.append([finding.cause for warning in caught for finding in warning.message.findings])
    assert np.linalg.eigvalsh(posts[1].cov).min() > 0
    # The smoother repeats the filter's doubts, and counts the rows that they reach back to.
    assert told[0] == told[1] or not told[0]
    assert np.all(posts[1].flagged >= posts[0].flagged)
    before, after = (np.sqrt(np.square(post.mean - signal).mean((1, 2))) for post in posts)
    if order == 1:
        assert before.min() > 2 and "lost the signal" in str(caught[0].message)
    else:
        assert after.mean() < before.mean() and np.median(after / before) < 0.8


def test_the_gradient_equals_finite_differences():
    ts = 0.2 * np.arange(6)
    data = cx.Samples(ts, np.sin(1.3 * np.cos(2 * ts)))

    def score(pull):
        post = cx.smooth(swing(pull, 0.3), data, cx.Tracking(2), substeps=2)
        return post.mean[2].sum() + 10 * post.cov[2].sum()

    expected = (score(4 + 1e-5) - score(4 - 1e-5)) / 2e-5
    assert float(jax.grad(score)(4.0)) == pytest.approx(float(expected), rel=1e-4)


def test_a_failed_path_leaves_the_others_alone():
    ts, ys = uneven(OU, 6)
    data = cx.Samples(np.stack([ts, ts - 1]), np.stack([ys, ys]))
    post = cx.smooth(OU.model(), data, throw=False)
    assert post.result.ok.tolist() == [True, False] and post.result.time[1] == -1
    assert np.isnan(post.mean[1]).all() and not post.error_estimate[0].any()
    np.testing.assert_allclose(post.mean[0], OU.conditioned(ts, ys)[1][0], atol=1e-4)


@pytest.mark.parametrize("increments", [False, True])
@pytest.mark.quick
def test_the_backward_pass_crosses_an_interval_as_the_guarded_filter_does(increments):
    problem, now = lowered(wavy(eps=4.0, noise=2.0), "increments" if increments else "samples")
    request, one = Request(1, False, substeps=200), jnp.ones(1)
    interval = Interval(Moment(0.0, {}), Moment(0.5, {}), 0.5 * one[0], one, one > 0, "linear")
    series = cx.Tracking(3).prepare(problem, now, request)

    @jax.jit
    def both():
        start = series.init(problem, jnp.int32(0))
        cumulants = series.smoother().keep(problem, start, start).updated.cumulants
        first = joint.begin(series.system, cumulants, factor(cumulants[1]), None, increments, False)
        end, _ = joint.cross(problem, request, interval, series.system, first, one)
        return series.predict(problem, interval, start), end

    filtered, end = both()
    templates, cov = filtered.belief.templates, (end.slope * joint.start_root(end)) ** 2 + end.rest
    assert filtered.guarded
    np.testing.assert_allclose(end.reference, templates.reference, rtol=1e-3)
    np.testing.assert_allclose(cov, templates.Gamma, rtol=1e-3)
    np.testing.assert_allclose(end.higher[leading(3)], templates.cumulant(3), rtol=1e-2)


def test_a_fixed_reference_gains_from_later_increments():
    signal, data = cx.simulate(paper(), np.linspace(0, 10, 1001), key=KEY, paths=50)
    before, after = (
        rms(run(paper(), data, cx.Balanced(3), throw=False).mean - signal)
        for run in (cx.filter, cx.smooth)
    )
    assert after < before
