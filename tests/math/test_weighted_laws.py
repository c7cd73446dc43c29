import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import cumulax as cx
from cumulax._math.distributions.cloud import Cloud
from cumulax._math.distributions.lattice import Lattice

pytestmark = pytest.mark.quick

LEVELS = np.array([0.01, 0.05, 0.5, 0.95, 0.99])
# The logarithm of the first state, and the second state.
WORKING = stats.multivariate_normal([0.2, -1.0], [[0.09, 0.06], [0.06, 0.25]])
FIRST = stats.lognorm(0.3, scale=np.exp(0.2))


def lattice():
    low, high = np.array([-2.0, -5.0]), np.array([2.5, 3.0])
    axes = map(np.linspace, low, high, (60, 70))
    weights = WORKING.pdf(np.stack(np.meshgrid(*axes, indexing="ij"), -1))
    return Lattice(*map(jnp.asarray, (weights / weights.sum(), low, high)), cx.Log([0]))


def cloud():
    wider = stats.multivariate_normal(WORKING.mean, 1.5 * WORKING.cov)
    u = wider.rvs(100_000, random_state=0)
    weights = WORKING.pdf(u) / wider.pdf(u)
    points = np.stack([np.exp(u[:, 0]), u[:, 1]], 1)
    return Cloud(jnp.asarray(points), jnp.asarray(weights / weights.sum()), cx.Log([0]))


@pytest.mark.parametrize(("make", "tolerance"), [(lattice, 1e-7), (cloud, 0.02)])
def test_a_lognormal_beside_a_normal(make, tolerance):
    law, x = make(), np.array([[1.0, -1.2], [1.7, -0.5]])
    exact = WORKING.pdf(np.stack([np.log(x[:, 0]), x[:, 1]], 1)) / x[:, 0]
    np.testing.assert_allclose(law.density(x), exact, atol=tolerance)
    assert law.density([-1.0, 0.0]) == 0
    assert abs(law.expect(lambda x: x[0] * x[1]) - FIRST.mean() * -0.94) < tolerance
    assert abs(law.characteristic_function([0, 2]) - np.exp(-2j - 0.5)) < tolerance
    first, x = law.marginal(0), FIRST.ppf(LEVELS)
    np.testing.assert_allclose(first.density(x), FIRST.pdf(x), atol=tolerance)
    np.testing.assert_allclose(first.cdf(x), LEVELS, atol=tolerance)
    np.testing.assert_allclose(first.quantile(LEVELS), x, rtol=tolerance)
    assert first.cdf([-1.0, 1e3]).tolist() == [0, 1]


def test_particles_at_one_point_have_quantiles_but_no_density():
    law = Cloud(jnp.full((10, 1), 0.3), jnp.full(10, 0.1), None)
    assert law.quantile([0, 0.5, 1]).tolist() == [0.3] * 3
    with pytest.raises(ValueError, match="no density"):
        law.density(0.3)
