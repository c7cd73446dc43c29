"""From the user's model and kind of data to a `Problem`.

This is the last place that asks which form the noise, the start or the data have. It also checks
that the model's functions fit each other. `validation.py` checks the values.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array

from .._common.calls import numbers, strict_indices
from .._math import lyapunov
from .blocks.gaussian import GaussianBlock, IncrementBlock
from .blocks.likelihood import LikelihoodBlock
from .dynamics import SDE, Coefficients, Event, Map
from .interval import Moment
from .model import AbstractModel, DiscreteModel, Model
from .noise.sensors import noise_factor, sensors_by_law
from .problem import Prior, Problem, with_inputs
from .start import Stationary, check_coordinates, read_cov, read_mean
from .totals import RunningTotals


def lower(
    model: AbstractModel,
    start: Moment,
    kind: str = "samples",
    censored: bool = False,
    scaled: bool = True,
) -> Problem:
    """One path's problem.

    Args:
        start: when the prior holds, with the inputs of the path's first row.
        kind: of the data: "samples", "totals" or "increments".
        censored: whether any value may be censored.
        scaled: as for `RunningTotals.of`.
    """
    args = with_inputs(model.args, start.inputs)
    x0, x0_cov = start_of(model, args, start.t)
    transition = _transition(model)
    events = () if model.jump is None else (Event(Partial(_jump, model.jump)),)
    h, t = Partial(_observation, model.observation), jnp.asarray(start.t, float)
    now = Coefficients(transition, events, h, None, x0.size, t, args)
    with strict_indices():
        functions = now.drift, now.diffusion, now.jump, lambda _: now.breakpoints()
        sensors = jax.eval_shape(lambda: [f(x0) for f in (*functions, now.observation)])[-1].size
        blocks = _blocks(model.noise, sensors, kind, censored)
        jax.eval_shape(lambda: [block.variances(now, x0) for group in blocks for block in group])
    prior = prior_of(model, x0, x0_cov)
    problem = Problem(prior, transition, events, h, *blocks, model.coordinates, x0.size, model.args)
    if kind != "totals":
        return problem
    counted = {k for block in problem.likelihoods if block.law.positive for k in block.sensors}
    positive = tuple(k in counted for k in range(sensors))
    totals = RunningTotals.of(problem.at(start), prior, positive, scaled)
    prior = Prior(*(jnp.pad(part, (0, sensors)) for part in prior))
    return dataclasses.replace(problem, prior=prior, **totals.functions())


def _transition(model: AbstractModel) -> SDE | Map:
    if isinstance(model, DiscreteModel):
        # With no shocks there is one that has no effect, so that no array is empty.
        return Map(
            Partial(functools.partial(_move, model.shocks), model.transition),
            model.shocks or 1,
            model.dt,
        )
    assert isinstance(model, Model)
    return SDE(
        Partial(_drift, model.drift),
        Partial(_diffusion, model.diffusion, model.eps),
        Partial(_breakpoints, model.breakpoints),
    )


def start_of(model: AbstractModel, args: Any, t: Any = 0.0) -> tuple[Array, Array]:
    """`x0` and `x0_cov` as numbers. `args` holds the first row's inputs."""
    x0, x0_cov = model.x0, model.x0_cov
    if callable(x0):
        x0 = read_mean(numbers("x0", x0, args=args))
        check_coordinates(model.coordinates, x0)
    if callable(x0_cov):
        x0_cov = read_cov(numbers("x0_cov", x0_cov, args=args), x0.size)
    x0 = jnp.asarray(x0, float)  # The model may have been made before the precision was set.
    if isinstance(x0_cov, Stationary):
        h, t = Partial(_observation, model.observation), jnp.asarray(t, float)
        now = Coefficients(_transition(model), (), h, None, x0.size, t, args)
        slope, noise = jax.jacfwd(now.drift)(x0), now.diffusion(x0)
        if now.is_map:
            return x0, lyapunov.of_map(slope + jnp.eye(x0.size), noise)
        return x0, lyapunov.of_flow(slope, noise)
    return x0, jnp.asarray(x0_cov, float)


def prior_of(model: AbstractModel, x0: Array, x0_cov: Array) -> Prior:
    if model.coordinates is None:
        return Prior(x0, x0_cov)
    jacobian = jax.jacfwd(model.coordinates.forward)(x0)
    return Prior(model.coordinates.forward(x0), jacobian @ x0_cov @ jacobian.T)


def _blocks(noise: Any, count: int, kind: str, censored: bool) -> tuple[Any, Any, Any]:
    """The Gaussian blocks, the likelihood blocks and the blocks of increments."""
    plain, by_law = sensors_by_law(noise, count, censored)
    factor = Partial(lambda noise, t, args: noise_factor(noise, count, t, args), noise)
    if kind == "increments":
        return (), (), (IncrementBlock(plain, count, factor),)
    likelihoods = tuple(LikelihoodBlock(sensors, count, law) for sensors, law in by_law)
    return (GaussianBlock(plain, count, factor),) if plain else (), likelihoods, ()


def _call(name: str, function: Callable, t: Array, x: Array, args: Any) -> Array:
    return numbers(name, function, t=t, x=x, args=args).astype(x.dtype)


def _drift(function: Callable, t: Array, x: Array, args: Any) -> Array:
    drift = jnp.atleast_1d(_call("drift", function, t, x, args))
    if drift.shape != x.shape:
        raise ValueError(
            f"`drift` returned shape {drift.shape}, but `x0` has shape {x.shape}. Return one "
            "value per state."
        )
    return drift


def _move(shocks: int, function: Callable, t: Array, x: Array, w: Array, args: Any) -> Array:
    moved = jnp.atleast_1d(numbers("transition", function, t=t, x=x, w=w[:shocks], args=args))
    if moved.shape != x.shape:
        raise ValueError(
            f"`transition` returned shape {moved.shape}, but `x0` has shape {x.shape}. Return the "
            f"whole next state. `w` has shape ({shocks},), which `shocks` sets."
        )
    return moved.astype(x.dtype)


def _diffusion(function: Callable, eps: Array, t: Array, x: Array, args: Any) -> Array:
    diffusion = _call("diffusion", function, t, x, args)
    if diffusion.ndim != 2 or diffusion.shape[0] != x.size:
        raise ValueError(
            f"`diffusion` returned shape {diffusion.shape}; it must be ({x.size}, m), one column "
            "per noise. For a vector v, write `jnp.diag(v)` to give each state its own noise, "
            "or `v[:, None]` for one noise that drives them all."
        )
    return eps * diffusion


def _observation(function: Callable, t: Array, x: Array, args: Any) -> Array:
    h = jnp.atleast_1d(_call("observation", function, t, x, args))
    if h.ndim != 1:
        raise ValueError(
            f"`observation` returned shape {h.shape}. Return one value per sensor, (p,)."
        )
    return h


def _jump(function: Callable, now: Coefficients, u: Array) -> Array:
    x, states = now.state(u), now.states
    moved = jnp.atleast_1d(_call("jump", function, now.t, x[:states], now.args))
    if moved.shape != (states,):
        raise ValueError(
            f"`jump` returned shape {moved.shape}, but `x0` has shape ({states},). Return the "
            "whole state after the jump."
        )
    return now.working(jnp.concatenate([moved, x[states:]]))


def _breakpoints(times: Any, args: Any) -> Array:
    if callable(times):
        times = numbers("breakpoints", times, args=args)
    return jnp.asarray([] if times is None else times, float).ravel()
