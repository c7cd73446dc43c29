"""Packed symmetric tensors, against the same operations on full ones in NumPy."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from cumulax._math.take import take
from cumulax._math.tensors import packed

RNG = np.random.default_rng(0)


def symmetrised(tensor):
    orders = list(itertools.permutations(range(tensor.ndim)))
    return sum(tensor.transpose(order) for order in orders) / len(orders)


def symmetric(size, rank):
    return symmetrised(RNG.normal(size=(size,) * rank))


def pack(tensor, *ranks):
    return packed.pack(jnp.asarray(tensor), *ranks)


@pytest.mark.parametrize(("size", "rank"), [(1, 3), (2, 4), (5, 1), (4, 3)])
def test_each_distinct_entry_is_kept_once(size, rank):
    full = symmetric(size, rank)
    entries = pack(full)
    assert len(entries) == math.comb(size + rank - 1, rank) == len(np.unique(full.round(12)))
    np.testing.assert_allclose(packed.unpack(entries, size, rank), full)
    assert packed.weighted(entries, size, (rank,)).sum() == pytest.approx(full.sum())


def test_legs_of_two_kinds_do_not_mix():
    full = np.multiply.outer(symmetric(3, 2), symmetric(3, 2))
    assert len(pack(full, 2, 2)) == 36
    np.testing.assert_allclose(packed.unpack(pack(full, 2, 2), 3, 2, 2), full)


@pytest.mark.parametrize(("left", "right"), [(1, 1), (1, 3), (2, 2)])
def test_splitting_and_merging_are_reshaping_and_symmetrising(left, right):
    full = symmetric(3, left + right)
    opened = packed.split(pack(full), 3, (left,), (right,))
    np.testing.assert_allclose(opened.ravel(), pack(full, left, right))
    a, b = symmetric(3, left), symmetric(3, right)
    merged = packed.merge(jnp.outer(pack(a), pack(b)), 3, (left,), (right,))
    expected = math.comb(left + right, left) * symmetrised(np.multiply.outer(a, b))
    np.testing.assert_allclose(merged, pack(expected))


def test_a_change_of_basis_acts_on_every_leg():
    full, matrix = symmetric(3, 3), RNG.normal(size=(4, 3))
    expected = np.einsum("ia,jb,kc,abc->ijk", matrix, matrix, matrix, full)
    np.testing.assert_allclose(packed.transformed(jnp.array(matrix), pack(full), 3), pack(expected))


@pytest.mark.parametrize(("axis", "batch"), [(0, 0), (0, 2), (1, 1), (1, 2)])
def test_taking_is_numpys_under_transformations(axis, batch):
    array, table = RNG.normal(size=(3, 4, 5)), np.array([[2, 0], [2, 1]])
    batched = jax.vmap(lambda x: take(x, table, axis), batch)
    expected = [one.take(table, axis) for one in np.moveaxis(array, batch, 0)]
    np.testing.assert_array_equal(batched(jnp.array(array)), expected)
    check_grads(jax.jit(batched), (jnp.array(array),), 1)
