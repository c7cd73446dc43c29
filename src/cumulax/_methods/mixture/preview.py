"""A first look at a sample, from which the windows before it are laid."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._common.arrays import all_finite, stop_gradient
from ..._math.closure.system import System, system
from ..._math.linalg import matmul
from ..._math.tensors.templates import Templates
from ..._problem.interval import Interval
from ..._problem.problem import Problem
from ..expansion.update import update

# To see where a sample pulls, the prediction's variance is taken this many times as large. That
# also finds a mode that is far too light to move the mean, and that later samples may confirm.
_WIDER = 9.0
# The laws' shape is read over at least this many standard deviations to each side.
_NEAR = 2.0


class Preview(NamedTuple):
    """What a sample will do along the windows' direction.

    Attributes:
        goal: how far it pulls, in the prediction's standard deviations.
        shape: from 0 to 1, how far the laws' likelihood is from a Gaussian on the way there.
    """

    goal: Float[Array, ""]
    shape: Float[Array, ""]

    @classmethod
    def none(cls) -> "Preview":
        return cls(jnp.zeros(()), jnp.ones(()))


def preview(
    problem: Problem,
    interval: Interval,
    full: System,
    power: Array,
    mean: Float[Array, " d"],
    cov: Float[Array, "d d"],
    direction: Float[Array, " d"],
) -> Preview:
    """Look at the sample, raised to `power`, from a Gaussian prediction."""
    gaussian = system(full.pieces, 1, True, full.degrees.at_order(1), 2, False)
    wide = Templates.gaussian(gaussian, mean, _WIDER * cov)
    # A finished path's result is dropped, but must be finite.
    updated = update(problem, interval, wide, jnp.where(power > 0, power, 1.0)).belief
    goal = (direction * (updated.reference - mean)).sum()
    goal = jnp.where(jnp.isfinite(goal), goal, 0.0)
    if not problem.likelihoods:
        return Preview(goal, jnp.ones(()))
    return Preview(goal, _shape(problem, interval, mean, matmul(cov, direction), goal))


def _shape(problem: Problem, interval: Interval, mean: Array, along: Array, goal: Array) -> Array:
    """The squared change in the log-likelihood's curvature, over the posterior's curvature."""
    low, high = jnp.minimum(goal, -_NEAR), jnp.maximum(goal, _NEAR)
    places = low + (high - low) * jnp.asarray(np.linspace(0, 1, 5))

    def logs(places: Array) -> Array:
        points, now = mean[:, None] + jnp.outer(along, places), problem.at(interval.end)
        scores = [block.score(now, interval, points, jnp.ones(5)) for block in problem.likelihoods]
        return jnp.stack([score.values for score in scores]).sum(0)

    # A value that is not finite would spoil the derivative, even if nothing used it.
    finite = all_finite(stop_gradient(logs(places)) ** 4)
    curvature = jnp.diff(jnp.where(finite, logs(jnp.where(finite, places, 0.0)), 0.0), 2)
    change = (jnp.diff(curvature) ** 2).sum()
    total = change + (places[1] - places[0]) ** 4 + (curvature**2).mean()
    return jnp.where(finite, change / total, 1.0)
