"""Homogeneous polynomials in two sets of variables, as matrices of their distinct coefficients.

A symmetric tensor κ of rank n stands for κ[θ, ..., θ] / n!. Products of such polynomials are the
symmetrised outer products of the tensors, at a small fraction of the cost.
"""

import functools
import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._common.arrays import cached_table
from .symmetry import symmetric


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
        (rows, by_row), (columns, by_column) = map(_entries, sizes, degrees)
        flat = rows[:, None] * sizes[1] ** degrees[1] + columns[None]
        return cls(taken(tensor, flat) * (1 / np.outer(by_row, by_column)), sizes, degrees)

    def tensor(self) -> Array:
        """For a polynomial in the second set alone."""
        size, rank = self.sizes[1], self.degrees[1]
        entries = self.coefficients[0] * _entries(size, rank)[1]
        return symmetric(taken(entries, _places(size, rank)), (0, rank))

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
    return jnp.take(padded, _factors(size, first, second), axis, mode="clip").sum(axis + 1)


def taken(array: Array, flat: np.ndarray) -> Array:
    """The entries at fixed places of the flattened array."""
    if array.size == flat.size and (flat.ravel() == np.arange(flat.size)).all():
        return array.reshape(flat.shape)
    return jnp.take(array.ravel(), flat, mode="clip")


@cached_table
def exponents(size: int, degree: int) -> np.ndarray:
    """A row for each monomial, with the power of each variable."""
    return np.array([[m.count(i) for i in range(size)] for m in _monomials(size, degree)])


@functools.cache
def _monomials(size: int, degree: int) -> dict[tuple[int, ...], int]:
    monomials = itertools.combinations_with_replacement(range(size), degree)
    return {monomial: place for place, monomial in enumerate(monomials)}


@cached_table
def _entries(size: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Each monomial's place in a flattened tensor, and the product of its powers' factorials."""
    flat = [sum(i * size**k for k, i in enumerate(m[::-1])) for m in _monomials(size, degree)]
    repeats = [math.prod(map(math.factorial, row)) for row in exponents(size, degree).tolist()]
    return np.array(flat), np.array(repeats, float)


@cached_table
def _places(size: int, rank: int) -> np.ndarray:
    known, indices = _monomials(size, rank), itertools.product(range(size), repeat=rank)
    return np.array([known[tuple(sorted(index))] for index in indices]).reshape((size,) * rank)


@cached_table
def _factors(size: int, first: int, second: int) -> np.ndarray:
    """For each product, the pairs that give it, padded with the place after the last pair."""
    known = _monomials(size, first + second)
    factors: list[list[int]] = [[] for _ in known]
    pairs = list(itertools.product(_monomials(size, first), _monomials(size, second)))
    for place, (left, right) in enumerate(pairs):
        factors[known[tuple(sorted(left + right))]].append(place)
    return np.array(list(itertools.zip_longest(*factors, fillvalue=len(pairs)))).T
