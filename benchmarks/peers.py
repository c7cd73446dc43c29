"""Other filters, each as a function from a batch of data to its means. Needs the `peers` extra.

An increment becomes the sample ΔY/Δt with variance σ²/Δt. The peers start at a sample, so they
get one at t0 whose noise is so large that it says nothing.
"""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from cd_dynamax import EKFHyperParams, EnKFHyperParams, UKFHyperParams, cdnlgssm_filter
from cd_dynamax.dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter
from cd_dynamax.src.continuous_discrete_nonlinear_gaussian_ssm import cdnlgssm_utils as forms
from problems import Problem

import cumulax as cx
from cumulax._problem.interval import Moment
from cumulax._problem.lowering import lower


class _Function:
    """cd-dynamax asks for an object with a method `f(x, u, t)`."""

    def __init__(self, function: Callable) -> None:
        self.f = lambda x=None, u=None, t=None: function(x, t)


def _as_samples(problem: Problem, values: Any) -> tuple[np.ndarray, Any, Callable]:
    """Times from t0 on, one path's samples, and their covariance, which at t0 says nothing."""
    gap, noise = problem.ts[1] - problem.ts[0], problem.model.noise
    scale = 1 / gap if problem.kind == "increments" else 1.0
    ts = gap * np.arange(len(values) + 1)

    def cov(t: Any) -> Any:
        return jnp.where(t > 0, scale * noise**2, 1e12) * jnp.eye(values.shape[-1])

    return ts, jnp.pad(scale * values, ((1, 0), (0, 0))), cov


def _batched(problem: Problem, one: Callable) -> Callable:
    skip = int(problem.kind == "samples")

    @jax.jit
    def means(values: Any) -> Any:
        return jax.vmap(one)(values, jax.random.split(jax.random.key(1), len(values)))[:, skip:]

    return lambda data: means(data.values)


def _solving(solver: Any, gap: float, steps: int) -> dict[str, Any]:
    # A hair more than the step, so that rounding never adds one.
    return {"solver": solver, "dt0": gap / steps * (1 + 1e-9), "max_steps": steps + 1}


def _at_start(model: cx.Model) -> tuple[Any, Any]:
    """The model's functions and its prior, in the working coordinates."""
    start = Moment(0.0, {})
    lowered = lower(model, start)
    return lowered.at(start), lowered.prior


def _parameters(model: cx.Model, noise_cov: Callable) -> Any:
    now, (mean, cov) = _at_start(model)
    cov += 1e-12 * jnp.eye(mean.size)  # The UKF needs a Cholesky factor.

    def square(factor: Any) -> Any:
        return jnp.pad(factor, ((0, 0), (0, mean.size - factor.shape[1])))

    return forms.ParamsCDNLGSSM(
        forms.ParamsLGSSMInitial(_Function(lambda x, t: mean), _Function(lambda x, t: cov)),
        forms.ParamsCDNLGSSMDynamics(
            _Function(lambda x, t: now.drift(x)),
            _Function(lambda x, t: square(now.diffusion(mean if x is None else x))),
            _Function(lambda x, t: jnp.eye(mean.size)),
            1.0,
        ),
        forms.ParamsCDNLGSSMEmissions(
            _Function(lambda x, t: now.observation(x)), _Function(lambda x, t: noise_cov(t))
        ),
    )


def cd_dynamax_log_likelihood(model: cx.Model, data: cx.Samples, steps: int) -> Any:
    """Its EKF's, on evenly spaced samples, with `steps` steps of order 5 between them."""
    ts = np.asarray(data.ts - data.ts[0])
    params = _parameters(model, lambda t: model.noise**2 * jnp.eye(data.ys.shape[-1]))
    solving = _solving(diffrax.Dopri5(), ts[1], steps) | {"throw": False}
    settings = EKFHyperParams(state_order="first", diffeqsolve_settings=solving)
    options = {"output_fields": ["marginal_loglik"], "warn": False}
    found = cdnlgssm_filter(params, data.ys, jnp.asarray(ts)[:, None], settings, **options)
    return found.marginal_loglik


