"""cumulax against its peers on the paper's model, in one run.

Usage: python benchmarks/speed.py, with the `peers` extra.
"""

import functools
import warnings
from typing import Any

import peers
from problems import EXACT, PAPER, PAPER_IN_LOGS, Problem, first, path_errors
from timing import device, race

import cumulax as cx


def ours(problem: Problem, method: Any, full: bool = False) -> Any:
    options = {} if full else {"cumulants": 1, "log_likelihood": False}
    return lambda data: cx.filter(problem.model, data, method, **options).mean


def table(title: str, runs: dict[str, tuple], error: Any, base: str) -> None:
    """Each run is a filter and its data."""
    timings = race({name: functools.partial(*run) for name, run in runs.items()}, 4)
    cost = {name: 1e9 * t.best / t.value[..., 0].size for name, t in timings.items()}
    rows = {name: (cost[name], error(timing.value)) for name, timing in timings.items()}
    print(f"\n{title}\n{'':32}{'paths':>7}{'ns/row':>11}{'speed':>12}{'error':>8}{'compile':>9}")
    for name, (time, distance) in rows.items():
        figures = f"{time:11,.1f}{cost[base] / time:11.3g}x{distance:8.4f}"
        print(f"{name:32}{runs[name][1].paths:7}{figures}{timings[name].compile:8.1f}s", flush=True)


def paper() -> None:
    _, data = PAPER_IN_LOGS.simulate(10_000)
    exact = cx.filter(PAPER_IN_LOGS.model, first(data, 1000), EXACT, cumulants=1).mean
    ekf, some, few = peers.cd_dynamax(PAPER, "EKF", 1), first(data, 1000), first(data, 4)
    runs = {
        "SmallNoise(3)": (ours(PAPER, cx.SmallNoise(3)), data),
        "Balanced(3)": (ours(PAPER, cx.Balanced(3)), data),
        "Tracking(3), logs": (ours(PAPER_IN_LOGS, cx.Tracking(3)), data),
        "Tracking(3), logs, all outputs": (ours(PAPER_IN_LOGS, cx.Tracking(3), True), some),
        "Mixture(), logs": (ours(PAPER_IN_LOGS, cx.Mixture()), some),
        "cd-dynamax EKF": (ekf, data),
        "dynamax EKF": (peers.dynamax(PAPER, 1), some),
        "5,000 particles": (peers.bootstrap(PAPER_IN_LOGS, 5000, 1), few),
    }

    def error(mean: Any) -> float:
        return path_errors(mean[:1000], exact[: len(mean)]).mean()

    table("The paper's model", runs, error, "cd-dynamax EKF")


if __name__ == "__main__":
    warnings.simplefilter("ignore", cx.AccuracyWarning)
    print(device())
    paper()
