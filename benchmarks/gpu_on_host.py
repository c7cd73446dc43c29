"""A check: run the modules that `gpu.py` compiles on the host, and compare them with XLA.

Usage: python benchmarks/gpu_on_host.py. It needs no GPU, and none of NVIDIA's packages.
"""

import argparse
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from gpu import CASES, TASKS, described
from on_the_host import emulated

from cumulax._runtime.agreement import difference

PATHS, ROWS = 65, 20


def compare(case: str, task: str, double: bool) -> None:
    problem, method = CASES[case]
    data = problem._replace(ts=problem.ts[:ROWS]).simulate(PATHS)[1]
    values = np.array(data.values)
    if task != "gradient":
        values[0, ROWS // 2] = 1e200 if double else 1e30

    def on(backend: str) -> object:
        model = jax.tree.map(
            lambda x: jnp.asarray(np.asarray(x)) if eqx.is_array(x) else x, problem.model
        )
        given = model, problem.ts[:ROWS], type(data), method, backend
        function, eps, _ = described.task(task, *given)
        return jax.block_until_ready(jax.jit(function)(eps, values))

    with jax.enable_x64(double):
        wanted = on("xla")
        with emulated():
            found = on("kernel")
    first = np.atleast_1d(jax.tree.leaves(found)[0])
    failed = np.isnan(first).reshape(len(first), -1).any(1).sum()
    print(f"{case}, {task}: {difference(found, wanted):.1e}; {failed} failed", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    for chosen in itertools.product(CASES, TASKS):
        compare(*chosen, not options.float32)
