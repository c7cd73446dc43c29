import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear_oracle import OU, SPRING, Linear, ait_sahalia, distance, uneven
from scipy.integrate import solve_ivp

import cumulax as cx

pytestmark = pytest.mark.quick

LINE = cx.Grid((-4.5, 4.5), 131)
PLANE = cx.Grid([(-2.5, 2.5), (-4, 4)], (72, 64))


def assert_exact(post, exact, tolerance):
    assert max(distance(post, *exact[:2])) < tolerance
    assert abs(post.log_likelihood - exact[2]) < tolerance


@pytest.mark.parametrize("variance", [0.25, 1e-3, 0.0])
def test_samples_equal_kalman_from_any_width_of_prior(variance):
    system = dataclasses.replace(OU, x0_cov=variance)
    ts, ys = uneven(system, 12)
    ts[7] = ts[6]
    assert_exact(cx.filter(system.model(), cx.Samples(ts, ys), LINE), system.kalman(ts, ys), 1e-6)


def test_a_stiff_model_forgets_over_a_long_gap():
    system = Linear(-50, 6, 1, 0.3, 0.2, 0.25)
    ts, ys = uneven(system, 12)
    ts[2:] += 100
    post = cx.filter(system.model(), cx.Samples(ts, ys), LINE)
    assert_exact(post, system.kalman(ts, ys), 1e-6)


def test_units_do_not_matter():
    unit = 1e-6
    ts, ys = uneven(OU, 12)
    system = Linear(-1 / unit, unit**0.5, 1, 0.3 * unit, 0.2 * unit, 0.25 * unit**2)
    grid = cx.Grid((-4.5 * unit, 4.5 * unit), 101)
    post = cx.filter(system.model(), cx.Samples(ts * unit, ys * unit), grid)
    np.testing.assert_allclose(post.mean / unit, OU.kalman(ts, ys)[0], atol=1e-7)


def test_a_prior_wider_than_the_grid_serves_once_a_sample_narrows_it():
    system = dataclasses.replace(OU, x0_cov=1e7)
    ts, ys = uneven(system, 12)
    post = cx.filter(system.model(), cx.Samples(ts, ys), LINE)
    assert_exact(post, system.kalman(ts, ys), 1e-6)
    assert post.residuals[0, 0] == pytest.approx((ys[0, 0] - 0.2) / np.sqrt(1e7 + 0.09))
    ys[0] = np.nan
    with pytest.raises(cx.FilterError, match="t = 0:.*bounds"):
        cx.filter(system.model(), cx.Samples(ts, ys), LINE)


def test_increments_converge_at_order_four():
    ts, ys = uneven(OU, 8)
    dY = ys[1:] * 0.5
    exact, data = OU.kalman_bucy(ts, dY), cx.Increments(ts, dY)
    coarse, fine = (
        distance(cx.filter(OU.model(), data, LINE, substeps=n), *exact[:2])[0] for n in (4, 8)
    )
    assert fine < 1e-4 and coarse / fine > 14


@pytest.mark.parametrize(
    "prior", [SPRING.x0_cov, np.zeros((2, 2)), np.outer([0.2, 0.3], [0.2, 0.3])]
)
def test_two_states_with_a_singular_diffusion(prior):
    system = dataclasses.replace(SPRING, x0_cov=prior)
    ts, ys = uneven(system, 8)
    post = cx.filter(system.model(), cx.Samples(ts, ys), PLANE)
    assert_exact(post, system.kalman(ts, ys), 1e-4)


def test_two_states_on_increments():
    ts, ys = uneven(SPRING, 6)
    post = cx.filter(SPRING.model(), cx.Increments(ts, ys[1:] / 3), PLANE)
    assert_exact(post, SPRING.kalman_bucy(ts, ys[1:] / 3), 3e-5)


def test_functions_of_time_and_inputs():
    model = cx.Model(
        lambda t, x, args: -0.2 * x + 3 * jnp.sin(9 * t) + args["push"],
        lambda t, x, args: jnp.full((1, 1), 0.4 + 0.2 * jnp.cos(t)),
        lambda t, x, args: x,
        noise=1.0,
        x0=[0.0],
    )
    data = cx.Samples([0, 2], [np.nan, np.nan], inputs={"push": [0.0, 0.6]})
    post = cx.filter(model, data, LINE)

    def moments(t, y):
        return [
            -0.2 * y[0] + 3 * np.sin(9 * t) + 0.3 * t,
            -0.4 * y[1] + (0.4 + 0.2 * np.cos(t)) ** 2,
        ]

    exact = solve_ivp(moments, (0, 2), [0, 0], rtol=1e-10, atol=1e-12).y[:, -1]
    np.testing.assert_allclose([post.mean[1, 0], post.cov[1, 0, 0]], exact, atol=1e-5)
    assert post.log_likelihood == 0


