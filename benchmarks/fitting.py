"""The accuracy of fits.

python benchmarks/fitting.py known FOLDER   the Nile and the building, from rough starts
python benchmarks/fitting.py real FOLDER    three nonlinear fits from the command line
python benchmarks/fitting.py orders         distance from the exact maximum, by order
python benchmarks/fitting.py coverage       how often 95% intervals hold the truth
python benchmarks/fitting.py reliable       whether `reliable` tells the fits that are off
python benchmarks/fitting.py network        a neural drift, trained on minibatches
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.optimize import minimize, minimize_scalar

import cumulax as cx
from cumulax._config import build
from cumulax._config.settings import read_config
from cumulax._tables.batch import make_data
from cumulax._tables.dataset import read_dataset

CONFIGS = Path(__file__).resolve().parents[1] / "configs"

# For each parameter, the published estimate and the standard error from the exact Hessian.
NILE = {"noise": (15099.7, 3146.0), "level": (1468.5, 1280.0)}
BUILDING = {
    "Ro": (0.017593, 0.000898),
    "Ri": (0.001984, 0.0000706),
    "Cw": (169.597, 7.505),
    "Ci": (18.9464, 0.7471),
    "sigw": (0.521344, 0.04605),
    "sigv": (0.034325, 0.002187),
    "x0w": (26.5945, 0.1277),
}
REAL = {
    "lynx_hare": "hudson-bay-lynx-hare.csv",
    "tbill_elasticity": "macrodata.csv",
    "theophylline": "Theoph.csv",
}
TRUTH = {"rate": 1.0, "diffusion": 0.7, "noise": 0.2}


def from_config(name: str, file: Path) -> tuple[Any, Any]:
    """A shipped config's `make_model`, and its data."""
    config = read_config(CONFIGS / f"{name}.toml")
    dataset = read_dataset(file, config.data)

    def make_model(params: dict) -> cx.Model:
        return build.make_model(config, {**config.values, **params}, config.method, dataset.clock)

    return make_model, make_data(dataset, config.data, make_model({}).t0)


def known(options: argparse.Namespace) -> None:
    by_sd, data = from_config("nile", options.folder / "nile.csv")

    def by_variance(params: dict) -> cx.Model:
        return by_sd({f"{name}_sd": jnp.sqrt(value) for name, value in params.items()})

    starts = [(1, 1), (1e6, 1e6), (1e5, 1e-3), (1e-3, 1e5), (100, 1e4)]
    against_published("Nile", by_variance, data, starts, NILE, -641.585578, options.order)
    starts = [
        (0.01, 0.001, 100, 10, 1, 0.1, 25),
        (0.1, 0.01, 1000, 100, 0.1, 1, 20),
        (0.003, 0.003, 30, 30, 3, 0.01, 30),
        (0.05, 0.0005, 500, 5, 0.2, 0.3, 27),
        (1, 1, 1, 1, 1, 1, 20),
    ]
    building = from_config("building", options.folder / "armadillo_data_H2.csv")
    against_published("building", *building, starts, BUILDING, 331.057569, options.order)


def against_published(
    title: str, make_model: Any, data: Any, starts: list, published: dict, best: float, order: int
) -> None:
    estimates, errors = np.array(list(published.values())).T
    for start in starts:
        params = {
            name: value if name == "x0w" else cx.positive(value)
            for name, value in zip(published, start, strict=True)
        }
        began = time.perf_counter()
        fit = cx.fit(make_model, params, data, cx.Tracking(order))
        seconds = time.perf_counter() - began
        found = np.array([(fit.params[name], fit.std_errors[name]) for name in published]).T
        print(
            f"{title} from {start}: converged {fit.converged}, log-likelihood off by "
            f"{abs(fit.log_likelihood - best):.1e}, estimates by "
            f"{np.abs((found[0] - estimates) / errors).max():.4f} standard errors, standard errors "
            f"by {np.abs(found[1] / errors - 1).max():.2%}; {fit.evaluations} gradients, "
            f"{seconds:.1f} s"
        )


