"""The search and the Hessian on functions whose answers are known, with no filter to compile."""

import numpy as np
import pytest

import cumulax as cx
from cumulax._tasks.fit import parameters
from cumulax._tasks.fit.objective import Objective, Point
from cumulax._tasks.fit.progress import Trail, progress_bar
from cumulax._tasks.fit.quasi_newton import ENOUGH, maximise

pytestmark = pytest.mark.quick

SAMPLE = np.random.default_rng(0).normal(3.0, 2.0, 100)


class Formula(Objective):
    """A loss in NumPy. A complex step gives its gradient to rounding error."""

    def __init__(self, loss, space):
        self.loss, self.space = loss, space

    def on(self, x, paths):
        assert ((self.space.low < x) & (x < self.space.high)).all()
        self.evaluations += 1
        with np.errstate(all="ignore"):
            values = np.array([self.loss(x + 1e-100j * axis) for axis in np.eye(len(x))])
        return Point(x, float(values[0].real), values.imag * 1e100)


def search(loss, *params):
    objective = Formula(loss, parameters.read(params)[1])
    trail = Trail(objective(objective.space.start), 1000, progress_bar(False, None))
    shape = maximise(objective, trail)
    return trail.best.x, np.sqrt(np.diag(shape.covariance)), shape


def gaussian(mean, sd):
    return len(SAMPLE) * np.log(sd) + ((SAMPLE - mean) ** 2).sum() / (2 * sd**2)


def assert_gaussian(x, errors, shape, rtol=5e-3):
    expected = SAMPLE.std() / np.sqrt([len(SAMPLE), 2 * len(SAMPLE)])
    assert shape.gain < ENOUGH
    assert (np.abs(x - [SAMPLE.mean(), SAMPLE.std()]) < 2 * rtol * expected).all()
    np.testing.assert_allclose(errors, expected, rtol)


@pytest.mark.parametrize("mean", [0.0, 1e-9, -1e4])
@pytest.mark.parametrize(
    "sd",
    [
        cx.positive(1e-6),
        cx.positive(1e6),
        cx.bounded(9.999999, 0, 10),
        cx.bounded(1 + 1e-12, 1, np.inf),
        cx.bounded(0.1, -np.inf, 50),
        0.01,
    ],
)
def test_rough_starts(mean, sd):
    def loss(x):
        return gaussian(*x) if x[1].real > 0 else np.nan

    assert_gaussian(*search(loss, mean, sd))


@pytest.mark.parametrize("units", [(1e-9, 1e9), (1e7, 1e-7)])
@pytest.mark.parametrize("start", [0.0, 0.3])
def test_badly_scaled_parameters(units, start):
    x, errors, shape = search(
        lambda x: gaussian(*x / units), start * units[0], cx.positive(7 * units[1])
    )
    assert_gaussian(x / units, errors / units, shape)


def test_jumps_and_kinks():
    def loss(x):
        kinks = 0.002 * np.sin(20 * x[1]) * np.sign(np.sin(20 * x[1].real)) / 20
        return gaussian(*x) + kinks + 5e-5 * (np.floor(300 * x.real).sum() % 2)

    assert_gaussian(*search(loss, 0.0, cx.positive(0.2)), rtol=2e-2)


def test_a_maximum_on_a_kink_has_converged():
    x, _, shape = search(lambda x: gaussian(*x) + 20 * (x[0] - 3) * np.sign(x[0].real - 3), 0, 1)
    assert shape.gain < ENOUGH
    np.testing.assert_allclose(x, [3, np.sqrt(np.mean((SAMPLE - 3) ** 2))], atol=5e-3)


def test_strong_correlation_is_not_taken_for_a_ridge():
    design = np.column_stack([np.ones(100), 1900.0 + np.arange(100) / 10])
    x, errors, shape = search(lambda x: ((SAMPLE - design @ x) ** 2).sum() / 2, 0.0, 0.0)
    assert not shape.unidentified.any()
    np.testing.assert_allclose(errors**2, np.diag(np.linalg.inv(design.T @ design)), 1e-3)
    assert (np.abs(x - np.linalg.lstsq(design, SAMPLE)[0]) < 1e-2 * errors).all()


