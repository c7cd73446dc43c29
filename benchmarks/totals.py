"""The log-likelihood of 100 monthly counts, whose rate moves widely within a month.

The rate's logarithm reverts to that of `mean` counts a month, at the given `speed`.

Usage: python benchmarks/totals.py [SEED]
"""

import itertools
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import cumulax as cx

jax.config.update("jax_enable_x64", True)

METHODS = cx.Tracking(3), cx.Mixture()


def drift(t: Any, x: Any, args: dict) -> Any:
    return args["speed"] * (jnp.log(args["mean"]) - x)


def diffusion(t: Any, x: Any, args: dict) -> Any:
    return jnp.full((1, 1), args["volatility"])


def rate(t: Any, x: Any, args: dict) -> Any:
    return jnp.exp(x)


if __name__ == "__main__":
    keys = jax.random.split(jax.random.key(int(sys.argv[1]) if sys.argv[1:] else 0))
    print("| volatility | speed | mean | particles |", " | ".join(m.label() for m in METHODS), "|")
    for settings in itertools.product((0.7, 1.0), (0.2, 1.0), (5.0, 100.0)):
        args = dict(zip(("volatility", "speed", "mean"), map(jnp.asarray, settings), strict=True))
        start = jnp.log(args["mean"])[None]
        model = cx.Model(drift, diffusion, rate, cx.noise.Poisson(), start, 0.3, args=args)
        data = cx.simulate(model, np.arange(101.0), key=keys[0], kind="totals")[1]
        exact = cx.verify(model, data, key=keys[1])
        errors = [cx.log_likelihood(model, data, m) - exact.log_likelihood for m in METHODS]
        cells = *settings, f"{exact.log_likelihood:.2f} ({exact.std_error:.2f})"
        print("|", " | ".join([*map(str, cells), *(f"{e:+.2f}" for e in errors)]), "|", flush=True)
