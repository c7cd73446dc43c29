"""Random effects and separate fits: against exact maxima, and their coverage and cost."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from harness import Table, file, peak
from scipy import special, stats

import cumulax as cx

jax.config.update("jax_enable_x64", True)


def effect(start: float, sd: float = 0.3) -> Any:
    return cx.random_effect(cx.positive(start), sd)


def oral(ka: Any, ke: Any, concentration: Any, noise: Any) -> cx.Model:
    """The states are the shares of the dose in the gut and in the body."""
    return cx.Model(
        lambda t, x, args: jnp.array([-ka * x[0], ka * x[0] - ke * x[1]]),
        lambda t, x, args: jnp.zeros((2, 1)),
        lambda t, x, args: x[1:] * concentration(args),
        noise=noise,
        x0=[1.0, 0.0],
        t0=0.0,
    )


def two_effects(p: Any) -> cx.Model:
    return oral(p["ka"], p["ke"], lambda args: args["Dose"] * p["ke"] / p["cl"], p["noise"])


def three_effects(p: Any) -> cx.Model:
    ke = p["cl"] / p["v"]
    return oral(p["ka"], ke, lambda args: args["Dose"] * args["Wt"] / p["v"], p["noise"])


def phenobarbital(p: Any) -> cx.Model:
    def volume(args: Any) -> Any:
        return p["v"] * args["WGT"] * jnp.where(args["APGR"] < 5, p["factor"], 1.0)

    return cx.Model(
        lambda t, x, args: -p["cl"] * args["WGT"] / volume(args) * x,
        lambda t, x, args: jnp.zeros((1, 1)),
        lambda t, x, args: x / volume(args),
        noise=cx.noise.Normal(cv=p["cv"]),
        x0=[0.0],
        jump=lambda t, x, args: x + args["AMT"],
    )


def known() -> Table:
    """Each case ends with the exact maximum, and the estimates with their standard errors."""
    keys = {"series": "Subject", "observed": "conc", "inputs": ["Dose", "Wt"]}
    adults = cx.read(file("Theoph.csv"), **keys)
    newborns = cx.read(file("pheno.dta"), format="nonmem", inputs=["WGT", "APGR"])
    one = cx.positive(1.0)
    cases = (
        (
            three_effects, {"ka": effect(1), "cl": effect(2), "v": effect(20), "noise": one},
            adults, -180.350, [2.750, 1.583, 0.6959, 31.62, 0.265, 0.636, 0.136],
            [0.23, 0.31, 0.050, 1.5, 0.066, 0.15, 0.040],
        ),
        (
            two_effects,
            {"ka": effect(1), "cl": effect(0.05), "ke": cx.positive(0.1), "noise": one},
            adults, -177.740, [0.03969, 1.6175, 0.08552, 0.7082, 0.1675, 0.6592],
            [0.0024, 0.322, 0.0044, 0.048, 0.036, 0.153],
        ),
        (
            phenobarbital,
            {"cl": effect(0.01), "v": effect(1.5), "factor": one, "cv": cx.positive(0.3)}, newborns,
            -435.387, [0.004617, 0.1151, 1.159, 0.9752, 0.170, 0.167],
            [0.00021, 0.0095, 0.078, 0.028, 0.042, 0.022],
        ),
    )  # fmt: skip
    names = "Theophylline, three effects", "Theophylline, two effects", "Phenobarbital"
    yield "", "log-likelihood off by", "estimates, in standard errors", "standard errors", "s"
    for name, (make_model, start, data, maximum, exact, errors) in zip(names, cases, strict=True):
        began = time.process_time()
        fit = cx.fit(make_model, start, data)
        found = [*jax.tree.leaves(fit.params), *fit.effect_sd.values()]
        own = [*jax.tree.leaves(fit.std_errors), *fit.effect_sd_error.values()]
        off = abs(fit.log_likelihood - maximum), np.abs(np.subtract(found, exact) / errors).max()
        ratio = np.abs(np.divide(own, errors) - 1).max()
        yield name, *off, f"{ratio:.1%}", time.process_time() - began


def counted(p: Any) -> cx.Model:
    return cx.Model(
        lambda t, x, args: -0.5 * x,
        lambda t, x, args: jnp.full((1, 1), p["sd"]),
        lambda t, x, args: p["rate"] * jnp.exp(x),
        noise=cx.noise.Poisson(),
        x0=[0.0],
    )


def counts(subjects: int, seed: int) -> cx.Samples:
    """From the closed-form transition, with rate 8, sd 0.3, and an effect of 0.5 on the rate."""
    rng, x = np.random.default_rng(seed), np.zeros((subjects, 8))
    for row in range(1, 8):
        x[:, row] = np.exp(-0.5) * x[:, row - 1] + rng.normal(
            0, 0.3 * (1 - np.exp(-1)) ** 0.5, subjects
        )
    ys = rng.poisson(8 * np.exp(x + rng.normal(0, 0.5, (subjects, 1))))
    return cx.Samples(np.arange(8.0), ys[..., None])


COUNTED = {"rate": effect(5.0), "sd": cx.positive(0.5)}


def coverage() -> Table:
    fits = [cx.fit(counted, COUNTED, counts(30, seed)) for seed in range(100)]
    hits = (
        sum(bool(abs(fit.params[name] - truth) < 1.96 * fit.std_errors[name]) for fit in fits)
        for name, truth in {"rate": 8.0, "sd": 0.3}.items()
    )
    yield "populations", "converged", "intervals that hold the typical rate", "the diffusion"
    yield len(fits), sum(fit.converged for fit in fits), *hits


def growth() -> Table:
    yield "subjects", "s, compiling apart", "peak GB"
    for subjects in (100, 1000):
        data = counts(subjects, 0)
        for _ in range(2):
            began = time.process_time()
            cx.fit(counted, COUNTED, data)
        yield subjects, time.process_time() - began, peak()


TS = np.array([0.0, 0.5, 1, 2, 4, 8])


def decays(p: Any) -> cx.Model:
    return cx.DiscreteModel(
        lambda t, x, w, args: x + 0 * w,
        lambda t, x, args: x + p["effects"][:3] * jnp.exp(-p["effects"][3:] * t),
        noise=p["noise"],
        x0=np.zeros(3),
        dt=None,
    )


def six() -> Table:
    """Three sensors each see a decay, so a subject's integral is a product of three small ones."""
    rng, typical = np.random.default_rng(0), np.array([2, 1, 3, 0.3, 0.6, 1.0])
    own = typical * np.exp(rng.normal(0, 0.3, (200, 1, 6)))
    ys = own[..., :3] * np.exp(-own[..., 3:] * TS[:, None]) + rng.normal(0, 0.25, (200, 6, 3))
    start = {"effects": cx.random_effect(cx.positive(np.ones(6)), 0.5), "noise": cx.positive(0.5)}
    began, fit = time.process_time(), cx.fit(decays, start, cx.Samples(TS, ys))
    seconds = time.process_time() - began
    z, step = np.linspace(-6, 6, 121, retstep=True)
    values = fit.params["effects"] * np.exp(z[:, None] * [*fit.effect_sd.values()])
    weights, exact = np.log(step) + stats.norm.logpdf(z), 0.0
    for k in range(3):
        means = np.asarray(values[:, None, k, None] * np.exp(-values[:, 3 + k, None] * TS))
        for y in ys[..., k]:
            logs = stats.norm.logpdf(y, means, fit.params["noise"]).sum(-1)
            exact += special.logsumexp(logs + weights + weights[:, None])
    yield "s", "log-likelihood off by"
    yield seconds, abs(fit.log_likelihood - exact)


