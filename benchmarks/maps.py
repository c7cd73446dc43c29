"""Discrete-time models: against exact references, dynamax's filters, and a grid for leverage."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from harness import Table, file, race
from problems import path_errors

import cumulax as cx

GROWTH = cx.DiscreteModel(
    lambda t, x, w, args: x / 2 + 25 * x / (1 + x**2) + 8 * jnp.cos(1.2 * t) + 10**0.5 * w,
    lambda t, x, args: x**2 / 20,
    noise=1.0,
    x0=[0.0],
    x0_cov=4.0,
    t0=0,
)
RICKER = cx.DiscreteModel(
    lambda t, x, w, args: 3.8 + x - jnp.exp(x) + 0.3 * w,
    lambda t, x, args: 10 * jnp.exp(x),
    noise=cx.noise.Poisson(),
    x0=[np.log(7)],
    x0_cov=0.01,
    t0=0,
)


def references() -> Table:
    known = np.load(file("maps.npz"))
    yield "", "method", "mean, in sd", "its worst row", "log-likelihood: mean and worst"
    for name, model, method in (
        ("ricker", RICKER, cx.Tracking(3)),
        ("ricker", RICKER, cx.Grid((-70, 6), 2500)),
        ("growth", GROWTH, cx.Mixture(48)),
        ("growth", GROWTH, cx.Grid((-45, 45), 900)),
    ):
        ys, mean, sd = (known[f"{name}_{key}"].reshape(20, 50, 1) for key in ("ys", "mean", "sd"))
        post = cx.filter(model, cx.Samples(known["ts"], ys), method, throw=False)
        gap = np.abs(post.log_likelihood - known[f"{name}_log_likelihood"])
        errors = (
            path_errors(post.mean / sd, mean / sd).mean(),
            np.abs((post.mean - mean) / sd).max(),
        )
        yield name.capitalize(), f"`{method.label()}`", *errors, (gap.mean(), gap.max())


def _swing(x: Any) -> Any:
    """Two pendulums joined by a spring."""
    angles, speeds = x[:2], x[2:]
    speeds = 0.97 * speeds + 0.3 * (-2 * jnp.sin(angles) + 0.5 * (angles[::-1] - angles))
    return jnp.concatenate([angles + 0.3 * speeds, speeds])


def peers() -> Table:
    from cd_dynamax.dynamax import nonlinear_gaussian_ssm as dynamax

    spread, start, prior = np.array([0.02, 0.02, 0.1, 0.1]), np.array([1.2, -0.6, 0, 0]), 0.04
    model = cx.DiscreteModel(
        lambda t, x, w, args: _swing(x) + spread * w,
        lambda t, x, args: jnp.sin(x[:2]),
        noise=0.3,
        x0=start,
        x0_cov=prior * np.eye(4),
    )
    data = cx.simulate(model, np.arange(100.0), key=jax.random.key(0), paths=240)[1]
    theirs = dynamax.ParamsNLGSSM(
        jnp.asarray(start),
        prior * jnp.eye(4),
        _swing,
        jnp.diag(spread**2),
        lambda x: jnp.sin(x[:2]),
        0.09 * jnp.eye(2),
    )
    filters = {
        "dynamax EKF": lambda ys: dynamax.extended_kalman_filter(theirs, ys),
        "dynamax UKF": lambda ys: dynamax.unscented_kalman_filter(
            theirs, ys, dynamax.UKFHyperParams()
        ),
    }
    calls = {
        name: jax.jit(jax.vmap(lambda ys, run=run: run(ys).filtered_means))
        for name, run in filters.items()
    }
    for order in (1, 3):
        calls[f"`Tracking({order})`"] = lambda ys, order=order: (
            cx.filter(model, data, cx.Tracking(order), cumulants=1, log_likelihood=False).mean
        )
    found = race({name: lambda call=call: call(data.ys) for name, call in calls.items()}, 5)
    many = cx.Particles(100_000, key=jax.random.key(1))
    exact = cx.filter(model, cx.Samples(data.ts, data.ys[:8]), many).mean
    yield "", *found
    yield "ms for 240 series of 100 steps", *(1e3 * each.best for each in found.values())
    yield "error", *(path_errors(each.value[:8], exact).mean() for each in found.values())


def _with_leverage(p: Any) -> cx.DiscreteModel:
    """The second state is the shock that moves the volatility next."""
    mu, phi, sigma, rho = p["mu"], p["phi"], p["sigma"], p["rho"]
    return cx.DiscreteModel(
        lambda t, x, w, args: jnp.array([mu + phi * (x[0] - mu) + sigma * x[1], w[0]]),
        lambda t, x, args: rho * x[1:] * jnp.exp(x[0] / 2),
        noise=cx.noise.Normal(lambda t, x, args: jnp.sqrt(1 - rho**2) * jnp.exp(x[0] / 2)),
        x0=jnp.array([mu, 0.0]),
        x0_cov="stationary",
        shocks=1,
    )


@jax.jit
def _on_a_grid(p: Any, returns: Any) -> Any:
    """The log-likelihood by a point-mass filter in h alone, whose step reads the last return."""
    mu, phi, sigma, rho = p["mu"], p["phi"], p["sigma"], p["rho"]
    h, step = jnp.linspace(-5.5, 4.5, 101, retstep=True)
    pdf = jax.scipy.stats.norm.pdf

    def row(mass: Any, y: Any) -> tuple:
        mass = mass * pdf(y, 0, jnp.exp(h / 2))
        mean = mu + phi * (h - mu) + sigma * rho * y * jnp.exp(-h / 2)
        moves = step * pdf(h[:, None], mean, sigma * jnp.sqrt(1 - rho**2))
        return moves @ mass / mass.sum(), jnp.log(mass.sum())

    return jax.lax.scan(row, step * pdf(h, mu, sigma / jnp.sqrt(1 - phi**2)), returns)[1].sum()


def leverage() -> Table:
    truth = {"mu": -0.5, "phi": 0.97, "rho": -0.6, "sigma": 0.2}
    data = cx.simulate(_with_leverage(truth), np.arange(2000.0), key=jax.random.key(0))[1]
    start = {"mu": 0.0, "phi": cx.bounded(0.9, -1, 1), "rho": cx.bounded(0.0, -1, 1)}
    fit = cx.fit(_with_leverage, start | {"sigma": cx.positive(0.3)}, data)

    def exact(x: Any) -> Any:
        return _on_a_grid(dict(zip(fit.names, x, strict=True)), data.ys[:, 0])

    own = x = np.array([fit.params[name] for name in fit.names])
    curvature, slope = -jax.jacfwd(jax.jacfwd(exact))(x), jax.jit(jax.jacfwd(exact))
    for _ in range(3):
        x = x + np.linalg.solve(curvature, slope(x))
    errors = np.sqrt(np.diag(np.linalg.inv(curvature)))
    yield "log-likelihood off by", "estimates, in standard errors"
    yield abs(fit.log_likelihood - exact(x)), np.abs((own - x) / errors).max()
