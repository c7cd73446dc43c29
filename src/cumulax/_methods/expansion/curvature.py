"""The check of order 1 on many states: order 1 again, plus the second-order terms of the mean.

Order 2 holds d³ numbers and costs d⁴. Its terms ½ f″:Γ in the drift and the sensor cost only d
second derivatives. They leave out the skewness, and with it a diffusion that varies with the state.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array

from ..._math.tensors.templates import Templates
from ..._problem.dynamics import Coefficients
from ..._problem.interval import Interval
from ..._problem.problem import Problem
from ..protocol import Outcome


def with_curvature(problem: Problem, interval: Interval, main: Outcome) -> Problem:
    """The problem, with the terms at the interval's end added to its functions as constants."""
    now, updated = problem.at(interval.end), main.belief.templates
    push = added_mean(now.drift, (main.predicted or main.belief).templates)
    name = "move" if problem.is_map else "drift"
    pushed: Any = {name: Partial(_shifted if problem.is_map else _pushed, now, push)}
    transition = dataclasses.replace(problem.transition, **pushed)
    # A law's update is a quadrature, which includes the curvature already.
    bias = added_mean(now.observation, updated)
    for block in problem.likelihoods:
        bias = bias.at[jnp.array(block.sensors)].set(0.0)
    return dataclasses.replace(problem, transition=transition, h=Partial(_biased, problem.h, bias))


def _pushed(now: Coefficients, push: Array, t: Array, x: Array, args: Any) -> Array:
    """The drift, plus `push`, which is constant in the working coordinates."""
    drift = dataclasses.replace(now.plain(), t=t, args=args).drift(x)
    return drift + jax.jvp(now.state, (now.working(x),), (push,))[1]


def _shifted(now: Coefficients, push: Array, t: Array, x: Array, w: Array, args: Any) -> Array:
    """The same for a map."""
    return now.state(dataclasses.replace(now, t=t, args=args).moved(now.working(x), w) + push)


def _biased(h: Callable, bias: Array, t: Array, x: Array, args: Any) -> Array:
    return h(t, x, args) + bias


def added_mean(function: Callable, templates: Templates) -> Array:
    """½ f″:Γ, by which the curvature of f shifts its mean."""

    def along(first: Array, second: Array) -> Array:
        def slope(x: Array) -> Array:
            return jax.jvp(function, (x,), (first,))[1]

        return jax.jvp(slope, (templates.reference,), (second,))[1]

    return jax.vmap(along)(jnp.eye(len(templates.Gamma)), templates.Gamma).sum(0) / 2
