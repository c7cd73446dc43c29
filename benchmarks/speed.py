"""Time and error beside other filters, and the two backends beside each other."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import peers
from fitting import double_well, neural_drift
from harness import Table, race
from problems import (
    EXACT,
    PAPER,
    PAPER_IN_LOGS,
    SAMPLED,
    Problem,
    first,
    likelihood,
    means,
    path_errors,
)

import cumulax as cx

FIGURE = Path(__file__).resolve().parents[1] / "docs" / "accuracy.png"


def _contest(runs: dict[str, tuple[Callable, Any]], exact: Any, rounds: int) -> dict[str, tuple]:
    """For each filter and its data: the seconds per path, the error, and the first call's extra."""
    timings = race({name: functools.partial(*run) for name, run in runs.items()}, rounds)
    return {
        name: (
            best / len(mean),
            path_errors(mean[: len(exact)], exact[: len(mean)]).mean(),
            max(first_call - best, 0.0),
        )
        for name, (first_call, best, mean) in timings.items()
    }


def _particles(problem: Problem, count: int, seed: int) -> Callable:
    return means(problem, cx.Particles(count, key=jax.random.key(seed)))


def sampled() -> Table:
    results = {}
    for name, problem in SAMPLED.items():
        data = problem.simulate(240, seed=3)[1]
        few = first(data, 8)
        runs = {
            "`Mixture()`": (means(problem, cx.Mixture()), data),
            "`Tracking(3)`": (means(problem, cx.Tracking(3)), data),
            "`Tracking(1)`": (means(problem, cx.Tracking(1)), data),
            "10,000 particles": (_particles(problem, 10_000, 2), few),
            "1,000 particles": (_particles(problem, 1000, 2), few),
            "cd-dynamax EKF": (peers.cd_dynamax(problem, "EKF", 10), data),
            "cd-dynamax UKF": (peers.cd_dynamax(problem, "UKF", 10), data),
            "cd-dynamax EnKF": (peers.cd_dynamax(problem, "EnKF", 10), few),
        }
        found = _contest(runs, _particles(problem, 50_000, 1)(few), 2)
        results[name] = {label: (1e3 * each[0], each[1]) for label, each in found.items()}
    _draw(results)
    yield "", *results
    for label in runs:
        yield label, *(points[label] for points in results.values())


def _draw(results: dict[str, dict[str, tuple]]) -> None:
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
    for ax, (title, rows) in zip(axes, results.items(), strict=True):
        for marker, (label, point) in zip("*soxP^vD", rows.items(), strict=True):
            colour = "C0" if "(" in label else "C2" if "particles" in label else "C1"
            size = 16 if marker == "*" else 8
            ax.loglog(*point, marker, color=colour, markersize=size, label=label.strip("`"))
        ax.set(title=title, xlabel="CPU time for a path of 100 samples, ms")
        ax.margins(0.08)
        ax.grid(alpha=0.3)
    axes[0].set_ylabel("distance from 50,000 particles' mean")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(FIGURE, dpi=100)


def paper() -> Table:
    data = PAPER_IN_LOGS.simulate(10_000)[1]
    some, few = first(data, 1000), first(data, 4)
    runs = {
        "`SmallNoise(3)`": (means(PAPER, cx.SmallNoise(3)), data),
        "`Balanced(3)`": (means(PAPER, cx.Balanced(3)), data),
        "`Tracking(3)` in logs": (means(PAPER_IN_LOGS, cx.Tracking(3)), data),
        "the same with all default outputs": (
            lambda data: cx.filter(PAPER_IN_LOGS.model, data).mean,
            some,
        ),
        "`Mixture()` in logs": (means(PAPER_IN_LOGS, cx.Mixture()), some),
        "cd-dynamax EKF": (peers.cd_dynamax(PAPER, "EKF", 1), data),
        "dynamax EKF": (peers.dynamax(PAPER, 1), some),
        "a plain bootstrap filter, 5,000 particles": (peers.bootstrap(PAPER_IN_LOGS, 5000, 1), few),
    }
    yield "", "paths", "ns per path and step", "error", "compiling, s"
    exact = means(PAPER_IN_LOGS, EXACT)(some)
    for name, (seconds, *rest) in _contest(runs, exact, 2).items():
        yield name, runs[name][1].paths, 1e6 * seconds, *rest


def _on_both_backends(problem: Problem) -> dict[str, Any]:
    batch, one = problem.simulate(240)[1], problem.simulate(None)[1]
    calls = {
        "one": lambda: cx.filter(problem.model, one).mean,
        "one on XLA": lambda: cx.filter(problem.model, one, backend="xla").mean,
        "all": lambda: cx.filter(problem.model, batch).mean,
        "all on XLA": lambda: cx.filter(problem.model, batch, backend="xla").mean,
        "mean": functools.partial(means(problem, cx.Tracking()), batch),
        "value": functools.partial(jax.jit(likelihood(problem)), jnp.ones(3)),
        "both": functools.partial(jax.jit(jax.value_and_grad(likelihood(problem))), jnp.ones(3)),
    }
    timings = race(calls, 5)
    best = {name: timing.best for name, timing in timings.items()}
    return {
        "240 paths: speed over XLA's": best["all on XLA"] / best["all"],
        "their time over that of the mean alone": best["all"] / best["mean"],
        "one series: ms, and speed over XLA's": (
            1e3 * best["one"],
            best["one on XLA"] / best["one"],
        ),
        "its first call, s: kernel and XLA": (timings["one"].first, timings["one on XLA"].first),
        "value and gradient by 3 parameters, over the value": best["both"] / best["value"],
        "the first gradient, s": timings["both"].first,
    }


def backends() -> Table:
    yield "", *SAMPLED
    columns = [_on_both_backends(problem) for problem in SAMPLED.values()]
    for name in columns[0]:
        yield name, *(column[name] for column in columns)


def network() -> Table:
    def total(drift: Any, data: Any) -> Any:
        return cx.log_likelihood(double_well(drift), data)

    yield "paths", "value, ms", "with the gradient by 49 weights"
    drift, truth = neural_drift(jax.random.key(0)), double_well(lambda x: x - x**3)
    calls = eqx.filter_jit(total), eqx.filter_jit(eqx.filter_value_and_grad(total))
    for paths in (16, 240):
        data = Problem(truth, 0.1 * np.arange(50), "samples").simulate(paths)[1]
        timings = race({k: functools.partial(call, drift, data) for k, call in enumerate(calls)}, 9)
        yield paths, *(1e3 * timing.best for timing in timings.values())
