"""Warnings and errors: when they come, when they do not, and what they hold."""

import pickle
import warnings

import jax
import numpy as np
import pytest
from example_models import paper
from linear_oracle import Linear

import cumulax as cx
from cumulax._errors import Cause, Remedy

KEY = jax.random.key(0)
OU = Linear(-0.5, 1, 1, 0.3, 0, 1)
TS = np.arange(401.0)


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
        assert warning.cause == Cause.COARSE_INCREMENTS and "`cx.Samples`" in str(warning)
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
