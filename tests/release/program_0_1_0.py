"""A program written against release 0.1.0, with nothing but what that release offered.

Run as a script under that release, it stored the folder `v0_1_0`. Leave both as they are.
"""

import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import cumulax as cx

FOLDER = Path(__file__).parent / "v0_1_0"
TS = 0.2 * np.arange(1, 17)
YS = np.sin(3 * TS)[None, :, None] * 0.6 + 0.3 * np.cos(np.arange(48.0) ** 2).reshape(3, 16, 1)
YS[:, 5] = np.nan

_SWING = (
    lambda t, x, a: jnp.array([x[1], -a["pull"] * jnp.sin(x[0]) - 0.3 * x[1]]),
    lambda t, x, a: jnp.array([[0.0], [0.4]]),
    lambda t, x, a: jnp.sin(x[:1]),
)
_GROWTH = (
    lambda t, x, a: a["rate"] * x * (1 - x / 2),
    lambda t, x, a: 0.2 * x[:, None],
    lambda t, x, a: x,
)


def swing(pull=9.0):
    return cx.Model(*_SWING, 0.3, [0.0, 1.8], 0.02 * np.eye(2), 0.0, args={"pull": pull})


def growth(p):
    return cx.Model(*_GROWTH, 0.3, [1.0], [[0.04]], 0.0, args=p, coordinates=cx.Log())


def samples(rows, level=0.0):
    return cx.Samples(TS[rows], level + YS[0, rows])


def increments(rows):
    times = np.r_[0.0, TS][rows.start : rows.stop + 1] / 4
    return cx.Increments(times, 0.05 * (1.2 + YS[:, rows]))


GROWTH = {"rate": 0.8}
STREAMS = {
    "tracking": lambda rows: (swing(), samples(rows), cx.Tracking(3)),
    "tracking_1": lambda rows: (swing(), samples(rows), cx.Tracking(1)),
    "balanced": lambda rows: (growth(GROWTH), increments(rows), cx.Balanced(2)),
    "small_noise": lambda rows: (growth(GROWTH), increments(rows), cx.SmallNoise(3)),
    "grid": lambda rows: (growth(GROWTH), samples(rows, 1.5), cx.Grid((0.2, 6.0), 96)),
    "particles": lambda rows: (
        growth(GROWTH),
        samples(rows, 1.5),
        cx.Particles(500, key=jax.random.key(0)),
    ),
}
FIRST, SECOND = slice(0, 8), slice(8, 16)


def resumed(name):
    start = cx.load_state(FOLDER / f"{name}.npz")
    post = cx.filter(*STREAMS[name](SECOND), start=start)
    return {"mean": post.mean, "cov": post.cov, "log_likelihood": post.log_likelihood}


def results():
    model, data = growth(GROWTH), samples(slice(0, 16), 1.5)
    post = cx.filter(model, data, cumulants="all")
    ahead = cx.forecast(model, post, TS[-1] + np.array([0.5, 1.0]))
    fit = cx.fit(growth, {"rate": cx.positive(0.5)}, data, cx.Tracking(2))
    return {
        "mean": post.mean,
        "cov": post.cov,
        "residuals": post.residuals,
        "error_estimate": post.error_estimate,
        "quantiles": post.distribution(-1).quantile(np.array([0.05, 0.95])),
        "smoothed": cx.smooth(model, data).mean,
        "forecast": ahead.observation_mean,
        "signal": cx.simulate(model, TS, key=jax.random.key(1), kind="samples")[0],
        "log_likelihood": cx.log_likelihood(model, data, rtol=1e-6),
        "estimate": fit.params["rate"],
        "std_error": fit.std_errors["rate"],
    }


def _store():
    stored = {}
    for name, stream in STREAMS.items():
        cx.save_state(FOLDER / f"{name}.npz", cx.filter(*stream(FIRST)).state)
        stored |= {f"{name}/{key}": value for key, value in resumed(name).items()}
    np.savez(FOLDER / "results.npz", **stored, **results())
    shutil.copytree(Path(__file__).parents[2] / "configs", FOLDER / "configs", dirs_exist_ok=True)
    levels = 1000 + 60 * np.cos(np.arange(40.0) ** 2).cumsum() + 150 * np.sin(np.arange(40.0) ** 3)
    for name, years in (("early", range(30)), ("late", range(30, 40))):
        rows = "".join(f"{1900 + year},{levels[year]:.0f}\n" for year in years)
        (FOLDER / f"{name}.csv").write_text("year,volume\n" + rows)
    for command in (
        "fit configs/nile.toml early.csv --out fit.json",
        "filter configs/nile.toml early.csv --estimates fit.json --out levels.csv "
        "--save-state command.npz",
        "filter configs/nile.toml late.csv --estimates fit.json --out levels.csv "
        "--state command.npz",
    ):
        subprocess.run([sys.executable, "-m", "cumulax", *command.split()], cwd=FOLDER, check=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    _store()
