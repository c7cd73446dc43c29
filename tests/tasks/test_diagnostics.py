"""Warnings and errors: when they come, when they do not, and what they hold."""

import dataclasses
import pickle
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from example_models import paper, rms
from linear_oracle import Linear

import cumulax as cx
from cumulax._common.errors import Cause, Remedy

pytestmark = pytest.mark.quick

KEY = jax.random.key(0)
OU = Linear(-0.5, 1, 1, 0.3, 0, 1)
TS = np.arange(401.0)
_RING = (
    lambda t, x, args: (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8,
    lambda t, x, args: 0.5 * jnp.eye(x.size),
    lambda t, x, args: x[::2],
)


def the_warning(run, *args, **options):
    with pytest.warns(cx.AccuracyWarning) as caught:
        run(*args, **options)
    assert len(caught) == 1
    return caught[0].message


def quietly(run, *args, **options):
    with warnings.catch_warnings(action="error"):
        return run(*args, **options)


def samples(seed=0):
    return np.array(cx.simulate(OU.model(), TS, key=jax.random.key(seed), kind="samples")[1].ys)


@pytest.mark.parametrize("run", [cx.filter, cx.smooth])
def test_a_wild_value_is_named(run):
    ys = samples()
    quietly(run, OU.model(), cx.Samples(TS + 7, ys))
    ys[40] = -999
    warning = the_warning(run, OU.model(), cx.Samples(TS + 7, ys))
    assert (warning.cause, warning.path, warning.row, warning.time) == (Cause.OUTLIER, None, 40, 47)
    assert "t = 47 (row 40" in str(warning) and Remedy.MARK_MISSING in warning.remedies
    ys[40] = np.nan
    quietly(run, OU.model(), cx.Samples(TS + 7, ys))


def test_a_compass_that_passes_north():
    heading = (350 + 0.1 * TS + np.random.default_rng(0).normal(size=401)) % 360
    model = Linear(0, 1, 1, 1, 350, 25).model()
    warning = the_warning(cx.filter, model, cx.Samples(TS, heading))
    assert warning.row == np.argmax(heading < 180) and Remedy.UNWRAP in warning.remedies
    quietly(cx.filter, model, cx.Samples(TS, np.unwrap(heading, period=360)))


def test_a_batch_with_a_stride_names_the_datas_own_row():
    ys = np.stack([samples(seed) for seed in range(3)])
    ys[2, 40] = 50
    warning = the_warning(cx.filter, OU.model(), cx.Samples(np.stack([TS, TS, 2 * TS]), ys), save=4)
    assert (warning.path, warning.row, warning.time) == (2, 40, 80)


def test_residuals_that_are_all_too_large():
    timid = Linear(-0.5, 0.3, 1, 0.1, 0, 1).model()
    assert the_warning(cx.filter, timid, cx.Samples(TS, samples())).cause == Cause.LARGE_RESIDUALS
    quietly(cx.filter, timid, cx.Samples(TS, samples()), throw=False)


@pytest.mark.parametrize("run", [cx.filter, cx.smooth])
def test_coarse_increments(run):
    data = cx.simulate(OU.model(), TS, key=KEY)[1]
    # The second is near where a fit to these increments ends.
    for system in (OU, Linear(-0.2, 0.5, 1, 0.3, 0, 1)):
        warning = the_warning(run, system.model(), data)
        assert warning.cause == Cause.COARSE_INCREMENTS and "`cx.Totals`" in str(warning)
    quietly(run, OU.model(), cx.simulate(OU.model(), TS / 10, key=KEY)[1])


def test_one_long_interval_counts_unless_it_is_missing():
    ts = TS / 100 + 3 * (TS > 123)
    dY = np.array(cx.simulate(OU.model(), ts, key=KEY)[1].dY)
    assert the_warning(cx.filter, OU.model(), cx.Increments(ts, dY)).row == 124
    dY[123] = np.nan
    quietly(cx.filter, OU.model(), cx.Increments(ts, dY))


def test_the_remedy_for_coarse_increments_works():
    signal, data = cx.simulate(OU.model(), TS, key=KEY)
    both = Linear([[-0.5, 0], [1, 0]], np.diag([1, 0.3]), [0, 1], 1e-4, [0, 0], np.diag([1, 0]))
    post = quietly(cx.filter, both.model(), cx.Samples(TS, np.r_[0, np.cumsum(data.dY)]))
    scores = (post.mean[:, 0] - signal[:, 0]) / np.sqrt(post.cov[:, 0, 0])
    assert np.var(scores) == pytest.approx(1, abs=0.2)
    assert np.var(post.residuals[1:]) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("model", [paper(cx.Log()), OU.model()], ids=["paper", "linear"])
def test_no_false_alarm_on_a_thousand_paths(model):
    data = cx.simulate(model, np.linspace(0, 10, 1001), key=KEY, paths=1000)[1]
    quietly(cx.filter, model, data)


def test_an_error_holds_its_facts_and_survives_pickling():
    ys = np.stack([samples(), samples()])
    with pytest.raises(cx.FilterError) as caught:
        cx.filter(OU.model(t0=2.0), cx.Samples(np.stack([TS + 2, TS + 1]), ys))
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.cause, error.path, error.time) == (Cause.TIME_GOES_BACK, 1, 1.0)
    assert str(error) == str(caught.value)
    own = error.worded(dict.fromkeys(error.remedies, ""), lambda found: f"in series {found.path}")
    assert own == "The filter failed in series 1: time goes back."
    for kind in (cx.FilterError, cx.AccuracyWarning):
        plain = pickle.loads(pickle.dumps(kind("Plain words.")))
        assert (str(plain), plain.cause, plain.remedies) == ("Plain words.", None, ())


