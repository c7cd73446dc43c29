"""cumulax against its peers, in one run: prints the ratios and draws error against time.

Usage: python benchmarks/speed.py [FIGURE]
"""

import functools
import sys
import warnings
from typing import Any

import jax
import matplotlib.pyplot as plt
import peers
from problems import EXACT, PAPER, PAPER_IN_LOGS, SAMPLED, Problem, first, path_errors
from timing import device, race

import cumulax as cx

Rows = dict[str, tuple[float, float]]


def ours(problem: Problem, method: Any, full: bool = False) -> Any:
    options = {} if full else {"cumulants": 1, "log_likelihood": False}
    return lambda data: cx.filter(problem.model, data, method, **options).mean


def table(title: str, runs: dict[str, tuple], error: Any, base: str) -> Rows:
    """Each run is a filter and its data. Returns nanoseconds per path and row, and the error."""
    timings = race({name: functools.partial(*run) for name, run in runs.items()}, 2)
    cost = {name: 1e9 * t.best / t.value[..., 0].size for name, t in timings.items()}
    rows = {name: (cost[name], error(timing.value)) for name, timing in timings.items()}
    print(f"\n{title}\n{'':32}{'paths':>7}{'ns/row':>11}{'speed':>12}{'error':>8}{'compile':>9}")
    for name, (time, distance) in rows.items():
        figures = f"{time:11,.0f}{cost[base] / time:11.3g}x{distance:8.4f}"
        print(f"{name:32}{runs[name][1].paths:7}{figures}{timings[name].compile:8.1f}s", flush=True)
    return rows


def paper() -> Rows:
    _, data = PAPER_IN_LOGS.simulate(10_000)
    exact = cx.filter(PAPER_IN_LOGS.model, first(data, 1000), EXACT, cumulants=1).mean
    ekf, some, few = peers.cd_dynamax(PAPER, "EKF", 1), first(data, 1000), first(data, 4)
    runs = {
        "SmallNoise(3)": (ours(PAPER, cx.SmallNoise(3)), data),
        "Balanced(3)": (ours(PAPER, cx.Balanced(3)), data),
        "Tracking(3), logs": (ours(PAPER_IN_LOGS, cx.Tracking(3)), data),
        "Tracking(3), logs, all outputs": (ours(PAPER_IN_LOGS, cx.Tracking(3), True), some),
        "cd-dynamax EKF": (ekf, data),
        "cd-dynamax EKF, smaller batch": (ekf, some),
        "dynamax EKF": (peers.dynamax(PAPER, 1), some),
        "5,000 particles": (peers.bootstrap(PAPER_IN_LOGS, 5000, 1), few),
    }

    def error(mean: Any) -> float:
        return path_errors(mean[:1000], exact[: len(mean)]).mean()

    return table("The paper's model", runs, error, "cd-dynamax EKF")


def sampled(name: str, problem: Problem) -> Rows:
    _, data = problem.simulate(24)
    method = cx.Particles(10_000, key=jax.random.key(1))
    truth = cx.filter(problem.model, data, method, cumulants=1).mean
    runs = {f"Tracking({order})": (ours(problem, cx.Tracking(order)), data) for order in (1, 3)}
    runs["Tracking(3), all outputs"] = ours(problem, cx.Tracking(3), True), data
    for peer in ("EKF", "UKF", "EnKF"):
        runs[f"cd-dynamax {peer}"] = peers.cd_dynamax(problem, peer, 10), data
    runs["dynamax EKF"] = peers.dynamax(problem, 10), data
    runs["1,000 particles"] = ours(problem, cx.Particles(1000, key=jax.random.key(2))), data
    return table(name, runs, lambda mean: path_errors(mean, truth).mean(), "cd-dynamax EnKF")


def draw(results: dict[str, Rows], path: str) -> None:
    figure, axes = plt.subplots(2, 2, figsize=(11, 8), layout="constrained")
    for ax, (title, rows) in zip(axes.flat, results.items(), strict=True):
        shown = {name: row for name, row in rows.items() if "outputs" not in name}
        shown.pop("cd-dynamax EKF, smaller batch", None)
        for marker, (name, (time, error)) in zip("osD^v<>P", shown.items(), strict=False):
            colour = "C0" if "(" in name else "C1"
            ax.loglog(time, error, marker, color=colour, markersize=8, label=name)
        ax.set(title=title, xlabel="ns per path and row", ylabel="distance from the exact mean")
        ax.grid(alpha=0.3, which="both")
        ax.legend(fontsize=8)
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    warnings.simplefilter("ignore", cx.AccuracyWarning)
    print(device())
    results = {"The paper's model": paper()}
    results |= {name: sampled(name, problem) for name, problem in SAMPLED.items()}
    draw(results, sys.argv[1] if sys.argv[1:] else "speed.png")
