"""`cx.OnlineFilter`, against one call of `cx.filter` on the whole series."""

import copy
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from example_models import swing
from linear_oracle import Linear
from one_state import well

import cumulax as cx
from cumulax._common.errors import Cause
from cumulax._runtime import recurrence

KEY = jax.random.key(0)
OU = Linear(-0.5, 1, 1, 0.3, 0, 1).model()


def samples(model, rows, gap=0.1):
    ts = gap * np.arange(1, rows + 1)
    ys = np.array(cx.simulate(model, ts, key=KEY, kind="samples")[1].ys)
    ys[3::7] = np.nan
    return ts, ys


def agree(updates, post, atol=1e-9):
    for name in ("mean", "cov", "residuals"):
        found = [getattr(update, name) for update in updates]
        np.testing.assert_allclose(found, getattr(post, name), atol=atol, rtol=0)
    np.testing.assert_allclose(updates[-1].log_likelihood, post.log_likelihood, atol=100 * atol)


@pytest.mark.quick
def test_a_thousand_updates_equal_one_call():
    model = swing()
    ts, ys = samples(model, 1000)
    online, post = cx.OnlineFilter(model), cx.filter(model, cx.Samples(ts, ys), throw=False)
    with warnings.catch_warnings(record=True, action="always") as caught:
        updates = [online.update(t, y) for t, y in zip(ts, ys, strict=True)]
    agree(updates, post)
    assert [update.flagged for update in updates] == post.flagged.tolist()
    doubts = [w for w in caught if w.message.cause != Cause.LIKELIHOODS_DISAGREE]
    assert len(doubts) == post.flagged.sum() > 0
    assert isinstance(updates[0].mean, np.ndarray)


@pytest.mark.parametrize(
    "method",
    [cx.Balanced(2), cx.Mixture(3, 2), cx.Grid((-3, 3), 61), cx.Particles(200, key=KEY)],
    ids=lambda method: method.label()[:4],
)
def test_every_method_goes_on_from_a_stored_state_and_back(method, tmp_path):
    model = well(0.3, 1.0, 0.05)
    ts, ys = samples(model, 12)
    first, last = (cx.Samples(ts[part], ys[part]) for part in (slice(6), slice(6, None)))
    online = cx.OnlineFilter(model, method)
    updates = [online.update(t, y) for t, y in zip(ts[:6], ys, strict=False)]
    agree(updates, post := cx.filter(model, first, method))
    cx.save_state(tmp_path / "state.npz", online.state)
    later = cx.filter(model, last, method, start=cx.load_state(tmp_path / "state.npz"))
    online = cx.OnlineFilter(model, method, post.state)
    agree([online.update(t, y) for t, y in zip(ts[6:], ys[6:], strict=True)], later)


@pytest.mark.quick
def test_a_prediction_is_the_closed_form_and_changes_nothing():
    online, twin = cx.OnlineFilter(OU), cx.OnlineFilter(OU)
    assert online.predict(7.0).cov == 1
    now = online.update(0.0, 1.0)
    ahead = online.predict(2.0)
    np.testing.assert_allclose(ahead.mean, now.mean / np.e, rtol=1e-5)
    np.testing.assert_allclose(ahead.cov, 1 + (now.cov - 1) / np.e**2, rtol=1e-5)
    twin.update(0.0, 1.0)
    assert online.update(1.0, 0.5).log_likelihood == twin.update(1.0, 0.5).log_likelihood


@pytest.mark.parametrize("copied", [copy.copy, copy.deepcopy])
def test_a_copy_goes_its_own_way(copied):
    online = cx.OnlineFilter(OU)
    online.update(0.0, 1.0)
    twin, expected = copied(online), online.predict(1.0)
    online.update(1.0, -1.0)
    np.testing.assert_array_equal(twin.predict(1.0).mean, expected.mean)


def test_filters_of_one_model_compile_once():
    cx.OnlineFilter(well(0.3, 1.0, 0.05)).update(1.0, 1.0)
    before = recurrence._compiled.cache_info().misses
    narrow, wide = (cx.OnlineFilter(well(sd, 1.0, 0.05)).update(1.0, 1.0) for sd in (0.1, 0.2))
    assert recurrence._compiled.cache_info().misses == before and narrow.cov < wide.cov


