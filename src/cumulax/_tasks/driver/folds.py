"""Whether the posterior has come to a fold of the sensor, such as that of x² at 0.

States on the two sides of a fold read alike, so the posterior becomes bimodal. A method with one
mode follows either side, and all its orders may agree.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._math.linalg import diagonal
from ..._math.tensors.derivatives import degree_of
from ..._problem.blocks.measurement import Measurement
from ..._problem.interval import Interval
from ..._problem.lowering import lower
from .job import Job

# The sensor is read this many standard deviations from the mean.
_REACH = 2.0


def fold(
    job: Job, interval: Interval, age: Array, mean: Array, cov: Array
) -> Float[Array, ""] | None:
    """How far the sensors turn back within the posterior, in their noise. None if they cannot.

    `mean` and `cov` hold at the interval's end, which is `age` after the first row.
    """
    problem = lower(job.model, interval.end)
    now = problem.at(interval.end)
    if not problem.gaussian or degree_of(now.plain().observation, mean, 2) < 2:
        return None
    u, carry = jax.linearize(now.working, mean)
    steps = jax.vmap(carry)(_REACH * cov * jax.lax.rsqrt(diagonal(cov))[:, None])
    instant = dataclasses.replace(interval, start=interval.end, length=jnp.zeros(()))
    (block,) = problem.gaussian
    turns = _turns(block.measurement(now, instant), u, steps)
    if job.kind == "totals":
        turns *= interval.length
    if job.kind == "increments":
        # They add up for as long as the process noise takes to fill the posterior's width.
        memory = diagonal(steps) ** 2 / _REACH**2 / (now.diffusion(u) ** 2).sum(1)
        turns *= jnp.sqrt(jnp.fmin(memory, age))
    return jnp.where(turns > 0, turns, 0.0).max()


def _turns(sample: Measurement, u: Array, steps: Array) -> Array:
    """For each step: how far h moves the same way on both sides of u, in units of the noise."""
    ahead, behind = (
        sample.whitened(jax.vmap(lambda step: sample.h(u + step) - sample.h(u))(sign * steps).T)[
            0
        ].T
        for sign in (1, -1)
    )
    longer = jnp.maximum((ahead**2).sum(1), (behind**2).sum(1))
    return (ahead * behind).sum(1) * jax.lax.rsqrt(longer)
