"""The four pivot rules of the Cholesky elimination, written out and as a loop."""

import jax
import numpy as np
import pytest

from cumulax._math.linalg import factor, soft_whitener, square_root, whitener

pytestmark = [pytest.mark.quick, pytest.mark.parametrize("size", [3, 9])]


def covariance(size):
    root = np.random.default_rng(size).normal(size=(size, 2 * size))
    return root @ root.T


def test_every_rule_gives_the_cholesky_factor_of_a_definite_matrix(size):
    cov = covariance(size)
    root = np.linalg.cholesky(cov)
    inverse, log_det = jax.jit(whitener)(cov)
    modified = jax.jit(factor)(cov)
    for whiten in (inverse, jax.jit(soft_whitener)(cov, np.zeros(size)), modified.whiten):
        np.testing.assert_allclose(whiten, np.linalg.inv(root), atol=1e-13)
    for lower in (jax.jit(square_root)(cov), modified.root):
        np.testing.assert_allclose(lower, root, atol=1e-13)
    assert log_det == pytest.approx(np.linalg.slogdet(cov)[1])
    assert not modified.added.any()


def test_a_state_that_repeats_another_gets_a_zero_column(size):
    states = [0, *range(size - 1)]
    cov = covariance(size)[np.ix_(states, states)]
    root = jax.jit(square_root)(cov)
    assert not root[:, 1].any()
    np.testing.assert_allclose(root @ root.T, cov, atol=1e-13)


def test_an_indefinite_matrix_fails_the_plain_rule_and_is_repaired_by_the_modified_one(size):
    cov = covariance(size)
    cov -= (np.linalg.eigvalsh(cov)[0] + 0.1) * np.eye(size)
    assert not np.isfinite(jax.jit(whitener)(cov)[1])
    root, whiten, added = jax.jit(factor)(cov)
    assert added.min() >= 0 and added.max() >= 0.1
    np.testing.assert_allclose(root @ root.T, cov + np.diag(added), atol=1e-12)
    np.testing.assert_allclose(whiten @ root, np.eye(size), atol=1e-12)