def dosed():
    return cx.Model(
        lambda t, x, args: args["flow"].sum() - x, lambda t, x, args: jnp.full((1, 1), 0.1),
        lambda t, x, args: 3 * x**2, cx.noise.Poisson(), [2.0], 0.01,
        jump=lambda t, x, args: x + args["dose"],
    )  # fmt: skip


def test_inputs_jumps_and_counts():
    ts, ys = np.arange(6.0), np.array([12, 9, 20, 14, np.nan, 30])
    inputs = {"flow": np.linspace([1, 0.5], [2, 1], 6), "dose": np.array([0, 1, 0, 0, 0.5, 0])}
    online = cx.OnlineFilter(dosed(), hold="previous")
    rows = [{name: column[k] for name, column in inputs.items()} for k in range(6)]
    updates = [online.update(*row) for row in zip(ts, ys, rows, strict=True)]
    agree(updates, cx.filter(dosed(), cx.Samples(ts, ys, inputs=inputs, hold="previous")))
    before, good = online.state, rows[-1]
    for row, words in [
        ((6, 2.5, good), "it is 2.5, but"),
        ((6, 3, None), "same `inputs`"),
        ((6, 3, good | {"flow": 1.0}), "same `inputs`"),
        ((6, 3, good | {"other": 1.0}), "same `inputs`"),
        ((6, 3, good | {"dose": np.nan}), "'dose' is not finite"),
    ]:
        with pytest.raises(ValueError, match=words):
            online.update(*row)
    for name, array in online.state.arrays.items():
        np.testing.assert_array_equal(array, before.arrays[name])


@pytest.mark.quick
@pytest.mark.parametrize(
    "row, error, words",
    [
        ((0.5, 1.0), cx.FilterError, "time goes back"),
        ((np.nan, 1.0), ValueError, "not finite"),
        ((2.0, np.inf), ValueError, "infinite"),
        ((2.0, [1.0, 2.0]), ValueError, "has 2 values"),
        (([2.0, 3.0], 1.0), ValueError, "Give one row"),
        ((2.0, "high"), ValueError, "`ys`"),
        ((2.0, 1.0, {"dose": 1.0}), ValueError, "same `inputs`"),
        ((2.0, -999.0), cx.AccuracyWarning, "does not fit"),
    ],
)
def test_an_update_that_raises_changes_nothing(row, error, words):
    online = cx.OnlineFilter(OU)
    online.update(1.0, 0.3)
    with warnings.catch_warnings(action="error"), pytest.raises(error, match=words):
        online.update(*row)
    post = cx.filter(OU, cx.Samples([1.0, 2.0], [0.3, 0.4]))
    np.testing.assert_allclose(online.update(2.0, 0.4).log_likelihood, post.log_likelihood)


def test_what_it_cannot_follow_is_refused():
    with pytest.raises(ValueError, match="before the first `update`"):
        _ = cx.OnlineFilter(OU).state
    batch = cx.filter(OU, cx.Samples([0.0], np.zeros((2, 1, 1))))
    with pytest.raises(ValueError, match="one series of samples"):
        cx.OnlineFilter(OU, start=batch.state)
    other = cx.filter(OU, cx.Samples([0.0], [0.0]), cx.Tracking(1))
    with pytest.raises(ValueError, match="was made with method"):
        cx.OnlineFilter(OU, start=other.state).update(1.0, 0.0)


def test_float32_keeps_the_gaps_between_unix_times():
    ts, ys = samples(OU, 20)
    post = cx.filter(OU, cx.Samples(ts, ys))
    with jax.enable_x64(False), warnings.catch_warnings(action="ignore"):
        online = cx.OnlineFilter(Linear(-0.5, 1, 1, 0.3, 0, 1).model())
        updates = [online.update(1.7e9 + t, y) for t, y in zip(ts, ys, strict=True)]
    assert updates[-1].mean.dtype == np.float32
    agree(updates, post, atol=1e-3)
