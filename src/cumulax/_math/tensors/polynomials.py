"""Homogeneous polynomials in two sets of variables, as matrices of their distinct coefficients.

A symmetric tensor κ of rank n stands for κ[θ, ..., θ] / n!. Products of such polynomials are the
symmetrised outer products of the tensors, at a small fraction of the cost.
"""

import functools
import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import factorial

from ..._common.arrays import cached_table
from ..take import take
from .packed import indices, pack, splits, unpack


class Polynomial(NamedTuple):
    """Rows are the monomials of the first set of variables, and columns those of the second.

    Attributes:
        sizes, degrees: for each set, the number of variables, and the degree in them.
    """

    coefficients: Float[Array, "rows columns"]
    sizes: tuple[int, int]
    degrees: tuple[int, int]

    @classmethod
    def of(cls, tensor: Array, sizes: tuple[int, int], degrees: tuple[int, int]) -> "Polynomial":
        """From a tensor that is symmetric in its legs of each kind."""
        first, second = degrees
        rows = pack(tensor, first).reshape(-1, *tensor.shape[first:])
        entries = pack(jnp.moveaxis(rows, 0, -1), second).T
        return cls(entries * (1 / np.outer(*map(repeats, sizes, degrees))), sizes, degrees)

    def tensor(self) -> Array:
        """For a polynomial in the second set alone."""
        size, rank = self.sizes[1], self.degrees[1]
        return unpack(self.coefficients[0] * repeats(size, rank), size, rank)

    def scaled(self, factor: float | Array) -> "Polynomial":
        return self._replace(coefficients=factor * self.coefficients)

    def times(self, other: "Polynomial") -> "Polynomial":
        pairs = self.coefficients[:, None, :, None] * other.coefficients[None, :, None, :]
        for axis, first, second in zip((0, 1), self.degrees, other.degrees, strict=True):
            pairs = gathered(pairs, axis, self.sizes[axis], first, second)
        rows, columns = (a + b for a, b in zip(self.degrees, other.degrees, strict=True))
        return Polynomial(pairs, self.sizes, (rows, columns))


def gathered(pairs: Array, axis: int, size: int, first: int, second: int) -> Array:
    """Collect like terms: two adjacent axes of monomials become one axis of their products."""
    before, after = pairs.shape[:axis], pairs.shape[axis + 2 :]
    pairs = pairs.reshape(*before, -1, *after)
    if size == 1 or not first or not second:
        return pairs
    padded = jnp.concatenate([pairs, jnp.zeros((*before, 1, *after))], axis)
    return take(padded, _factors(size, first, second), axis).sum(axis + 1)


@functools.cache
def exponents(size: int, degree: int) -> np.ndarray:
    """A row for each monomial, with the power of each variable."""
    return (indices(size, degree)[:, :, None] == np.arange(size)).sum(1)


@cached_table
def repeats(size: int, degree: int) -> np.ndarray:
    """For each monomial, the product of its powers' factorials."""
    return factorial(exponents(size, degree)).prod(1)


@functools.cache
def _factors(size: int, first: int, second: int) -> np.ndarray:
    """For each product, the pairs that give it, padded with the place after the last pair."""
    products = splits(size, (first,), (second,)).ravel()
    factors = [np.flatnonzero(products == place) for place in range(products.max() + 1)]
    return np.array(list(itertools.zip_longest(*factors, fillvalue=len(products)))).T
