"""One value under each law, against dense integration of SciPy's distributions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import cumulax as cx
from cumulax import noise

pytestmark = pytest.mark.quick


def given(t, x, args):
    return args["a"]


def wrapped(y, x, sd):
    return special.logsumexp(
        [stats.norm.logpdf(y + 2 * np.pi * k, x, sd) for k in range(-9, 10)], 0
    )


# h, the law, SciPy's at (x, a), and cases of (prior sd, a, y, censored).
LAWS = {
    "normal": (
        lambda x: x,
        noise.Normal(given),
        lambda x, a: stats.norm(x, a),
        [(1, 0.7, 0.0, 0), (3e3, 1e-3, 12.3, 0), (1, 0.3, 25.0, 0), (1e-4, 5.0, 2.0, 0)]
        + [(1, 0.2, 0.5, -1), (50, 0.01, -3.0, 1), (1, 0.05, -6.0, -1), (1, 1e-4, 4.0, -1)],
    ),
    "proportional": (
        jnp.exp,
        noise.Normal(cv=given),
        lambda x, a: stats.norm(np.exp(x), a * np.exp(x)),
        [(0.5, 0.2, 1.3, 0), (2, 0.05, 9.0, 0), (1, 0.3, 0.1, 0), (1, 0.2, 0.5, -1)],
    ),
    "combined": (
        lambda x: x,
        noise.Normal(0.3, cv=given),
        lambda x, a: stats.norm(x, np.hypot(0.3, a * x)),
        [(1, 0.2, -1.3, 0), (2, 0.1, 0.0, 0)],
    ),
    "student": (
        lambda x: x,
        noise.StudentT(given, 3),
        lambda x, a: stats.t(3, x, a),
        [(1, 1.0, 0.0, 0), (1, 0.1, 4.5, 0), (1, 1e-3, 1.3, 0), (1, 0.01, -6.0, 0)]
        + [(1, 0.3, 300.0, 0), (1e3, 0.1, 77.0, 0), (1, 0.3, 0.4, 1)],
    ),
    "poisson": (
        jnp.exp,
        noise.Poisson(),
        lambda x, a: stats.poisson(np.exp(x)),
        [(0.5, 0, 0, 0), (8, 0, 0, 0), (8, 0, 1e6, 0), (0.3, 0, 40, 0), (3, 0, 250, 0)]
        + [(3, 0, 400, 0), (3e3, 0, 5, 0), (1, 0, 4, -1), (1, 0, 2, 1)],
    ),
    "negative_binomial": (
        lambda x: 100 * jnp.exp(x),
        noise.NegativeBinomial(given),
        lambda x, a: stats.nbinom(a, a / (a + 100 * np.exp(x))),
        [(0.5, 0.3, 0, 0), (2, 20, 5000, 0), (0.1, 1e6, 93, 0), (1, 2, 30, 0)],
    ),
    "binomial": (
        jax.nn.sigmoid,
        noise.Binomial(given),
        lambda x, a: stats.binom(a, special.expit(x)),
        [(1, 1, 1, 0), (4, 7, 0, 0), (2, 1e4, 3000, 0), (1, 12, 12, 0), (1, 9, 4, 0)],
    ),
}


def one_row(h, law, cases):
    model = cx.Model(
        lambda t, x, args: 0 * x,
        lambda t, x, args: jnp.zeros((1, 1)),
        lambda t, x, args: h(x),
        law,
        [0.0],
        lambda args: args["sd"] ** 2,
    )
    sd, a, y, side = np.array(cases, float).T[..., None]
    sides = side[..., None] if side.any() else None
    return model, cx.Samples([0.0], y[..., None], inputs={"sd": sd, "a": a}, censored=sides)


def integrated(log_likelihood, sd, places):
    """The nodes and the prior's masses, and the posterior's mean, deviation and log-normaliser."""
    spread = 3 * sd * np.sinh(np.linspace(-16, 16, 8001)) / np.sinh(16)
    x = np.unique([30 * sd * np.linspace(-1, 1, 8001), *(place + spread for place in places)])
    prior = stats.norm.logpdf(x, 0, sd) + np.log(np.gradient(x))
    with np.errstate(all="ignore"):
        logs = prior + np.nan_to_num(log_likelihood(x), nan=-np.inf)
    masses = special.softmax(logs)
    mean = masses @ x
    return x, np.exp(prior), mean, np.sqrt(masses @ (x - mean) ** 2), special.logsumexp(logs)


@pytest.mark.filterwarnings("ignore::cumulax.AccuracyWarning", "ignore::RuntimeWarning")
@pytest.mark.parametrize("name", LAWS)
def test_sharp_vague_far_and_censored_values(name):
    h, law, exact, cases = LAWS[name]
    post = cx.filter(*one_row(h, law, cases), cx.Tracking(1))
    assert post.backend == "kernel"
    for path, (sd, a, y, side) in enumerate(cases):

        def log_likelihood(x, a=a, y=y, side=side):
            own = exact(x, a)
            if side:
                return own.logcdf(y) if side < 0 else own.logsf(y - law.discrete)
            return own.logpmf(y) if law.discrete else own.logpdf(y)

        found = post.mean[path, 0, 0], np.sqrt(post.cov[path, 0, 0, 0]), post.log_likelihood[path]
        places = [float(found[0])] + [y] * (not law.discrete)
        x, prior, mean, spread, total = integrated(log_likelihood, sd, places)
        errors = (found[0] - mean) / spread, found[1] / spread - 1, found[2] - total
        np.testing.assert_allclose(errors, 0, atol=2e-3, err_msg=str(cases[path]))
        own, half = exact(x, a), np.exp(total) / 2
        lower = 0.0 if side < 0 else prior @ np.nan_to_num(own.cdf(y - law.discrete))
        upper = 0.0 if side > 0 else prior @ np.nan_to_num(own.sf(y))
        half *= bool(side or law.discrete)
        score = stats.norm.ppf(lower + half) if lower < upper else stats.norm.isf(upper + half)
        np.testing.assert_allclose(
            post.residuals[path, 0, 0], score, rtol=0.01, atol=5e-3, err_msg=str(cases[path])
        )


def test_an_angle_is_a_wrapped_normal_of_any_width():
    cases = [(0.3, 0.02, 6.5, 0), (0.5, 1.0, 3.0, 0), (0.5, 1.5, -2.0, 0), (0.8, 2.5, 2.8, 0)]
    unknown = (1e3, 0.1, 2.0, 0)
    problem = one_row(lambda x: x, noise.Angle(given), [*cases, unknown])
    post = cx.filter(*problem, cx.Tracking(1), backend="xla")
    found = post.mean[-1, 0, 0], post.cov[-1, 0, 0, 0], post.log_likelihood[-1]
    np.testing.assert_allclose(found, (2.0, 0.01, -np.log(2 * np.pi)), atol=1e-6)
    for path, (sd, a, y, _) in enumerate(cases):
        mean, spread, total = integrated(lambda x, a=a, y=y: wrapped(y, x, a), sd, [0.2])[2:]
        found = post.mean[path, 0, 0], np.sqrt(post.cov[path, 0, 0, 0]), post.log_likelihood[path]
        np.testing.assert_allclose(found, (mean, spread, total), atol=1e-4)
        turns, ends = 2 * np.pi * np.arange(-9, 10), (np.angle(np.exp(1j * y)), -np.pi)
        share = np.subtract(
            *(stats.norm.cdf(end + turns, 0, np.hypot(sd, a)).sum() for end in ends)
        )
        np.testing.assert_allclose(post.residuals[path, 0, 0], stats.norm.ppf(share), atol=5e-3)
