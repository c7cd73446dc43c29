"""Moments and cumulants as packed tensors, with any further axes as a batch.

A list of them begins at rank 1.
"""

import functools
import math
from collections.abc import Sequence

from jaxtyping import Array, Float

from .._common.arrays import stop_gradient
from .power_series import Index, Terms, exponential, logarithm
from .solve.sweep import summed
from .take import take
from .tensors.packed import shares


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
    ways = math.comb(i[0] + j[0] - 1, j[0])
    inside, outside = shares(states, i, j)
    return (take(cumulant, inside[:ways]) * take(moment, outside[:ways])).sum(0)
