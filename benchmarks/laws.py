"""Noise laws and totals: their accuracy and their speed."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from harness import Table, file, race
from problems import rms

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
TURNED = np.array([[np.cos(0.7), -np.sin(0.7)], [np.sin(0.7), np.cos(0.7)]])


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


def sensors() -> Table:
    known = np.load(file("sensors.npz"))
    yield "", "mean, root mean square in sd", "its worst row", "log-likelihood"
    for name in SENSORS:
        ys, found = known[f"{name}_ys"], []
        for axes in (np.eye(1), TURNED):
            data = cx.Samples(known["ts"], ys.reshape(len(ys), -1, 1))
            post = cx.filter(sensor_model(name, axes), data)
            errors = (post.mean @ axes[:, 0] - known[f"{name}_mean"]) / known[f"{name}_sd"]
            gap = np.abs(post.log_likelihood - known[f"{name}_log_likelihood"]).mean()
            found.append((rms(errors), np.abs(errors).max(), gap))
        yield name.replace("_", " ").capitalize(), *np.max(found, 0)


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


def column(source: str, name: str) -> cx.Samples:
    values = pd.read_csv(file(source), encoding="utf-8-sig")[name]
    return cx.Samples(np.arange(len(values)), values)


def speed() -> Table:
    data = column("SvData.csv", "GBPUSD")
    model = pound({key: value for key, (value, _) in POUND[1].items()})
    exact = cx.log_likelihood(model, data, cx.Grid((-5.0, 5.0), 201))
    methods = {
        "`Tracking(3)`": [cx.Tracking()],
        "10,000 particles": [cx.Particles(10_000, key=jax.random.key(seed)) for seed in range(8)],
    }
    calls = {name: lambda m=m: cx.log_likelihood(model, data, m[0]) for name, m in methods.items()}
    yield "", "ms", "error"
    for name, timing in race(calls, 5).items():
        errors = [cx.log_likelihood(model, data, method) - exact for method in methods[name]]
        yield name, 1e3 * timing.best, rms(errors)


def totals() -> Table:
    """The rate's logarithm reverts to that of `mean` counts a month, at the given `speed`."""
    functions = (
        lambda t, x, p: p["speed"] * (jnp.log(p["mean"]) - x),
        lambda t, x, p: jnp.full((1, 1), p["volatility"]),
        lambda t, x, p: jnp.exp(x),
    )
    keys, methods = jax.random.split(jax.random.key(0)), (cx.Tracking(3), cx.Mixture())
    yield "volatility", "`Tracking(3)`", "`Mixture()`", "the particles' standard error"
    for volatility in (0.7, 1.0):
        found = []
        for speed, mean in itertools.product((0.2, 1.0), (5.0, 100.0)):
            p = jax.tree.map(jnp.asarray, {"volatility": volatility, "speed": speed, "mean": mean})
            model = cx.Model(*functions, noise.Poisson(), [np.log(mean)], 0.3, args=p)
            data = cx.simulate(model, np.arange(101.0), key=keys[0], kind="totals")[1]
            exact = cx.verify(model, data, key=keys[1])
            errors = (cx.log_likelihood(model, data, m) - exact.log_likelihood for m in methods)
            found.append((*errors, exact.std_error))
        yield str(volatility), *np.abs(found).max(0)
