"""The mean and covariance that `Log` reports, given the cumulants of the logarithm."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import gamma, polygamma

import cumulax as cx
from cumulax._methods.expansion.transform import carry_back


def combined(mix, columns):
    """The cumulants of mix·z, from those of independent z, with a row for each rank."""
    return [
        sum(
            x * functools.reduce(jnp.multiply.outer, [leg] * rank)
            for x, leg in zip(row, mix.T, strict=True)
        )
        for rank, row in enumerate(columns, 1)
    ]


def of_log_gamma(shapes, ranks):
    return jnp.array([polygamma(rank, shapes) for rank in range(ranks)])


@pytest.mark.parametrize("ranks", [3, 4, 6])
@pytest.mark.parametrize("shape", [1.0, 4.0])
def test_a_gamma_law(shape, ranks):
    """At shape 1 the cumulant generating function's series diverges where the variance needs it."""
    working = combined(jnp.eye(1), of_log_gamma([shape], ranks))
    mean, cov = carry_back(cx.Log(), working, ranks - 1, 2)
    assert mean.item() == pytest.approx(shape, rel=0.03 / shape**2)
    assert cov.item() ** 0.5 == pytest.approx(shape**0.5, rel=0.08 / shape**2)


def test_products_of_gammas_beside_a_plain_state():
    mix, shapes = np.array([[1.0, 0.0], [0.6, -0.5], [0.3, 1.0]]), np.array([8.0, 12.0])
    working = combined(jnp.asarray(mix), of_log_gamma(shapes, 4))
    mean, cov = carry_back(cx.Log([0, 1]), working, 3, 2)

    def expected(powers):
        return (gamma(shapes + powers) / gamma(shapes)).prod(-1)

    means = expected(mix[:2])
    np.testing.assert_allclose(mean, [*means, working[0][2]], rtol=1e-4)
    products = expected(mix[:2, None] + mix[None, :2])
    np.testing.assert_allclose(cov[:2, :2], products - np.outer(means, means), rtol=3e-3)
    tilted = (polygamma(0, shapes + mix[:2]) - polygamma(0, shapes)) @ mix[2]
    np.testing.assert_allclose(cov[2], [*(means * tilted), working[1][2, 2]], rtol=3e-3)


def test_any_cumulants_give_a_covariance():
    def carried(mix, higher):
        columns = jnp.concatenate([jnp.zeros((1, 3)), jnp.ones((1, 3)), higher])
        return carry_back(cx.Log([0, 1]), combined(mix, columns), 3, 2)

    rng = np.random.default_rng(0)
    mix, higher = 0.5 * rng.normal(size=(500, 3, 3)), 10 * rng.normal(size=(500, 2, 3))
    mean, cov = jax.jit(jax.vmap(carried))(mix, higher)
    variances = np.diagonal(cov, axis1=1, axis2=2)
    assert (variances > 0).all()
    correlations = cov / np.sqrt(variances[:, None] * variances[..., None])
    assert np.linalg.eigvalsh(correlations).min() > -1e-9
    spread = np.log1p(variances[:, :2] / mean[:, :2] ** 2)
    assert (spread <= 4.0001 * (mix[:, :2] ** 2).sum(-1)).all()
