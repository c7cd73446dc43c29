"""Every pair of features works together, or is refused as the manual's table says.

The cases cover all pairs of values of `FEATURES`. The oracle is a particle filter in NumPy, with
SciPy's laws.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions
import pytest
from scipy import special, stats

import cumulax as cx

METHODS = {
    "Tracking": cx.Tracking(3),
    "Balanced": cx.Balanced(3),
    "SmallNoise": cx.SmallNoise(3),
    "Mixture": cx.Mixture(6, 2),
    "Grid": cx.Grid((-2.0, 2.5), 120),
    "Particles": cx.Particles(20_000, key=jax.random.key(0)),
}
# The argument `noise`, the rate h as a function of x, and SciPy's distribution given h.
LAWS = {
    "plain": (np.diag([0.3]), lambda x: x, lambda h: stats.norm(h, 0.3)),
    "Normal": (cx.noise.Normal(lambda t, x, a: 0.3), lambda x: x, lambda h: stats.norm(h, 0.3)),
    "StudentT": (cx.noise.StudentT(0.3, 5), lambda x: x, lambda h: stats.t(5, h, 0.3)),
    "Angle": (cx.noise.Angle(0.3), lambda x: x, lambda h: stats.norm(h, 0.3)),
    "Poisson": (cx.noise.Poisson(), lambda x: 20 + 4 * x, stats.poisson),
    "NegativeBinomial": (
        cx.noise.NegativeBinomial(9),
        lambda x: 20 + 4 * x,
        lambda h: stats.nbinom(9, 9 / (9 + h)),
    ),
    "Binomial": (cx.noise.Binomial(20), lambda x: 0.5 + 0.15 * x, lambda h: stats.binom(20, h)),
    "Custom": (
        cx.noise.Custom(lambda h, t, x, args: numpyro.distributions.Logistic(h, 0.2)),
        lambda x: x,
        lambda h: stats.logistic(h, 0.2),
    ),
}
DRIFTS = {"linear": lambda x: -x, "cubic": lambda x: -x - 0.2 * x**3}
JUMPS = {"none": None, "affine": lambda x: 0.8 * x + 0.1, "curved": lambda x: 0.8 * x + 0.1 * x**2}
FEATURES = {
    "method": list(METHODS),
    "law": list(LAWS),
    "kind": ["samples", "totals", "increments"],
    "jump": list(JUMPS),
    "censored": [False, True],
    "batch": [False, True],
    "resumed": [False, True],
    "drift": list(DRIFTS),
}
FIXED, NOT_PLAIN = ["Balanced", "SmallNoise"], list(LAWS)[1:]
# The manual's table.
REFUSALS = [
    ({"method": FIXED, "law": NOT_PLAIN}, "noise laws"),
    ({"method": FIXED, "censored": [True]}, "censored values"),
    ({"method": FIXED, "jump": ["curved"]}, "not affine"),
    ({"method": ["Grid"], "kind": ["totals"]}, "Totals"),
    ({"kind": ["increments"], "law": NOT_PLAIN}, "Increments have Gaussian noise"),
    ({"kind": ["increments"], "censored": [True]}, "censored"),
    ({"law": ["Angle"], "censored": [True]}, "on a circle"),
]


def refusals(case):
    return [words for when, words in REFUSALS if all(case[k] in when[k] for k in when)]


def pairs(case):
    return set(itertools.combinations(case.items(), 2))


def covering():
    """Working cases that hold every pair that can work, then one for each pair that is refused."""
    rows = itertools.product(*FEATURES.values())
    every = [dict(zip(FEATURES, row, strict=True)) for row in rows]
    working = [(case, pairs(case)) for case in every if not refusals(case)]
    left, chosen = set().union(*(both for _, both in working)), []
    refused = set().union(*map(pairs, every)) - left
    while left:
        case, both = max(working, key=lambda entry: len(entry[1] & left))
        chosen.append(case)
        left -= both
    plain = {name: values[0] for name, values in FEATURES.items()}
    return chosen, [plain | dict(pair) for pair in sorted(refused, key=str)]


WORKING, REFUSED = covering()
ROWS, SPREAD = 4, 0.3


def observations(case):
    """The times, the values of two series, and which of them are censored."""
    _, rate, law = LAWS[case["law"]]
    step = {"samples": 0.5, "totals": 0.8, "increments": 0.05}[case["kind"]]
    h = rate(np.array([[0.3, 0.5, 0.1, 0.4], [0.1, -0.1, 0.2, 0.0]]))
    values = step * h if case["kind"] == "increments" else None
    if values is None:
        values = law(h * (step if case["kind"] == "totals" else 1)).ppf([0.4, 0.6, 0.3, 0.55])
    # A resumed stream meets its first censored value in its second piece.
    return step * np.arange(ROWS + 1), values, np.array([0, 0, -1, 1]) * case["censored"]


def exact(case, ts, values, sides):
    """The last mean and standard deviation, and the log-likelihood."""
    _, rate, law = LAWS[case["law"]]
    rng, drift, jump = np.random.default_rng(0), DRIFTS[case["drift"]], JUMPS[case["jump"]]
    x = rng.normal(0.2, 0.2, 100_000)
    logs, step, dt = np.zeros_like(x), ts[1], ts[1] / 8
    for row, (y, side) in enumerate(zip(values, sides, strict=True)):
        # Totals and increments have a row at the first time too.
        if jump and (row or case["kind"] != "samples"):
            x = jump(x)
        total = 0.0
        for _ in range(8):
            kick = SPREAD * np.sqrt(dt) * rng.normal(size=x.size)
            moved = x + kick + dt / 2 * (drift(x) + drift(x + kick + dt * drift(x)))
            x, total = moved, total + dt / 2 * (rate(x) + rate(moved))
        given = law(rate(x) if case["kind"] == "samples" else total)
        if case["kind"] == "increments":
            given = stats.norm(total, 0.3 * np.sqrt(step))
        counts = hasattr(given.dist, "logpmf")
        at = given.logpmf if counts else given.logpdf
        logs += given.logcdf(y) if side < 0 else given.logsf(y - counts) if side > 0 else at(y)
    weights = special.softmax(logs)
    mean = weights @ x
    return mean, np.sqrt(weights @ (x - mean) ** 2), special.logsumexp(logs) - np.log(x.size)


def filtered(case):
    noise, rate, _ = LAWS[case["law"]]
    drift, jump = DRIFTS[case["drift"]], JUMPS[case["jump"]]
    model = cx.Model(
        lambda t, x, args: drift(x),
        lambda t, x, args: jnp.full((1, 1), SPREAD),
        lambda t, x, args: rate(x),
        noise,
        [0.2],
        [[0.04]],
        0.0,
        jump=jump and (lambda t, x, args: jump(x)),
    )
    ts, values, sides = observations(case)
    values, post = values[..., None] if case["batch"] else values[0, :, None], None
    for first, last in [(0, 2), (2, ROWS)] if case["resumed"] else [(0, ROWS)]:
        piece, more = values[..., first:last, :], {}
        if sides[first:last].any():
            more["censored"] = np.broadcast_to(sides[first:last, None], piece.shape)
        times = ts[first + (case["kind"] == "samples") : last + 1]
        data = getattr(cx, case["kind"].title())(times, piece, **more)
        post = cx.filter(model, data, METHODS[case["method"]], start=post and post.state)
    return post


def name(case):
    return "-".join(key if x is True else x for key, x in case.items() if x is not False)


@pytest.mark.parametrize("case", WORKING, ids=name)
def test_a_case_that_works(case):
    post, (ts, values, sides) = filtered(case), observations(case)
    path = (1,) * case["batch"]
    mean, sd, log_likelihood = exact(case, ts, values[int(case["batch"])], sides)
    assert post.mean[path][-1, 0] == pytest.approx(mean, abs=0.04 * sd)
    assert np.sqrt(post.cov[path][-1, 0, 0]) == pytest.approx(sd, rel=0.03)
    assert post.log_likelihood[path] == pytest.approx(log_likelihood, abs=0.04)


@pytest.mark.parametrize("case", REFUSED, ids=name)
def test_a_pair_that_is_refused(case):
    (words,) = refusals(case)
    # `Increments` has no argument `censored`.
    error = TypeError if case["kind"] == "increments" and case["censored"] else ValueError
    with pytest.raises(error, match=words):
        filtered(case)


def two_sensors(noise):
    return cx.Model(
        lambda t, x, args: -x,
        lambda t, x, args: jnp.full((1, 1), 0.3),
        lambda t, x, args: jnp.concatenate([x, 2 * x]),
        noise,
        [0.2],
        [[0.04]],
    )


CENSORED = cx.Samples([0.0, 1.0], [[0.1, 0.3], [0.2, 0.1]], censored=[[0, -1], [0, 0]])


def test_a_diagonal_noise_matrix_takes_censored_values():
    def run(noise):
        return cx.log_likelihood(two_sensors(noise), CENSORED, cx.Tracking(2))

    listed, matrix = float(run([0.1, 0.2])), np.diag([0.1, 0.2])
    for value in (run(matrix), run(lambda t, args: matrix), jax.jit(run)(matrix)):
        assert value == pytest.approx(listed, rel=1e-9)


def test_correlated_sensors_refuse_censored_values():
    matrix = np.array([[0.1, 0.0], [0.1, 0.2]])
    for noise in (matrix, lambda t, args: matrix):
        with pytest.raises(ValueError, match="need independent sensors"):
            cx.filter(two_sensors(noise), CENSORED)
    run = jax.jit(
        lambda x: cx.log_likelihood(two_sensors(x), CENSORED, cx.Tracking(2), throw=False)
    )
    assert np.isnan(run(matrix))


def test_a_linear_mixture_resumes_into_its_first_censored_value():
    case = WORKING[0] | {"method": "Mixture", "law": "plain", "kind": "samples", "jump": "none"}
    case |= {"censored": True, "drift": "linear", "batch": True}
    whole, resumed = (filtered(case | {"resumed": flag}) for flag in (False, True))
    np.testing.assert_allclose(resumed.mean[:, -1], whole.mean[:, -1], atol=1e-3)
    np.testing.assert_allclose(resumed.log_likelihood, whole.log_likelihood, atol=3e-3)
