"""How precise `cx.verify` is at its defaults, and whether its standard error says so."""

import functools
from typing import Any

import families
import jax
import jax.numpy as jnp
import numpy as np
from harness import Table, timed
from problems import SAMPLED, lorenz_96, rms, scalar

import cumulax as cx

EKF = cx.Tracking(1)


def _simulated(model: cx.Model, ts: np.ndarray) -> tuple[cx.Model, Any]:
    return model, cx.simulate(model, ts, key=jax.random.key(0), kind="samples")[1]


CASES = {
    "Counts that fall from 200 to 5": lambda: (
        scalar(jnp.zeros_like, 0.3, jnp.exp, cx.noise.Poisson(), 5.0, 1.0),
        cx.Samples(np.arange(1.0, 21), np.repeat([200, 5], 10)),
    ),
    "Lorenz-63": lambda: _simulated(*SAMPLED["Lorenz-63"][:2]),
    "Lorenz-96, 8 states": lambda: _simulated(lorenz_96(8).model, 0.1 * np.arange(1, 51)),
    "Lorenz-96, 24 states": lambda: _simulated(lorenz_96(24).model, 0.1 * np.arange(1, 51)),
    "Double well": lambda: _simulated(
        scalar(lambda x: x - x**3, 0.7, lambda x: x, 1.0, 0.0, 0.5), 0.5 * np.arange(1, 61)
    ),
}


def _verify(model: cx.Model, data: Any, seed: int) -> Any:
    return cx.verify(model, data, EKF, key=jax.random.key(seed))


def seeds() -> Table:
    yield "", "sd over seeds", "`std_error`", "the EKF", "s: first and later"
    for name, make in CASES.items():
        run = functools.partial(_verify, *make())
        results, seconds = zip(*(timed(functools.partial(run, k)) for k in range(6)), strict=True)
        spread = np.std([result.log_likelihood for result in results], ddof=1)
        verdicts = tuple(sorted({result.verdict for result in results}))
        claimed = rms([result.std_error for result in results])
        yield name, spread, claimed, verdicts, (seconds[0], np.mean(seconds[1:]))


def exact() -> Table:
    pairs = []
    for name, family in families.REFERENCE.items():
        series = families.stored(name)
        for k in range(0, len(series.ys), 8):
            result = _verify(family.model(series.ab[k]), cx.Samples(series.ts, series.ys[k]), k)
            pairs.append((result.log_likelihood - series.log_likelihood[k], result.std_error))
    errors, claimed = np.abs(pairs).T
    yield "series", "error: rms and worst", "`std_error`, rms", "beyond 3 `std_error` + 0.01"
    yield len(pairs), (rms(errors), errors.max()), rms(claimed), (errors > 3 * claimed + 0.01).sum()
