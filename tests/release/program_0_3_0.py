"""A program written against release 0.3.0, with the kinds of state, fit and config new in it.

Run as a script under that release, it stored the folder `v0_3_0`. Leave both as they are.
"""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import cumulax as cx

jax.config.update("jax_enable_x64", True)

FOLDER = Path(__file__).parent / "v0_3_0"
TS = np.arange(12.0)
YS = np.sin(TS) + 0.3 * np.cos(TS**2)
FIRST, SECOND = slice(0, 8), slice(8, 12)

MAP = cx.DiscreteModel(
    lambda t, x, w, a: jnp.sin(x) + 0.3 * w, lambda t, x, a: x, 0.4, [0.2], 0.3, dt=None
)
SWING = cx.Model(
    lambda t, x, a: jnp.array([x[1], -jnp.sin(x[0])]),
    lambda t, x, a: jnp.array([[0.0], [0.3]]),
    lambda t, x, a: x[:1],
    0.4,
    [0.0, 1.0],
    0.1 * np.eye(2),
)


def dated(rows):
    table = pd.DataFrame({"y": YS}, pd.date_range("2024-01-01", periods=12, name="day"))
    return cx.read(table[rows], time_unit="day")


STREAMS = {
    "map": lambda rows: (MAP, dated(rows), cx.Tracking(3)),
    "map_mixture": lambda rows: (MAP, cx.Samples(TS[rows], YS[rows]), cx.Mixture(6, 2)),
}


def online(rows, start=None):
    running = cx.OnlineFilter(SWING, cx.Tracking(2), start)
    return running, [running.update(t, y) for t, y in zip(TS[rows], YS[rows], strict=True)][-1]


def resumed(name):
    start = cx.load_state(FOLDER / f"{name}.npz")
    if name == "online":
        post = online(SECOND, start)[1]
    else:
        post = cx.filter(*STREAMS[name](SECOND), start=start)
    return {"mean": post.mean, "cov": post.cov, "log_likelihood": post.log_likelihood}


def decay(p):
    functions = lambda t, x, a: -p["rate"] * x, lambda t, x, a: jnp.full((1, 1), 0.1)
    return cx.Model(*functions, lambda t, x, a: x, p["noise"], p["start"] * jnp.ones(1))


def log_prior(p):
    return -(jnp.log(p["noise"] / 0.2) ** 2)


_EACH = np.arange(12.0)[:, None]
LEVELS = (10 + np.cos(_EACH**2)) * np.exp(-0.3 * np.exp(0.3 * np.sin(_EACH)) * TS[:6])
SUBJECTS = cx.Samples(
    TS[:6], (LEVELS + 0.3 * np.cos(np.arange(72.0) ** 2).reshape(12, 6))[..., None]
)


def population():
    start = {
        "rate": cx.random_effect(cx.positive(0.5), sd=0.3),
        "start": cx.random_effect(9.0, sd=1.0),
        "noise": cx.positive(0.5),
    }
    return cx.fit(decay, start, SUBJECTS, correlated=[("rate", "start")], log_prior=log_prior)


def estimates(fit):
    parts = fit.params, fit.std_errors, fit.effect_sd, fit.effect_sd_error, fit.shrinkage
    return {
        "estimates": np.hstack(jax.tree.leaves(parts)),
        "effect_correlation": fit.effect_correlation.to_numpy(),
        "individual": fit.individual.to_numpy(),
        "aic": fit.aic,
        "reliable": fit.reliable,
    }


def results():
    data, key = cx.Samples(TS, YS), jax.random.key(0)
    post = cx.filter(MAP, data, fitted=True)
    ahead = cx.forecast(MAP, post, rows=2)
    fits = cx.fit_each(decay, {"rate": 0.5, "start": 9.0, "noise": cx.positive(0.5)}, SUBJECTS)
    return {
        "flagged": post.flagged,
        "fitted": post.observation_mean,
        "quantiles": post.quantile([0.1, 0.9]),
        "forecast": ahead.observation_quantile([0.1, 0.9]),
        "simulated": ahead.sample(key, 3).observations,
        "drawn": cx.sample_posterior(MAP, data, key=key, count=3).states,
        "agrees": cx.verify(MAP, data, key=key).verdict == "agrees",
        "each": fits.params["rate"],
    }


CONFIG = """[model]
states = ["amount"]
shocks = ["w"]
transition = ["keep * amount + 0.2 * w"]
jump = ["amount + AMT"]
observation = ["amount"]
noise = { law = "normal", sd = 0.1, cv = 0.05 }
x0 = [0.0]
x0_cov = "stationary"

[parameters]
keep = { start = 0.5, lower = 0.0, upper = 1.0, effect_sd = 0.3 }

[fit]
log_prior = "-keep^2"

[data]
kind = "samples"
format = "nonmem"

[method]
order = 1
"""
COMMAND = "filter doses.toml doses.csv --estimates command.json --quantiles 0.1 --fitted --out"


def _store():
    FOLDER.mkdir()
    for name, stream in STREAMS.items():
        cx.save_state(FOLDER / f"{name}.npz", cx.filter(*stream(FIRST)).state)
    cx.save_state(FOLDER / "online.npz", online(FIRST)[0].state)
    stored = {f"{n}/{key}": x for n in (*STREAMS, "online") for key, x in resumed(n).items()}
    (fit := population()).save(FOLDER / "fit.json")
    np.savez(FOLDER / "results.npz", **stored, **estimates(fit), **results())
    (FOLDER / "doses.toml").write_text(CONFIG)
    rows = [
        f"{k},{t},{10 * (t == 0)},{LEVELS[k, t] * (t > 0):.2f},{int(t == 0)}\n"
        for k in range(8)
        for t in range(6)
    ]
    (FOLDER / "doses.csv").write_text("ID,TIME,AMT,DV,EVID\n" + "".join(rows))
    for command in ("fit doses.toml doses.csv --out command.json", f"{COMMAND} amounts.csv"):
        subprocess.run([sys.executable, "-m", "cumulax", *command.split()], cwd=FOLDER, check=True)


if __name__ == "__main__":
    _store()
