"""NUTS on the lynx and hare, on cumulax's likelihood and on that of cd-dynamax's EKF.

    python benchmarks/bayes.py FOLDER

FOLDER holds hudson-bay-lynx-hare.csv, which configs/lynx_hare.toml describes. It needs the `bayes`
and `peers` extras. The four chains run one after another, and times are CPU seconds.
"""

import argparse
import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import summary
from numpyro.infer import MCMC, NUTS, init_to_median
from peers import cd_dynamax_log_likelihood
from timing import device

import cumulax as cx

CHAINS = 4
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


def sample(log_likelihood: Callable, warmup: int, draws: int) -> dict[str, Any]:
    def posterior() -> None:
        p = {name: numpyro.sample(name, prior) for name, prior in PRIORS.items()}
        numpyro.factor("data", log_likelihood(make_model(p)))

    def chain(key: Any) -> Any:
        sampler = NUTS(posterior, dense_mass=True, init_strategy=init_to_median)
        mcmc = MCMC(sampler, num_warmup=warmup, num_samples=draws, progress_bar=False)
        mcmc.run(key, extra_fields=("num_steps",))
        return mcmc.get_samples(), mcmc.get_extra_fields()

    keys, start = jax.random.split(jax.random.key(0), CHAINS), time.process_time()
    compiled = jax.jit(chain).lower(keys[0]).compile()
    ready = time.process_time()
    found, extra = jax.tree.map(lambda *parts: np.stack(parts), *map(compiled, keys))
    seconds = {"compile": ready - start, "run": time.process_time() - ready}
    return {"table": summary(found), **seconds, **extra}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--warmup", type=int, default=500)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--only", default="", help="run the likelihoods with this in their names")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    path = options.folder / "hudson-bay-lynx-hare.csv"
    data = cx.read(path, time="Year", observed=["log(Hare)", "log(Lynx)"])
    own = functools.partial(cx.log_likelihood, data=data, throw=False)
    # One step a year is the least that the peer can take. It errs by 0.01 in log-likelihood.
    likelihoods = {
        "Tracking(3)": own,
        "Tracking(1), an EKF": functools.partial(own, method=cx.Tracking(1)),
        "cd-dynamax's EKF": functools.partial(cd_dynamax_log_likelihood, data=data, steps=1),
    }
    print(f"{device()}: {CHAINS} chains of {options.warmup} + {options.draws} draws")
    for name, log_likelihood in likelihoods.items():
        if options.only not in name:
            continue
        found = sample(log_likelihood, options.warmup, options.draws)
        rows = found["table"]
        fewest = min(row["n_eff"] for row in rows.values())
        print(
            f"\n{name}: {found['compile']:.1f} s to compile and {found['run']:.1f} s to run\n"
            f"  largest R-hat {max(row['r_hat'] for row in rows.values()):.4f}, "
            f"{found['diverging'].sum()} divergences, {found['num_steps'].mean():.1f} gradients "
            f"per draw\n  fewest effective draws {fewest:.0f}: {fewest / found['run']:.1f} per "
            f"second, or {fewest / (found['run'] + found['compile']):.1f} with compiling"
        )
        for key, row in rows.items():
            print(f"  {key:8}{row['mean']:8.4f} ({row['std']:.4f})", flush=True)


if __name__ == "__main__":
    main()
