"""Lagrange interpolation on an even grid. Positions count cells from the first node."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# Nodes on each side. Interpolation and differences have order about twice this.
HALF_WIDTH = 8
# The greatest `roughness` of a density that counts as resolved: a Gaussian about one cell wide.
ROUGHEST = 0.03


def kernel(position: Float[Array, ""], size: int) -> Float[Array, " n"]:
    """The weights with which the nodes interpolate a function at `position`.

    As masses on the nodes, they have the moments of a point mass at `position`.
    """
    nodes, weights = taps(position, size)
    return jnp.zeros(size).at[nodes].add(weights, mode="drop")


def taps(position: Float[Array, ""], size: int) -> tuple[Array, Array]:
    """The nodes at which the `kernel` is not 0, and its weights. One outside is `size` or more."""
    position = jnp.clip(position, -HALF_WIDTH - 1, size + HALF_WIDTH)
    cell = jnp.floor(position)
    offsets = np.arange(1 - HALF_WIDTH, HALF_WIDTH + 1)
    others = np.array([np.delete(offsets, k) for k in range(offsets.size)], float)
    weights = (position - cell - others).prod(1) / (offsets[:, None] - others).prod(1)
    nodes = cell.astype(int) + offsets
    return jnp.where(nodes < 0, size, nodes), weights


def ripple_filter(size: int) -> np.ndarray:
    """A high-pass filter, with gain 1 at the grid's Nyquist frequency and near 0 well below it."""
    return sum(
        (
            (-1) ** abs(k) * math.comb(2 * HALF_WIDTH, HALF_WIDTH + k) * np.eye(size, k=k)
            for k in range(-HALF_WIDTH, HALF_WIDTH + 1)
        ),
        np.zeros((size, size)),
    ) / float(4**HALF_WIDTH)


def along(matrix: np.ndarray | Array, values: Array, axis: int) -> Array:
    """Apply a matrix to the first or the last axis."""
    if axis == values.ndim - 1:
        return jnp.matmul(values, matrix.T, precision="highest")
    return jnp.matmul(matrix, values, precision="highest")


def ripples(weights: Array) -> list[Array]:
    """The part of the weights that varies from node to node, along each axis."""
    return [along(ripple_filter(size), weights, axis) for axis, size in enumerate(weights.shape)]


def roughness(weights: Array) -> Array:
    return sum(jnp.abs(part).sum() for part in ripples(weights)) / jnp.abs(weights).sum()
