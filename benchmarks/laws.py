"""Noise laws and totals: their accuracy and their speed.

python benchmarks/laws.py sensors FOLDER  # seven laws against a grid, in a folder of references
python benchmarks/laws.py fits FOLDER     # the pound and the vans, in a folder of real data
python benchmarks/laws.py speed FOLDER    # the pound's likelihood against 10,000 particles'
python benchmarks/laws.py bearings        # a scene and the same scene turned
python benchmarks/laws.py outlier         # a far value under Student's t
python benchmarks/laws.py totals          # a linear model against the Kalman filter
python benchmarks/laws.py epidemic        # weekly cases against particles
python benchmarks/laws.py coverage        # the epidemic's fits against the truth
"""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.linalg
from timing import device, race

import cumulax as cx
from cumulax import noise

# Each sensor's h and law, given X as a function of the state.
SENSORS: dict[str, tuple[Callable, Callable]] = {
    "poisson": (jnp.exp, lambda X: noise.Poisson()),
    "negative_binomial": (lambda x: 10 * jnp.exp(x), lambda X: noise.NegativeBinomial(4)),
    "binomial": (lambda x: jax.nn.sigmoid(2 * x), lambda X: noise.Binomial(5)),
    "volatility": (lambda x: 0.0, lambda X: noise.Normal(lambda t, x, _: jnp.exp(X(x) / 2))),
    "proportional": (
        jnp.exp,
        lambda X: noise.Normal(lambda t, x, _: jnp.hypot(0.1, 0.2 * jnp.exp(X(x)))),
    ),
    "student": (lambda x: x, lambda X: noise.StudentT(0.3, 3)),
    "censored": (lambda x: x, lambda X: noise.Normal(0.2, below=0.0)),
}
# The exact maxima: the log-likelihood, and each estimate with its standard error.
POUND = -923.467, {"rate": (0.02545, 0.0126), "sd": (0.16705, 0.0381), "size": (0.63575, 0.0687)}
VANS = -486.300, {"rate": (0.00621, 0.0081), "sd": (0.03226, 0.0107), "size": (8.169, 1.94)}
EPIDEMIC = {"contact": 0.3, "reported": 0.4, "size": 20.0}
WEEKS = 7.0 * np.arange(21)


def _functions(model: cx.Model) -> tuple:
    return model.drift, model.diffusion, model.observation


def table(*columns: str) -> None:
    print(f"| {' | '.join(columns)} |\n{'|---' * len(columns)}|")


def row(*cells: Any) -> None:
    texts = (cell if isinstance(cell, str) else f"{float(cell):.3g}" for cell in cells)
    print(f"| {' | '.join(texts)} |", flush=True)


def deviations(post: cx.Posterior) -> np.ndarray:
    return np.sqrt(np.diagonal(post.cov, axis1=-2, axis2=-1))


def rms(values: Any) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def turn(angle: float) -> np.ndarray:
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def sensor_model(name: str, axes: np.ndarray) -> cx.Model:
    """X is along the first column of `axes`. Along a second there is another, unseen process."""
    rates, sds = np.array([[0.1, 0.7], [0.35, 1.0]])[:, : len(axes)]
    h, law = SENSORS[name]
    return cx.Model(
        lambda t, x, _: -axes @ (rates * (x @ axes)),
        lambda t, x, _: axes * sds,
        lambda t, x, _: h(x @ axes[:, 0]),
        law(lambda x: x @ axes[:, 0]),
        np.zeros(len(axes)),
        axes * sds**2 / (2 * rates) @ axes.T,
        t0=0.0,
    )


def sensors(options: argparse.Namespace) -> None:
    known = np.load(options.folder / "sensors.npz")
    table("law", "states", "mean, rms in sds", "worst row", "log-likelihood, mean error", "backend")
    for name in options.only or SENSORS:
        ys = known[f"{name}_ys"]
        for axes in (np.eye(1), turn(0.7)):
            data = cx.Samples(known["ts"], ys.reshape(len(ys), -1, 1))
            post = cx.filter(sensor_model(name, axes), data)
            errors = (post.mean @ axes[:, 0] - known[f"{name}_mean"]) / known[f"{name}_sd"]
            gap = np.abs(post.log_likelihood - known[f"{name}_log_likelihood"]).mean()
            row(name, len(axes), rms(errors), np.abs(errors).max(), gap, post.backend)


def stationary(p: dict, observation: Callable, law: Any) -> cx.Model:
    return cx.Model(
        lambda t, x, p: -p["rate"] * x,
        lambda t, x, p: p["sd"] * jnp.ones((1, 1)),
        observation,
        law,
        [0.0],
        p["sd"] ** 2 / (2 * p["rate"]),
        args=p,
    )


def pound(p: dict) -> cx.Model:
    law = noise.Normal(lambda t, x, p: p["size"] * jnp.exp(x / 2))
    return stationary(p, lambda t, x, p: 0.0, law)


def vans(p: dict) -> cx.Model:
    return stationary(p, lambda t, x, p: p["size"] * jnp.exp(x), noise.Poisson())


