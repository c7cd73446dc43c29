"""What a newcomer gets wrong in a model or its data is named, and never gives a number."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import cumulax as cx

pytestmark = pytest.mark.quick

TS = np.arange(5.0)
DATA = cx.Samples(TS, np.cos(TS))
SPRING = {
    "drift": lambda t, x, args: jnp.array([x[1], -x[0]]),
    "diffusion": lambda t, x, args: 0.1 * jnp.eye(2),
    "observation": lambda t, x, args: x[:1],
    "noise": 0.1,
    "x0": [1.0, 0.0],
}
DATES = pd.date_range("2020-01-01", periods=5, tz="UTC")


def spring(**changes):
    return cx.Model(**SPRING | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"observation": lambda t, x, args: x[2]}, r"`observation`.*x has shape \(2,\).*index 2"),
        ({"drift": jax.jit(lambda t, x, args: jnp.array([x[1], x[-3]]))}, "`drift`.*index -3"),
        ({"drift": lambda x, t, args: jnp.array([x[1], -x[0]])}, r"takes \(t, x, args\)"),
        ({"drift": lambda x: -x}, "`drift`.*lambda t, x, args"),
        ({"noise": lambda t, x, args: x[0]}, "`noise`.*lambda t, args"),
        ({"drift": lambda t, x, args: np.sin(x)}, "`drift` is traced.*jax.numpy"),
        ({"drift": lambda t, x, args: math.exp(t) * x}, "`drift` is traced"),
        ({"drift": lambda t, x, args: -x if t > 2 else x}, "jnp.where"),
        ({"drift": lambda t, x, args: args["k"] * x}, "`args` is None"),
        ({"drift": lambda t, x, args: args["c"] * x, "args": {"k": 1.0}}, r"'c'.*\['k'\]"),
        ({"drift": lambda t, x, args: None}, "returned None"),
        ({"drift": lambda t, x, args: 1j * x}, "complex"),
        ({"drift": lambda t, x, args: [x[1], -x]}, "rectangular"),
    ],
)
def test_a_function_of_the_model(changes, message):
    with pytest.raises(ValueError, match=message):
        cx.filter(spring(**changes), DATA)
    with pytest.raises(ValueError, match=message):
        cx.simulate(spring(**changes), TS, key=jax.random.key(0))
    assert not jax.config.jax_check_static_indices


def test_other_errors_in_a_function_pass_through():
    with pytest.raises(TypeError, match="has no len"):
        cx.filter(spring(drift=lambda t, x, args: len(3)), DATA)


@pytest.mark.parametrize(
    ("make_model", "message"),
    [
        (lambda noise, other: spring(), "lambda params"),
        (lambda p: spring(noise=np.exp(p["noise"])), "`make_model` is traced"),
    ],
)
def test_a_function_that_makes_the_model(make_model, message):
    with pytest.raises(ValueError, match=message):
        cx.fit(make_model, {"noise": 1.0}, DATA)


@pytest.mark.parametrize(
    "dates",
    [
        DATES,
        DATES.tz_localize(None),
        DATES - DATES[0],
        pd.Series(DATES, dtype="category"),
        list(DATES.date),
    ],
)
def test_dates_are_not_taken_for_ticks(dates):
    with pytest.raises(ValueError, match=r"dates.*np.timedelta64\(1"):
        cx.Samples(dates, TS)


def test_times_in_a_column_and_arguments_out_of_order():
    with pytest.raises(ValueError, match="`ts` is a column"):
        cx.Samples(pd.DataFrame({"t": TS}), TS)
    with pytest.raises(ValueError, match="`model` must be"):
        cx.simulate(TS, spring(), key=jax.random.key(0))


def test_a_result_shows_its_own_names_and_refuses_times_ahead():
    post = cx.filter(spring(), DATA, cx.Tracking(1))
    assert "mean=f64[5,2]" in repr(post) and "terms" not in repr(post) and "ys=" in repr(DATA)
    with pytest.raises(ValueError, match="begins at 1, before the data end at 4"):
        cx.forecast(spring(), post, [1, 2])
    np.testing.assert_array_equal(cx.forecast(spring(), post, np.int64(4)).mean, post.mean[-1:])


@pytest.mark.parametrize("method", [cx.Tracking(1), cx.Particles(8, key=jax.random.key(0))])
def test_a_failure_under_jit_does_not_advise_what_is_set(method):
    functions = lambda t, x, a: x * jnp.nan, lambda t, x, a: x[:, None], lambda t, x, a: x
    model = cx.Model(*functions, 0.1, [1.0], coordinates=cx.Log())
    with pytest.raises(jax.errors.JaxRuntimeError, match="leave out `coordinates`") as caught:
        jax.jit(lambda ys: cx.filter(model, cx.Samples([0.0, 1], ys), method).mean)(jnp.ones(2))
    assert "cx.Log()" not in str(caught.value).split("FilterError")[-1]
