"""The Edgeworth series: the exponential of cumulant terms, by grade, as a polynomial in θ.

A polynomial is a dict from a degree to its coefficients, one for each monomial of that degree.
They are in the order of a packed tensor's entries.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._common.arrays import cached_table
from ..power_series import Index, Terms, by_degree, exponential
from ..tensors.packed import count, indices, pack, splits
from ..tensors.polynomials import repeats

# The index tables are built on the host, and larger ones would exhaust its time or memory.
_MOST_MONOMIALS = 10**6


def edgeworth(terms: Terms, order: int, product: Callable) -> dict[int, Array]:
    """Expand exp(Σ terms) − 1 through grade `order` − 1, by degree. `terms` is by (grade, degree).

    `product(a, degree of a, b, degree of b)` multiplies two homogeneous polynomials.
    """

    def weighted(a: Array, i: Index, b: Array, j: Index) -> Array:
        return i[0] / (i[0] + j[0]) * product(a, i[1], b, j[1])

    series = exponential(terms, order - 1, weighted)
    return {degree: term for (degree,), term in by_degree(series).items()}


def _refuse_unless_few(states: int, degree: int) -> None:
    if (monomials := count(states, degree)) > _MOST_MONOMIALS:
        raise ValueError(
            f"The Hermite series of {states} states has {monomials} terms of degree {degree}. Take "
            "`.marginal(i)` first, or lower the order."
        )


@cached_table
def _powers(states: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Each monomial as distinct states and their exponents, padded with exponent 0."""
    monomials = indices(states, degree)
    exponents = (monomials[:, :, None] == monomials[:, None, :]).sum(2)
    exponents[:, 1:] *= monomials[:, 1:] != monomials[:, :-1]
    keep = np.argsort(exponents == 0, axis=1, kind="stable")[:, : min(states, degree)]
    return np.take_along_axis(monomials, keep, 1), np.take_along_axis(exponents, keep, 1)


def polynomial(tensors: dict[tuple[int, int], Array], order: int, states: int) -> dict[int, Array]:
    """exp(Σ κ[θ, ..., θ] / rank!) - 1 for symmetric tensors κ by (grade, rank)."""

    def coefficients(tensor: Array) -> Array:
        return pack(tensor) / repeats(states, tensor.ndim)

    def product(left: Array, first: int, right: Array, second: int) -> Array:
        _refuse_unless_few(states, first + second)
        blank = jnp.zeros(count(states, first + second))
        return blank.at[splits(states, (first,), (second,))].add(jnp.outer(left, right))

    return edgeworth({key: coefficients(t) for key, t in tensors.items()}, order, product)


def hermite_table(z: Array, degree: int) -> Array:
    """He₀(z) to He_degree(z), along a new first axis."""
    rows = [jnp.ones_like(z), z]
    for k in range(1, degree):
        rows.append(z * rows[k] - k * rows[k - 1])
    return jnp.stack(rows)


def hermite_sum(series: dict[int, Array], z: Float[Array, " d"]) -> Float[Array, ""]:
    """1 + the series, with each θᵏ replaced by Heₖ(z): the density over the Gaussian's."""
    table = hermite_table(z, max(series, default=1))
    total = jnp.ones(())
    for degree, coefficients in series.items():
        states, exponents = _powers(z.size, degree)
        total += coefficients @ table[exponents, states].prod(1)
    return total


def cost(series: dict[int, Array]) -> int:
    """About how many numbers `hermite_sum` holds at once."""
    return 1 + sum(degree * part.size for degree, part in series.items())
