"""Whether the posterior has come to a fold of the sensor, such as that of x² at 0.

States on the two sides of a fold read alike, so the posterior becomes bimodal. A method with one
mode follows either side, and all its orders agree.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._common.compile import jit
from ..._math.linalg import diagonal, matmul, whitener
from ..._problem.blocks.gaussian import Measurement
from ..._problem.data import AbstractData
from ..._problem.interval import Interval, Moment
from ..._problem.lowering import lower
from ..._problem.model import Model

# The sensor is read this many standard deviations from the mean, on at most so many rows of a path.
_REACH, _MOST_ROWS = 2.0, 128


def folds(model: Model, data: AbstractData, rows: range, mean: Any, cov: Any) -> np.ndarray:
    """For each saved row: how far the sensor turns back within the posterior, in its noise."""
    turns, stride = np.zeros(mean.shape[:-1], np.float32), -(-len(rows) // _MOST_ROWS)
    turns[..., ::stride] = _folds(model, data, np.asarray(rows[::stride]), stride, mean, cov)
    return turns


@jit
def _folds(model: Model, data: AbstractData, rows: Any, stride: int, mean: Any, cov: Any) -> Array:
    mean, cov = mean[..., ::stride, :], cov[..., ::stride, :, :]
    ts, rows = jnp.asarray(data.times.value), jnp.asarray(rows)
    seen = ~jnp.isnan(data.values[..., jnp.maximum(rows - (data.kind != "samples"), 0), :])

    def flat(array: Array, ndim: int = 0) -> Array:
        trailing = array.shape[array.ndim - ndim :]
        return jnp.broadcast_to(array, mean.shape[:-1] + trailing).reshape(-1, *trailing)

    def one(moment: Moment, age: Array, row: Array, seen: Array, mean: Array, cov: Array) -> Array:
        problem = lower(model, moment)
        now, worst = problem.at(moment), jnp.zeros(())
        u, carry = jax.linearize(now.working, mean)
        steps = jax.vmap(carry)(_REACH * cov * jax.lax.rsqrt(diagonal(cov))[:, None])
        for block in problem.gaussian:
            instant = Interval(moment, moment, jnp.zeros(()), jnp.zeros(seen.shape), seen, "linear")
            turns = _turns(block.measurement(now, instant), u, steps)
            if data.kind == "totals":
                turns *= age / jnp.maximum(row, 1)
            if data.kind == "increments":
                # They add up for as long as the process noise takes to fill the posterior's width.
                memory = diagonal(steps) ** 2 / _REACH**2 / (now.diffusion(u) ** 2).sum(1)
                turns *= jnp.sqrt(jnp.fmin(memory, age))
            worst = jnp.where(turns > worst, turns, worst).max()
        return worst

    moments = jax.tree.map(lambda column: flat(column[..., rows]), Moment(ts, data.inputs))
    ages, values = flat(ts[..., rows] - ts[..., :1]), (flat(seen, 1), flat(mean, 1), flat(cov, 2))
    return jax.vmap(one)(moments, ages, flat(rows), *values).reshape(mean.shape[:-1])


def _turns(sample: Measurement, u: Array, steps: Array) -> Array:
    """For each step: how far h moves the same way on both sides of u, in units of the noise."""
    whiten = whitener(sample.cov)[0]
    ahead, behind = (
        jax.vmap(lambda step: matmul(whiten, sample.h(u + step) - sample.h(u)))(sign * steps)
        for sign in (1, -1)
    )
    longer = jnp.maximum((ahead**2).sum(1), (behind**2).sum(1))
    return (ahead * behind).sum(1) * jax.lax.rsqrt(longer)
