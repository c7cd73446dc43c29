"""`Mixture`'s accuracy, speed, fits and warnings. `speed` needs the `peers` extra.

python benchmarks/mixture.py speed --figure docs/accuracy.png
python benchmarks/mixture.py [PART ...] --references FOLDER --data FOLDER
"""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from problems import PAPER, PAPER_IN_LOGS, SAMPLED, Problem, first, path_errors, rms
from timing import device

import cumulax as cx

MEAN_ONLY = {"cumulants": 1, "log_likelihood": False, "throw": False}
FILES = {"Lorenz-63": "lorenz63", "Van der Pol": "van_der_pol", "pendulum": "pendulum"}
# The exact estimates of the theophylline population, and their standard errors.
THEOPHYLLINE = {
    "ke": (0.08552, 0.0044), "ka": (1.6175, 0.322), "cl": (0.03969, 0.0024),
    "sd_a": (0.6592, 0.153), "sd_c": (0.1675, 0.036), "noise": (0.7082, 0.048),
}  # fmt: skip


def _scalar(drift: Callable, sd: Any, sensor: Callable, noise: float, *prior: float) -> cx.Model:
    return cx.Model(
        lambda t, x, args: drift(x),
        lambda t, x, args: jnp.full((1, 1), sd),
        lambda t, x, args: sensor(x),
        noise, prior[:1], [prior[1:]], 0.0,
    )  # fmt: skip


def _well(p: dict[str, Any]) -> cx.Model:
    return _scalar(lambda x: p["rate"] * x - p["wall"] * x**3, p["sd"], lambda x: x, 1.0, 0.0, 0.5)


def _every(gap: float, rows: int, model: cx.Model) -> Problem:
    return Problem(model, gap * np.arange(1, rows + 1), "samples")


WELL = {"rate": 1.0, "wall": 1.0, "sd": 0.7}
MODES = {
    "benes": _every(0.25, 24, _scalar(jnp.tanh, 1.0, lambda x: x, 6.0, 0.0, 0.25)),
    "double_well": _every(0.5, 60, _well(WELL)),
    "square_sensor": _every(0.1, 80, _scalar(lambda x: 0.1 - x / 2, 1.0, jnp.square, 0.3, 0.3, 1)),
    "cubic_sensor": _every(
        0.25, 40, _scalar(lambda x: 0 * x, 0.4, lambda x: 0.8 * x**3, 2.0, 1.0, 0.04)
    ),
}


def _means(problem: Problem, method: Any) -> Callable:
    return lambda data: cx.filter(problem.model, data, method, **MEAN_ONLY).mean


def _particles(problem: Problem, count: int, seed: int) -> Callable:
    return _means(problem, cx.Particles(count, key=jax.random.key(seed)))


def _failures(problem: Problem) -> int:
    data = problem.simulate(1000, seed=11)[1]
    return int((~cx.filter(problem.model, data, cx.Mixture(), **MEAN_ONLY).result.ok).sum())


def _stored(folder: Path, name: str) -> tuple[cx.Samples, np.ndarray]:
    known = np.load(folder / f"{FILES[name]}.npz")
    return cx.Samples(known["ts"], known["ys"]), known["particle_mean"]


def sampled(options: argparse.Namespace) -> None:
    """The distance from 40,000 stored particles, and failures on 1,000 fresh paths."""
    for name, problem in SAMPLED.items():
        data, truth = _stored(options.references, name)
        error = path_errors(_means(problem, cx.Mixture())(data), truth).mean()
        print(f"{name}: {error:.4f}, {_failures(problem)} failed", flush=True)


def fresh(options: argparse.Namespace) -> None:
    """The distance from 100,000 particles on fresh paths, beside that of 10,000."""
    for name, problem in SAMPLED.items():
        data = problem.simulate(options.paths or 8, seed=21)[1]
        truth = _particles(problem, 100_000, 1)(data)
        runs = _means(problem, cx.Mixture()), _particles(problem, 10_000, 2)
        own, theirs = (path_errors(run(data), truth).mean() for run in runs)
        print(f"{name}: Mixture {own:.4f}, 10,000 particles {theirs:.4f}", flush=True)


def _timed(run: Callable, data: Any) -> tuple[np.ndarray, float, float]:
    """The result, and milliseconds per path by the clock and of all the cores, after compiling."""
    jax.block_until_ready(run(data))
    start = np.array([time.perf_counter(), time.process_time()])
    found = np.asarray(run(data))
    clock, cores = 1e3 * ([time.perf_counter(), time.process_time()] - start) / data.paths
    return found, clock, cores


