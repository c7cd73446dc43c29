"""NUTS on the lynx and hare, on cumulax's likelihood and on that of cd-dynamax's EKF."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from harness import Table, file
from numpyro.diagnostics import summary
from numpyro.infer import MCMC, NUTS, init_to_median
from peers import cd_dynamax_log_likelihood

import cumulax as cx

CHAINS, WARMUP, DRAWS = 4, 500, 1000
# posteriordb's priors for the model without process noise, and one for that noise.
PRIORS = {
    "alpha": dist.TruncatedNormal(1.0, 0.5, low=0.0),
    "beta": dist.TruncatedNormal(0.05, 0.05, low=0.0),
    "gamma": dist.TruncatedNormal(1.0, 0.5, low=0.0),
    "delta": dist.TruncatedNormal(0.05, 0.05, low=0.0),
    "noise": dist.LogNormal(-1.0, 1.0),
    "process": dist.LogNormal(-2.0, 1.0),
}


def make_model(p: dict[str, Any]) -> cx.Model:
    """The states are the logarithms of hare and lynx."""
    return cx.Model(
        drift=lambda t, x, args: jnp.array(
            [p["alpha"] - p["beta"] * jnp.exp(x[1]), p["delta"] * jnp.exp(x[0]) - p["gamma"]]
        ),
        diffusion=lambda t, x, args: p["process"] * jnp.eye(2),
        observation=lambda t, x, args: x,
        noise=p["noise"],
        x0=np.log([10.0, 10.0]),
        x0_cov=np.eye(2),
    )


def sample(log_likelihood: Callable) -> tuple[dict, float, float]:
    """A summary of each parameter, and the seconds to compile and to run."""

    def posterior() -> None:
        p = {name: numpyro.sample(name, prior) for name, prior in PRIORS.items()}
        numpyro.factor("data", log_likelihood(make_model(p)))

    def chain(key: Any) -> Any:
        sampler = NUTS(posterior, dense_mass=True, init_strategy=init_to_median)
        mcmc = MCMC(sampler, num_warmup=WARMUP, num_samples=DRAWS, progress_bar=False)
        mcmc.run(key)
        return mcmc.get_samples()

    keys, start = jax.random.split(jax.random.key(0), CHAINS), time.process_time()
    compiled = jax.jit(chain).lower(keys[0]).compile()
    ready = time.process_time()
    found = jax.tree.map(lambda *parts: np.stack(parts), *map(compiled, keys))
    return summary(found), ready - start, time.process_time() - ready


def nuts() -> Table:
    path = file("hudson-bay-lynx-hare.csv")
    data = cx.read(path, time="Year", observed=["log(Hare)", "log(Lynx)"])
    own = functools.partial(cx.log_likelihood, data=data, throw=False)
    # One step a year is the least that the peer can take. It errs by 0.01 in log-likelihood.
    likelihoods = {
        "`Tracking(3)`": own,
        "`Tracking(1)`": functools.partial(own, method=cx.Tracking(1)),
        "cd-dynamax EKF": functools.partial(cd_dynamax_log_likelihood, data=data, steps=1),
    }
    yield "likelihood", "R-hat", "fewest effective draws", "compiling, s", "running", "draws per s"
    for name, log_likelihood in likelihoods.items():
        rows, compiling, running = sample(log_likelihood)
        fewest = min(row["n_eff"] for row in rows.values())
        r_hat = max(row["r_hat"] for row in rows.values())
        yield name, f"{r_hat:.4f}", fewest, compiling, running, fewest / running