def test_logs_give_the_lognormal():
    model = cx.Model(
        lambda t, x, args: 0.1 * x,
        lambda t, x, args: 0.3 * x[:, None],
        lambda t, x, args: x,
        noise=1.0,
        x0=[2.0],
        coordinates=cx.Log(),
    )
    data = cx.Samples([0, 1], [np.nan, np.nan])
    post = cx.filter(model, data, cx.Grid((0.1, 60), 101), cumulants="all")
    mean, spread = 2 * np.exp(0.1), np.expm1(0.09)
    found = [post.cumulant(rank)[1].item() for rank in (1, 2, 3, 4)]
    excess = spread**4 + 6 * spread**3 + 15 * spread**2 + 16 * spread
    exact = [1, spread, spread**2 * (spread + 3), spread**2 * excess] * mean ** np.arange(1, 5)
    np.testing.assert_allclose(found, exact, rtol=1e-7)
    assert post.distribution(1).quantile(0.5) == pytest.approx(2 * np.exp(0.055), rel=1e-7)
    assert post.distribution(0).quantile(0.9) == pytest.approx(2)
    with pytest.raises(ValueError, match="narrower than the grid"):
        post.distribution(0).density(2.0)
    with pytest.raises(ValueError, match="above 0"):
        cx.filter(model, data, cx.Grid((0, 60), 101))


def test_the_gradient_of_the_log_likelihood_equals_kalman():
    ts, ys = uneven(OU, 12)

    def grid(p):
        model = cx.Model(
            lambda t, x, args: -p[0] * x,
            lambda t, x, args: p[1].reshape(1, 1),
            lambda t, x, args: x,
            noise=p[2],
            x0=p[3:],
        )
        return cx.log_likelihood(model, cx.Samples(ts, ys), LINE)

    def kalman(p):
        return Linear(-p[0], p[1], 1, p[2], p[3], 0).kalman(ts, ys)[2]

    p = np.array([1.0, 1.0, 0.3, 0.2])
    exact = [(kalman(p + h) - kalman(p - h)) / 2e-4 for h in 1e-4 * np.eye(4)]
    np.testing.assert_allclose(jax.grad(grid)(jnp.asarray(p)), exact, rtol=1e-4)


def test_only_the_path_that_leaves_the_grid_fails():
    ts, ys = uneven(OU, 12)
    far = ys.copy()
    far[6] = 6.0
    post = cx.filter(OU.model(), cx.Samples(ts, np.stack([ys, far])), LINE, throw=False)
    assert post.result.ok.tolist() == [True, False]
    assert post.result.time[1] == ts[6]
    np.testing.assert_allclose(post.mean[0], OU.kalman(ts, ys)[0], atol=1e-7)


@pytest.mark.parametrize(
    "change", [{"noise": 0.02}, {"noise": 0.02, "x0_cov": 0, "B": 0.05}, {"x0": 9, "x0_cov": 0}]
)
def test_what_the_grid_cannot_hold_is_refused(change):
    ts, ys = uneven(OU, 12)
    with pytest.raises(cx.FilterError, match="Widen `bounds` or raise `points`"):
        cx.filter(dataclasses.replace(OU, **change).model(), cx.Samples(ts, ys / 10), LINE)


@pytest.mark.parametrize("spread", [0.1, 0.3, 1.0])
def test_an_outlier_is_either_exact_or_refused(spread):
    system = Linear(-0.1, spread, 1, 0.4, 0.2, 0)
    ts, ys = uneven(system, 12)
    served = []
    for outlier in np.arange(0, 12, 0.5):
        ys[8] = outlier
        post = cx.filter(system.model(), cx.Samples(ts / 4, ys), LINE, throw=False)
        served.append(bool(post.result))
        if served[-1]:
            means, covs, total = system.kalman(ts / 4, ys)
            assert np.abs(np.asarray(post.mean) - means).max() < 0.01 * covs.max() ** 0.5
            assert abs(post.log_likelihood - total) < 0.01
    assert served[0] and not served[-1]


@pytest.mark.parametrize(
    ("bounds", "points", "message"),
    [
        ([(0, 1)] * 3, 50, "Particles"),
        ((1, 0), 50, "finite pairs"),
        ((0, np.inf), 50, "finite pairs"),
        ((0, 1), 5, "at least 16"),
        ((0, 1), (50, 50), "one for each state"),
        ([(0, 1)] * 2, 50, "the model has 1"),
    ],
)
def test_bad_settings(bounds, points, message):
    with pytest.raises(ValueError, match=message):
        cx.filter(OU.model(), cx.Samples([0], [0]), cx.Grid(bounds, points))


def test_the_papers_example(shared):
    stored = np.load(shared / "reference" / "ait_sahalia.npz")
    data = cx.Increments(stored["ts"], stored["dY"][:20])
    post = cx.filter(ait_sahalia(), data, cx.Grid((0.1, 60), 81))
    assert np.sqrt(np.mean((post.mean[..., 0] - stored["exact_mean"][:20]) ** 2)) < 3e-4
    np.testing.assert_allclose(post.log_likelihood, stored["exact_log_likelihood"][:20], atol=0.01)
