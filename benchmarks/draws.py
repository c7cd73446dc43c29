"""Drawn paths and forecast bands: their accuracy, calibration and cost."""

from typing import Any

import families
import jax
import jax.numpy as jnp
import numpy as np
from harness import Table, peak, race
from problems import SAMPLED
from scipy import linalg, stats

import cumulax as cx

KEY, RNG = jax.random.key(1), np.random.default_rng(0)


def _changes_on_a_grid(ts: np.ndarray, ys: np.ndarray, diffusion: float, noise: float) -> float:
    """The expected number of changes of sign between rows, by the forward-backward algorithm."""
    x, step = np.linspace(-3, 3, 400, retstep=True)
    rise, rate = np.diff(x**4 / 2 - x**2) / diffusion**2, diffusion**2 / (2 * step**2)
    generator = rate * (np.diag(np.exp(-rise), 1) + np.diag(np.exp(rise), -1))
    moves = linalg.expm(ts[0] * (generator - np.diag(generator.sum(1))))
    likelihoods, masses = stats.norm.pdf(ys.reshape(-1, 1), x, noise), [stats.norm.pdf(x, 1, 0.2)]
    for likelihood in likelihoods:
        masses.append(masses[-1] @ moves * likelihood)
    later, total = np.ones(len(x)), 0.0
    for mass, likelihood in zip(masses[-2:0:-1], likelihoods[:0:-1], strict=True):
        pairs = mass[:, None] * moves * likelihood * later
        total += pairs[np.outer(x, x) < 0].sum() / pairs.sum()
        later = moves @ (likelihood * later)
    return total


def wells() -> Table:
    series, found = families.stored("wells"), []
    for ys, settings in zip(series.ys, series.ab, strict=True):
        model, data = families.REFERENCE["wells"].model(settings), cx.Samples(series.ts, ys)
        drawn = cx.sample_posterior(model, data, cx.Mixture(), key=KEY, count=2048, throw=False)
        changes = (np.diff(np.sign(drawn.states[..., 0])) != 0).sum(1).mean()
        found.append((changes, _changes_on_a_grid(series.ts, ys, *settings)))
    own, exact = np.array(found).T
    share = np.abs(own - exact) / (0.05 * exact + 0.05)
    yield "changes of well", "by a grid", "series beyond 5% plus 0.05"
    yield f"{own.mean():.3f}", f"{exact.mean():.3f}", (share > 1).sum()


def lorenz() -> Table:
    model, data = SAMPLED["Lorenz-63"].model, SAMPLED["Lorenz-63"].simulate(None)[1]

    def draw(count: int) -> Any:
        return cx.sample_posterior(model, data, key=KEY, count=count, throw=False).states

    found = race({"smooth": lambda: cx.smooth(model, data), "draw": lambda: draw(1000)}, 5)
    smooth, drawn = found["smooth"], found["draw"]
    before = peak()
    states, sd = np.asarray(draw(50_000)), np.sqrt(np.diagonal(smooth.value.cov, 0, 1, 2))
    growth = 1e9 * (peak() - before) / (4 / 3 * states.nbytes)
    gaps = (states.mean(0) - smooth.value.mean) / sd, states.std(0) / sd - 1
    yield "time of 1,000, over smoothing", "memory of 50,000, over the result", "worst mean and sd"
    yield drawn.best / smooth.best, growth, tuple(np.abs(gap).max() for gap in gaps)


CALIBRATED = {
    "Counts of a wandering rate": (
        cx.Model(
            lambda t, x, args: -0.3 * x,
            lambda t, x, args: jnp.full((1, 1), 0.5),
            lambda t, x, args: 4 * jnp.exp(x),
            noise=cx.noise.Poisson(),
            x0=[0.0],
            x0_cov="stationary",
        ),
        0.5,
    ),
    "Pendulum": (SAMPLED["pendulum"].model, 0.05),
    "Ricker's map, in logs": (
        cx.DiscreteModel(
            lambda t, x, w, args: x * jnp.exp(1.5 * (1 - x) + 0.2 * w),
            lambda t, x, args: x,
            noise=0.2,
            x0=[0.5],
            x0_cov=0.01,
            coordinates=cx.Log(),
        ),
        1.0,
    ),
}


def _ranks(truth: Any, drawn: Any) -> np.ndarray:
    """Uniform on (0, 1) if the truth is one more draw. Ties are broken at random."""
    below, tied = (drawn < truth[:, None]).sum(1), (drawn == truth[:, None]).sum(1)
    return (below + RNG.random(below.shape) * (tied + 1)) / (drawn.shape[1] + 1)


def ranks() -> Table:
    yield "", "p: the maximum, and its time", "states covered", "values covered", "by simulation"
    for name, (model, gap) in CALIBRATED.items():
        ts = gap * np.arange(1, 36)
        signal, whole = cx.simulate(model, ts, key=jax.random.key(0), paths=500, kind="samples")
        data, truth, later = (
            cx.Samples(ts[:30], whole.ys[:, :30]),
            signal[:, :30, 0],
            signal[:, 30:],
        )
        drawn = cx.sample_posterior(model, data, key=KEY, count=96, throw=False).states[..., 0]
        tests = [
            stats.kstest(_ranks(f(truth, -1), f(drawn, -1)), "uniform") for f in (np.max, np.argmax)
        ]
        ahead = cx.forecast(model, cx.filter(model, data, throw=False), ts[30:], throw=False)
        low, high = ahead.quantile([0.05, 0.95])
        places = _ranks(whole.ys[:, 30:], ahead.sample(KEY, 96).observations)
        # A tie with an end of the band counts as half inside.
        ends = ahead.observation_quantile([0.05, 0.95])
        inside = (np.sign(whole.ys[:, 30:] - ends[0]) + np.sign(ends[1] - whole.ys[:, 30:])) / 2
        covered = (low < later) & (later < high), inside, abs(places - 0.5) < 0.45
        yield name, tuple(test.pvalue for test in tests), *(f"{x.mean():.1%}" for x in covered)
