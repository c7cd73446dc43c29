"""Moving the masses on a grid through a function: a jump, or a discrete model's step.

Each mass is set down where it lands, as a point. What leaves the grid is lost.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._math.distributions.interpolation import along, kernel, taps
from ..._problem.dynamics import Coefficients, shocks_only_add
from .mesh import Mesh

# Each cell is divided into this many along an axis, by the number of states. Without that, a map
# that stretches the state would leave gaps between the masses.
_SUBCELLS = {1: 8, 2: 3}
# A shock is integrated over this many standard deviations to each side.
_REACH = 7.0


def jumped(mesh: Mesh, function: Callable, weights: Array) -> Array:
    fine, weights = _divided(mesh, weights)
    places = _cells(mesh, fine.tabulate(function))
    if len(places) == 1:
        nodes, shares = jax.vmap(taps, (0, None))(places[0], *mesh.shape)
        return jnp.zeros(mesh.shape).at[nodes].add(weights[:, None] * shares, mode="drop")
    first, second = (
        jax.vmap(kernel, (0, None))(row, size) for row, size in zip(places, mesh.shape, strict=True)
    )
    return jnp.matmul((first * weights.reshape(-1, 1)).T, second, precision="highest")


def stepped(mesh: Mesh, now: Coefficients, weights: Array) -> Array:
    """Unless the shocks only add to the state, there must be one state and one shock."""
    if shocks_only_add(now.moved, mesh.low, now.shocks):
        moved = jumped(mesh, lambda u: now.moved(u, jnp.zeros(now.shocks)), weights)
        return _blurred(moved, now.diffusion((mesh.low + mesh.high) / 2) / mesh.cell[:, None])
    (fine, weights), (size,) = _divided(mesh, weights), mesh.shape
    shocks = np.linspace(-_REACH, _REACH, size)

    def add(matrix: Array, given: tuple) -> tuple[Array, None]:
        shock, share = given
        places = _cells(mesh, fine.tabulate(lambda u: now.moved(u, shock[None])))[0]
        nodes, masses = jax.vmap(taps, (0, None))(places, size)
        return matrix.at[np.arange(len(places))[:, None], nodes].add(
            share * masses, mode="drop"
        ), None

    rule = jnp.asarray(shocks), jax.nn.softmax(-(shocks**2) / 2)
    matrix = jax.lax.scan(add, jnp.zeros((weights.size, size)), rule)[0]
    return jnp.matmul(weights, matrix, precision="highest")


def _divided(mesh: Mesh, weights: Array) -> tuple[Mesh, Array]:
    subcells = _SUBCELLS[weights.ndim]
    fine = Mesh(mesh.low, mesh.high, tuple(subcells * (size - 1) + 1 for size in mesh.shape))
    for axis, (size, count) in enumerate(zip(mesh.shape, fine.shape, strict=True)):
        spread = jax.vmap(kernel, (0, None))(jnp.asarray(np.arange(count) / subcells), size)
        weights = along(spread / spread.sum(0, keepdims=True), weights, axis)
    return fine, weights


def _cells(mesh: Mesh, points: Array) -> Array:
    """How many cells each point is from the first node. One that is not finite is far outside."""
    places = (points - mesh.low[:, None]) / mesh.cell[:, None]
    return jnp.where(jnp.isfinite(places), places, -1e3)


def _blurred(weights: Array, factor: Array) -> Array:
    """With Gaussian noise added, whose `factor` is in cells. Padding keeps it from wrapping."""
    shape = [2 * size for size in weights.shape]
    angles = np.meshgrid(*(2 * math.pi * np.fft.fftfreq(size) for size in shape), indexing="ij")
    exponent = (jnp.tensordot(np.stack(angles, -1), factor, 1) ** 2).sum(-1) / 2
    whole = jnp.fft.ifftn(jnp.fft.fftn(weights, shape) * jnp.exp(-exponent)).real
    return whole[tuple(map(slice, weights.shape))]
