"""What grows with more sensors, with new lengths of series, and with ever new models.

python benchmarks/growth.py [sensors] [lengths] [models]
"""

import sys
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import psutil
from problems import SAMPLED

import cumulax as cx


def seconds(call: Callable) -> float:
    start = time.process_time()
    jax.block_until_ready(call().mean)
    return time.process_time() - start


def sensors() -> None:
    """Two states, on 16 paths of 50 rows, with the default method and outputs."""
    kinds = {"linear": (jnp.asarray, 0.5), "tanh": (jnp.tanh, 0.5)}
    for name, (link, noise) in (kinds | {"Poisson": (jnp.exp, cx.noise.Poisson())}).items():
        times = []
        for count in (50, 500):
            weights = np.random.default_rng(0).normal(0, 0.5, (count, 2))
            model = cx.Model(
                lambda t, x, args: -0.5 * x,
                lambda t, x, args: 0.3 * jnp.eye(2),
                lambda t, x, args, link=link, weights=weights: link(weights @ x),
                noise,
                [0.0, 0.0],
                0.1 * np.eye(2),
            )
            key, ts = jax.random.key(0), 0.2 * np.arange(50)
            data = cx.simulate(model, ts, key=key, paths=16, kind="samples")[1]
            first, *later = (seconds(lambda: cx.filter(model, data)) for _ in range(4))  # noqa: B023
            times.append(min(later))
            print(
                f"{name}, {count}: first call {first:.1f} s, {1e6 * min(later) / 800:.0f} µs a row"
            )
        print(f"{name}: {times[1] / times[0]:.1f} times as long", flush=True)


def lengths() -> None:
    """Twenty new lengths from 20 to 500, beside the first call."""
    model, random = SAMPLED["pendulum"].model, np.random.default_rng(0)

    def call(rows: int) -> float:
        data = cx.Samples(0.05 * np.arange(rows), np.sin(np.cos(0.14 * np.arange(rows))))
        return seconds(lambda: cx.filter(model, data))

    first = call(100)
    total = sum(map(call, random.permutation(np.arange(20, 501))[:20]))
    print(f"first call {first:.1f} s; twenty new lengths take {total / first:.1f} times that")


def models() -> None:
    """The resident memory while 500 different models are filtered."""
    data = cx.Samples([0.0, 1.0], [0.1, 0.2])
    for count in range(1, 501):
        model = cx.Model(
            lambda t, x, args, rate=count / 500: -rate * jnp.sin(x),
            lambda t, x, args: jnp.eye(1),
            lambda t, x, args: x,
            1.0,
            [0.0],
        )
        cx.filter(model, data, cx.Tracking(1), cumulants=1)
        if count in (1, 50) or not count % 100:
            print(f"{count} models: {psutil.Process().memory_info().rss / 1e6:.0f} MB", flush=True)


PARTS = {part.__name__: part for part in (sensors, lengths, models)}

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
