"""`Mixture` where the tails decide: after a surprise, and near an edge that the noise can reach.

The oracle is a grid with the exact transition density, which is right however far out.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import cumulax as cx

TS = np.arange(1.0, 21)

pytestmark = pytest.mark.filterwarnings("ignore::cumulax.AccuracyWarning")


def errors(post, x, prior, moves, likelihood, series):
    """Each series' worst error of the mean in sds, of the sd as a share, and of the likelihood."""
    mass, total, means, sds = np.tile(prior / prior.sum(), (len(series), 1)), 0.0, [], []
    for ys in series.T:
        mass = mass @ moves * likelihood(ys[:, None], x)
        total, mass = total + np.log(mass.sum(1)), mass / mass.sum(1, keepdims=True)
        means.append(mass @ x)
        sds.append(np.sqrt(mass @ x**2 - means[-1] ** 2))
    mean, sd = np.transpose(means), np.transpose(sds)
    return (
        np.abs((post.mean[..., 0] - mean) / sd).max(1),
        np.abs(np.sqrt(post.cov[..., 0, 0]) / sd - 1).max(1),
        np.abs(post.log_likelihood - total),
    )


def walk(sensor, noise, sd=0.3):
    functions = lambda t, x, args: 0 * x, lambda t, x, args: jnp.full((1, 1), sd)
    return cx.Model(*functions, lambda t, x, args: sensor(x), noise, [2.0], [[1.0]], 0.0)


def walk_errors(model, likelihood, series, method):
    x, step = np.linspace(-4, 9, 1301, retstep=True)
    post = cx.filter(model, cx.Samples(TS, series[..., None]), method)
    moves = step * stats.norm.pdf(x, x[:, None], 0.3)
    return errors(post, x, stats.norm.pdf(x, 2, 1), moves, likelihood, series)


@pytest.mark.parametrize(
    "method, series",
    [
        (cx.Mixture(), [[200] * 10 + [5] * 10, [10] * 10 + [200] + [10] * 9]),
        (cx.Mixture(48, 2), [[1000] * 10 + [0] * 10]),
    ],
    ids=["default", "windows too narrow to hold the weight"],
)
def test_counts_that_leap(method, series):
    model, series = walk(jnp.exp, cx.noise.Poisson()), np.array(series, float)
    mean, sd, total = walk_errors(
        model, lambda y, x: stats.poisson.pmf(y, np.exp(x)), series, method
    )
    assert mean.max() < 0.1 and sd.max() < 0.05 and total.max() < 0.3


def test_a_shift_that_first_looks_like_outliers():
    """Its mode has a weight of 1e-5 at the second value, and most of the weight at the fourth."""
    model = walk(lambda x: x, cx.noise.StudentT(0.1, 4))
    series = np.array([[2.0] * 10 + [5.0] * 10, [2.0] * 10 + [5.0] + [2.0] * 9])
    mean, sd, total = walk_errors(
        model, lambda y, x: stats.t.pdf(y, 4, x, 0.1), series, cx.Mixture()
    )
    assert mean.max() < 0.1 and sd.max() < 0.1 and total.max() < 0.3


def test_the_gradient_follows_the_windows():
    data = cx.Samples(TS[:4], np.array([200.0, 200, 5, 5]))

    @jax.jit
    def both(sd):
        def total(sd):
            return cx.log_likelihood(walk(jnp.exp, cx.noise.Poisson(), sd), data, cx.Mixture(6, 1))

        return jax.jvp(total, (sd,), (jnp.ones(()),))

    high, low = (both(jnp.asarray(0.3 + step))[0] for step in (1e-6, -1e-6))
    np.testing.assert_allclose(both(jnp.asarray(0.3))[1], (high - low) / 2e-6, rtol=1e-6)


def square_root(t, x, args):
    return args["s"] * jnp.sqrt(x)[:, None]


def reverting(t, x, args):
    return 0.5 * (1 - x)


def plain(t, x, args):
    return x


@pytest.mark.parametrize("s", [0.9, 1.0])
def test_square_root_noise_in_logs(s):
    """At s = 1 the state only just fails to reach 0, and its logarithm has no Gaussian tail."""
    scale, rng = s**2 * -np.expm1(-0.5) / 2, np.random.default_rng(0)

    def transition(x):
        return stats.ncx2(2 / s**2, x * np.exp(-0.5) / scale, scale=scale)

    states = [np.ones(6)]
    for _ in TS:
        states.append(transition(states[-1]).rvs(random_state=rng))
    series = np.transpose(states[1:]) + 0.3 * rng.normal(size=(6, len(TS)))
    model = cx.Model(
        reverting,
        square_root,
        plain,
        0.3,
        [1.0],
        [[0.04]],
        0.0,
        args={"s": s},
        coordinates=cx.Log(),
    )
    post = cx.filter(model, cx.Samples(TS, series[..., None]), cx.Mixture())
    u, step = np.linspace(-14, 3, 500, retstep=True)
    x = np.exp(u)
    moves = step * x * transition(x[:, None]).pdf(x)
    mean, sd, _ = errors(
        post, x, stats.norm.pdf(u, 0, 0.2), moves, lambda y, x: stats.norm.pdf(y, x, 0.3), series
    )
    assert mean.max() < 0.3 and sd.max() < 0.15