def reverting(p: Any) -> cx.Model:
    return cx.Model(
        lambda t, x, args: -p["rate"] * (x + x**3),
        lambda t, x, args: jnp.full((1, 1), p["sd"]),
        lambda t, x, args: x,
        noise=p["noise"],
        x0=[0.0],
    )


def each() -> Table:
    truth, ts = {"rate": 1.0, "sd": 0.7, "noise": 0.2}, 0.1 * np.arange(100)
    data = cx.simulate(reverting(truth), ts, key=jax.random.key(0), paths=1000, kind="samples")[1]
    start = dict.fromkeys(truth, cx.positive(0.5))
    for _ in range(2):
        began, fits = time.process_time(), cx.fit_each(reverting, start, data)
    together, seconds, worst = time.process_time() - began, [], 0.0
    for index in range(41):
        began, fit = time.process_time(), cx.fit(reverting, start, cx.Samples(ts, data.ys[index]))
        seconds.append(time.process_time() - began)
        gaps = [(fits.params[k][index] - fit.params[k]) / fit.std_errors[k] for k in truth]
        worst = np.nanmax([worst, *np.abs(gaps)])
    yield "converged", "s", "a loop over `fit`, s", "their distance, in standard errors"
    yield fits.converged.sum(), together, 1000 * np.median(seconds[1:]), worst
