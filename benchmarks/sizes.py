"""How the time grows with the number of states, and how it compares with a commit.

    python benchmarks/sizes.py CASE ... [--against COMMIT]

A case is `model:states:order:paths`, and `:xla` may follow to force that backend. Each runs in a
new process, on 30 rows, for the mean alone. Times are CPU time.
"""

import argparse
import contextlib
import functools
import json
from typing import Any

import against
import jax.numpy as jnp
import numpy as np
from harness import Table, peak, race, timed
from problems import Problem, lorenz_96, ring

import cumulax as cx

ROWS = 30
CASES = [
    *(f"lorenz:{states}:3:16" for states in (4, 5, 6, 8, 10, 15, 20)),
    *("lorenz:10:3:1", "lorenz:10:3:16:xla", "dense:10:3:16", "chain:10:3:16"),
    *(f"lorenz:{states}:2:16" for states in (10, 16, 40)),
    *(f"lorenz:{states}:1:16" for states in (10, 20, 40)),
]


def dense(states: int) -> Problem:
    """A recurrent network, in which every state acts on every other."""
    weights = 1.5 * np.random.default_rng(0).normal(size=(states, states)) / states**0.5
    model = cx.Model(
        lambda t, x, args: weights @ jnp.tanh(x) - x,
        lambda t, x, args: 0.3 * jnp.eye(states),
        lambda t, x, args: x[::2],
        noise=0.3,
        x0=np.sin(np.arange(states)),
        x0_cov=0.1 * np.eye(states),
        t0=0.0,
    )
    return Problem(model, 0.1 * np.arange(1, ROWS + 1), "samples")


def chain(states: int) -> Problem:
    """A metabolic pathway, in which each step saturates and the last product inhibits the first."""

    def drift(t: Any, x: Any, args: Any) -> Any:
        flows = 2 * x / (1 + x)
        return jnp.concatenate([2 / (1 + x[-1:] ** 2), flows[:-1]]) - flows

    functions = drift, lambda t, x, args: 0.1 * jnp.eye(states), lambda t, x, args: x[::2]
    model = cx.Model(*functions, 0.1, np.ones(states), 0.02 * np.eye(states), t0=0.0)
    return Problem(model, 0.3 * np.arange(1, ROWS + 1), "samples")


MODELS = {
    "chain": (chain, cx.Tracking),
    "lorenz": (lorenz_96, cx.Tracking),
    "dense": (dense, cx.Tracking),
    "ring": (lambda states: ring(states, ROWS), cx.Balanced),
}


def _parsed(case: str) -> tuple[Problem, Any, Any]:
    """The problem, its data and the method."""
    name, *numbers = case.removesuffix(":xla").split(":")
    (states, order, paths), (make, method) = map(int, numbers), MODELS[name]
    problem = make(states)
    problem = problem._replace(ts=problem.ts[:ROWS])
    return problem, problem.simulate(paths if paths > 1 else None)[1], method(order)


def measure(case: str) -> list:
    """The first call's seconds, a later one's µs per path and row, the peak GB and the backend."""
    (problem, data, method), times = _parsed(case), []
    options = {"backend": "xla" if case.endswith(":xla") else "auto", **against.MEAN}
    while len(times) < 2 or sum(times[1:]) < 1:
        post, seconds = timed(lambda: cx.filter(problem.model, data, method, **options))
        times.append(seconds)
    return [times[0], 1e6 * min(times[1:]) / ((data.paths or 1) * ROWS), peak(), post.backend]


def states() -> Table:
    import peers

    yield "model", "states", "order", "paths", "µs", "cd-dynamax EKF", "first call, s", "peak GB"
    # A child's peak memory counts its parent's, so the peer runs last.
    found = [against.in_new_process(__file__, case, against.SOURCE) for case in CASES]
    for case, (first, each, memory, backend) in zip(CASES, found, strict=True):
        (problem, data, _), (name, *numbers), theirs = _parsed(case), case.split(":")[:4], ""
        if data.paths:
            call = functools.partial(peers.cd_dynamax(problem, "EKF", 5), data)
            theirs = 1e6 * race({name: call})[name].best / (data.paths * ROWS)
        name = name.replace("lorenz", "Lorenz-96") + ", on XLA" * (backend == "xla")
        yield name, *numbers, each, theirs, first, memory


def main(cases: list[str], commit: str | None) -> None:
    with against.checkout(commit) if commit else contextlib.nullcontext() as earlier:
        for case in cases:
            first, each, memory, backend = against.in_new_process(__file__, case, against.SOURCE)
            line = f"{case}: {backend}, first call {first:.1f} s, {each:,.0f} µs, {memory:.2f} GB"
            if earlier:
                before = against.in_new_process(__file__, case, earlier)
                line += f"; {before[1] / each:.1f} times as fast, first {first / before[0]:.2f}"
            print(line, flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--against", metavar="COMMIT")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.measure:
        print(json.dumps(measure(given.measure)))
    else:
        main(given.cases, given.against)
