"""The distribution that an expansion gives: an Edgeworth series about a Gaussian."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array

from ..._common.arrays import cached_table
from ..._common.compile import jit
from ..coordinates import AbstractCoordinates
from ..draws import Stream
from ..joint_draws import skewed
from ..linalg import square_root
from ..power_series import Terms
from ..tensors.einsum import on_legs
from . import points, series
from .continuous import AbstractSmooth

# The range of integration, in standard deviations. The Gaussian density is below 1e-22 beyond it.
_SPAN = 10.0
# Nodes along each axis, by the number of states, for at most about 250,000 in all. An evenly spaced
# rule resolves steps and oscillations, and a Gauss–Hermite rule needs fewer nodes. With more states
# the nodes are quasi-random.
_EVEN_NODES = {1: 8000, 2: 400}
_GAUSS_NODES = {3: 48, 4: 20, 5: 12, 6: 8}
_SCATTERED_NODES = 2**16


class Hermite(AbstractSmooth):
    """The Gaussian's characteristic function times exp(corrections), through grade `order` - 1.

    Attributes:
        mean, cov: the Gaussian of grade 0, in the working coordinates.
        corrections: the other terms of the cumulants: symmetric tensors by (grade, rank).
    """

    mean: Array
    cov: Array
    corrections: dict[tuple[int, int], Array]
    order: int = eqx.field(static=True)
    coordinates: AbstractCoordinates | None = None

    @property
    def states(self) -> int:
        return self.mean.shape[-1]

    def characteristic_function(self, u: Any) -> Array:
        if self.coordinates is not None:
            return super().characteristic_function(u)
        rows, shape = points.read_points(u, self.states, "u")
        return transform(self, rows).reshape(shape)

    def _checked(self, value: Any, needs: str) -> Any:
        return refuse_defects(value, needs, *defects(self))

    def _factors(self) -> tuple[Array, Array, Array]:
        """L with LLᵀ = cov, a left inverse W on its range, and which columns of L are not 0."""
        factor = square_root(self.cov)
        alive = jnp.diagonal(factor) > 0
        filled = factor + jnp.diag(jnp.where(alive, 0.0, 1.0))
        inverse = jax.scipy.linalg.solve_triangular(filled, jnp.eye(self.states), lower=True)
        return factor, inverse, alive

    def _series(self) -> dict[int, Array]:
        """The polynomial, in coordinates where the Gaussian is standard."""
        _, inverse, alive = self._factors()
        whiten = jnp.where(alive[:, None], inverse, 0.0)
        tensors = {
            key: on_legs(whiten, term, range(term.ndim)) for key, term in self._kept().items()
        }
        return series.polynomial(tensors, self.order, self.states)

    def _kept(self) -> dict[tuple[int, int], Array]:
        return {key: term for key, term in self.corrections.items() if key[0] < self.order}

    def _density(self, rows: Array) -> Array:
        factor, whiten, _ = self._factors()
        terms = self._series()
        scale = 1 / (jnp.diagonal(factor) * math.sqrt(2 * math.pi)).prod()

        def working(u: Array) -> Array:
            z = whiten @ (u - self.mean)
            bell = jnp.exp(-0.5 * z @ z)
            # Far out, the polynomial overflows where the Gaussian has long been 0.
            return scale * bell * series.hermite_sum(terms, jnp.where(bell > 0, z, 0.0))

        return points.each(
            lambda x: points.carried_density(self.coordinates, working, x), rows, series.cost(terms)
        )

    def _integral(self) -> tuple[Callable, Array, Array]:
        terms = self._series()

        def integral(fraction: Array) -> Array:
            z = _SPAN * (2 * fraction - 1)
            table = series.hermite_table(z, max(terms, default=1))
            lowered = sum(part[0] * table[degree - 1] for degree, part in terms.items())
            return ndtr(z) - jnp.exp(-0.5 * z**2) / math.sqrt(2 * math.pi) * lowered

        reach = _SPAN * self._factors()[0][0, 0]
        return integral, self.mean[0] - reach, self.mean[0] + reach

    def _rule(self) -> tuple[Array, Array]:
        if self.states in _EVEN_NODES:
            line = np.linspace(-_SPAN, _SPAN, _EVEN_NODES[self.states])
            masses = np.exp(-0.5 * line**2)
        elif self.states in _GAUSS_NODES:
            line, masses = np.polynomial.hermite_e.hermegauss(_GAUSS_NODES[self.states])
        else:
            return self._scatter()
        normal = jnp.stack(jnp.meshgrid(*[jnp.asarray(line)] * self.states, indexing="ij"), -1)
        weights = math.prod(jnp.meshgrid(*[jnp.asarray(masses / masses.sum())] * self.states))
        nodes, ratios = self._placed(normal.reshape(-1, self.states))
        return nodes.reshape(normal.shape), weights * ratios.reshape(normal.shape[:-1])

    @jit
    def _scatter(self) -> tuple[Array, Array]:
        nodes, ratios = self._placed(jnp.asarray(_scattered_normal(self.states)))
        return nodes, ratios / ratios.sum()

    def _placed(self, normal: Array) -> tuple[Array, Array]:
        """Standard normal points in the working coordinates, and the series at each."""
        terms = self._series()
        ratios = points.each(lambda z: series.hermite_sum(terms, z), normal, series.cost(terms))
        return self.mean[None] + normal @ self._factors()[0].T, ratios

    @jit
    def _probes(self) -> Array:
        normal = np.sin(np.arange(8 * self.states) ** 2).reshape(8, self.states)
        return self.mean[None] + 2 * normal * jnp.sqrt(jnp.diagonal(self.cov))[None]

    def _sampler(self) -> Callable[[Stream], Array]:
        """It has the series' mean and covariance, and about its skewness."""
        terms: dict[int, Any] = {1: self.mean, 2: self.cov}
        for (_, rank), term in self._kept().items():
            terms[rank] = terms.get(rank, 0.0) + term
        placed = skewed(terms[1], terms[2], terms.get(3))
        return lambda stream: placed(stream.normal((self.states,)))

    def _component(self, index: int, coordinates: AbstractCoordinates | None) -> "Hermite":
        def entry(tensor: Array) -> Array:
            return tensor[(slice(index, index + 1),) * tensor.ndim]

        corrections = {key: entry(term) for key, term in self.corrections.items()}
        return Hermite(entry(self.mean), entry(self.cov), corrections, self.order, coordinates)


