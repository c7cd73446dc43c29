"""Compile for a GPU that is only described, and count launches, registers and spills.

Nothing runs. It needs the `described-gpu` extra.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
from harness import Table
from problems import LORENZ_96, PAPER, PAPER_IN_LOGS, SAMPLED, Problem

import cumulax as cx

sys.path.append(str(Path(__file__).parents[1] / "tests" / "runtime" / "gpu"))
import described  # noqa: E402

PENDULUM = SAMPLED["pendulum"]


def with_outliers(problem: Problem) -> Problem:
    old = problem.model
    functions, law = (old.drift, old.diffusion, old.observation), cx.noise.StudentT(0.3, 4.0)
    return problem._replace(model=cx.Model(*functions, law, old.x0, old.x0_cov, old.t0))


CASES = {
    "The paper's model, `SmallNoise(3)`": (PAPER, cx.SmallNoise(3)),
    "The paper's model in logs": (PAPER_IN_LOGS, cx.Tracking(3)),
    "Pendulum": (PENDULUM, cx.Tracking(3)),
    "The same with Student's noise": (with_outliers(PENDULUM), cx.Tracking(3)),
    "Pendulum, `Mixture()`": (PENDULUM, cx.Mixture()),
    "Lorenz-63": (SAMPLED["Lorenz-63"], cx.Tracking(3)),
}
TASKS = "filter", "smooth", "gradient"


def _lowered(problem: Problem, method: Any, task: str, backend: str) -> Any:
    kind = cx.Increments if problem.kind == "increments" else cx.Samples
    ts = problem.ts[0] + (problem.ts[1] - problem.ts[0]) * np.arange(100)
    return described.lowered(
        "H100", *described.task(task, problem.model, ts, kind, method, backend)
    )


def _on_the_kernel(problem: Problem, method: Any, task: str) -> str:
    lowered = _lowered(problem, method, task, "kernel")
    launches = described.launches(lowered.compile().as_text(), 100).total
    largest = max(described.assembled(lowered.as_text(), "H100"), key=lambda each: each.spilled)
    return f"{launches}; {largest.registers}; {largest.spilled:,}"


def counts() -> Table:
    yield "", "XLA: launches in a row", "in each further step", "kernel: filter", *TASKS[1:]
    for name, case in (CASES | {"Lorenz-96, 10 states": (LORENZ_96, cx.Tracking(3))}).items():
        found = described.launches(_lowered(*case, "filter", "xla").compile().as_text(), 100)
        tasks = TASKS if name in CASES else TASKS[:1]
        cells = (_on_the_kernel(*case, task) if task in tasks else "" for task in TASKS)
        yield name, found.row, found.step, *cells
