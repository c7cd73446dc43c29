"""Moments and cumulants of symmetric tensors that are *packed*: each distinct entry once.

The entries lie along the first axis, and further axes are a batch. A list begins at rank 1.
"""

import functools
import itertools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._common.arrays import cached_table, stop_gradient
from .power_series import Index, Terms, exponential, logarithm
from .solve.sweep import summed


def pack(tensor: Array) -> Float[Array, " entries"]:
    places = np.array(list(_entries(len(tensor), tensor.ndim))).T
    return _take(tensor.reshape(-1), np.ravel_multi_index(tuple(places), tensor.shape))


def unpack(packed: Array, states: int, rank: int) -> Array:
    entries = _entries(states, rank)
    places = [entries[tuple(sorted(index))] for index in np.ndindex((states,) * rank)]
    return _take(packed, np.array(places)).reshape((states,) * rank + packed.shape[1:])


def squares(columns: Float[Array, "d n"]) -> Float[Array, "entries n"]:
    """Each column's outer product with itself."""
    first, second = np.array(list(_entries(len(columns), 2))).T
    return _take(columns, first) * _take(columns, second)


def moments_of(cumulants: Sequence[Array]) -> list[Array]:
    """Return the moments about 0."""
    terms: Terms = {(rank,): cumulant for rank, cumulant in enumerate(cumulants, 1)}
    product = functools.partial(_product, len(cumulants[0]))
    return list(exponential(terms, len(terms), product).values())


def cumulants_of(mean: Array, central: Sequence[Array]) -> list[Array]:
    """Return the cumulants, given the mean and the central moments from rank 2 on."""
    terms: Terms = {(rank,): moment for rank, moment in enumerate(central, 2)}
    return [mean, *logarithm(terms, functools.partial(_product, len(mean))).values()]


def pooled(weights: Float[Array, " k"], rows: Sequence[Array]) -> list[Array]:
    """The cumulants of a mixture, from those of its components, which are one to a row."""
    # Rounding must give no variance to a state on which all the components agree.
    origin = stop_gradient(rows[0][0])
    mean = origin + (weights[:, None] * (rows[0] - origin[None])).sum(0)

    def weighted(component: tuple) -> list[Array]:
        weight, (centre, *higher) = component
        return [weight * moment for moment in moments_of([centre - mean, *higher])[1:]]

    return cumulants_of(mean, summed(weighted, (weights, list(rows))))


def _product(states: int, cumulant: Array, i: Index, moment: Array, j: Index) -> Array:
    """Sum the products over all ways to share out the indices, with the first in the cumulant."""
    inside, outside = _splits(states, i[0] + j[0], i[0])
    return (_take(cumulant, inside) * _take(moment, outside)).sum(0)


@functools.cache
def _entries(states: int, rank: int) -> dict[tuple[int, ...], int]:
    indices = itertools.combinations_with_replacement(range(states), rank)
    return {index: place for place, index in enumerate(indices)}


@cached_table
def _splits(states: int, rank: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Index the two factors of `_product`: a row for each way, and a column for each entry."""
    chosen = [(0, *legs) for legs in itertools.combinations(range(1, rank), size - 1)]
    others = [tuple(leg for leg in range(rank) if leg not in legs) for legs in chosen]

    def places(ways: list) -> np.ndarray:
        lower, indices = _entries(states, len(ways[0])), _entries(states, rank)
        return np.array([[lower[tuple(i[leg] for leg in legs)] for i in indices] for legs in ways])

    return places(chosen), places(others)


def _take(array: Array, places: np.ndarray) -> Array:
    if len(array) == 1:
        return jnp.broadcast_to(array[0], places.shape + array.shape[1:])
    return array.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
