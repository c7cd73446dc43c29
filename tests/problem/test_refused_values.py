import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cumulax as cx
from cumulax import noise

pytestmark = pytest.mark.quick

TS = np.arange(4.0)
DATA = cx.Samples(TS, [1.0, 2.0, 0.0, 3.0])
FEW = cx.Particles(200, key=jax.random.key(0))


def model(law=0.5, h=lambda t, x, args: jnp.exp(x), **more):
    still = lambda t, x, args: -x, lambda t, x, args: 0.3 * jnp.eye(1)  # noqa: E731
    return cx.Model(*still, h, law, **{"x0": [0.0], "x0_cov": 0.1, **more})


@pytest.mark.parametrize(
    "law, value, words",
    [
        (noise.Poisson(), -1.0, "it is -1, but `Poisson` gives whole numbers"),
        (noise.NegativeBinomial(2), 1.5, "it is 1.5"),
        (noise.Binomial(3), 4.0, "more successes than `trials`"),
        (noise.Binomial(lambda t, x, args: args["n"]), 3.0, "more successes than `trials`"),
    ],
)
def test_an_impossible_value_is_named(law, value, words):
    ys = np.array([[1.0, 0, 2, 1], [3, np.nan, value, 1]])[..., None]
    data = cx.Samples(TS, ys, inputs={"n": [3.0, 3.0, 2.0, 1.0]})
    with pytest.raises(ValueError, match=rf"path 1 at t = 2 \(row 2, counting from 0\).*{words}"):
        cx.log_likelihood(model(law), data)


@pytest.mark.parametrize("method", [cx.Tracking(1), cx.Grid((-3.0, 3.0), 64), FEW])
def test_a_mean_below_zero_is_named(method):
    falling = model(noise.Poisson(), lambda t, x, args: x + 8 - 5 * t)
    with pytest.raises(cx.FilterError, match=r"\(row 2, counting from 0\).*mean below 0"):
        cx.filter(falling, DATA, method, cumulants=1)


def test_a_value_that_a_transformation_hides_fails_the_filter():
    counted = model(noise.Poisson())

    @jax.jit
    def run(ys):
        return cx.filter(counted, cx.Samples(TS, ys), cx.Tracking(1), cumulants=1, throw=False)

    assert "at t = 1: the value has probability 0" in str(run(jnp.array([1, 0.5, 2, 1])).result)


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: noise.Normal(-1.0), "`sd` must be a number above 0"),
        (lambda: noise.Normal(cv=0.0), "`cv` must be a number above 0"),
        (lambda: noise.Normal(), "Give `sd`, or `cv`"),
        (lambda: noise.Normal(1.0, below=2.0, above=1.0), "Make `below` the lower"),
        (lambda: noise.Binomial(2.5), "whole number"),
        (lambda: noise.Angle(1.0, lambda t, x, args: 1.0), "`period` must be one number"),
        (lambda: model(noise.Poisson), "Call it"),
        (lambda: cx.filter(model([noise.Poisson(), 1.0]), DATA), "lists 2 laws"),
        (lambda: cx.filter(model(noise.Normal(lambda t, args: 1)), DATA), r"\(t, x, args\)"),
        (lambda: cx.filter(model(noise.Poisson()), cx.Increments(TS, TS[1:])), "cx.Totals"),
        (lambda: cx.simulate(model(noise.Poisson()), TS, key=jax.random.key(0)), "kind="),
        (lambda: cx.filter(model(noise.Poisson()), DATA, cx.Balanced()), "`Balanced` does not"),
        (
            lambda: cx.filter(model(jump=lambda t, x, args: x**2), DATA, cx.SmallNoise()),
            "`SmallNoise` does not support a `jump` that is not affine",
        ),
        (lambda: cx.filter(model(jump=lambda t, x, args: jnp.ones(2)), DATA), "`jump` returned"),
        (lambda: cx.Totals(TS, TS), "begins where the first total starts"),
        (lambda: cx.Totals([0, 1, 1], [1, 2]), "a total over no time at row 1"),
        (lambda: cx.Samples(TS, TS, censored=[0, 0, 2, 0]), "at row 2"),
        (lambda: cx.Samples(TS, TS, censored=TS > 1), "names no side"),
        (lambda: cx.Samples(TS, TS, censored=[0, 1]), "one entry for each value"),
        (lambda: cx.filter(model(x0=lambda args: args["start"]), DATA), "`args` is None"),
        (
            lambda: cx.filter(
                model(x0_cov=lambda args: args["v"]),
                cx.Samples([0.0], np.ones((2, 1, 1)), inputs={"v": [[1.0], [-1.0]]}),
            ),
            "path 1: `x0_cov` is not a covariance",
        ),
        (
            lambda: cx.filter(model(noise.Angle(0.1)), cx.Samples(TS, TS, censored=[0, 1, 0, 0])),
            "row 1.*on a circle",
        ),
    ],
)
def test_mistakes_are_explained(call, words):
    with pytest.raises(ValueError, match=words):
        call()
