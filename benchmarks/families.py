"""Families of ordinary models at easy and hard settings, with exact answers for their series."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from harness import file

import cumulax as cx

jax.config.update("jax_enable_x64", True)
SETTINGS, SERIES, ROWS = 8, 5, 30


class Family(NamedTuple):
    """Each function takes the state and the settings a and b. `noise` takes b."""

    drift: Callable
    diffusion: Callable
    observation: Callable
    noise: Callable
    x0: Any
    variance: float
    coordinates: Any = None

    def model(self, settings: Any) -> cx.Model:
        functions = map(_with_args, self[:3])
        cov = self.variance * np.eye(np.size(self.x0))
        known = {"t0": 0.0, "args": jnp.asarray(settings), "coordinates": self.coordinates}
        return cx.Model(*functions, self.noise(settings[1]), np.atleast_1d(self.x0), cov, **known)


class Series(NamedTuple):
    """Data, with each series' settings and its exact filtered moments and log-likelihood."""

    ts: np.ndarray
    ys: np.ndarray
    ab: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    log_likelihood: np.ndarray


@functools.cache
def _with_args(function: Callable) -> Callable:
    """Cached, so that all the settings of a family share one compiled filter."""
    return lambda t, x, args: function(x, *args)


def _additive(x: Any, a: Any, b: Any) -> Any:
    return a * jnp.ones((1, 1))


def _seen(x: Any, a: Any, b: Any) -> Any:
    return x[:1]


def _exp(x: Any, a: Any, b: Any) -> Any:
    return jnp.exp(x)


def _gaussian(b: Any) -> Any:
    return jnp.asarray(b)


def _counts(b: Any) -> Any:
    return cx.noise.Poisson()


# fmt: off
# The series of these come with the reference values, as `hard.npz`.
REFERENCE = {
    "square_root": Family(
        lambda x, a, b: 0.5 * (1 - x), lambda x, a, b: a * jnp.sqrt(x)[:, None], _seen, _gaussian,
        1.0, 0.04, cx.Log(),
    ),
    "logistic": Family(
        lambda x, a, b: 0.5 * x * (1 - x / b), lambda x, a, b: a * x[:, None], _seen, _counts,
        np.e, 0.25 * np.e**2, cx.Log(),
    ),
    "wells": Family(lambda x, a, b: 2 * (x - x**3), _additive, _seen, _gaussian, 1.0, 0.04),
    "square": Family(
        lambda x, a, b: 0.5 * (1 - x), _additive, lambda x, a, b: x**2, _gaussian, 1.0, 0.1
    ),
    "exponential": Family(lambda x, a, b: -0.2 * x, _additive, _exp, _gaussian, 0.0, 0.25),
    "shifted_counts": Family(lambda x, a, b: 0.05 * (b - x), _additive, _exp, _counts, 3.0, 0.5),
    "shifted_student": Family(
        lambda x, a, b: -0.05 * x, _additive, _seen,
        lambda b: cx.noise.StudentT(jnp.asarray(b), 4), 0.0, 0.25,
    ),
}
# These are simulated here. With each go the ranges of a and b, and the filter that is the referee.
SIMULATED = {
    "A saturating sensor": (
        Family(
            lambda x, a, b: -0.3 * x, _additive, lambda x, a, b: jnp.tanh(x), _gaussian, 0.0, 0.25
        ),
        [(0.15, 1.0), (0.08, 0.4)], cx.Grid((-9, 9), 451),
    ),
    "A slipping phase": (
        Family(lambda x, a, b: -jnp.sin(x), _additive, _seen, _gaussian, 0.0, 0.1),
        [(0.3, 1.5), (0.5, 2.5)], cx.Grid((-32, 32), 451),
    ),
    "A Duffing oscillator, two states": (
        Family(
            lambda x, a, b: jnp.stack([x[1], -x[0] - 0.5 * x[0] ** 3 - 0.5 * x[1]]),
            lambda x, a, b: a * jnp.diag(jnp.array([0.3, 1.0])), _seen, _gaussian, [1.0, 0.0], 0.1,
        ),
        [(0.4, 1.1), (0.4, 1.2)], cx.Particles(40_000, key=jax.random.key(1)),
    ),
}
# fmt: on


def stored(name: str) -> Series:
    with np.load(file("hard.npz")) as known:
        ts, ys, ab, mean, sd, total = (known[f"{name}_{field}"] for field in Series._fields)
    return Series(ts, ys, ab, mean.reshape(*ys.shape[:2], -1), sd.reshape(*ys.shape[:2], -1), total)


def simulated(name: str, seed: int = 0) -> Series:
    """a rises evenly through its range, and b is drawn from its own."""
    family, (a, b), referee = SIMULATED[name]
    draws = np.random.default_rng(seed).uniform(*b, SETTINGS)
    ts, parts = np.arange(1.0, ROWS + 1), []
    for index, settings in enumerate(zip(np.linspace(*a, SETTINGS), draws, strict=True)):
        model, key = family.model(np.array(settings)), jax.random.key(SETTINGS * seed + index)
        data = cx.simulate(model, ts, key=key, paths=SERIES, kind="samples")[1]
        exact = cx.filter(model, data, referee)
        sd = np.sqrt(np.diagonal(exact.cov, axis1=-2, axis2=-1))
        ab = np.tile(settings, (SERIES, 1))
        parts.append((data.values[..., 0], ab, exact.mean, sd, exact.log_likelihood))
    return Series(ts, *map(np.concatenate, zip(*parts, strict=True)))