def column(path: Path, name: str) -> cx.Samples:
    values = pd.read_csv(path, encoding="utf-8-sig")[name]
    return cx.Samples(np.arange(len(values)), values)


def fits(options: argparse.Namespace) -> None:
    table("data", "log-likelihood", "its error", "estimates, in std errors", "std errors", "CPU s")
    for make, file, name, size, (best, known) in (
        (pound, "SvData.csv", "GBPUSD", 1.0, POUND),
        (vans, "Seatbelts.csv", "VanKilled", 5.0, VANS),
    ):
        start = {"rate": cx.positive(0.1), "sd": cx.positive(0.3), "size": cx.positive(size)}
        began = time.process_time()
        fit = cx.fit(make, start, column(options.folder / file, name))
        off = max(abs(fit.params[key] - value) / error for key, (value, error) in known.items())
        ratio = max(abs(fit.std_errors[key] / error - 1) for key, (_, error) in known.items())
        total = fit.log_likelihood
        row(file, f"{total:.4f}", total - best, off, f"{ratio:.1%}", time.process_time() - began)


def speed(options: argparse.Namespace) -> None:
    data = column(options.folder / "SvData.csv", "GBPUSD")
    model = pound({key: value for key, (value, _) in POUND[1].items()})
    exact = cx.log_likelihood(model, data, cx.Grid((-5.0, 5.0), 201))
    swarms = [cx.Particles(10_000, key=jax.random.key(seed)) for seed in range(8)]
    calls = {
        "Tracking(3)": lambda: cx.log_likelihood(model, data),
        "10,000 particles": lambda: cx.log_likelihood(model, data, swarms[0]),
    }
    timings = race(calls, rounds=7)
    errors = [timings["Tracking(3)"].value], [cx.log_likelihood(model, data, m) for m in swarms]
    print(f"{device()}. The grid's log-likelihood is {exact:.4f}.\n")
    table("method", "ms", "CPU ms", "speed", "log-likelihood, rms error")
    for (name, call), values in zip(calls.items(), errors, strict=True):
        spent = []
        for _ in range(5):
            began = time.process_time()
            call().block_until_ready()
            spent.append(time.process_time() - began)
        best, slowest = timings[name].best, timings["10,000 particles"].best
        row(name, 1e3 * best, 1e3 * min(spent), slowest / best, rms(np.array(values) - exact))


def target(angle: float) -> cx.Model:
    """Position and velocity in a plane that is turned by `angle`, seen from the origin."""
    both = np.kron(np.eye(2), turn(angle))
    return cx.Model(
        lambda t, x, _: jnp.concatenate([x[2:], jnp.zeros(2)]),
        lambda t, x, _: 0.5 * jnp.eye(4, 2, -2),
        lambda t, x, _: jnp.stack([jnp.hypot(x[0], x[1]), jnp.arctan2(x[1], x[0])]),
        [5.0, noise.Angle(0.02)],
        both @ np.array([1000.0, -300.0, 0.0, 10.0]),
        both @ np.diag([50.0**2, 30.0**2, 4.0, 9.0]) @ both.T,
    )


def bearings(options: argparse.Namespace) -> None:
    ts, model = np.arange(60.0), target(0.0)
    signal, data = cx.simulate(model, ts, key=jax.random.key(0), paths=100, kind="samples")
    post = cx.filter(model, data)
    table("turned by", "paths that cross ±π", "largest gap, m", "in sds", "error, m", "backend")
    for angle in (np.pi, 3.0):
        turned = np.angle(np.exp(1j * (data.ys[..., 1] + angle)))
        other = target(angle)
        other = eqx.tree_at(_functions, other, _functions(model))
        found = cx.filter(other, cx.Samples(ts, data.ys.at[..., 1].set(turned)))
        places = found.mean[..., :2] @ turn(angle)
        gaps = np.abs(places - post.mean[..., :2])
        crossing = (np.abs(np.diff(turned)) > np.pi).any(1).sum()
        errors = gaps.max(), (gaps / deviations(post)[..., :2]).max(), rms(places - signal[..., :2])
        row(angle, crossing, *errors, found.backend)


def outlier(options: argparse.Namespace) -> None:
    model, ts = sensor_model("student", np.eye(1)), np.arange(1.0, 61.0)
    ys = cx.simulate(model, ts, key=jax.random.key(0), paths=100, kind="samples")[1].ys
    with warnings.catch_warnings(action="ignore", category=cx.AccuracyWarning):
        far, without = (
            cx.filter(model, cx.Samples(ts, ys.at[:, 30].add(x))) for x in (300, np.nan)
        )
    moved = np.abs(far.mean - without.mean) / deviations(without)
    print(
        f"On 100 paths, a value 1,000 scales off moves the mean by at most {moved.max():.2g} sds."
    )


