"""`flagged` and `log_likelihood_error`: against exact filters, and wherever a result is made."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from example_models import epidemic, paper
from linear_oracle import Linear
from one_state import exact, squared, well

import cumulax as cx
from cumulax._common.errors import Cause, Remedy
from cumulax._methods.diagnostics import FinishedRun, RowErrors
from cumulax._methods.protocol import Summary
from cumulax._tasks.driver.reporting import discrepancy

pytestmark = pytest.mark.quick

TS = 0.5 * np.arange(1, 25)
CALM, WILD = (well(sd, 1.0, 0.02, rate=1.0) for sd in (0.2, 0.8))


def samples(model, paths=None):
    return cx.simulate(model, TS, key=jax.random.key(3), paths=paths, kind="samples")[1]


def with_warning(run, *args, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = run(*args, **options)
    assert len(caught) <= 1
    return result, caught[0].message if caught else None


def test_wrong_series_are_flagged_and_right_ones_are_not():
    wrong, right = [], []
    for model in (CALM, WILD):
        for ys in samples(model, 24).ys:
            data = cx.Samples(TS, ys)
            (post, warning), truth = (
                with_warning(cx.filter, model, data),
                exact(model, TS, ys[:, 0]),
            )
            shift, spread = (np.abs(x).max() for x in truth.errors(post, truth.filtered))
            gap = abs(post.log_likelihood - truth.log_likelihood)
            assert (warning is None) == (not post.flagged.any() and post.log_likelihood_error < 0.7)
            wrong += [warning] if shift > 0.5 or spread > 0.5 or gap > 1 else []
            right += [warning] if shift < 0.1 and spread < 0.1 and gap < 0.2 else []
    assert len(wrong) > 3 and all(wrong)
    assert len(right) > 3 and not any(right)


def test_a_jitted_batch_has_the_flags_and_the_warning_counts_them():
    data = samples(WILD, 8)
    post, warning = with_warning(cx.filter, WILD, data)
    flagged = np.asarray(post.flagged)
    assert flagged.shape == (8, 24) and flagged.dtype == bool and 0 < flagged.sum() < flagged.size
    assert f"{flagged.sum()} of 192 rows are in doubt" in str(warning)
    assert f"the worst is {warning.path}" in str(warning) and flagged[warning.path, warning.row]

    def checks(ys):
        post = cx.filter(WILD, cx.Samples(TS, ys), throw=False)
        return post.flagged, post.log_likelihood_error

    for transformed in (jax.jit(checks), jax.vmap(checks)):
        flags, errors = transformed(data.ys)
        np.testing.assert_array_equal(flags, flagged)
        np.testing.assert_allclose(errors, post.log_likelihood_error, atol=1e-9)
    strided = cx.filter(WILD, data, save=5, throw=False)
    np.testing.assert_array_equal(strided.flagged, flagged[:, ::5])


@pytest.mark.parametrize("kind", [cx.Tracking, cx.Balanced])
def test_the_likelihoods_error_is_its_distance_from_the_order_below(kind):
    data = samples(WILD)
    post = cx.filter(WILD, data, kind(3), throw=False)
    gap = abs(post.log_likelihood - cx.log_likelihood(WILD, data, kind(2)))
    np.testing.assert_allclose(post.log_likelihood_error, gap, rtol=0.05)
    assert gap > 0.01


def test_a_state_without_the_checks_likelihood_resumes():
    data = samples(WILD)
    first = cx.filter(WILD, cx.Samples(TS[:12], data.ys[:12]), throw=False).state
    older = {name: x for name, x in first.arrays.items() if "check/tensors/xi0_zeta0" not in name}
    assert len(older) == len(first.arrays) - 1
    new, old = (
        cx.filter(WILD, cx.Samples(TS[12:], data.ys[12:]), start=start, throw=False)
        for start in (first, dataclasses.replace(first, arrays=older))
    )
    whole = cx.filter(WILD, data, throw=False)
    np.testing.assert_allclose(new.log_likelihood_error, whole.log_likelihood_error, atol=1e-9)
    np.testing.assert_array_equal(old.flagged, whole.flagged[12:])
    assert old.log_likelihood == new.log_likelihood and old.log_likelihood_error < 3


def test_the_smoother_doubts_what_the_filter_does():
    data = samples(WILD)
    filtered, (smoothed, warning) = (
        cx.filter(WILD, data, throw=False),
        with_warning(cx.smooth, WILD, data),
    )
    assert filtered.flagged.any() and (smoothed.flagged >= filtered.flagged).all()
    assert f"{smoothed.flagged.sum()} of 24 rows" in str(warning)
    np.testing.assert_allclose(smoothed.log_likelihood_error, filtered.log_likelihood_error)


def test_an_epidemic_that_may_die_out_is_flagged_in_a_gap_and_in_a_forecast():
    model, days = epidemic(), np.arange(1.0, 8)
    post, warning = with_warning(cx.filter, model, cx.Samples(days, [3] + 6 * [np.nan]))
    assert post.flagged[-1] and not post.flagged[0] and warning.cause == Cause.ORDERS_DISAGREE
    first = cx.filter(model, cx.Samples(days[:1], [3]))
    ahead, warning = with_warning(cx.forecast, model, first, days[1:])
    np.testing.assert_array_equal(ahead.flagged, post.flagged[1:])
    assert f"{ahead.flagged.sum()} of 6 rows" in str(warning)


def test_a_fold_is_flagged_under_jit():
    ys = jnp.array([1.0, 0.8, 0.5, 0.1, 0.0, 0.4, 0.9, 1.2])
    post = jax.jit(lambda ys: cx.filter(squared(0.1, 0.2), cx.Samples(TS[:8], ys)))(ys)
    folded = post._rows.errors.fold > 1
    assert folded.any() and post.flagged[folded].all()


def test_a_linear_model_has_no_error_and_a_failed_row_is_flagged():
    model = Linear(-0.5, 1, 1, 0.3, 0, 1).model(t0=1.0)
    data = cx.Samples(np.stack([TS + 1, TS]), np.zeros((2, 24, 1)))
    post = cx.filter(model, data, throw=False)
    assert not post.flagged[0].any() and post.log_likelihood_error[0] == 0
    assert post.flagged[1].all() and np.isnan(post.log_likelihood_error[1])


def test_what_has_no_check_says_so():
    data = cx.simulate(paper(), np.linspace(0, 1, 11), key=jax.random.key(0))[1]
    post = cx.filter(paper(), data, cx.SmallNoise(1), cumulants=1)
    for name in ("flagged", "log_likelihood_error"):
        assert not hasattr(post, name)
        with pytest.raises(ValueError, match="`cumulants=2` or more"):
            getattr(post, name)


@pytest.mark.parametrize(
    "variance, distance, other, expected",
    [
        (4.0, 1.0, 1.0, 1.5 * np.log(2)),
        (4.0, 3.0, 1.0, 3.0),
        (1e52, 0.5, 0.02, 1.5 * np.log(100)),
        (0.0, 1e-9, 0.0, 0.0),
        (-1.0, 0.0, 1.0, np.inf),
        (1.0, 0.0, np.nan, np.inf),
    ],
)
def test_the_discrepancy_is_in_the_smaller_deviation(variance, distance, other, expected):
    moments = jnp.ones(1), jnp.full((1, 1), variance)
    summary = Summary(moments, None, jnp.full(1, distance), None, jnp.full(1, other))
    assert float(discrepancy(summary)) == pytest.approx(expected)


def diagnosed(method, sizes, variance=1.0, **fields):
    errors = RowErrors(np.array(sizes), None, method.capabilities.tolerance)
    cov = np.full((len(sizes), 1, 1), variance)
    run = FinishedRun(np.True_, ts=TS, rows=range(len(sizes)), cov=cov, errors=errors, **fields)
    return method.diagnose(run)


def test_each_kind_of_doubt_is_told_in_words():
    (found,) = diagnosed(cx.Tracking(3), [0, 1, 1e200, np.inf])
    assert (found.cause, found.row, found.rows) == (Cause.CHECK_DIVERGED, 2, (3, 4))
    assert "diverged" in str(found) and "inf" not in str(found)
    (found,) = diagnosed(cx.Tracking(3), [0.5, 3, 0], transformed=True)
    assert "is 3 standard" in str(found) and found.remedies == (Remedy.MIXTURE, Remedy.VERIFY)
    (found,) = diagnosed(cx.SmallNoise(3), [np.inf], variance=-1.0)
    assert found.cause == Cause.NEGATIVE_VARIANCE and found.remedies[0] == Remedy.TRACKING
    (found,) = diagnosed(cx.Tracking(3), [0.1], log_likelihood_error=np.array(-2.0))
    assert found.cause == Cause.LIKELIHOODS_DISAGREE and "is 2 away" in str(found)


def test_a_mixture_doubts_less_disagreement():
    (found,) = diagnosed(cx.Mixture(), [0.2])
    assert found.remedies[0] == Remedy.MORE_COMPONENTS
    assert not diagnosed(cx.Tracking(3), [0.2]) and not diagnosed(cx.Mixture(), [0.05])
