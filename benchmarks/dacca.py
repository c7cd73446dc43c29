"""King, Ionides, Pascual and Bouma's (2008) model of cholera deaths in Dacca, 1891 to 1940.

The state is (S, I, R₁, R₂, R₃), in people, and time is in years from 1891. The noise is in the rate
of infection. A month's deaths are normal round the month's total of m·I, with a standard deviation
in proportion to that total.

FILE is your own copy of `dacca.csv`, from the GitHub repository pypomp/pypomp.

Usage: python benchmarks/dacca.py FILE [PART ...]
"""

import sys
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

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


def seasons(t: Any) -> Any:
    """Six periodic cubic B-splines, which sum to 1."""
    u = jnp.abs((6 * (t - 1 / 12) - np.arange(6) + 3) % 6 - 3)
    return jnp.where(u < 1, 2 / 3 - u**2 + u**3 / 2, jnp.maximum(2 - u, 0) ** 3 / 6)


def make_model(p: dict[str, Any]) -> cx.Model:
    def drift(t: Any, x: Any, args: dict) -> Any:
        susceptible, infected, immune = x[0], x[1], x[2:]
        contact = jnp.exp(seasons(t) @ p["log_contact"] + p["trend"] * (t - 25.08))
        reservoir = jnp.exp(seasons(t) @ p["log_reservoir"])
        infections = (reservoir + contact * infected / args["pop"]) * susceptible
        births = args["dpopdt"] + DEATH_RATE * args["pop"]
        recoveries, waning = p["gamma"] * infected, 3 * p["epsilon"] * immune
        gains = [births + waning[2], infections, recoveries, waning[0], waning[1]]
        losses = [infections, recoveries + p["m"] * infected, *waning]
        return jnp.stack(gains) - jnp.stack(losses) - DEATH_RATE * x

    def diffusion(t: Any, x: Any, args: dict) -> Any:
        return p["sigma"] * x[0] * x[1] / args["pop"] * jnp.array([[-1.0], [1], [0], [0], [0]])

    shares = jnp.array([p["susceptible"], p["infected"], *IMMUNE])
    return cx.Model(
        drift,
        diffusion,
        observation=lambda t, x, args: p["m"] * x[1:2],
        noise=cx.noise.Normal(cv=p["tau"]),
        x0=AT_START["pop"] * shares / shares.sum(),
        coordinates=cx.Log([1]),
    )


def read(path: str | Path, months: int | None = None) -> cx.Totals:
    """The first `months` totals, or all 600."""
    table = pd.read_csv(path)[:months]
    inputs = {name: np.r_[first, table[name]] for name, first in AT_START.items()}
    return cx.Totals(np.arange(len(table) + 1) / 12, table["cholera.deaths"], inputs=inputs)


def _report(name: str, data: cx.Totals, method: Any, **options: Any) -> None:
    run = jax.jit(lambda p: cx.log_likelihood(make_model(p), data, method, **options))
    values = []
    for point, params in POINTS.items():
        start = time.process_time()
        values.append(f"{point} {float(run(params)):.2f}")
    print(f"{name}: {', '.join(values)}; {time.process_time() - start:.2f} s each", flush=True)


def methods(data: cx.Totals) -> None:
    """The log-likelihood at both points, at the default steps."""
    for method in (cx.Tracking(1), cx.Tracking(2), cx.Tracking(3), cx.Mixture(order=2)):
        _report(method.label(), data, method)


def steps(data: cx.Totals) -> None:
    """The same as the steps shrink."""
    for substeps in (8, 20, 60):
        _report(f"{substeps} substeps", data, cx.Tracking(2), substeps=substeps)


def _fit(data: cx.Totals, method: Any) -> None:
    free = {"trend", "log_contact", "log_reservoir"}
    start = {name: x if name in free else cx.positive(x) for name, x in PUBLISHED.items()}
    began = time.process_time()
    fit = cx.fit(make_model, start, data, method)
    print(fit.summary(), f"{time.process_time() - began:.0f} s", sep="\n", flush=True)
    print(fit.verify(jax.random.key(0)))


def fit(data: cx.Totals) -> None:
    """A fit from the published values, which must be right or say that it is not."""
    _fit(data, cx.Tracking(2))


PARTS = {part.__name__: part for part in (methods, steps, fit)}

if __name__ == "__main__":
    for name in sys.argv[2:] or PARTS:
        PARTS[name](read(sys.argv[1]))
