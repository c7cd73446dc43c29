"""The piloted search, on known functions with jumps, and on a mixture's likelihood."""

import jax
import numpy as np
import pytest
from one_state import exact, well
from scipy.optimize import minimize_scalar
from test_fit_search import SAMPLE, Formula, gaussian

import cumulax as cx
from cumulax._tasks.fit import parameters
from cumulax._tasks.fit.piloted import maximum, take_off
from cumulax._tasks.fit.progress import Trail, progress_bar
from cumulax._tasks.fit.quasi_newton import ENOUGH

ERRORS = SAMPLE.std() / np.sqrt([len(SAMPLE), 2 * len(SAMPLE)])


def search(loss, cheap, *params):
    space = parameters.read(params)[1]
    objective, pilot = Formula(loss, space), Formula(cheap, space)
    objective.pilot, objective.rough, pilot.rough = pilot, True, True
    trail = Trail(objective(space.start), 1000, progress_bar(False, None))
    take_off(objective, trail)
    shape = maximum(objective, trail)
    return trail.best.x, np.sqrt(np.diag(shape.covariance)), shape, objective.evaluations


def jumps(z, size=0.1):
    """Cells a tenth of a standard error wide, each with its own offset and slope."""
    cells = np.floor(10 * z.real)
    noise = np.random.default_rng(np.abs(cells).astype(int)).uniform(-1, 1, len(z) + 1)
    return size * noise[0] + 0.02 * noise[1:] @ (z - cells / 10)


def biased(x):
    return 0.6 * gaussian(x[0] - 0.4, 1.2 * x[1])


@pytest.mark.quick
@pytest.mark.parametrize(
    "cheap",
    [biased, lambda x: gaussian(x[0] + 30, x[1] / 9), lambda x: 0 * x[0], lambda x: np.nan * x[0]],
    ids=["biased", "misleading", "flat", "failing"],
)
def test_jumps_far_above_the_tolerance(cheap):
    def loss(x):
        return gaussian(*x) + jumps(x / ERRORS)

    x, errors, shape, _ = search(loss, cheap, 0.0, cx.positive(0.5))
    assert shape.gain < ENOUGH
    assert (np.abs(x - [SAMPLE.mean(), SAMPLE.std()]) < 0.1 * ERRORS).all()
    np.testing.assert_allclose(errors, ERRORS, rtol=0.1)


@pytest.mark.quick
def test_twenty_correlated_parameters_take_one_costly_hessian():
    rng = np.random.default_rng(1)
    root = rng.normal(size=(20, 20)) * 10.0 ** rng.uniform(-2, 2, 20)
    top, tilt = np.linalg.solve(root, 30 * rng.normal(size=20)), rng.normal(size=(20, 20)) / 20

    def loss(x):
        z = root @ (x - top)
        return z @ z / 2 + jumps(z)

    def cheap(x):
        z = (np.eye(20) + tilt) @ root @ (x - top) + 1
        return z @ z / 2

    x, errors, shape, evaluations = search(loss, cheap, *(top * rng.uniform(0.5, 1.5, 20)))
    assert shape.gain < ENOUGH and np.linalg.norm(root @ (x - top)) < 0.15
    np.testing.assert_allclose(errors, np.linalg.norm(np.linalg.inv(root), axis=1), rtol=0.1)
    assert evaluations < 100  # of which a Hessian takes 40


@pytest.mark.quick
@pytest.mark.parametrize("mean", [np.add, np.multiply])
def test_a_ridge(mean):
    def loss(x):
        return gaussian(mean(*x[:2]), x[2])

    start = map(cx.positive, (0.5, 2.0, 1.0))
    _, errors, shape, _ = search(loss, lambda x: biased([mean(*x[:2]), x[2]]), *start)
    assert shape.gain < ENOUGH and shape.unidentified.tolist() == [True, True, False]
    assert errors[2] == pytest.approx(ERRORS[1], rel=0.05)


@pytest.mark.quick
@pytest.mark.parametrize("own, cheap", [(9.0, 1.0), (9.0, 9.0), (1.0, 9.0)])
def test_a_bound_is_the_objectives_and_not_the_pilots(own, cheap):
    def with_variance(floor):
        return lambda x: gaussian(x[0], np.sqrt(floor + x[1] ** 2))

    x, _, shape, _ = search(with_variance(own), with_variance(cheap), 0.0, cx.positive(1.0))
    assert shape.gain < ENOUGH and shape.on_bound.tolist() == [False, own > SAMPLE.var()]
    assert x[1] == pytest.approx(max(SAMPLE.var() - own, 0) ** 0.5, abs=0.02)


@pytest.mark.quick
def test_a_bound_that_presses():
    x, errors, shape, _ = search(
        lambda x: gaussian(*x), biased, cx.bounded(0.5, 0, 2), cx.positive(1.0)
    )
    sd = np.sqrt(np.mean((SAMPLE - 2) ** 2))
    assert shape.gain < ENOUGH and shape.on_bound.tolist() == [True, False]
    np.testing.assert_allclose(x, [2, sd], atol=0.015)
    np.testing.assert_allclose(errors, [np.nan, sd / np.sqrt(200)], 0.05)


@pytest.mark.quick
def test_a_wall_of_failures_is_not_a_maximum():
    def loss(x):
        return gaussian(*x) if x[0].real < 2 else np.nan

    x, _, shape, _ = search(loss, biased, 0, cx.positive(1))
    assert x[0] < 2 and shape.gain > ENOUGH


@pytest.mark.filterwarnings("ignore::cumulax.AccuracyWarning")
def test_a_double_well_by_mixture():
    ts = 0.5 * np.arange(1, 61)
    data = cx.simulate(well(), ts, key=jax.random.key(0), kind="samples")[1]

    def truth(sd):
        return exact(well(sd), ts, np.asarray(data.ys)[:, 0], reach=4.0, points=161).log_likelihood

    top = minimize_scalar(lambda sd: -truth(sd), bounds=(0.3, 2), options={"xatol": 1e-3}).x
    error = 0.02 / np.sqrt(2 * truth(top) - truth(top - 0.02) - truth(top + 0.02))
    fit = cx.fit(lambda p: well(p["sd"]), {"sd": cx.positive(2.0)}, data, cx.Mixture(order=2))
    assert fit.converged and fit.evaluations < 20
    assert fit.params["sd"] == pytest.approx(top, abs=0.1 * error)
    assert fit.std_errors["sd"] == pytest.approx(error, rel=0.1)
    for end in fit.profile("sd").interval():
        assert truth(top) - truth(end) == pytest.approx(1.92, abs=0.15)
