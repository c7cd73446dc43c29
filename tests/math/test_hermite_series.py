import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import cumulax as cx
from cumulax._math.distributions.hermite import Hermite

pytestmark = pytest.mark.quick

LEVELS = np.array([0.01, 0.05, 0.5, 0.95, 0.99])


def gaussian(mean, cov, coordinates=None):
    return Hermite(jnp.array(mean, float), jnp.array(cov, float), {}, 1, coordinates)


def gammas(shape, order, mixing=((1.0,),), coordinates=None):
    """The Edgeworth series of `mixing` times independent gamma variables of variance 1."""
    mixing = np.array(mixing, float)

    def cumulant(rank):
        powers = sum(math.prod(np.ix_(*[column] * rank)) for column in mixing.T)
        return jnp.asarray(math.factorial(rank - 1) * shape ** (1 - rank / 2) * powers)

    corrections = {(rank - 2, rank): cumulant(rank) for rank in range(3, order + 2)}
    return Hermite(cumulant(1), cumulant(2), corrections, order, coordinates)


@pytest.mark.parametrize("order", [2, 5])
def test_the_series_of_a_gamma_converges_at_its_order(order):
    def errors(shape):
        law, exact = gammas(shape, order), stats.gamma(shape, scale=shape**-0.5)
        x, u = exact.ppf(LEVELS), np.array([0.5, 1.0, 2.0])
        misses = [
            law.density(x) - exact.pdf(x),
            law.cdf(x) - LEVELS,
            law.quantile(LEVELS) - x,
            law.characteristic_function(u) - (1 - 1j * u * shape**-0.5) ** -shape,
        ]
        return np.array([np.abs(miss).max() for miss in misses])

    assert (np.log2(errors(400) / errors(1600)) > order - 0.2).all()


def test_terms_of_low_rank_shift_and_widen():
    def error(size):
        terms = {(1, 1): jnp.full(1, size), (2, 2): jnp.full((1, 1), size**2)}
        law = Hermite(jnp.zeros(1), jnp.ones((1, 1)), terms, 4, None)
        x = np.linspace(-3, 3, 13)
        return np.abs(law.density(x) - stats.norm(size, np.hypot(1, size)).pdf(x)).max()

    assert error(0.1) / error(0.05) > 14


def test_two_states_with_the_density_of_mixed_gammas():
    mixing = np.array([[1e-6, 0.5e-6], [-300.0, 800.0]])
    law, exact = gammas(400, 4, mixing), stats.gamma(400, scale=0.05)
    sources = exact.ppf(np.array(list(itertools.product(LEVELS, LEVELS)))).reshape(5, 5, 2)
    density = law.density(sources @ mixing.T) * np.linalg.det(mixing)
    np.testing.assert_allclose(density, exact.pdf(sources).prod(-1), atol=1e-5)
    u = np.array([1e6, 1e-3])
    wanted = np.prod((1 - 0.05j * u @ mixing) ** -400)
    assert abs(law.characteristic_function(u) - wanted) < 1e-5
    assert abs(law.expect(lambda x: jnp.exp(1j * u @ x)) - wanted) < 1e-5
    second = law.marginal(1)
    assert (
        abs(second.characteristic_function(1e-3) - law.characteristic_function(u * [0, 1])) < 1e-12
    )


@pytest.mark.parametrize(("states", "tolerance"), [(3, 1e-10), (8, 5e-3)])
def test_expectations_give_back_the_cumulants(states, tolerance):
    law = gammas(100, 2, np.eye(states) + 0.3 * np.eye(states, k=1))
    found = law.expect(lambda x: {"mean": x, "third": (x - law.mean)[:2] ** 3})
    np.testing.assert_allclose(found["mean"], law.mean, atol=tolerance)
    np.testing.assert_allclose(found["third"], 0.2 * (1 + 0.3**3), atol=3 * tolerance)


