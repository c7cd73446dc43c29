"""Each method's distance from the exact filter, and whether it ever fails, on simulated paths.

Usage: python benchmarks/accuracy.py [PART ...]
"""

import functools
import sys
import warnings

import jax
import numpy as np
from problems import CUBIC, EXACT, LORENZ_96, PAPER, PAPER_IN_LOGS, SAMPLED, path_errors, rms
from timing import race

import cumulax as cx

MEAN_ONLY = {"cumulants": 1, "log_likelihood": False, "throw": False}


def orders() -> None:
    """The paper's model: the mean of the paths' errors, and the cost of each order."""
    data = PAPER_IN_LOGS.simulate(1000)[1]
    exact = cx.filter(PAPER_IN_LOGS.model, data, EXACT, cumulants=1).mean
    kinds = [(cx.SmallNoise, PAPER), (cx.Balanced, PAPER), (cx.Tracking, PAPER)]
    for kind, problem in [*kinds, (cx.Tracking, PAPER_IN_LOGS)]:
        run = functools.partial(cx.filter, problem.model, data, **MEAN_ONLY)
        for order in range(1, 6):
            _, seconds, post = race({"": functools.partial(run, kind(order))}, 1)[""]
            print(
                f"{kind(order).label()}{', logs' * (problem is PAPER_IN_LOGS)}: error "
                f"{path_errors(post.mean, exact).mean():.4f}, {(~post.result.ok).sum()} failed, "
                f"{seconds:.2f} s",
                flush=True,
            )


def estimates() -> None:
    """The default's error estimate beside its error, and its bands and residuals."""
    signal, data = PAPER_IN_LOGS.simulate(1000)
    exact = cx.filter(PAPER_IN_LOGS.model, data, EXACT, cumulants=1).mean
    for name, problem in (("paper", PAPER), ("paper in logs", PAPER_IN_LOGS)):
        post = _compare(name, problem.model, data, exact)
    rows = np.arange(100, 1001, 100)
    band = jax.vmap(lambda *index: post.distribution(index).quantile(np.array([0.05, 0.95])))
    paths, times = (index.ravel() for index in np.meshgrid(np.arange(1000), rows))
    low, high = np.asarray(jax.jit(band)(paths, times)).reshape(-1, 2).T
    inside = (low <= signal[paths, times, 0]) & (signal[paths, times, 0] <= high)
    errors = post.residuals[:, 1:]
    print(f"90% bands cover {inside.mean():.1%}; residuals {errors.mean():.4f}, {errors.var():.4f}")
    for name, problem in SAMPLED.items():
        data = problem.simulate(24)[1]
        method = cx.Particles(10_000, key=jax.random.key(1))
        _compare(name, problem.model, data, cx.filter(problem.model, data, method).mean)


def _compare(name: str, model: cx.Model, data: object, exact: object) -> cx.Posterior:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        post = cx.filter(model, data, cumulants="all")
    sizes = f"error {rms(post.mean - exact):.4f}, estimate {rms(post.error_estimate):.4f}"
    print(f"{name}: {sizes}, warnings {[str(warning.message) for warning in caught]}", flush=True)
    return post


def safety() -> None:
    """Failures, and the mean error from the signal with its standard error."""
    cases = {"paper in logs": PAPER_IN_LOGS, "cubic sensor": CUBIC, **SAMPLED}
    for name, problem in (cases | {"Lorenz-96": LORENZ_96}).items():
        paths, highest = (50, 3) if problem is LORENZ_96 else (1000, 4)
        signal, data = problem.simulate(paths, seed=11)
        for order in range(1, highest + 1):
            post = cx.filter(problem.model, data, cx.Tracking(order), **MEAN_ONLY)
            errors = path_errors(post.mean, signal)
            print(
                f"{name}, order {order}: {errors.mean():.4f} ± {errors.std() / paths**0.5:.4f}, "
                f"{(~post.result.ok).sum()} failed, guarded {post.guarded.mean():.0f}",
                flush=True,
            )


PARTS = {part.__name__: part for part in (orders, estimates, safety)}

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