def real(options: argparse.Namespace) -> None:
    for name in options.only or REAL:
        file = options.folder / REAL[name]
        with tempfile.TemporaryDirectory() as folder:
            out = Path(folder) / "fit.json"
            command = ["fit", CONFIGS / f"{name}.toml", file, "--out", out, "--no-cache"]
            began = time.perf_counter()
            subprocess.run([sys.executable, "-m", "cumulax", *command], check=True)
            seconds = time.perf_counter() - began
            fit = json.loads(out.read_text())
        make_model, data = from_config(name, file)
        model = make_model({key: entry["estimate"] for key, entry in fit["parameters"].items()})
        runs = [
            float(cx.log_likelihood(model, data, cx.Particles(options.particles, key=key)))
            for key in jax.random.split(jax.random.key(0), 4)
        ]
        print(
            f"{name}: {seconds:.0f} s, log-likelihood {fit['log_likelihood']:.3f}; "
            f"{options.particles} particles give {np.mean(runs):.3f} "
            f"± {np.std(runs, ddof=1) / np.sqrt(len(runs)):.3f}\n"
        )


def cubic(params: dict) -> cx.Model:
    """dX = −rate·(X + X³) dt + diffusion dV, sampled with noise."""
    return cx.Model(
        lambda t, x, args: -params["rate"] * (x + x**3),
        lambda t, x, args: params["diffusion"].reshape(1, 1),
        lambda t, x, args: x,
        noise=params["noise"],
        x0=[0.0],
        x0_cov=[[0.15]],
    )


def cubic_data(count: int) -> list[cx.Samples]:
    ts, model = 0.1 * np.arange(250), cubic(jax.tree.map(jnp.asarray, TRUTH))
    _, data = cx.simulate(model, ts, key=jax.random.key(0), paths=count, kind="samples")
    return [cx.Samples(ts, ys) for ys in np.asarray(data.ys)]


def fit_cubic(data: cx.Samples, order: int) -> tuple[np.ndarray, np.ndarray]:
    fit = cx.fit(cubic, dict.fromkeys(TRUTH, cx.positive(0.5)), data, cx.Tracking(order))
    estimates, errors = np.array([(fit.params[name], fit.std_errors[name]) for name in TRUTH]).T
    return estimates, errors


@eqx.filter_jit
def grid_loss(values: Any, data: cx.Samples, grid: cx.Grid) -> Any:
    return -cx.log_likelihood(cubic(dict(zip(TRUTH, values, strict=True))), data, grid, throw=False)


def exact_estimate(data: cx.Samples, grid: cx.Grid, start: Any, scale: Any) -> np.ndarray:
    """By a search that shares nothing with `cx.fit`, and uses no derivative."""
    found = minimize(
        lambda z: float(grid_loss(start + scale * z, data, grid)),
        np.zeros(len(start)),
        method="COBYQA",
        options={"initial_tr_radius": 0.3, "final_tr_radius": 1e-4},
    )
    if not found.success or not np.isfinite(found.fun):
        raise RuntimeError(f"The search on the grid failed: {found.message}")
    return start + scale * found.x


def orders(options: argparse.Namespace) -> None:
    grid, finer = cx.Grid((-2.5, 2.5), 64), cx.Grid((-2.5, 2.5), 96)
    distances = []
    for index, data in enumerate(cubic_data(options.count or 10)):
        (first, _), (third, errors) = fit_cubic(data, 1), fit_cubic(data, 3)
        exact = exact_estimate(data, grid, (first + third) / 2, errors)
        if not index:
            moved = np.abs(exact_estimate(data, finer, exact, errors) - exact) / errors
            print(f"A finer grid moves the first estimate by {moved.max():.1e} standard errors.")
        distances.append(np.abs(np.array([first, third]) - exact) / errors)
    for order, spread in zip((1, 3), np.sqrt(np.mean(np.square(distances), 0)), strict=True):
        print(f"order {order}, RMS distance in standard errors:", by_name(spread))
    first, third = np.linalg.norm(distances, axis=2).T
    print(f"Order 3 is closer on {(third < first).sum()} of {len(first)} data sets.")


def coverage(options: argparse.Namespace) -> None:
    series, truth = cubic_data(options.count or 200), np.array(list(TRUTH.values()))
    began = time.perf_counter()
    estimates, errors = np.array([fit_cubic(data, options.order) for data in series]).swapaxes(0, 1)
    # A fit with no standard error counts as a miss.
    covered = np.abs(estimates - truth) <= 1.96 * errors
    print(
        f"order {options.order}, {len(series)} fits in {time.perf_counter() - began:.0f} s, "
        f"{np.isnan(errors).any(1).sum()} without standard errors; coverage:",
        by_name(covered.mean(0)),
    )


