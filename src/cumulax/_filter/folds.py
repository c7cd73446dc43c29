"""Whether the posterior has come to a fold of the sensor, such as that of x² at 0.

States on the two sides of a fold read alike, so the posterior parts there. A method with one mode
follows either side, and all its orders agree.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._compile import jit
from .._data import AbstractData
from .._linalg import diagonal, matmul, whitener
from .._model import Model

# The sensor is read this many standard deviations from the mean, on at most so many rows of a path.
_REACH, _MOST_ROWS = 2.0, 128


def folds(model: Model, data: AbstractData, rows: range, mean: Any, cov: Any) -> np.ndarray:
    """For each saved row: how far the sensor turns back within the posterior, in its noise."""
    found, stride = np.zeros(mean.shape[:-1], np.float32), -(-len(rows) // _MOST_ROWS)
    found[..., ::stride] = _folds(model, data, np.asarray(rows[::stride]), stride, mean, cov)
    return found


@jit
def _folds(model: Model, data: AbstractData, rows: Any, stride: int, mean: Any, cov: Any) -> Array:
    mean, cov = mean[..., ::stride, :], cov[..., ::stride, :, :]
    ts, increments = jnp.asarray(data.times.value), data.kind == "increments"
    rows = jnp.asarray(rows)
    seen = ~jnp.isnan(data.values[..., jnp.maximum(rows - (data.kind != "samples"), 0), :])

    def flat(array: Array, ndim: int = 0) -> Array:
        own = array.shape[array.ndim - ndim :]
        return jnp.broadcast_to(array, mean.shape[:-1] + own).reshape(-1, *own)

    def one(
        t: Array, age: Array, row: Array, inputs: dict, seen: Array, mean: Array, cov: Array
    ) -> Array:
        now, variance = model.at(t, inputs), diagonal(cov)
        u, steps = mean, _REACH * cov * jax.lax.rsqrt(variance)[:, None]
        if model.coordinates is not None:
            u, carry = jax.linearize(model.coordinates.forward, mean)
            steps = jax.vmap(carry)(steps)
        seen &= ~now.lawful(seen.size)
        both = seen[:, None] & seen[None]
        whiten = whitener(jnp.where(both, now.noise_cov(seen.size), jnp.eye(seen.size)))[0]

        def change(step: Array) -> Array:
            return matmul(
                whiten, jnp.where(seen, now.observation(u + step) - now.observation(u), 0)
            )

        ahead, behind = jax.vmap(change)(steps), jax.vmap(change)(-steps)
        longer = jnp.maximum((ahead**2).sum(1), (behind**2).sum(1))
        turns = (ahead * behind).sum(1) * jax.lax.rsqrt(longer)
        if data.kind == "totals":
            turns *= age / jnp.maximum(row, 1)
        if increments:
            # They add up for as long as the process noise takes to fill the posterior's width.
            memory = diagonal(steps) ** 2 / _REACH**2 / (now.diffusion(u) ** 2).sum(1)
            turns *= jnp.sqrt(jnp.fmin(memory, age))
        return jnp.where(turns > 0, turns, 0.0).max()

    inputs = {name: flat(column[..., rows]) for name, column in data.inputs.items()}
    times = flat(ts[..., rows]), flat(ts[..., rows] - ts[..., :1]), flat(rows)
    found = eqx.filter_vmap(one)(*times, inputs, flat(seen, 1), flat(mean, 1), flat(cov, 2))
    return found.reshape(mean.shape[:-1])