@pytest.mark.parametrize("mean", [np.add, np.multiply, np.divide, lambda a, b: a**2 + b**2])
@pytest.mark.parametrize("wrap", [float, cx.positive])
@pytest.mark.parametrize("start", [(1.0, 1.0), (0.01, 7.0), (30.0, 0.2)])
def test_ridges(mean, wrap, start):
    x, errors, shape = search(
        lambda x: gaussian(mean(*x[:2]), x[2]), *map(wrap, start), cx.positive(1.0)
    )
    assert shape.gain < ENOUGH
    assert np.isnan(errors[:2]).all()
    assert shape.unidentified.tolist() == [True, True, False]
    assert mean(*x[:2]) == pytest.approx(SAMPLE.mean(), abs=1e-2)
    assert errors[2] == pytest.approx(SAMPLE.std() / np.sqrt(200), rel=1e-2)


@pytest.mark.parametrize("unused", [0.0, cx.positive(1e-3), cx.bounded(0.5, 0, 1)])
def test_an_unused_parameter(unused):
    x, errors, shape = search(lambda x: gaussian(*x[:2]), 0.0, cx.positive(1.0), unused)
    assert shape.unidentified.tolist() == [False, False, True]
    assert np.isnan(errors[2])
    assert_gaussian(x[:2], errors[:2], shape)


@pytest.mark.parametrize(
    ("mean", "bound"), [(cx.bounded(0.5, 0, 2), 2), (cx.bounded(9, 4, np.inf), 4)]
)
def test_a_bound_that_presses(mean, bound):
    x, errors, shape = search(lambda x: gaussian(*x), mean, cx.positive(1.0))
    sd = np.sqrt(np.mean((SAMPLE - bound) ** 2))
    assert shape.gain < ENOUGH
    assert shape.on_bound.tolist() == [True, False]
    np.testing.assert_allclose(x, [bound, sd], atol=1e-3)
    np.testing.assert_allclose(errors, [np.nan, sd / np.sqrt(200)], 5e-3)


@pytest.mark.parametrize("start", [1e-9, 1.0, 100.0])
def test_a_standard_deviation_that_vanishes(start):
    _, errors, shape = search(
        lambda x: gaussian(x[0], np.sqrt(9 + x[1] ** 2)), 0.0, cx.positive(start)
    )
    assert shape.gain < ENOUGH
    assert shape.on_bound.tolist() == [False, True]
    np.testing.assert_allclose(errors, [0.3, np.nan], 5e-3)


@pytest.mark.parametrize("start", [0.0, cx.positive(1e-9)])
def test_a_saddle_is_left(start):
    x, _, shape = search(lambda x: gaussian(x[0], np.sqrt(1 + x[1] ** 2)), 0.0, start)
    assert shape.gain < ENOUGH
    assert x[1] ** 2 == pytest.approx(SAMPLE.var() - 1, rel=1e-3)


def test_a_wall_of_failures_is_not_a_maximum():
    x, _, shape = search(lambda x: gaussian(*x) if x[0].real < 2 else np.nan, 0, cx.positive(1))
    assert x[0] < 2
    assert shape.gain > ENOUGH


@pytest.mark.parametrize("start", [(-30, 0.1), (0, 1), (3.2, 30), (-1e3, 1e-3)])
def test_a_maximum_beside_a_wall_of_failures(start):
    def loss(x):
        return gaussian(*x) if x[0].real < 3.3 and 0 < x[1].real < 40 else np.nan

    assert_gaussian(*search(loss, *start))


def test_no_trial_is_wild():
    seen = []

    def loss(x):
        seen.append(x.real)
        return gaussian(*x)

    search(loss, 0.0, cx.positive(1e-3))
    assert np.abs(seen).max() < 100
