"""What grows with more sensors, paths and rows, with new lengths, and with ever new models."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import psutil
from harness import Table, peak, race, timed
from problems import PAPER, PAPER_IN_LOGS, SAMPLED, likelihood, means, scalar

import cumulax as cx

ON_THE_PAPER = {
    "`SmallNoise(3)`": (PAPER, cx.SmallNoise(3)),
    "`Tracking(3)` in logs": (PAPER_IN_LOGS, cx.Tracking(3)),
}


def sensors() -> Table:
    yield "sensors", "µs per path and row, with 50", "with 500", "ratio"
    kinds = {"linear": (jnp.asarray, 0.5), "tanh": (jnp.tanh, 0.5)}
    for name, (link, noise) in (kinds | {"Poisson": (jnp.exp, cx.noise.Poisson())}).items():
        calls = {}
        for count in (50, 500):
            weights = np.random.default_rng(0).normal(0, 0.5, (count, 2))
            model = cx.Model(
                lambda t, x, args: -0.5 * x,
                lambda t, x, args: 0.3 * jnp.eye(2),
                lambda t, x, args, link=link, weights=weights: link(weights @ x),
                noise,
                [0.0, 0.0],
                0.1 * np.eye(2),
            )
            key, ts = jax.random.key(0), 0.2 * np.arange(50)
            data = cx.simulate(model, ts, key=key, paths=16, kind="samples")[1]
            calls[count] = functools.partial(cx.filter, model, data)
        few, many = (1e6 * timing.best / 800 for timing in race(calls).values())
        yield name, few, many, many / few


def batches() -> Table:
    yield "", "10 times the paths", "10 times the steps", "float32's worst row, in sd"
    data = PAPER_IN_LOGS.simulate(1000)[1]
    sd = np.sqrt(cx.filter(PAPER_IN_LOGS.model, data).cov)[:, 1:, 0]
    wider = cx.Increments(data.ts, np.tile(data.dY, (10, 1, 1)))
    longer = cx.Increments(0.01 * np.arange(10_001), np.tile(data.dY, (1, 10, 1)))
    for name, (problem, method) in ON_THE_PAPER.items():
        run = means(problem, method)
        calls = {k: functools.partial(run, each) for k, each in enumerate((data, wider, longer))}
        base, *larger = race(calls, 2).values()
        with jax.enable_x64(False):
            model = jax.tree.map(lambda x: x if callable(x) else jnp.float32(x), problem.model)
            rounded = cx.Increments(data.ts, np.asarray(data.dY))
            single = np.asarray(means(problem._replace(model=model), method)(rounded))
        error = np.abs(single - np.asarray(base.value))[:, 1:] / sd
        yield name, *(timing.best / base.best for timing in larger), error.max()


def memory() -> Table:
    yield "", "MB"
    run = jax.jit(lambda data: cx.filter(PAPER.model, data, cx.Balanced(2), save="final").mean)
    for steps in (1000, 10_000):
        data = cx.Increments(0.01 * np.arange(steps + 1), np.zeros((1000, steps, 1)))
        used = run.lower(data).compile().memory_analysis().temp_size_in_bytes
        yield f'Working memory with `save="final"`, for 1,000 paths of {steps:,} steps', used / 1e6
    del data
    problem = SAMPLED["Lorenz-63"]._replace(ts=0.01 * np.arange(1, 100_001))
    jax.jit(jax.grad(likelihood(problem)))(jnp.ones(3)).block_until_ready()
    yield "The process's peak, for a gradient through 100,000 samples of Lorenz-63", 1e3 * peak()


def lengths() -> Table:
    def call(rows: int) -> float:
        data = cx.Samples(0.05 * np.arange(rows), np.sin(np.cos(0.14 * np.arange(rows))))
        return timed(lambda: cx.filter(SAMPLED["pendulum"].model, data))[1]

    yield "the first call, s", "twenty new lengths from 20 to 500, s in all"
    yield call(100), sum(map(call, np.random.default_rng(0).permutation(np.arange(20, 501))[:20]))


def models() -> Table:
    data, counts, held = cx.Samples([0.0, 1.0], [0.1, 0.2]), (1, 50, 100, 200, 300, 400, 500), []
    for count in range(1, 501):
        model = scalar(lambda x, rate=count / 500: -rate * jnp.sin(x), 1.0, lambda x: x, 1.0, 0, 1)
        cx.filter(model, data, cx.Tracking(1), cumulants=1)
        held.append(psutil.Process().memory_info().rss / 1e6)
    yield "different models filtered", *counts
    yield "resident memory, MB", *(held[count - 1] for count in counts)