def by_name(values: np.ndarray) -> str:
    return ", ".join(f"{name} {value:.3f}" for name, value in zip(TRUTH, values, strict=True))


def double_well(drift: Any) -> cx.Model:
    return cx.Model(
        lambda t, x, args: drift(x),
        lambda t, x, args: jnp.full((1, 1), 0.5),
        lambda t, x, args: x,
        noise=0.1,
        x0=[0.0],
        x0_cov=[[0.25]],
    )


def wells(params: dict) -> cx.Model:
    functions = lambda t, x, a: x - x**3, lambda t, x, a: jnp.full((1, 1), params["sd"])
    return cx.Model(*functions, lambda t, x, a: x, 0.4, [1.0], [[0.02]], 0.0)


def reliable(options: argparse.Namespace) -> None:
    """Fits of a double well's diffusion, from a state that stays in one well to one that hops."""
    ts, grid, fits = 0.5 * np.arange(1, 121), cx.Grid((-2.8, 2.8), 113), []
    exact = jax.jit(lambda sd, data: cx.log_likelihood(wells({"sd": sd}), data, grid, throw=False))
    for sd in (0.4, 0.6, 0.8, 1.0, 1.2):
        key, count = jax.random.key(options.seed), options.count or 6
        batch = cx.simulate(wells({"sd": sd}), ts, key=key, paths=count, kind="samples")[1]
        for data in (cx.Samples(ts, ys) for ys in batch.ys):
            with warnings.catch_warnings(action="ignore"):
                fit = cx.fit(wells, {"sd": cx.positive(0.9 * sd)}, data, cx.Tracking(options.order))
            best = minimize_scalar(
                lambda value, data=data: np.nan_to_num(-exact(value, data), nan=1e9),
                bounds=(sd / 2, 1.5 * sd),
                options={"xatol": 2e-3},
            )
            fits.append((abs(fit.params["sd"] - best.x) / fit.std_errors["sd"], fit.reliable))
    off, trusted = np.array(fits).T
    for words, chosen in (("over 0.5", ~(off <= 0.5)), ("within 0.5", off <= 0.5)):
        print(f"{words} standard errors: {chosen.sum()} fits, {trusted[chosen].sum():.0f} reliable")


def network(options: argparse.Namespace) -> None:
    keys = jax.random.split(jax.random.key(options.seed), 3)
    truth, paths, steps = double_well(lambda x: x - x**3), options.count or 1024, 1500
    signal, data = cx.simulate(truth, 0.1 * np.arange(50), key=keys[0], paths=paths, kind="samples")
    start = eqx.nn.MLP(1, 1, width_size=16, depth=1, activation=jax.nn.silu, key=keys[1])
    adam = optax.adam(optax.cosine_decay_schedule(0.05, steps))
    method, began = cx.Tracking(options.order), time.perf_counter()
    fit = cx.fit(double_well, start, data, method, adam, steps=steps, batch_size=16, key=keys[2])
    x = signal.reshape(-1, 1)
    error = jnp.sqrt(jnp.mean((jax.vmap(fit.params)(x) - (x - x**3)) ** 2))
    print(
        f"order {options.order}, {len(fit.names)} weights, {paths} paths: RMS error {error:.4f}, "
        f"converged {fit.converged}, {time.perf_counter() - began:.0f} s"
    )


def main() -> None:
    parts = {part.__name__: part for part in (known, real, orders, coverage, reliable, network)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=parts)
    parser.add_argument("folder", type=Path, nargs="?", help="where the real data's files are")
    parser.add_argument("--order", type=int, default=3)
    parser.add_argument("--count", type=int, help="data sets, or paths for the network")
    parser.add_argument("--seed", type=int, default=0, help="of the network and its data")
    parser.add_argument("--particles", type=int, default=100_000)
    parser.add_argument("--only", choices=REAL, action="append", help="one of the real fits")
    options = parser.parse_args()
    if options.part in ("known", "real") and options.folder is None:
        parser.error(f"`{options.part}` needs the folder that holds the data.")
    jax.config.update("jax_enable_x64", True)
    parts[options.part](options)


if __name__ == "__main__":
    main()