def ring(states):
    return cx.Model(*_RING, 1.0, 8 + np.eye(states)[0], np.eye(states), 0.0)


def test_order_1_on_many_states_has_a_cheap_estimate_and_resumes_an_old_state():
    data = cx.simulate(ring(8), 0.05 * np.arange(1, 41), key=KEY, kind="samples")[1]
    post = cx.filter(ring(8), data, cx.Tracking(1), backend="xla")
    assert max(array.ndim for array in post.state.arrays.values()) == 2
    better = cx.filter(ring(8), data, cx.Tracking(2), cumulants=1, backend="xla")
    error = np.abs(post.mean - better.mean).ravel()
    assert 0.5 < rms(post.error_estimate) / rms(error) < 2
    assert np.corrcoef(post.error_estimate.ravel(), error)[0, 1] > 0.6
    # Release 0.1.0 also stored the third cumulant of order 2.
    arrays = post.state.arrays | {"belief/check/tensors/xi3_zeta0_grade1": jnp.zeros((8, 8, 8))}
    later = cx.Samples(data.ts + 2, np.nan * data.ys)
    new, old = (
        cx.filter(ring(8), later, cx.Tracking(1), start=start, throw=False, backend="xla")
        for start in (post.state, dataclasses.replace(post.state, arrays=arrays))
    )
    np.testing.assert_array_equal(old.mean, new.mean)


def test_a_costly_order_says_so_before_it_starts():
    data = cx.Samples(0.05 * np.arange(300), np.zeros((300, 20)))
    for run in (cx.filter, cx.smooth, cx.log_likelihood):
        with pytest.raises(UserWarning, match=r"40 states will take roughly \d+ minutes.*order 2"):
            quietly(run, ring(40), data)
    linear = Linear(-np.eye(40), np.eye(40), np.eye(40)[::2], np.eye(20), np.zeros(40), np.eye(40))
    quietly(cx.log_likelihood, linear.model(), data)


def test_a_failure_gives_no_advice_that_was_followed_and_under_jit_it_is_jaxs_error():
    model = cx.Model(
        lambda t, x, args: x**2, lambda t, x, args: jnp.zeros((1, 1)), lambda t, x, args: x,
        1.0, [1.0], coordinates=cx.Log(),
    )  # fmt: skip
    data = cx.Samples([0.0, 2.0], [1.0, 1.0])
    with pytest.raises(cx.FilterError, match="at t = 2.*no process noise") as caught:
        cx.filter(model, data, cx.Tracking(1))
    assert not {Remedy.LOG_COORDINATES, Remedy.TRACKING, Remedy.LOWER_ORDER} & {
        *caught.value.remedies
    }
    with pytest.raises(jax.errors.JaxRuntimeError, match="The filter failed at t = 2"):
        jax.jit(lambda: cx.filter(model, data, cx.Tracking(1)).mean)().block_until_ready()


def test_a_sensor_that_turns_back_names_the_mixture():
    def model(centre):
        return cx.Model(
            lambda t, x, args: args - x, lambda t, x, args: jnp.ones((1, 1)),
            lambda t, x, args: x**2, 0.3, [centre], [[0.1]], args=centre,
        )  # fmt: skip

    ys = np.array([1.0, 0.8, 0.5, 0.1, 0.0, 0.4, 0.9, 1.2])
    near = model(1.0)
    warning = the_warning(cx.filter, near, cx.Samples(0.2 * TS[:8], ys))
    found = warning.findings[-1]
    assert found.cause == Cause.SECOND_MODE and found.row in (3, 4)
    assert "`cx.Mixture`" in str(warning)
    far = eqx.tree_at(lambda m: (m.x0, m.args), near, (near.x0 + 2, near.args + 2))
    quietly(cx.filter, far, cx.Samples(0.2 * TS[:8], ys + 8))