def test_quantiles_never_cross_where_the_density_is_negative():
    law, x = gammas(0.5, 5), np.linspace(-6, 8, 3001)
    assert law.density(x).min() < -0.05
    levels = np.asarray(law.cdf(x))
    assert levels.min() >= 0 and levels.max() <= 1
    assert (np.diff(levels) >= 0).all()
    assert (np.diff(law.quantile(np.linspace(0, 1, 3001))) >= 0).all()


def test_logs_give_the_lognormal():
    law, exact = gaussian([0.3], [[0.16]], cx.Log()), stats.lognorm(0.4, scale=np.exp(0.3))
    x = np.array([-1.0, 0.0, 0.5, 2.0, np.inf])
    np.testing.assert_allclose(law.density(x), exact.pdf(x), atol=1e-12)
    np.testing.assert_allclose(law.cdf(x[:, None]), exact.cdf(x), atol=1e-12)
    np.testing.assert_allclose(law.quantile(LEVELS), exact.ppf(LEVELS), rtol=1e-10)
    assert float(law.expect(lambda x: x[0] > 2)) == pytest.approx(exact.sf(2), abs=5e-4)
    wanted = exact.expect(np.cos) + 1j * exact.expect(np.sin)
    assert abs(law.characteristic_function(1.0) - wanted) < 1e-8
    with pytest.raises(ValueError, match="oscillates too fast"):
        law.characteristic_function(1e4)


def test_marginals_under_coordinates_that_turn_round_or_mix_the_states():
    cov = [[0.04, 0.01], [0.01, 0.09]]
    falling = cx.Bijection(lambda x: -jnp.log(x), lambda u: jnp.exp(-u))
    law, exact = gaussian([0, 1], cov, falling).marginal(1), stats.lognorm(0.3, scale=np.exp(-1))
    np.testing.assert_allclose(law.quantile(LEVELS), exact.ppf(LEVELS), rtol=1e-10)
    np.testing.assert_allclose(law.cdf([-1, 0.3]), exact.cdf([-1, 0.3]), atol=1e-12)

    shear = jnp.array([[1.0, 0.0], [1.0, 1.0]])
    mixed = cx.Bijection(lambda x: jnp.linalg.solve(shear, x), lambda u: shear @ u)
    law, exact = gaussian([0, 1], cov, mixed).marginal(1), stats.norm(1, np.sqrt(0.15))
    np.testing.assert_allclose(law.cdf(exact.ppf(LEVELS)), LEVELS, atol=1e-3)


def test_singular_covariances():
    line = gaussian([1, 2], [[1, 2], [2, 4]])
    assert float(line.expect(lambda x: x[0] * x[1])) == pytest.approx(4)
    with pytest.raises(ValueError, match="singular.*marginal"):
        line.density([1, 2])
    point = gaussian([1, 2], [[1, 0], [0, 0]]).marginal(1)
    assert point.quantile(LEVELS).tolist() == [2] * 5
    assert point.cdf([1.9, 2.0]).tolist() == [0, 1]
    moved = Hermite(jnp.zeros(1), jnp.zeros((1, 1)), {(1, 1): jnp.ones(1)}, 2, None)
    with pytest.raises(ValueError, match="no Hermite series"):
        moved.quantile(0.5)


def test_a_quantile_has_its_derivative():
    slope = jax.jit(jax.grad(lambda v: gaussian([0], [[v]]).quantile(0.95)))(4.0)
    assert slope == pytest.approx(stats.norm.ppf(0.95) / 4)


def test_bad_arguments():
    law = gaussian([0, 0], np.eye(2))
    with pytest.raises(ValueError, match=r"shape \(3,\).*\(\.\.\., 2\)"):
        law.density([0, 1, 2])
    with pytest.raises(ValueError, match=r"marginal\(i\).quantile"):
        law.quantile(0.5)
    with pytest.raises(ValueError, match="from 0 to 1"):
        law.marginal(2)
    with pytest.raises(ValueError, match="0.05 for 5%"):
        law.marginal(0).quantile(95)
