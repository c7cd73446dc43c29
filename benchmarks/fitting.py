"""The accuracy of fits."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import laws
import numpy as np
import optax
from harness import Table, file
from problems import rms, scalar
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
    "Lynx and hare": ("lynx_hare", "hudson-bay-lynx-hare.csv"),
    "Theophylline, pooled": ("theophylline", "Theoph.csv"),
    "T-bill rate": ("tbill_elasticity", "macrodata.csv"),
}
TRUTH = {"rate": 1.0, "diffusion": 0.7, "noise": 0.2}


def from_config(name: str, source: Path) -> tuple[Any, Any]:
    """A shipped config's `make_model`, and its data."""
    config = read_config(CONFIGS / f"{name}.toml")
    dataset = read_dataset(source, config.data)

    def make_model(params: dict) -> cx.Model:
        return build.make_model(config, {**config.values, **params}, config.method, dataset.clock)

    return make_model, make_data(dataset, config.data, make_model({}).t0)


def known() -> Table:
    yield "", "log-likelihood off by", "estimates, in standard errors", "standard errors", "s"
    by_sd, data = from_config("nile", file("nile.csv"))

    def by_variance(params: dict) -> cx.Model:
        return by_sd({f"{name}_sd": jnp.sqrt(value) for name, value in params.items()})

    starts = [(1, 1), (1e6, 1e6), (1e5, 1e-3), (1e-3, 1e5), (100, 1e4)]
    yield "Nile", *_worst(by_variance, data, starts, -641.585578, NILE)
    starts = [
        (0.01, 0.001, 100, 10, 1, 0.1, 25),
        (0.1, 0.01, 1000, 100, 0.1, 1, 20),
        (0.003, 0.003, 30, 30, 3, 0.01, 30),
        (0.05, 0.0005, 500, 5, 0.2, 0.3, 27),
        (1, 1, 1, 1, 1, 1, 20),
    ]
    building = from_config("building", file("armadillo_data_H2.csv"))
    yield "Building", *_worst(*building, starts, 331.057569, BUILDING)
    returns = laws.column("SvData.csv", "GBPUSD")
    yield "The pound's volatility", *_worst(laws.pound, returns, [(0.1, 0.3, 1)], *laws.POUND)
    killed = laws.column("Seatbelts.csv", "VanKilled")
    yield "Van drivers killed", *_worst(laws.vans, killed, [(0.1, 0.3, 5)], *laws.VANS)


def _worst(make_model: Any, data: Any, starts: list, best: float, published: dict) -> tuple:
    """Over the starts. The first one compiles, so it is also the slowest."""
    (estimates, errors), rows = np.array(list(published.values())).T, []
    for start in starts:
        params = {
            name: value if name == "x0w" else cx.positive(value)
            for name, value in zip(published, start, strict=True)
        }
        began, fit = time.process_time(), cx.fit(make_model, params, data)
        assert fit.converged and fit.reliable, fit.summary()
        own = np.array([(fit.params[name], fit.std_errors[name]) for name in published]).T
        off = np.abs((own[0] - estimates) / errors).max(), np.abs(own[1] / errors - 1).max()
        rows.append((abs(fit.log_likelihood - best), *off, time.process_time() - began))
    *distances, ratio, seconds = np.max(rows, 0)
    return *distances, f"{ratio:.2%}", seconds


def real() -> Table:
    yield "", "estimates", "reliable", "log-likelihood", "by `cx.verify`"
    for title, (name, source) in REAL.items():
        with tempfile.TemporaryDirectory() as folder:
            out = Path(folder) / "fit.json"
            command = ["fit", CONFIGS / f"{name}.toml", file(source), "--out", out, "--no-cache"]
            subprocess.run(
                [sys.executable, "-m", "cumulax", *command], stdout=sys.stderr, check=True
            )
            make_model, data = from_config(name, file(source))
            fit = cx.load_fit(out, make_model, data=data)
        estimates = tuple(
            f"{key} {fit.params[key]:.3g} ({fit.std_errors[key]:.2g})".replace("nan", "on a bound")
            for key in fit.names
        )
        check = fit.verify(jax.random.key(0))
        theirs = f"{np.sum(check.log_likelihood):.2f} ({np.linalg.norm(check.std_error):.2f})"
        yield title, estimates, fit.reliable, f"{fit.log_likelihood:.2f}", theirs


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


