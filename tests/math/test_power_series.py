"""The recursion between moments and cumulants, in each representation that uses it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from cumulax._math.distributions.series import polynomial
from cumulax._math.moments import cumulants_of, moments_of
from cumulax._math.tensors.packed import pack
from cumulax._methods.weighted import cumulants

pytestmark = pytest.mark.quick


def test_cumulants_of_one_give_the_bell_numbers_as_moments():
    np.testing.assert_allclose(np.ravel(moments_of([jnp.ones(1)] * 6)), [1, 2, 5, 15, 52, 203])


def test_dense_and_packed_cumulants_of_a_poisson_count_along_a_direction():
    counts, direction = np.arange(60.0), np.array([1.0, -0.5])
    points, weights = np.outer(direction, counts), stats.poisson(2).pmf(counts)
    dense = jax.jit(cumulants, static_argnums=2)(points, weights, 6)
    powers = [direction]
    for _ in range(5):
        powers.append(np.multiply.outer(powers[-1], direction))
    central = [pack(jnp.asarray(weights @ (counts - 2) ** x.ndim * x)) for x in powers[1:]]
    packed = jax.jit(cumulants_of)(2 * direction, central)
    for power, tensor, entries in zip(powers, dense, packed, strict=True):
        np.testing.assert_allclose(tensor, 2 * power, rtol=1e-10)
        np.testing.assert_allclose(entries, pack(jnp.asarray(2 * power)), rtol=1e-10)


def test_the_edgeworth_series_has_the_textbook_coefficients():
    skewness, kurtosis = 0.3, 0.7
    terms = {(1, 3): jnp.full((1,) * 3, skewness), (2, 4): jnp.full((1,) * 4, kurtosis)}
    series = polynomial(terms, 3, 1)
    assert sorted(series) == [3, 4, 6]
    np.testing.assert_allclose(
        [series[degree][0] for degree in (3, 4, 6)], [skewness / 6, kurtosis / 24, skewness**2 / 72]
    )
