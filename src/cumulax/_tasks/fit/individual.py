"""What follows from a fit for each series: its states, and data that are drawn anew."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._common.errors import AccuracyWarning, FilterError
from ..filter import filter
from ..paths import Paths
from ..posterior import Posterior
from ..simulate import simulate
from ..smooth import smooth
from .apart import in_chunks, side_by_side
from .objective import Objective, Problem
from .population import Population


def own_posteriors(problem: Problem, xs: np.ndarray, smoothed: bool) -> Posterior:
    """The batch's posterior, where each series has its own row of `xs`."""
    post = side_by_side(_posterior, problem, xs, np.arange(len(xs)), smooth if smoothed else filter)
    return dataclasses.replace(post, ts=problem.data.ts, _labels=problem.data.labels)


def states(problem: Problem, xs: np.ndarray, smoothed: bool) -> Posterior:
    """As `own_posteriors`, with the checks. With one row of `xs`, all series share it."""
    if xs.ndim == 1:
        options = {"fitted": True, "devices": problem.devices, **problem.options}
        task: Any = smooth if smoothed else filter
        return task(problem.model(xs), problem.data, problem.method, **options)
    # No one model could go on from its last state.
    post = dataclasses.replace(own_posteriors(problem, xs, smoothed), _state=None)
    if failure := post.result.finding():
        raise FilterError(failure)
    if np.any(flagged := getattr(post, "flagged", False)):
        message = f"{np.sum(flagged)} rows are in doubt, which `flagged` marks. Use `cx.Mixture`."
        warnings.warn(AccuracyWarning(message), stacklevel=4)
    return post


def _posterior(problem: Problem, x: Array, data: Any, task: Callable[..., Posterior]) -> Posterior:
    return task(problem.model(x), data, problem.method, throw=False, fitted=True, **problem.options)


def replicated(objective: Objective, x: np.ndarray, key: Array, count: int) -> Paths:
    """`count` new subjects in each series' place, with its times, inputs and missing values."""
    problem, data = objective.problem, objective.problem.data
    shape, (effect_key, path_key) = (data.paths or 1, count), jax.random.split(key)
    xs = np.tile(x, (*shape, 1))
    if isinstance(objective, Population):
        mean, cov = objective.effects.law(x, objective.space)
        normal = np.asarray(jax.random.normal(effect_key, (*shape, len(mean))), float)
        xs = objective.effects.own(x, objective.space, mean + normal @ np.linalg.cholesky(cov).T)
    if data.padding is not None and np.any(data.padding[..., 0]) and problem.model(x).jump:
        raise ValueError(
            "The first total or increment starts at `t0`, where a simulation would jump. Give that "
            "time a row of its own."
        )
    # Each run finds its number beside its parameters.
    xs = np.column_stack([xs.reshape(-1, xs.shape[-1]), np.arange(shape[0] * count)])
    if data.paths is None:
        problem = dataclasses.replace(problem, data=jax.tree.map(_as_batch, data))
    series = np.repeat(np.arange(shape[0]), count)
    drawn = in_chunks(_simulated, problem, xs, series, len(xs), path_key)
    signal, values = (each.reshape(*shape[data.paths is None :], *each.shape[1:]) for each in drawn)
    if not np.isfinite(signal).all():
        raise FilterError(
            "A simulated path is not finite. Bound the parameters to where the model is valid, or "
            "call `cx.simulate` on `fit.model` for the cause."
        )
    return Paths(data.ts, jnp.asarray(signal, float), jnp.asarray(values, float), data.labels)


def _as_batch(leaf: Any) -> Any:
    return leaf[None] if leaf.ndim > 1 else leaf


def _simulated(problem: Problem, x: Array, data: Any, key: Array) -> tuple[Array, Array]:
    key = jax.random.fold_in(key, x[-1].astype(jnp.int32))
    options = {"kind": data.kind, "inputs": data.inputs, "hold": data.hold, "throw": False}
    signal, drawn = simulate(problem.model(x), data.ts, key=key, **options)
    values = jnp.where(jnp.isnan(data.values), jnp.nan, drawn.values)
    return signal, jnp.pad(
        values, ((len(signal) - len(values), 0), (0, 0)), constant_values=jnp.nan
    )
