"""Compile for GPUs that are only described, and count launches, registers and spills. Nothing runs.

Usage: JAX_PLATFORMS=cpu python benchmarks/gpu.py, with the `described-gpu` extra.
"""

import argparse
import itertools
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from problems import PAPER, PAPER_IN_LOGS, SAMPLED, Problem

import cumulax as cx

sys.path.append(str(Path(__file__).parents[1] / "tests" / "runtime" / "gpu"))
import described  # noqa: E402

PENDULUM = SAMPLED["pendulum"]


def with_outliers(problem: Problem) -> Problem:
    old = problem.model
    functions, law = (old.drift, old.diffusion, old.observation), cx.noise.StudentT(0.3, 4.0)
    return problem._replace(model=cx.Model(*functions, law, old.x0, old.x0_cov, old.t0))


CASES = {
    "paper": lambda: (PAPER, cx.SmallNoise(3)),
    "logs": lambda: (PAPER_IN_LOGS, cx.Tracking(3)),
    "pendulum": lambda: (PENDULUM, cx.Tracking(3)),
    "lorenz": lambda: (SAMPLED["Lorenz-63"], cx.Tracking(3)),
    "mixture": lambda: (PENDULUM, cx.Mixture()),
    "law": lambda: (with_outliers(PENDULUM), cx.Tracking(3)),
}
CHOICES = {
    "cases": list(CASES),
    "backends": ["kernel", "xla"],
    "tasks": ["filter", "smooth", "gradient"],
    "devices": ["H100", "T4"],
}


def in_this_precision(model: cx.Model) -> cx.Model:
    return jax.tree.map(lambda x: jnp.asarray(np.asarray(x)) if eqx.is_array(x) else x, model)


def measure(case: str, backend: str, task: str, devices: list[str]) -> None:
    problem, method = CASES[case]()
    kind = cx.Increments if problem.kind == "increments" else cx.Samples

    def of(rows: int) -> tuple:
        ts = problem.ts[0] + (problem.ts[1] - problem.ts[0]) * np.arange(rows)
        return described.task(task, in_this_precision(problem.model), ts, kind, method, backend)

    short = of(100)
    for device in devices:
        lowered = described.lowered(device, *short)
        found = described.launches(lowered.compile().as_text(), 100)
        # With checkpoints the rows come in blocks, so no loop can be told to be that of the rows.
        row = found.row or "uncounted"
        words = f"{row} launches in a row of one step, {found.step} in each further step"
        if backend == "kernel":
            kernels = described.assembled(lowered.as_text(), device)
            words = f"{found.total} launches; {kernels}"
            if device == devices[0]:
                longer = described.lowered(device, *of(1000)).compile().as_text()
                words += f"; {described.launches(longer, 1000).total} launches for 1,000 rows"
        print(f"{case}, {task}, {backend}, {device}: {words}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name, choices in CHOICES.items():
        parser.add_argument(f"--{name}", nargs="+", choices=choices, default=choices)
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    for chosen in itertools.product(options.cases, options.backends, options.tasks):
        measure(*chosen, options.devices)