def totals(options: argparse.Namespace) -> None:
    larger = np.array([[-0.3, 1.0, 0.0], [-0.5, -0.2, 0.0], [1.0, 0.4, 0.0]])
    spread = np.array([[0.2], [0.7], [0.0]])
    model = cx.Model(
        lambda t, x, _: larger[:2, :2] @ x,
        lambda t, x, _: spread[:2],
        lambda t, x, _: larger[2:, :2] @ x,
        0.3,
        [1.0, -0.5],
        np.eye(2),
    )
    table("interval", "mean, in sds", "variance, relative", "log-likelihood")
    for gap in (0.1, 1.0, 7.0):
        data = cx.simulate(model, gap * np.arange(51), key=jax.random.key(0), kind="totals")[1]
        post = cx.filter(model, data)
        block = np.block([[-larger, spread @ spread.T], [np.zeros((3, 3)), larger.T]])
        whole = scipy.linalg.expm(gap * block)
        move, added = whole[3:, 3:].T[:, :2], whole[3:, 3:].T @ whole[:3, 3:]
        mean, cov, total, rows = np.array([1.0, -0.5]), np.eye(2), 0.0, []
        for value in np.asarray(data.totals)[:, 0]:
            mean, cov = move @ mean, move @ cov @ move.T + added
            error, variance, link = value - mean[2], cov[2, 2] + 0.09, cov[:2, 2]
            total -= (error**2 / variance + np.log(2 * np.pi * variance)) / 2
            mean = mean[:2] + link * error / variance
            cov = cov[:2, :2] - np.outer(link, link) / variance
            rows.append((mean, np.diag(cov)))
        means, variances = np.moveaxis(rows, 1, 0)
        off = np.abs((post.mean[1:] - means) / np.sqrt(variances)).max()
        wide = np.abs(deviations(post)[1:] ** 2 / variances - 1).max()
        row(gap, off, wide, abs(post.log_likelihood - total))


def infections(x: Any, p: dict) -> Any:
    return p["contact"] * x[0] * x[1] / 1e5


def sir_drift(t: Any, x: Any, p: dict) -> Any:
    return jnp.stack([-infections(x, p), infections(x, p) - x[1] / 6])


def sir_diffusion(t: Any, x: Any, p: dict) -> Any:
    return 0.2 * infections(x, p) * jnp.array([[-1.0], [1.0]])


def sir_cases(t: Any, x: Any, p: dict) -> Any:
    return p["reported"] * infections(x, p)


def sir(p: dict, spread: float = 0.5, logs: bool = True) -> cx.Model:
    """Susceptible and infected people in a town of 100,000, with a noisy rate of contact."""
    law, start = noise.NegativeBinomial(p["size"]), np.array([99_000.0, 30.0])
    cov, coordinates = np.diag((start * [0.005, spread]) ** 2), cx.Log() if logs else None
    return cx.Model(
        sir_drift, sir_diffusion, sir_cases, law, start, cov, args=p, coordinates=coordinates
    )


def epidemic(options: argparse.Namespace) -> None:
    table("start of I, ±", "coordinates", "mean, rms in sds", "worst", "log-likelihood", "backend")
    for spread, logs in ((0.5, True), (0.2, False)):
        model = sir(EPIDEMIC, spread, logs)
        for path in range(options.count or 2):
            data = cx.simulate(model, WEEKS, key=jax.random.key(path), kind="totals")[1]
            post = cx.filter(model, data)
            exact = cx.filter(model, data, cx.Particles(options.particles, key=jax.random.key(9)))
            errors = np.abs(post.mean - exact.mean) / deviations(exact)
            gap = post.log_likelihood - exact.log_likelihood
            name = "logs" if logs else "plain"
            row(f"{spread:.0%}", name, rms(errors), errors.max(), gap, post.backend)


def coverage(options: argparse.Namespace) -> None:
    start = {"contact": cx.positive(0.4), "reported": cx.positive(0.2), "size": cx.positive(5.0)}
    scores, converged = [], 0
    for seed in range(options.count or 20):
        data = cx.simulate(sir(EPIDEMIC), WEEKS, key=jax.random.key(seed), kind="totals")[1]
        with warnings.catch_warnings(action="ignore"):
            fit = cx.fit(sir, start, data)
        converged += fit.converged
        scores.append([(fit.params[k] - v) / fit.std_errors[k] for k, v in EPIDEMIC.items()])
    print(f"{converged} of {len(scores)} fits converged.\n")
    table("parameter", "within 1.96 std errors", "the first fit's error, in std errors")
    for name, own in zip(EPIDEMIC, np.transpose(scores), strict=True):
        row(name, f"{(np.abs(own) < 1.96).sum()} of {len(own)}", own[0])


def main() -> None:
    functions = sensors, fits, speed, bearings, outlier, totals, epidemic, coverage
    parts = {part.__name__: part for part in functions}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=parts)
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--only", choices=SENSORS, action="append", help="one of the laws")
    parser.add_argument("--count", type=int, help="how many epidemics")
    parser.add_argument("--particles", type=int, default=200_000)
    options = parser.parse_args()
    if options.part in ("sensors", "fits", "speed") and options.folder is None:
        parser.error(f"{options.part} needs the folder")
    jax.config.update("jax_enable_x64", True)
    parts[options.part](options)


if __name__ == "__main__":
    main()
