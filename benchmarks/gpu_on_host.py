"""Run the modules that `gpu.py` compiles on the host, thread by thread, and compare them with XLA.

Usage: python benchmarks/gpu_on_host.py. It needs no GPU, and none of NVIDIA's packages.
"""

import argparse
import itertools

import jax
import numpy as np
from gpu import CASES, CHOICES, described, in_this_precision
from on_the_host import emulated

from cumulax._runtime.agreement import difference

PATHS, ROWS = 65, 20


def compare(case: str, task: str, double: bool) -> None:
    problem, method = CASES[case]()
    data = problem._replace(ts=problem.ts[:ROWS]).simulate(PATHS)[1]
    values = np.array(data.values)
    if task != "gradient":
        values[0, ROWS // 2] = 1e200 if double else 1e30

    def on(backend: str) -> object:
        given = in_this_precision(problem.model), problem.ts[:ROWS], type(data), method, backend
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
    for name in ("cases", "tasks"):
        parser.add_argument(f"--{name}", nargs="+", choices=CHOICES[name], default=CHOICES[name])
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    for chosen in itertools.product(options.cases, options.tasks):
        compare(*chosen, not options.float32)
