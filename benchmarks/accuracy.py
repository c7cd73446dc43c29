"""Each method's distance from the exact filter or the signal, and whether it ever fails."""

import jax.numpy as jnp
import numpy as np
from harness import Table, file
from problems import (
    CUBIC,
    EXACT,
    LORENZ_96,
    PAPER,
    PAPER_IN_LOGS,
    SAMPLED,
    means,
    path_errors,
    rms,
    scalar,
)

import cumulax as cx

HARD = {"The paper's, in logs": PAPER_IN_LOGS, "Cubic sensor": CUBIC, **SAMPLED}
MODES = {
    "benes": scalar(jnp.tanh, 1.0, lambda x: x, 6.0, 0.0, 0.25),
    "double_well": scalar(lambda x: x - x**3, 0.7, lambda x: x, 1.0, 0.0, 0.5),
    "square_sensor": scalar(lambda x: 0.1 - x / 2, 1.0, jnp.square, 0.3, 0.3, 1.0),
    "cubic_sensor": scalar(lambda x: 0 * x, 0.4, lambda x: 0.8 * x**3, 2.0, 1.0, 0.04),
}


def orders() -> Table:
    data = PAPER_IN_LOGS.simulate(1000)[1]
    exact = means(PAPER_IN_LOGS, EXACT)(data)
    yield "order", *range(1, 6)
    kinds = [(cx.SmallNoise, PAPER), (cx.Balanced, PAPER), (cx.Tracking, PAPER)]
    for kind, problem in [*kinds, (cx.Tracking, PAPER_IN_LOGS)]:
        errors = (path_errors(means(problem, kind(n))(data), exact).mean() for n in range(1, 6))
        yield f"`{kind.__name__}`{' in logs' * (problem is PAPER_IN_LOGS)}", *errors


def estimates() -> Table:
    signal, data = PAPER_IN_LOGS.simulate(1000)
    exact = means(PAPER_IN_LOGS, EXACT)(data)
    yield "", "error", "`error_estimate`", "90% bands cover", "residuals: mean and variance"
    for name, problem in (("in logs", PAPER_IN_LOGS), ("plain", PAPER)):
        post = cx.filter(problem.model, data, cumulants="all")
        low, high = post.quantile([0.05, 0.95])
        inside, residuals = ((low <= signal) & (signal <= high))[:, 1:], post.residuals[:, 1:]
        sizes = rms(post.mean - exact), rms(post.error_estimate)
        yield name, *sizes, f"{inside.mean():.1%}", (residuals.mean(), f"{residuals.var():.4f}")


def safety() -> Table:
    yield "order", 1, 2, 3, 4, "3, smoothed", "standard error"
    for name, problem in (HARD | {"Lorenz-96": LORENZ_96}).items():
        paths, highest = (50, 3) if problem is LORENZ_96 else (1000, 4)
        signal, data = problem.simulate(paths, seed=11)
        found = [means(problem, cx.Tracking(n))(data) for n in range(1, highest + 1)]
        found.append(cx.smooth(problem.model, data, throw=False).mean)
        errors = [path_errors(mean, signal) for mean in found]
        *filtered, smoothed = (f"{each.mean():.3f}" for each in errors)
        yield name, *filtered, *[""] * (4 - highest), smoothed, errors[0].std() / paths**0.5


def modes() -> Table:
    known = np.load(file("modes.npz"))
    yield "", "method", "mean, in sd", "smoothed", "log-likelihood", "estimate over error"
    for name, model in MODES.items():
        data = cx.Samples(known[f"{name}_ts"], known[f"{name}_ys"].reshape(24, -1, 1))
        keys = "mean", "sd", "smoothed_mean", "smoothed_sd"
        mean, sd, later, later_sd = (known[f"{name}_{key}"].reshape(24, -1, 1) for key in keys)
        for method, label in ((cx.Mixture(24), "`Mixture(24)`"), (cx.Tracking(), "`Tracking(3)`")):
            post, smoothed = cx.filter(model, data, method), cx.smooth(model, data, method)
            errors = rms((post.mean - mean) / sd), rms((smoothed.mean - later) / later_sd)
            gap = np.abs(post.log_likelihood - known[f"{name}_log_likelihood"]).mean()
            title = name.replace("_", " ").replace("benes", "Beneš")
            yield title, label, *errors, gap, rms(post.error_estimate / sd) / errors[0]


def smoother() -> Table:
    known = np.load(file("ait_sahalia.npz"))
    model = cx.Model(
        lambda t, u, a: PAPER.model.drift(t, jnp.exp(u), a) / jnp.exp(u) - jnp.exp(u) / 8,
        lambda t, u, a: 0.5 * jnp.exp(u / 2)[:, None],
        lambda t, u, a: jnp.exp(-0.5 * jnp.exp(u)),
        noise=0.2,
        x0=[0.0],
    )
    yield "order", "error of the mean", "relative error of the variance"
    for order in (1, 2, 3):
        post = cx.smooth(model, cx.Increments(known["ts"], known["dY"]), cx.Tracking(order))
        ratio = post.cov[:, 1:, 0, 0] / known["smoothed_var_of_log"][:, 1:]
        yield order, rms(post.mean[..., 0] - known["smoothed_mean_of_log"]), rms(ratio - 1)
