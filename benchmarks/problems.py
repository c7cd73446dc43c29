"""The models that the benchmarks share, with their times. Importing this turns on float64."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import cumulax as cx

jax.config.update("jax_enable_x64", True)


class Problem(NamedTuple):
    model: cx.Model
    ts: np.ndarray
    kind: str

    def simulate(self, paths: int | None, seed: int = 0) -> tuple[Any, Any]:
        key = jax.random.key(seed)
        return cx.simulate(self.model, self.ts, key=key, paths=paths, kind=self.kind)


def first(data: Any, paths: int) -> Any:
    return type(data)(data.ts, data.values[:paths])


def means(problem: Problem, method: Any, **options: Any) -> Callable:
    """From data to the filtered means alone, which are NaN where a path fails."""
    options |= {"cumulants": 1, "log_likelihood": False, "throw": False}
    return lambda data: cx.filter(problem.model, data, method, **options).mean


def rms(values: Any) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def path_errors(mean: Any, truth: Any) -> np.ndarray:
    """Each path's root mean square over times and states."""
    return np.sqrt(np.mean(np.square(np.asarray(mean) - np.asarray(truth)), axis=(1, 2)))


def scalar(
    drift: Callable, sd: Any, sensor: Callable, noise: Any, x0: float, variance: float
) -> cx.Model:
    """One state with additive noise, and a prior at time 0."""
    functions = lambda t, x, a: drift(x), lambda t, x, a: jnp.full((1, 1), sd)
    return cx.Model(*functions, lambda t, x, a: sensor(x), noise, [x0], [[variance]], 0.0)


def _ait_sahalia(coordinates: Any) -> Problem:
    model = cx.Model(
        lambda t, x, args: 0.2 / x - 0.3 + 0.6 * x - 0.5 * x**2,
        lambda t, x, args: x[:, None] ** 1.5,
        lambda t, x, args: jnp.exp(-0.5 * x),
        noise=0.2,
        x0=[1.0],
        eps=0.5,
        coordinates=coordinates,
    )
    return Problem(model, np.linspace(0, 10, 1001), "increments")


def _sampled(drift: Any, diffusion: Any, sensor: Any, variance: float, *rest: Any) -> Problem:
    x0, spread, gap = rest
    model = cx.Model(
        lambda t, x, args: jnp.asarray(drift(x)),
        lambda t, x, args: jnp.asarray(diffusion),
        lambda t, x, args: sensor(x),
        noise=variance**0.5,
        x0=x0,
        x0_cov=spread * np.eye(len(x0)),
        t0=0.0,
    )
    return Problem(model, gap * np.arange(1, 101), "samples")


def _advection(x: Any) -> Any:
    return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x


def ring(states: int, steps: int) -> Problem:
    model = cx.Model(
        lambda t, x, args: _advection(x) + 2,
        lambda t, x, args: 0.3 * jnp.diag(1 + 0.2 * jnp.sin(x)),
        lambda t, x, args: (x + 0.1 * x**2)[::2],
        noise=0.2,
        x0=1 + 0.5 * np.sin(np.arange(states)),
    )
    return Problem(model, 0.01 * np.arange(steps + 1), "increments")


PAPER, PAPER_IN_LOGS = _ait_sahalia(None), _ait_sahalia(cx.Log())
EXACT = cx.Grid((0.05, 200), 128)
CUBIC = Problem(
    cx.Model(
        lambda t, x, args: 0 * x,
        lambda t, x, args: jnp.full((1, 1), 0.4),
        lambda t, x, args: 0.8 * x**3,
        noise=1.0,
        x0=[1.0],
    ),
    PAPER.ts,
    "increments",
)
SAMPLED = {
    "Lorenz-63": _sampled(
        lambda x: [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 * x[2] / 3],
        1.5 * np.eye(3), lambda x: x[:1], 2.0, [1.509, -1.531, 25.46], 2.0, 0.1,
    ),
    "Van der Pol": _sampled(
        lambda x: [x[1], 2 * (1 - x[0] ** 2) * x[1] - x[0]],
        [[0.0], [0.6]], lambda x: x[:1], 0.25, [2.0, 0.0], 0.1, 0.3,
    ),
    "pendulum": _sampled(
        lambda x: [x[1], -9.81 * jnp.sin(x[0]) - 0.1 * x[1]],
        [[0.0], [0.7]], lambda x: jnp.sin(x[:1]), 0.1, [1.5, 0.0], 0.05, 0.05,
    ),
}  # fmt: skip


def lorenz_96(states: int) -> Problem:
    rest = 1.0, 8 + np.eye(states)[0], 1, 0.05
    return _sampled(lambda x: _advection(x) + 8, 0.5 * np.eye(states), lambda x: x[::2], *rest)


LORENZ_96 = lorenz_96(10)


def likelihood(problem: Problem, *method: Any) -> Callable:
    """Of one series, as a function of three factors: on the noise, the diffusion and the drift."""
    model, data = problem.model, problem.simulate(None)[1]

    def total(p: Any) -> Any:
        functions = lambda t, x, a: a * model.drift(t, x, None), model.diffusion, model.observation
        rest = p[0] * model.noise, model.x0, model.x0_cov, 0.0, p[1], p[2]
        return cx.log_likelihood(cx.Model(*functions, *rest), data, *method)

    return total
