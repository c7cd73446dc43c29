"""This checkout against an earlier commit: `against.py COMMIT [CASE ...]`.

The versions take turns on each case, in new processes, since a machine's speed drifts. Times are
CPU seconds, and the best of all rounds counts. It prints this checkout's times over the other's.
"""

import contextlib
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from harness import timed
from problems import PAPER, PAPER_IN_LOGS, SAMPLED, Problem, likelihood, lorenz_96, ring

import cumulax as cx

SOURCE, ROUNDS, REPEATS = Path(__file__).resolve().parents[1] / "src", 2, 4
MEAN = {"cumulants": 1, "log_likelihood": False}
LORENZ, PENDULUM = SAMPLED["Lorenz-63"], SAMPLED["pendulum"]


def task(
    function: Callable, problem: Problem, paths: int | None, *rest: Any, **options: Any
) -> Callable:
    data = problem.simulate(paths)[1]
    return lambda: function(problem.model, data, *rest, **options).mean


def counts(kind: str) -> Problem:
    functions = lambda t, x, a: -0.1 * x, lambda t, x, a: jnp.full((1, 1), 0.2)
    model = cx.Model(*functions, lambda t, x, a: 5 * jnp.exp(x), cx.noise.Poisson(), [0.0], 0.1)
    return Problem(model, np.arange(100.0), kind)


def gradient(problem: Problem, *method: Any) -> Callable:
    both = jax.jit(jax.value_and_grad(likelihood(problem, *method)))
    return lambda: both(jnp.ones(3))


def particles(problem: Problem) -> Callable:
    return task(cx.filter, problem, 2, cx.Particles(1000, key=jax.random.key(0)))


CASES: dict[str, Callable[[], Callable]] = {
    "small-noise": lambda: task(cx.filter, PAPER, 4000, cx.SmallNoise(3), **MEAN),
    "logs": lambda: task(cx.filter, PAPER_IN_LOGS, 1000),
    "lorenz": lambda: task(cx.filter, LORENZ, 240),
    "one-series": lambda: task(cx.filter, PENDULUM, None),
    "smoother": lambda: task(cx.smooth, PENDULUM, 240),
    "gradient": lambda: gradient(LORENZ),
    "mixture": lambda: task(cx.filter, PENDULUM, 48, cx.Mixture()),
    "mixture-one-series": lambda: task(cx.filter, LORENZ, None, cx.Mixture()),
    "mixture-gradient": lambda: gradient(LORENZ, cx.Mixture()),
    "counts": lambda: task(cx.filter, counts("samples"), 240),
    "totals": lambda: task(cx.filter, counts("totals"), 48, cx.Tracking(2)),
    "five-states": lambda: task(cx.filter, lorenz_96(5), 32, **MEAN),
    "ring-on-xla": lambda: task(cx.filter, ring(10, 20), 100, cx.Balanced(3), **MEAN),
    "particles": lambda: particles(PENDULUM),
    "particles-paper": lambda: particles(PAPER),
    "grid": lambda: task(cx.filter, PAPER_IN_LOGS, 2, cx.Grid((0.02, 20.0), 64), throw=False),
    "simulate": lambda: lambda: PAPER.simulate(300, seed=1)[0],
}


def measure(name: str) -> list[float]:
    """The first call, which compiles, and the best of the later ones."""
    call, times = CASES[name](), []
    while len(times) <= REPEATS or sum(times[1:]) < 0.5:
        times.append(timed(call)[1])
    return [times[0], min(times[1:])]


def in_new_process(script: str, name: str, source: Path) -> list:
    command = [sys.executable, "-W", "ignore", script, "--measure", name]
    environment = os.environ | {"PYTHONPATH": str(source)}
    return json.loads(subprocess.check_output(command, env=environment))


@contextlib.contextmanager
def checkout(commit: str) -> Iterator[Path]:
    """That commit's folder `src`."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "src"], cwd=SOURCE.parent)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        yield Path(folder, "src")


def main(commit: str, *names: str) -> None:
    if commit == "--measure":
        return print(json.dumps(measure(*names)))
    with checkout(commit) as earlier:
        for name in names or CASES:
            rounds = [in_new_process(__file__, name, each) for each in [earlier, SOURCE] * ROUNDS]
            first, later = now = np.min(rounds[1::2], 0)
            ratios = now / np.min(rounds[::2], 0)
            print(f"{name}: first call {first:.2f} s ({ratios[0]:.2f}), ", end="")
            print(f"then {1e3 * later:.2f} ms ({ratios[1]:.2f})", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