def speed(options: argparse.Namespace) -> None:
    """Time per path on 240 paths, or on a few for the slow filters, beside a plain bootstrap's.

    The figure has the distance from 50,000 particles on 8 paths, their own error included. Its
    particles are `cx.Particles`, since the bootstrap's Euler steps have an error of their own.
    """
    import peers

    results = {}
    for name, problem in SAMPLED.items():
        data = problem.simulate(240, seed=3)[1]
        few = first(data, 8)
        base = _timed(peers.bootstrap(problem, 10_000, 10), first(data, 4))
        runs, truth = {"Mixture()": (_means(problem, cx.Mixture()), data)}, np.nan
        if options.figure:
            truth = _particles(problem, 50_000, 1)(few)
            runs["Tracking(3)"] = _means(problem, cx.Tracking(3)), data
            runs |= {f"{n:,} particles": (_particles(problem, n, 2), few) for n in (1000, 10_000)}
            for peer, own in (("EKF", data), ("UKF", data), ("EnKF", few)):
                runs[f"cd-dynamax {peer}"] = peers.cd_dynamax(problem, peer, 10), own
        print(f"\n{name:18}{'ms/path':>10}{'speed':>9}{'CPU ms':>10}{'speed':>9}{'error':>8}")
        print(f"{'plain bootstrap':18}{base[1]:10.3f}{1:9.1f}{base[2]:10.3f}{1:9.1f}")
        results[name] = points = {}
        for label, run in runs.items():
            mean, clock, cores = _timed(*run)
            points[label] = cores, path_errors(mean[:8], truth).mean()
            times = f"{clock:10.3f}{base[1] / clock:9.1f}{cores:10.3f}{base[2] / cores:9.1f}"
            error = f"{points[label][1]:8.4f}" if options.figure else ""
            print(f"{label:18}{times}{error}", flush=True)
    if options.figure:
        _draw(results, options.figure)


def _draw(results: dict[str, dict[str, tuple]], path: Path) -> None:
    figure, axes = plt.subplots(1, 3, figsize=(12, 4.2), layout="constrained")
    for ax, (title, rows) in zip(axes, results.items(), strict=True):
        for marker, (label, point) in zip("*sxP^vD", rows.items(), strict=True):
            colour = "C0" if "(" in label else "C2" if "particles" in label else "C1"
            size = 16 if marker == "*" else 8
            ax.loglog(*point, marker, color=colour, markersize=size, label=label)
        ax.set(title=title, xlabel="CPU time for a path of 100 samples, ms")
        ax.grid(alpha=0.3)
    axes[0].set_ylabel("distance from 50,000 particles' mean")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=100)


def modes(options: argparse.Namespace) -> None:
    """24 components against stored grid filters and smoothers, in posterior standard deviations."""
    known, method = np.load(options.references / "modes.npz"), cx.Mixture(24)
    for name, (model, *_) in MODES.items():
        data = cx.Samples(known[f"{name}_ts"], known[f"{name}_ys"].reshape(24, -1, 1))
        for run, kind in ((cx.filter, ""), (cx.smooth, "smoothed_")):
            post = run(model, data, method)
            mean, sd = (known[f"{name}_{kind}{key}"].reshape(24, -1, 1) for key in ("mean", "sd"))
            error, estimate = rms((post.mean - mean) / sd), rms(post.error_estimate / sd)
            gap = np.abs(post.log_likelihood - known[f"{name}_log_likelihood"]).mean()
            print(
                f"{name}, {run.__name__}: {error:.4f}, estimate {estimate / error:.1f} times that, "
                f"log-likelihood {gap:.4f}",
                flush=True,
            )


def increments(options: argparse.Namespace) -> None:
    """Beneš's filter in closed form, and the paper's model against a stored grid filter."""
    ts = np.linspace(0, 6, 601)
    model = _scalar(jnp.tanh, 1.0, lambda x: x, 3.0, 0.0, 0.0)
    data = Problem(model, ts, "increments").simulate(24)[1]
    gains, variance = np.diff(np.cosh(ts / 3)) / np.diff(ts), 3 * np.tanh(ts[1:] / 3)
    centre = np.cumsum(gains * data.dY[..., 0], 1) / np.cosh(ts[1:] / 3)
    error = cx.filter(model, data, cx.Mixture(24), **MEAN_ONLY).mean[:, 1:, 0]
    error -= centre + variance * np.tanh(centre)
    print(f"Beneš: {rms(error / np.sqrt(variance + (variance / np.cosh(centre)) ** 2)):.4f} sd")
    known = np.load(options.references / "ait_sahalia.npz")
    for name, problem in (("in logs", PAPER_IN_LOGS), ("plain", PAPER)):
        mean = _means(problem, cx.Mixture())(cx.Increments(known["ts"], known["dY"]))
        fresh = PAPER_IN_LOGS.simulate(1000, seed=11)[1]
        failed = (~cx.filter(problem.model, fresh, cx.Mixture(), **MEAN_ONLY).result.ok).sum()
        error = rms(mean[..., 0] - known["exact_mean"])
        print(f"The paper's model, {name}: {error:.5f}, {failed} failed", flush=True)