def orders() -> Table:
    grid, distances = cx.Grid((-2.5, 2.5), 64), []
    for data in cubic_data(10):
        (first, _), (third, errors) = fit_cubic(data, 1), fit_cubic(data, 3)
        exact = exact_estimate(data, grid, (first + third) / 2, errors)
        distances.append((np.array([first, third]) - exact) / errors)
    yield "", *TRUTH
    for order, spread in zip((1, 3), np.sqrt(np.mean(np.square(distances), 0)), strict=True):
        yield f"Order {order}: distance, in standard errors", *spread
    estimates, errors = np.array([fit_cubic(data, 3) for data in cubic_data(200)]).swapaxes(0, 1)
    # A fit with no standard error counts as a miss.
    covered = np.abs(estimates - list(TRUTH.values())) <= 1.96 * errors
    yield "Order 3: 95% intervals that hold the truth", *(f"{x:.1%}" for x in covered.mean(0))


def double_well(drift: Any) -> cx.Model:
    return scalar(drift, 0.5, lambda x: x, 0.1, 0.0, 0.25)


def neural_drift(key: Any) -> eqx.nn.MLP:
    return eqx.nn.MLP(1, 1, width_size=16, depth=1, activation=jax.nn.silu, key=key)


def wells(params: dict) -> cx.Model:
    return scalar(lambda x: x - x**3, params["sd"], lambda x: x, 0.4, 1.0, 0.02)


def reliable() -> Table:
    """Fits of a double well's diffusion, from a state that stays in one well to one that hops."""
    ts, grid, fits = 0.5 * np.arange(1, 121), cx.Grid((-2.8, 2.8), 113), []
    exact = jax.jit(lambda sd, data: cx.log_likelihood(wells({"sd": sd}), data, grid, throw=False))
    for sd in (0.4, 0.6, 0.8, 1.0, 1.2):
        batch = cx.simulate(wells({"sd": sd}), ts, key=jax.random.key(0), paths=6, kind="samples")[
            1
        ]
        for data in (cx.Samples(ts, ys) for ys in batch.ys):
            fit = cx.fit(wells, {"sd": cx.positive(0.9 * sd)}, data)
            best = minimize_scalar(
                lambda value, data=data: np.nan_to_num(-exact(value, data), nan=1e9),
                bounds=(sd / 2, 1.5 * sd),
                options={"xatol": 2e-3},
            )
            fits.append((abs(fit.params["sd"] - best.x) / fit.std_errors["sd"], fit.reliable))
    off, trusted = np.array(fits).T
    yield "from the exact estimate", "fits", "of those, `reliable`"
    for words, chosen in (("within", off <= 0.5), ("over", ~(off <= 0.5))):
        yield f"{words} 0.5 standard errors", chosen.sum(), int(trusted[chosen].sum())


def network() -> Table:
    keys, truth = jax.random.split(jax.random.key(0), 3), double_well(lambda x: x - x**3)
    signal, data = cx.simulate(truth, 0.1 * np.arange(50), key=keys[0], paths=1024, kind="samples")
    adam, began = optax.adam(optax.cosine_decay_schedule(0.05, 1500)), time.process_time()
    options = {"optimizer": adam, "steps": 1500, "batch_size": 16, "key": keys[2]}
    fit, x = cx.fit(double_well, neural_drift(keys[1]), data, **options), signal.reshape(-1, 1)
    yield "weights", "s", "distance from the drift"
    yield len(fit.names), time.process_time() - began, rms(jax.vmap(fit.params)(x) - (x - x**3))
