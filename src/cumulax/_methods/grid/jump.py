"""Moving the masses on a grid through the model's jump."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._math.distributions.interpolation import along, kernel
from .mesh import Mesh

# Each cell is divided into this many along an axis, by the number of states. Without that, a jump
# that stretches the state would leave gaps between the masses.
_SUBCELLS = {1: 8, 2: 3}


def jumped(mesh: Mesh, function: Callable, weights: Array) -> Array:
    """Each mass is set down where it lands, as a point. What leaves the grid is lost."""
    subcells = _SUBCELLS[weights.ndim]
    fine = Mesh(mesh.low, mesh.high, tuple(subcells * (size - 1) + 1 for size in mesh.shape))
    for axis, (size, count) in enumerate(zip(mesh.shape, fine.shape, strict=True)):
        spread = jax.vmap(kernel, (0, None))(jnp.asarray(np.arange(count) / subcells), size)
        weights = along(spread / spread.sum(0, keepdims=True), weights, axis)
    places = (fine.tabulate(function) - mesh.low[:, None]) / mesh.cell[:, None]
    places = jnp.where(jnp.isfinite(places), places, -1e3)
    first, *second = (
        jax.vmap(kernel, (0, None))(row, size) for row, size in zip(places, mesh.shape, strict=True)
    )
    first *= weights.reshape(-1, 1)
    return jnp.matmul(first.T, second[0], precision="highest") if second else first.sum(0)
