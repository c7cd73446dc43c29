"""The smoother's accuracy and safety.

python benchmarks/smoothing.py configs      # the example configs, against their signals
python benchmarks/smoothing.py exact FOLDER # against grid smoothers, in a folder of references
"""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from problems import CUBIC, LORENZ_96, PAPER, PAPER_IN_LOGS, SAMPLED, path_errors, rms

import cumulax as cx

# Drift, diffusion, sensor, its noise, and the prior's mean and variance.
MODES = {
    "benes": (jnp.tanh, 1.0, lambda x: x, 6.0, 0.0, 0.25),
    "double_well": (lambda x: x - x**3, 0.7, lambda x: x, 1.0, 0.0, 0.5),
    "square_sensor": (lambda x: 0.1 - 0.5 * x, 1.0, jnp.square, 0.3, 0.3, 1.0),
    "cubic_sensor": (lambda x: 0 * x, 0.4, lambda x: 0.8 * x**3, 2.0, 1.0, 0.04),
}


def scalar(drift: Any, diffusion: float, sensor: Any, noise: float, *prior: float) -> cx.Model:
    return cx.Model(
        lambda t, x, args: drift(x),
        lambda t, x, args: jnp.full((1, 1), diffusion),
        lambda t, x, args: sensor(x),
        noise,
        [prior[0]],
        [[prior[1]]],
        t0=0.0,
    )


def compare(name: str, model: cx.Model, data: Any, order: int, truth: Any, unit: Any = 1.0) -> None:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        posts = [run(model, data, cx.Tracking(order)) for run in (cx.filter, cx.smooth)]
    start = time.perf_counter()
    cx.smooth(model, data, cx.Tracking(order), throw=False).mean.block_until_ready()
    seconds = time.perf_counter() - start
    errors = [path_errors(post.mean / unit, truth / unit).mean() for post in posts]
    sizes = np.linalg.eigvalsh(posts[1].cov)
    least = (sizes[..., 0] / np.maximum(sizes[..., -1], 1e-300)).min()
    spread = np.sqrt(np.einsum("btii->bti", posts[1].cov))
    causes = [str(w.message.cause) for w in caught if isinstance(w.message, cx.AccuracyWarning)]
    print(
        f"{name:16} order {order}: filter {errors[0]:.4f}, smoother {errors[1]:.4f}, "
        f"its sd {rms(spread):.4f}, estimate {np.median(posts[1].error_estimate):.4f}, "
        f"least eigenvalue ratio {least:.1e}, {seconds:.2f} s, "
        f"warnings {causes}",
        flush=True,
    )


def configs(orders: list[int], only: str) -> None:
    """The mean error from the signal, on 200 paths."""
    problems = {"paper": PAPER, "paper in logs": PAPER_IN_LOGS, "cubic sensor": CUBIC, **SAMPLED}
    for name, problem in (problems | {"Lorenz-96": LORENZ_96}).items():
        if only in name:
            signal, data = problem.simulate(20 if problem is LORENZ_96 else 200)
            for order in orders:
                compare(name, problem.model, data, order, signal)


def exact(folder: Path, orders: list[int]) -> None:
    """The distance from the exact smoother: in its standard deviations, and then in log X."""
    stored = np.load(folder / "modes.npz")
    for name, parts in MODES.items():
        ys, mean, sd = (
            stored[f"{name}_{key}"].reshape(24, -1, 1)
            for key in ("ys", "smoothed_mean", "smoothed_sd")
        )
        for order in orders:
            compare(name, scalar(*parts), cx.Samples(stored[f"{name}_ts"], ys), order, mean, sd)
    stored = np.load(folder / "ait_sahalia.npz")
    model = cx.Model(
        lambda t, u, a: PAPER.model.drift(t, jnp.exp(u), a) / jnp.exp(u) - jnp.exp(u) / 8,
        lambda t, u, a: 0.5 * jnp.exp(u / 2)[:, None],
        lambda t, u, a: jnp.exp(-0.5 * jnp.exp(u)),
        noise=0.2,
        x0=[0.0],
    )
    data = cx.Increments(stored["ts"], stored["dY"])
    for order in orders:
        post = cx.smooth(model, data, cx.Tracking(order))
        error = rms(post.mean[..., 0] - stored["smoothed_mean_of_log"])
        variance = rms(post.cov[:, 1:, 0, 0] / stored["smoothed_var_of_log"][:, 1:] - 1)
        print(
            f"paper in log X   order {order}: error {error:.4f}, estimate "
            f"{rms(post.error_estimate):.4f}, relative error of the variance {variance:.3f}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["configs", "exact"])
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--orders", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--only", default="", help="a part of a model's name")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.table == "exact":
        exact(options.folder, options.orders)
    else:
        configs(options.orders, options.only)
