"""King, Ionides, Pascual and Bouma's (2008) model of cholera deaths in Dacca, 1891 to 1940.

The state is (S, I, R₁, R₂, R₃), in people, and time is in years from 1891. The noise is in the rate
of infection. A month's deaths are normal round the month's total of m·I, with a standard deviation
in proportion to that total.

`python benchmarks/dacca.py FILE` fits it. FILE is your own copy of `dacca.csv`, from the GitHub
repository pypomp/pypomp.
"""

import functools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from harness import Table, file, race, timed
from jax.scipy.stats import norm

import cumulax as cx

jax.config.update("jax_enable_x64", True)

DEATH_RATE = 0.02
# The population and its rate of growth at time 0, a month before the file's first row.
AT_START = {"pop": 2_420_656.0, "dpopdt": 19_622.8}
# The starting sizes of R₁ to R₃, on the scale of `susceptible` and `infected`.
IMMUNE = (0.000843, 0.000972, 1.16e-7)

PUBLISHED = {
    "gamma": 20.8,  # the rate of recovery
    "m": 0.06,  # the death rate of the infected
    "epsilon": 19.1,  # the rate at which immunity wanes
    "trend": -0.00498,  # in the logarithm of the contact rate
    "sigma": 3.13,  # the noise in the contact rate
    "tau": 0.23,  # the coefficient of variation of the reported deaths
    "log_contact": np.array([0.747, 6.38, -3.44, 4.23, 3.33, 4.55]),
    "log_reservoir": np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124]),
    "susceptible": 0.621,
    "infected": 0.378,
}
BETTER = {
    "gamma": 24.48,
    "m": 0.0652,
    "epsilon": 20.71,
    "trend": -0.00193,
    "sigma": 3.259,
    "tau": 0.209,
    "log_contact": np.array([1.641, 5.689, -1.010, 4.031, 3.585, 4.449]),
    "log_reservoir": np.array([-2.547, -2.020, -3.512, -3.962, -11.34, -3.510]),
    "susceptible": 0.6562,
    "infected": 0.3489,
}
POINTS = {"published": PUBLISHED, "better": BETTER}

I_IN_LOGS = cx.Log([1])
# With S + I in place of S, the population's total is linear in the working state, and is kept.
WITH_TOTAL = cx.Bijection(
    lambda x: jnp.concatenate([x[:1] + x[1:2], jnp.log(x[1:2]), x[2:]]),
    lambda u: jnp.concatenate([u[:1] - jnp.exp(u[1:2]), jnp.exp(u[1:2]), u[2:]]),
)


def seasons(t: Any) -> Any:
    """Six periodic cubic B-splines, which sum to 1."""
    u = jnp.abs((6 * (t - 1 / 12) - np.arange(6) + 3) % 6 - 3)
    return jnp.where(u < 1, 2 / 3 - u**2 + u**3 / 2, jnp.maximum(2 - u, 0) ** 3 / 6)


def flows(p: dict[str, Any], t: Any, x: Any, args: dict) -> list:
    """Each compartment's gains, less its losses."""
    susceptible, infected, *immune = x
    contact = jnp.exp(seasons(t) @ p["log_contact"] + p["trend"] * (t - 25.08))
    reservoir = jnp.exp(seasons(t) @ p["log_reservoir"])
    infections = (reservoir + contact * infected / args["pop"]) * susceptible
    births = args["dpopdt"] + DEATH_RATE * args["pop"]
    recoveries, waning = p["gamma"] * infected, [3 * p["epsilon"] * each for each in immune]
    gains = [births + waning[2], infections, recoveries, waning[0], waning[1]]
    losses = [infections, recoveries + p["m"] * infected, *waning]
    return [a - b - DEATH_RATE * size for a, b, size in zip(gains, losses, x, strict=True)]


def make_model(p: dict[str, Any], coordinates: Any = I_IN_LOGS) -> cx.Model:
    def diffusion(t: Any, x: Any, args: dict) -> Any:
        return p["sigma"] * x[0] * x[1] / args["pop"] * jnp.array([[-1.0], [1], [0], [0], [0]])

    shares = jnp.array([p["susceptible"], p["infected"], *IMMUNE])
    return cx.Model(
        lambda t, x, args: jnp.stack(flows(p, t, x, args)),
        diffusion,
        observation=lambda t, x, args: p["m"] * x[1:2],
        noise=cx.noise.Normal(cv=p["tau"]),
        x0=AT_START["pop"] * shares / shares.sum(),
        coordinates=coordinates,
    )


def read(path: str | Path, months: int | None = None) -> cx.Totals:
    """The first `months` totals, or all 600."""
    table = pd.read_csv(path)[:months]
    inputs = {name: np.r_[first, table[name]] for name, first in AT_START.items()}
    return cx.Totals(np.arange(len(table) + 1) / 12, table["cholera.deaths"], inputs=inputs)


def fitted(data: cx.Totals) -> Any:
    """From the published values, with all of them free."""
    signed = {"trend", "log_contact", "log_reservoir"}
    start = {name: x if name in signed else cx.positive(x) for name, x in PUBLISHED.items()}
    return cx.fit(lambda p: make_model(p, WITH_TOTAL), start, data, cx.Mixture(order=2))