def refuse_defects(value: Any, needs: str, singular: Array, stray: Array) -> Any:
    value = points.refuse(
        value,
        stray,
        "The Gaussian part of this distribution has no spread in a direction that its "
        "corrections have, so there is no Hermite series. Use the cumulants, or a later time.",
    )
    return points.refuse(
        value,
        singular & (needs == "density"),
        "The covariance is singular, so there is no density. Use `.marginal(i)` of a state "
        "that has spread, `.expect(f)`, or a later time.",
    )


@jit
def defects(law: Hermite) -> tuple[Array, Array]:
    """Whether the covariance is singular, and whether a term reaches outside its range."""
    factor, inverse, alive = law._factors()
    null = jnp.where(alive[:, None], 0.0, inverse)
    tolerance = jnp.sqrt(jnp.finfo(factor.dtype).eps)
    stray = jnp.array(False)
    for term in (law.cov, *law._kept().values()):
        outside = jnp.abs(jnp.tensordot(null, term, axes=1))
        stray |= (outside > tolerance * jnp.tensordot(jnp.abs(null), jnp.abs(term), axes=1)).any()
    return ~alive.all(), stray


@jit
def transform(law: Hermite, rows: Array) -> Array:
    """Return the characteristic function at each row, in the working coordinates."""

    def at(u: Array) -> Array:
        terms: Terms = {
            (grade, rank): 1j**rank
            / math.factorial(rank)
            * on_legs(u[None], term, range(rank)).sum()
            for (grade, rank), term in law._kept().items()
        }
        parts = series.edgeworth(terms, law.order, lambda a, _, b, __: a * b)
        return jnp.exp(1j * u @ law.mean - 0.5 * u @ law.cov @ u) * (1 + sum(parts.values()))

    return points.each(at, rows, 1 + sum(term.size for term in law.corrections.values()))


@cached_table
def _scattered_normal(states: int) -> np.ndarray:
    """Sobol points with the standard normal's mean and covariance exactly."""
    # SciPy's statistics take a second to import, and few callers get here.
    from scipy.stats import norm, qmc

    half = norm.ppf(qmc.Sobol(states, bits=52, seed=0).random(_SCATTERED_NODES))
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    return np.concatenate([half, -half])
