"""`Mixture`'s headline: on Lorenz-63 it is closer to the exact filter than 10,000 particles.

The oracle is a bootstrap filter in NumPy, whose ancestral lines give the smoother.
"""

import functools

import jax
import numpy as np
from example_models import lorenz

import cumulax as cx

TS, STEPS = 0.1 * np.arange(1, 13), 10
DATA = cx.simulate(lorenz(), TS, key=jax.random.key(0), paths=3, kind="samples")[1]


def drift(x):
    return np.stack([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 * x[2] / 3])


def bootstrap(ys, count, rng):
    """The filtered means, and the smoothed means and standard deviations."""
    x = np.asarray(lorenz().x0)[:, None] + 2**0.5 * rng.normal(size=(3, count))
    step, filtered, lines = 0.1 / STEPS, [], np.zeros((0, 3, count))
    for y in ys:
        for _ in range(STEPS):
            # Half of the noise on each side of a Runge–Kutta step.
            kicks = 1.5 * (step / 2) ** 0.5 * rng.standard_normal((2, 3, count), np.float32)
            x = x + kicks[0]
            first = drift(x)
            second = drift(x + step / 2 * first)
            third = drift(x + step * (2 * second - first))
            x = x + step / 6 * (first + 4 * second + third) + kicks[1]
        weights = np.exp(-((y - x[0]) ** 2) / 4)
        weights /= weights.sum()
        filtered.append(x @ weights)
        parents = np.searchsorted(weights.cumsum(), (np.arange(count) + rng.random()) / count)
        lines = np.concatenate([lines, x[None]])[..., np.minimum(parents, count - 1)]
        x = lines[-1]
    return np.array(filtered), lines.mean(-1), lines.std(-1)


@functools.cache
def oracle(count, seed=0):
    rng = np.random.default_rng(seed)
    results = [bootstrap(ys, count, rng) for ys in np.asarray(DATA.ys)[..., 0]]
    return [np.array(part) for part in zip(*results, strict=True)]


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def test_the_filter_is_closer_than_ten_thousand_particles():
    exact, post = oracle(200_000)[0], cx.filter(lorenz(), DATA, cx.Mixture(), cumulants=1)
    particles = np.mean([rms(oracle(10_000, seed)[0] - exact) for seed in (1, 2, 3)])
    assert rms(post.mean - exact) < particles


def test_the_smoother_is_within_a_twentieth_of_a_standard_deviation():
    (_, mean, sd), post = oracle(200_000), cx.smooth(lorenz(), DATA, cx.Mixture())
    assert rms((post.mean - mean) / sd) < 0.05
    assert rms(np.sqrt(np.diagonal(post.cov, axis1=-2, axis2=-1)) / sd - 1) < 0.05
