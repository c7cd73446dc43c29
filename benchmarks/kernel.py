"""The kernel against cd-dynamax's EKF, and against release 0.1.0, which has only XLA.

Usage: python benchmarks/kernel.py [PART ...], in a clone, with the `peers` extra.
"""

import atexit
import functools
import importlib
import io
import shutil
import subprocess
import sys
import tarfile
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import peers
from fitting import double_well
from problems import SAMPLED, Problem, likelihood
from timing import device, race

import cumulax as cx

RELEASE = "6d36c2b"
MEAN = {"cumulants": 1, "log_likelihood": False}


@functools.cache
def release() -> Any:
    """The first release, from git, as a package of another name."""
    command = ["git", "archive", "--prefix=released/", f"{RELEASE}:src/cumulax"]
    archive = subprocess.check_output(command, cwd=Path(__file__).parents[1])
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    sys.path.append(folder)
    return importlib.import_module("released")


def run(package: Any, problem: Problem, data: Any, order: int = 3, **options: Any) -> Callable:
    old = problem.model
    functions = old.drift, old.diffusion, old.observation
    model = package.Model(*functions, old.noise, old.x0, old.x0_cov, old.t0)
    data, method = package.Samples(data.ts, data.values), package.Tracking(order)
    return lambda: package.filter(model, data, method, **options).mean


def batches() -> None:
    for name, problem in SAMPLED.items():
        data = problem.simulate(240)[1]
        calls = {"mean": run(cx, problem, data, **MEAN), "all": run(cx, problem, data)}
        calls["EKF"] = functools.partial(peers.cd_dynamax(problem, "EKF", 10), data)
        mean, whole, ekf = (timing.best for timing in race(calls, 15).values())
        print(
            f"{name}: {mean / 0.024:.2f} µs per path and row, {ekf / mean:.2f} times as fast as "
            f"the EKF; all outputs take {whole / mean:.2f} times as long"
        )


def one_series() -> None:
    for name, problem in SAMPLED.items():
        data = problem.simulate(None)[1]
        for outputs, options in (("mean", MEAN), ("all outputs", {})):
            calls = {p.__name__: run(p, problem, data, **options) for p in (cx, release())}
            new, old = race(calls, 15).values()
            print(
                f"{name}, {outputs}: {1e3 * new.best:.2f} ms, {old.best / new.best:.1f} times as "
                f"fast as 0.1.0; the first call {new.first:.1f} s, {new.first / old.first:.2f} "
                "of 0.1.0's"
            )


def gradients() -> None:
    for name, problem in SAMPLED.items():
        new, old = (likelihood(problem, package) for package in (cx, release()))
        calls = jax.jit(jax.value_and_grad(new)), jax.jit(jax.value_and_grad(old)), jax.jit(new)
        found = race({str(k): lambda f=f: f(jnp.ones(3)) for k, f in enumerate(calls)}, 9)
        both, before, value = found.values()
        print(
            f"{name}: with the gradient, {both.best / value.best:.1f} times the value; the first "
            f"gradient {both.first:.1f} s, {both.first / before.first:.2f} of 0.1.0's"
        )


def network() -> None:
    drift = eqx.nn.MLP(1, 1, width_size=16, depth=1, activation=jax.nn.silu, key=jax.random.key(0))
    for paths in (16, 240):
        data = Problem(double_well(lambda x: x - x**3), 0.1 * np.arange(50), "samples")
        data = data.simulate(paths)[1]

        def total(drift: Any, data: Any = data) -> Any:
            return cx.log_likelihood(double_well(drift), data)

        calls = eqx.filter_jit(total), eqx.filter_jit(eqx.filter_value_and_grad(total))
        value, both = race({str(k): lambda f=f: f(drift) for k, f in enumerate(calls)}, 9).values()
        print(f"49 weights, {paths} paths: {both.best / value.best:.1f} times the value")


PARTS = {f.__name__: f for f in (batches, one_series, gradients, network)}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(device())
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
        sys.stdout.flush()