def cd_dynamax(problem: Problem, name: str, steps: int) -> Callable:
    """`name` is "EKF", "UKF" or "EnKF", with 100 members. Each takes `steps` steps per row."""
    solving = _solving(diffrax.Heun(), problem.ts[1] - problem.ts[0], steps)
    # Heun's steps can leave the UKF's covariance with no Cholesky factor.
    settings = {
        "EKF": EKFHyperParams(state_order="first", diffeqsolve_settings=solving),
        "UKF": UKFHyperParams(diffeqsolve_settings=solving | {"solver": diffrax.Dopri5()}),
        "EnKF": EnKFHyperParams(N_particles=100, diffeqsolve_settings=solving),
    }[name]

    def one(values: Any, key: Any) -> Any:
        ts, ys, noise_cov = _as_samples(problem, values)
        params = _parameters(problem.model, noise_cov)
        options = {"output_fields": ["filtered_means"], "key": key, "warn": False}
        found = cdnlgssm_filter(params, ys, jnp.asarray(ts)[:, None], settings, **options)
        return found.filtered_means

    return _batched(problem, one)


def dynamax(problem: Problem, steps: int) -> Callable:
    """Its discrete EKF, as cd-dynamax ships it. Its constant Q is the diffusion at the start."""
    (now, (mean, cov)), gap = _at_start(problem.model), problem.ts[1] - problem.ts[0]
    factor, size = now.diffusion(mean), gap / steps

    def heun(_: Any, x: Any) -> Any:
        return x + size / 2 * ((slope := now.drift(x)) + now.drift(x + size * slope))

    def one(values: Any, key: Any) -> Any:
        ts, ys, noise_cov = _as_samples(problem, values)
        params = ParamsNLGSSM(
            initial_mean=mean,
            initial_covariance=cov,
            dynamics_function=lambda x: jax.lax.fori_loop(0, steps, heun, x),
            dynamics_covariance=gap * factor @ factor.T,
            emission_function=now.observation,
            emission_covariance=jax.vmap(noise_cov)(ts),
        )
        return extended_kalman_filter(params, ys, output_fields=["filtered_means"]).filtered_means

    return _batched(problem, one)


def bootstrap(problem: Problem, count: int, steps: int) -> Callable:
    """A plain particle filter: Euler steps, and systematic resampling at every row."""
    (now, (mean, cov)), gap = _at_start(problem.model), problem.ts[1] - problem.ts[0]
    noises, size = now.diffusion(mean).shape[1], gap / steps

    @jax.vmap
    def euler(x: Any, kick: Any) -> Any:
        return x + size * now.drift(x) + size**0.5 * (now.diffusion(x) * kick).sum(1)

    def one(values: Any, key: Any) -> Any:
        ts, ys, noise_cov = _as_samples(problem, values)

        def row(cloud: Any, given: tuple) -> tuple:
            t, y, (move, draw) = given
            errors = y - jax.vmap(now.observation)(cloud)
            weights = jax.nn.softmax(-0.5 * (errors**2).sum(1) / noise_cov(t)[0, 0])
            estimate = weights @ jax.vmap(now.state)(cloud)
            ends = jnp.floor(count * jnp.cumsum(weights) + jax.random.uniform(draw)).astype(int)
            cloud = cloud[jnp.cumsum(jnp.zeros(count, int).at[ends[:-1]].add(1, mode="drop"))]
            kicks = jax.random.normal(move, (steps, count, noises), jnp.float32)
            return jax.lax.scan(lambda x, kick: (euler(x, kick), None), cloud, kicks)[0], estimate

        keys = jax.random.split(key, (len(ts) + 1, 2))
        start = mean + jax.random.normal(keys[-1, 0], (count, mean.size)) * jnp.diag(cov) ** 0.5
        return jax.lax.scan(row, start, (ts, ys, tuple(keys[:-1].T)))[1]

    return _batched(problem, one)