def _report_fit(name: str, fit: Any, exact: dict[str, tuple], start: float) -> None:
    gaps = [f"{key} {(fit.params[key] - x) / error:+.3f}" for key, (x, error) in exact.items()]
    print(
        f"{name}, in standard errors: {', '.join(gaps)}; log-likelihood {fit.log_likelihood:.3f}, "
        f"converged {fit.converged}, {time.process_time() - start:.0f} s of CPU",
        flush=True,
    )


def well(options: argparse.Namespace) -> None:
    """The gradient of the symmetric double well beside differences, and its fit beside `Grid`'s."""
    data = MODES["double_well"].simulate(options.paths or 8, seed=4)[1]
    both = jax.jit(jax.value_and_grad(lambda p: cx.log_likelihood(_well(p), data, cx.Mixture())))
    for key, slope in both(WELL)[1].items():
        high, low = (both(WELL | {key: WELL[key] + step})[0] for step in (1e-6, -1e-6))
        print(f"by {key}: gradient {slope:.6f}, difference {(high - low) / 2e-6:.6f}", flush=True)
    guess = {key: cx.positive(0.7 * value) for key, value in WELL.items()}
    grid, start = cx.fit(_well, guess, data, cx.Grid((-3.5, 3.5), 64)), time.process_time()
    exact = {key: (grid.params[key], grid.std_errors[key]) for key in WELL}
    _report_fit("double well", cx.fit(_well, guess, data, cx.Mixture()), exact, start)


def _population(p: dict[str, Any]) -> cx.Model:
    def drift(t: Any, x: Any, args: Any) -> Any:
        absorbed = p["ka"] * jnp.exp(x[2]) * x[0]
        return jnp.array([-absorbed, absorbed - p["ke"] * x[1], 0, 0])

    return cx.Model(
        drift,
        lambda t, x, args: jnp.zeros((4, 1)),
        lambda t, x, args: x[1:2] * args["dose"] * p["ke"] / (p["cl"] * jnp.exp(x[3])),
        p["noise"], [1.0, 0, 0, 0], jnp.diag(jnp.array([0, 0, p["sd_a"], p["sd_c"]]) ** 2), 0.0,
    )  # fmt: skip


def theophylline(options: argparse.Namespace) -> None:
    """A population of 12 subjects, with two random effects and no process noise."""
    table = np.genfromtxt(options.data / "Theoph.csv", delimiter=",", names=True)
    ts, ys, dose = (table[name].reshape(12, 11) for name in ("Time", "conc", "Dose"))
    data = cx.Samples(ts, ys[..., None], inputs={"dose": dose})
    guess = dict(zip(THEOPHYLLINE, map(cx.positive, (0.1, 1, 0.05, 0.5, 0.2, 1)), strict=True))
    start = time.process_time()
    _report_fit("theophylline", cx.fit(_population, guess, data, cx.Mixture()), THEOPHYLLINE, start)


PARTS = {
    part.__name__: part for part in (sampled, fresh, speed, modes, increments, well, theophylline)
}
_NEEDS = {"sampled": "references", "modes": "references", "increments": "references"}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--references", type=Path, help="the folder of modes.npz and its kin")
    parser.add_argument("--data", type=Path, help="the folder of Theoph.csv")
    parser.add_argument("--figure", type=Path, help="where `speed` draws error against time")
    parser.add_argument("--paths", type=int, help="for `fresh` and `well`")
    given = parser.parse_args()
    for part in given.parts or PARTS:
        if part not in PARTS:
            parser.error(f"{part} is none of {', '.join(PARTS)}")
        if (folder := (_NEEDS | {"theophylline": "data"}).get(part)) and not vars(given)[folder]:
            parser.error(f"{part} needs --{folder}")
    warnings.simplefilter("ignore", cx.AccuracyWarning)
    print(device())
    for part in given.parts or PARTS:
        PARTS[part](given)