def bootstrap(data: cx.Totals, count: int, euler: bool = False) -> Callable:
    """A plain particle filter with 20 steps a month, which gives each month's log-likelihood.

    The steps are Euler's, as the authors', or Runge and Kutta's on Stratonovich's form of the SDE.
    """
    dt = 1 / 240
    inputs = [{name: x[part] for name, x in data.inputs.items()} for part in np.s_[:-1, 1:]]

    def run(p: dict, key: Any) -> Any:
        model = make_model(p)

        def rates(t: Any, x: list, args: dict, noise: Any) -> list:
            infections = p["sigma"] * x[0] * x[1] / args["pop"]
            correction = 0 if euler else p["sigma"] * (x[0] - x[1]) / (2 * args["pop"])
            moved = infections * (noise - correction)
            drift = flows(p, t, x[:5], args)
            return [drift[0] - moved, drift[1] + moved, *drift[2:], p["m"] * x[1]]

        def month(cloud: list, given: tuple) -> tuple:
            start, deaths, before, after, (move, draw) = given

            def step(x: list, now: tuple) -> tuple:
                def slope(share: float, towards: list) -> list:
                    t = start + (now[0] + share) * dt
                    args = jax.tree.map(lambda a, b: a + 12 * (t - start) * (b - a), before, after)
                    there = jax.tree.map(lambda x, v: x + share * dt * v, x, towards)
                    return rates(t, there, args, now[1] / dt**0.5)

                slopes = [slope(0.0, x)]
                for share in () if euler else (0.5, 0.5, 1.0):
                    slopes.append(slope(share, slopes[-1]))
                weights = [1] if euler else np.array([1, 2, 2, 1]) / 6
                mean = jax.tree.map(lambda *v: sum(map(jnp.multiply, weights, v)), *slopes)
                return jax.tree.map(lambda x, v: jnp.maximum(x + dt * v, 0), x, mean), None

            kicks = np.arange(20), jax.random.normal(move, (20, count), jnp.float32)
            *cloud, total = jax.lax.scan(step, [*cloud, jnp.zeros(count)], kicks)[0]
            logs = jnp.nan_to_num(norm.logpdf(deaths, total, p["tau"] * total), nan=-jnp.inf)
            ends = count * jnp.cumsum(jax.nn.softmax(logs)) + jax.random.uniform(draw)
            kept = jnp.cumsum(jnp.zeros(count, int).at[ends[:-1].astype(int)].add(1, mode="drop"))
            return [x[kept] for x in cloud], jax.nn.logsumexp(logs) - np.log(count)

        keys = tuple(jax.random.split(key, (2, len(data.ts) - 1)))
        rows = data.ts[:-1], data.values[:, 0], *inputs, keys
        return jax.lax.scan(month, [jnp.full(count, x) for x in model.x0], rows)[1]

    return jax.jit(run)


def _mean(particles: Callable, p: dict, runs: int) -> str:
    values = [particles(p, jax.random.key(seed)).sum() for seed in range(runs)]
    return f"{np.mean(values):.1f} ({np.std(values, ddof=1) / runs**0.5:.1f})"


def methods() -> Table:
    data = read(file("dacca.csv"))

    def row(method: Any, coordinates: Any = I_IN_LOGS, **options: Any) -> list:
        run = jax.jit(lambda p: cx.filter(make_model(p, coordinates), data, method, **options))
        posts, seconds = zip(
            *(timed(functools.partial(run, p)) for p in POINTS.values()), strict=True
        )
        values = (f"{post.log_likelihood:.1f}" for post in posts)
        return [*values, tuple(post.flagged.sum() for post in posts), seconds[-1]]

    yield "", *POINTS, "flagged rows", "s, with the checks"
    for order in (1, 2, 3):
        yield f"`Tracking({order})`", *row(cx.Tracking(order))
    yield "`Tracking(2)`, 60 `substeps`", *row(cx.Tracking(2), substeps=60)
    yield "`Tracking(3)`, on S + I", *row(cx.Tracking(3), WITH_TOTAL)
    yield "`Mixture(order=2)`", *row(cx.Mixture(order=2))
    yield "`Mixture(24, order=2)`, on S + I", *row(cx.Mixture(24, order=2), WITH_TOTAL)
    particles = bootstrap(data, 30_000)
    results = [timed(functools.partial(_mean, particles, p, 4)) for p in POINTS.values()]
    yield "30,000 particles", *(value for value, _ in results), "", results[-1][1] / 4


def fit() -> Table:
    data = read(file("dacca.csv"))
    plain = functools.partial(bootstrap(data, 5000, euler=True), PUBLISHED, jax.random.key(0))
    yield "log-likelihood", "by particles", "converged", "reliable", "s", "in plain passes"
    found, seconds = timed(functools.partial(fitted, data))
    values = f"{found.log_likelihood:.1f}", _mean(bootstrap(data, 30_000), found.params, 10)
    yield *values, found.converged, found.reliable, seconds, seconds / race({0: plain})[0].best


if __name__ == "__main__":
    print(fitted(read(sys.argv[1])).summary())
