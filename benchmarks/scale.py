"""How cost grows: with the order, the batch, the series and the gradient.

Usage: python benchmarks/scale.py [PART ...]. Each part runs in a process of its own, so that
its compile times and its peak memory are its own.
"""

import resource
import subprocess
import sys
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from problems import LORENZ_96, PAPER, PAPER_IN_LOGS, SAMPLED, likelihood, ring
from timing import device, race

import cumulax as cx


def noise(ts: np.ndarray, paths: int, level: float, sensors: int = 1) -> Any:
    """Increments round a constant level. On a fixed reference, cost does not depend on them."""
    draws = np.random.default_rng(0).standard_normal((paths, len(ts) - 1, sensors))
    return cx.Increments(ts, 0.01 * level + 0.02 * draws)


def mean_of(model: Any, data: Any, method: Any, **options: Any) -> Any:
    return lambda: cx.filter(model, data, method, cumulants=1, log_likelihood=False, **options).mean


def peak() -> str:
    return f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB"


def first_call() -> None:
    cases = {
        "paper, Tracking(3), logs": (PAPER_IN_LOGS, cx.Tracking(3)),
        "paper, Tracking(5), logs": (PAPER_IN_LOGS, cx.Tracking(5)),
        "paper, SmallNoise(5)": (PAPER, cx.SmallNoise(5)),
        "Lorenz-63, Tracking(3)": (SAMPLED["Lorenz-63"], cx.Tracking(3)),
        "Lorenz-96, Tracking(3)": (LORENZ_96, cx.Tracking(3)),
        "ring of 10, Balanced(3)": (ring(10, 100), cx.Balanced(3)),
    }
    for name, (problem, method) in cases.items():
        data = problem.simulate(None)[1]
        found = race({name: lambda p=problem, d=data, m=method: cx.filter(p.model, d, m).mean}, 1)
        print(f"{name}: first call {found[name].first:.1f} s, then {found[name].best:.3f} s")


def growth() -> None:
    sizes = {"base": (1000, 1000), "paths": (10_000, 1000), "steps": (1000, 10_000)}
    for problem, method in ((PAPER, cx.SmallNoise(3)), (PAPER_IN_LOGS, cx.Tracking(3))):
        data = {name: noise(0.01 * np.arange(n + 1), b, 0.6) for name, (b, n) in sizes.items()}
        found = race({name: mean_of(problem.model, data[name], method) for name in sizes}, 2)
        ratios = {name: round(found[name].best / found["base"].best, 1) for name in sizes}
        print(f"{method.label()}, time for ten times the paths or steps: {ratios}")
    for name in ("base", "steps"):
        run = jax.jit(lambda data: cx.filter(PAPER.model, data, cx.Balanced(2), save="final").mean)
        used = run.lower(data[name]).compile().memory_analysis().temp_size_in_bytes
        print(f'save="final", {data[name].rows - 1} steps: {used:,} bytes of working memory')


def long_gradient() -> None:
    problem = SAMPLED["Lorenz-63"]._replace(ts=0.01 * np.arange(1, 100_001))
    found = jax.jit(jax.grad(likelihood(problem)))(jnp.ones(3))
    print(f"Lorenz-63, 100,000 samples 0.01 apart: gradient {found}; {peak()}")


def single_precision() -> None:
    data = PAPER_IN_LOGS.simulate(1000)[1]
    for problem, method in ((PAPER, cx.SmallNoise(3)), (PAPER_IN_LOGS, cx.Tracking(3))):
        double = cx.filter(problem.model, data, method)
        sd = np.sqrt(cx.filter(PAPER_IN_LOGS.model, data).cov)[:, 1:, 0]
        with jax.enable_x64(False):
            model = jax.tree.map(lambda x: x if callable(x) else jnp.float32(x), problem.model)
            single = mean_of(model, cx.Increments(data.ts, np.asarray(data.dY)), method)()
        error = np.abs(np.asarray(single) - np.asarray(double.mean))[:, 1:] / sd
        print(f"{method.label()}: float32 is at most {error.max():.1e} standard deviations away")


PARTS = {f.__name__: f for f in (first_call, growth, long_gradient, single_precision)}

if __name__ == "__main__":
    warnings.simplefilter("ignore", cx.AccuracyWarning)
    if len(sys.argv) == 2:
        PARTS[sys.argv[1]]()
    else:
        print(device(), flush=True)
        for name in sys.argv[1:] or PARTS:
            subprocess.run([sys.executable, __file__, name], check=True)
