"""A stream for each method and kind of data that release 0.2.0 offered.

Run as a script under that release, it stored the folder `v0_2_0/states`. Leave both as they are.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import cumulax as cx

jax.config.update("jax_enable_x64", True)

FOLDER = Path(__file__).parent / "v0_2_0" / "states"
TS = 0.1 * np.arange(10)
YS = 1 + 0.3 * np.sin(3 * TS) + 0.1 * np.cos(np.arange(10.0) ** 2)
FIRST, SECOND = slice(0, 5), slice(5, 9)

METHODS = {
    "tracking": cx.Tracking(3),
    "balanced": cx.Balanced(2),
    "small_noise": cx.SmallNoise(2),
    "mixture": cx.Mixture(6, 2),
    "grid": cx.Grid((0.15, 5.0), 96),
    "particles": cx.Particles(200, key=jax.random.key(3)),
}


def growth(noise):
    return cx.Model(
        lambda t, x, a: x * (a["rate"] - x),
        lambda t, x, a: 0.3 * x[:, None],
        lambda t, x, a: x,
        noise,
        [1.0],
        [[0.04]],
        0.0,
        coordinates=cx.Log(),
    )


def level():
    functions = lambda t, x, a: a["rate"] - x, lambda t, x, a: jnp.full((1, 1), 0.3)
    return cx.Model(*functions, lambda t, x, a: x, 0.2, [1.0], [[0.04]], 0.0)


def samples(rows, values=YS, **more):
    return cx.Samples(TS[rows], values[..., rows, None], inputs={"rate": 1 + TS[rows]}, **more)


def spans(container, rows):
    ts = TS[rows.start : rows.stop + 1]
    return container(ts, 0.1 * YS[rows], inputs={"rate": 1 + ts}, hold="previous")


KINDS = {
    "samples": lambda rows: (growth(0.2), samples(rows, np.stack([YS, YS[::-1]]))),
    "increments": lambda rows: (growth(0.2), spans(cx.Increments, rows)),
    "totals": lambda rows: (growth(0.03), spans(cx.Totals, rows)),
    "counts": lambda rows: (growth(cx.noise.Poisson()), samples(rows, np.round(2 * YS - 1))),
    "censored": lambda rows: (growth(0.2), samples(rows, censored=1 * (YS[rows, None] > 1.2))),
    "linear": lambda rows: (level(), samples(rows)),
}
REFUSED = {("grid", "totals")} | {
    (method, kind) for method in ("balanced", "small_noise") for kind in ("counts", "censored")
}
LINEAR = ("tracking", "small_noise", "mixture")
STREAMS = [
    (method, kind)
    for method in METHODS
    for kind in KINDS
    if (method, kind) not in REFUSED and (kind != "linear" or method in LINEAR)
]


def resumed(method, kind):
    start = cx.load_state(FOLDER / f"{method}_{kind}.npz")
    post = cx.filter(*KINDS[kind](SECOND), METHODS[method], start=start)
    return {"mean": post.mean, "cov": post.cov, "log_likelihood": post.log_likelihood}


def _store():
    FOLDER.mkdir()
    stored = {}
    for method, kind in STREAMS:
        first = cx.filter(*KINDS[kind](FIRST), METHODS[method])
        cx.save_state(FOLDER / f"{method}_{kind}.npz", first.state)
        stored |= {f"{method}/{kind}/{key}": x for key, x in resumed(method, kind).items()}
    np.savez(FOLDER / "results.npz", **stored)


if __name__ == "__main__":
    _store()
