"""Seeded random models with singular, tiny and huge covariances, gaps and missing values.

They have few shapes and keep their values in `args`, so that they compile rarely.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear_oracle import Linear, diffusion, drift, observation

import cumulax as cx

pytestmark = pytest.mark.filterwarnings("ignore::cumulax.AccuracyWarning")
ROWS = 12
BENT = (
    lambda t, x, a: drift(t, x, a) + a["wave"] @ jnp.sin(x) - a["wall"] * x**3,
    lambda t, x, a: diffusion(t, x, a) * (1 + a["swell"] * jnp.tanh(x))[:, None],
    lambda t, x, a: observation(t, x + a["curve"] * jnp.sin(x), a),
)


def random_root(rng, size, scales):
    """Of full or of any lower rank, mixing the states or keeping them apart."""
    root = rng.normal(size=(size, size)) if rng.random() < 0.5 else np.eye(size)
    if rng.random() < 0.5:
        root[:, rng.random(size) < 0.5] = 0
    return root * rng.choice(scales)


def random_system(rng, states, sensors):
    A = rng.normal(size=(states, states)) * (rng.random((states, states)) < 0.7)
    A -= (np.linalg.eigvals(A).real.max() + rng.choice([0, 0.1, 1])) * np.eye(states)
    noise = np.eye(sensors) + 0.5 * np.tril(rng.normal(size=(sensors, sensors)), -1)
    prior = random_root(rng, states, [0, 1e-4, 1, 1, 1e3])
    return Linear(
        A,
        random_root(rng, states, [0, 1e-4, 0.1, 1]),
        rng.normal(size=(sensors, states)),
        noise * rng.choice([0.01, 0.3, 10]),
        rng.normal(size=states),
        prior @ prior.T,
    )


def random_times(rng):
    return np.cumsum(rng.choice([0, 0.01, 0.3, 5], ROWS, p=[0.1, 0.2, 0.6, 0.1]))


def with_holes(rng, ys):
    return np.where(rng.random(ys.shape) < rng.choice([0, 0.3]), np.nan, ys)


def linear_case(seed, states, sensors):
    rng = np.random.default_rng([seed, states])
    system, ts = random_system(rng, states, sensors), random_times(rng)
    x, ys = rng.multivariate_normal(system.x0, system.x0_cov, check_valid="ignore"), []
    for gap in np.diff(ts, prepend=0):
        flow, spread = system.transition(gap)
        x = rng.multivariate_normal(flow @ x, spread, check_valid="ignore")
        ys.append(system.C @ x + system.noise @ rng.normal(size=sensors))
    return system, ts, with_holes(rng, np.array(ys))


def error(post, means, covs):
    """In standard deviations. A state that is known exactly is judged by a millionth of 1."""
    sd = np.sqrt(np.einsum("tii->ti", covs))
    sd = np.where(sd > 0, sd, 1e-3)
    wrong = np.abs(post.mean - means) / sd, np.abs(post.cov - covs) / sd[:, :, None] / sd[:, None]
    return float(max(wrong[0].max(), wrong[1].max() / 2))


def misses(states, sensors, seeds, **options):
    found = {}
    for seed in seeds:
        system, ts, ys = linear_case(seed, states, sensors)
        for run, exact in zip((cx.filter, cx.smooth), system.conditioned(ts, ys), strict=True):
            post = run(system.model(), cx.Samples(ts, ys), **options)
            found[seed, run.__name__] = error(post, *exact)
    return {case: size for case, size in found.items() if not size < 1e-3}


@pytest.mark.parametrize(("states", "sensors"), [(1, 1), (2, 1), (3, 2)])
def test_linear_models_equal_the_oracle(states, sensors):
    assert not misses(states, sensors, range(100))


def bent_case(seed, states, sensors):
    rng = np.random.default_rng([seed, states, 1])
    system, ts = random_system(rng, states, sensors), random_times(rng)
    args = {name: getattr(system, name) for name in "ABC"} | {
        "wave": rng.normal(size=(states, states)) * rng.choice([0.1, 1]),
        "wall": np.asarray(rng.choice([0, 0.1])),
        "swell": np.asarray(rng.choice([0, 0.5])),
        "curve": np.asarray(rng.choice([0, 0.5])),
    }
    model = cx.Model(*BENT, system.noise, system.x0, system.x0_cov, 0.0, args=args)
    data = cx.simulate(model, ts, key=jax.random.key(seed), kind="samples")[1]
    return model, cx.Samples(ts, with_holes(rng, data.ys))


def is_valid(post):
    cov = np.asarray(post.cov)
    if not (np.isfinite(post.mean).all() and np.isfinite(cov).all()):
        return False
    sizes = np.linalg.eigvalsh(cov)
    return bool((sizes[:, 0] >= -1e-6 * sizes[:, -1]).all())


@pytest.mark.parametrize(("states", "sensors"), [(1, 1), (2, 1)])
def test_other_models_give_valid_results_or_a_cause(states, sensors):
    refused, invalid = [], []
    for seed in range(60):
        model, data = bent_case(seed, states, sensors)
        try:
            posts = [run(model, data) for run in (cx.filter, cx.smooth)]
        except cx.FilterError as failure:
            assert failure.cause and failure.remedies and failure.time in data.ts
            refused.append(seed)
        else:
            invalid += [seed] * (not all(map(is_valid, posts)))
    assert not invalid and len(refused) <= 3
