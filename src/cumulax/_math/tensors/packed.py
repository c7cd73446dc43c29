"""Symmetric tensors that are *packed*: each distinct entry is stored once.

At rank 4 on 10 states that is 715 numbers for 10,000. The entries are those whose indices never
fall, in lexicographic order. A tensor with several kinds of leg is symmetric within each kind, and
has a rank for each. Its entries lie along one axis all the same, with the last kind varying
fastest. Any further axes are a batch.

Two operations by constant tables stand in for transposing and symmetrising: `split` and `merge`.
"""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Array, Float

from ..._common.arrays import cached_table
from ..contract import contract
from ..take import take

Ranks = tuple[int, ...]


def count(size: int, *ranks: int) -> int:
    """How many distinct entries a tensor on `size` states has."""
    return math.prod(math.comb(size + rank - 1, rank) if rank else 1 for rank in ranks)


@functools.cache
def indices(size: int, *ranks: int) -> np.ndarray:
    """A row for each entry, with the index of each of its legs."""
    kinds = (itertools.combinations_with_replacement(range(size), rank) for rank in ranks)
    rows = [sum(parts, ()) for parts in itertools.product(*kinds)]
    return np.array(rows, int).reshape(len(rows), sum(ranks))


def places(size: int, legs: np.ndarray, *ranks: int) -> np.ndarray:
    """The inverse of `indices`, for indices in any order along the last axis."""
    place = np.zeros(legs.shape[:-1], int)
    for rank, kind in zip(ranks, np.split(legs, np.cumsum(ranks), -1), strict=False):
        # Each leg's index says how many entries come later and first differ at that leg.
        later = [[count(size - 1 - i, rank - k) for i in range(size)] for k in range(rank)]
        after = np.array(later, int).reshape(rank, size)[np.arange(rank), np.sort(kind)].sum(-1)
        place = (place + 1) * count(size, rank) - 1 - after
    return np.asarray(place)


@cached_table
def multiplicities(size: int, *ranks: int) -> np.ndarray:
    """How often each entry stands in the full tensor."""
    return np.bincount(_spread(size, *ranks).ravel()).astype(float)


def pack(tensor: Array, *ranks: int) -> Float[Array, " entries ..."]:
    """The leading axes are the legs. By default they are all the axes, and of one kind."""
    ranks = ranks or (tensor.ndim,)
    size, rest = tensor.shape[0] if sum(ranks) else 1, tensor.shape[sum(ranks) :]
    return take(tensor.reshape(size ** sum(ranks), *rest), _representatives(size, *ranks))


def unpack(packed: Float[Array, " entries ..."], size: int, *ranks: int) -> Array:
    return take(packed, _spread(size, *ranks))


def split(packed: Array, size: int, left: Ranks, right: Ranks, axis: int = 0) -> Array:
    """Open an axis of entries into two, which have the `left` and the `right` legs."""
    return take(packed, splits(size, left, right), axis)


def merge(pairs: Float[Array, "left right ..."], size: int, left: Ranks, right: Ranks) -> Array:
    """Close two axes of entries into one, by a sum over all the `ways` to share out its legs."""
    first, second = shares(size, left, right)
    terms = take(pairs.reshape(-1, *pairs.shape[2:]), first * pairs.shape[1] + second)
    return terms.sum(0)


def ways(left: Ranks, right: Ranks) -> int:
    return math.prod(math.comb(a + b, a) for a, b in zip(left, right, strict=True))


def weighted(packed: Array, size: int, ranks: Ranks, axis: int = 0) -> Array:
    """Each entry times its multiplicity, so that a sum over entries is one over all the legs."""
    if size == 1 or max(ranks) < 2:
        return packed
    shape = [-1 if each == axis else 1 for each in range(packed.ndim)]
    return packed * multiplicities(size, *ranks).reshape(shape)


def powers(vectors: Float[Array, " d ..."], rank: int) -> Float[Array, " entries ..."]:
    """A vector's outer product with itself."""
    return take(vectors, indices(len(vectors), rank).T).prod(0)


def transformed(matrix: Float[Array, "new old"], packed: Array, rank: int) -> Array:
    """Multiply each leg by the matrix, one after another.

    Each new leg takes the lowest index, so a lower triangular matrix needs the fewest products.
    """
    (new, old), rest = matrix.shape, packed.shape[1:]
    packed = packed.reshape(1, len(packed), -1)
    for done in range(rank):
        opened = split(packed, old, (1,), (rank - 1 - done,), axis=1)
        moved = contract(matrix, opened, ((0, 1), (2, 1, 3, 4), (0, 2, 3, 4)))
        first, others = shares(new, (1,), (done,))
        packed = take(moved.reshape(-1, *moved.shape[2:]), first[0] * len(packed) + others[0])
    return packed.reshape(len(packed), *rest)


@cached_table
def splits(size: int, left: Ranks, right: Ranks) -> np.ndarray:
    """For each pair of entries, the place of the entry that has the legs of both."""
    sides = indices(size, *left)[:, None], indices(size, *right)[None]
    shape = len(sides[0]), sides[1].shape[1]
    legs = np.concatenate([np.broadcast_to(x, (*shape, x.shape[2])) for x in sides], -1)
    order = np.argsort(_kinds(left) + _kinds(right), kind="stable")
    return places(size, legs[..., order], *np.add(left, right).tolist())


@functools.cache
def shares(size: int, left: Ranks, right: Ranks) -> tuple[np.ndarray, np.ndarray]:
    """The places of the two parts of each entry (column), for each way (row) to share it out.

    The ways that leave the first leg on the left come first.
    """
    ranks = np.add(left, right).tolist()
    legs, kinds = indices(size, *ranks), np.array(_kinds(ranks), int)
    groups = [np.flatnonzero(kinds == kind).tolist() for kind in range(len(ranks))]
    chosen = [sum(way, ()) for way in itertools.product(*map(itertools.combinations, groups, left))]
    return (
        np.stack([places(size, legs[:, list(way)], *left) for way in chosen]),
        np.stack([places(size, np.delete(legs, list(way), 1), *right) for way in chosen]),
    )


def _kinds(ranks: Sequence[int]) -> list[int]:
    return [kind for kind, rank in enumerate(ranks) for _ in range(rank)]


@functools.cache
def _representatives(size: int, *ranks: int) -> np.ndarray:
    return indices(size, *ranks) @ size ** np.arange(sum(ranks))[::-1]


@functools.cache
def _spread(size: int, *ranks: int) -> np.ndarray:
    """For each entry of the full tensor, its place among the distinct ones."""
    return places(size, np.moveaxis(np.indices((size,) * sum(ranks)), 0, -1), *ranks)
