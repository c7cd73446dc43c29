"""The measurement update of an Edgeworth prior, for a likelihood that varies only in a plane.

Write the state as its mean, plus s along the plane, plus a rest r. In the prior's characteristic
function each power of D, the variable dual to s, stands for a Hermite polynomial in s, so

    E[exp(θ·r) f(s)] = exp(K_r(θ)) · E₀[f(s) exp(Σ κ[Dʲ, θᵇ] / (j! b!))],   j ≥ 1,

where E₀ is over a standard normal s and K_r holds the cumulants of r alone. With f the likelihood
times exp(θ·s), that is the posterior's moment generating function. Its last factor is expanded by
grade, and then needs nothing of the likelihood but the moments of s.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._common.arrays import cached_table
from ..._math.distributions.series import hermite_table
from ..._math.linalg import matmul, reciprocal
from ..._math.power_series import Index, by_degree, exponential, logarithm
from ..._math.take import take
from ..._math.tensors.einsum import on_alike_legs, on_legs
from ..._math.tensors.polynomials import Polynomial, exponents, gathered
from . import guard
from .plane import Plane

# The prior's Edgeworth terms are damped once they change the posterior of s by this much, in
# standard units. A truncated series that changes it by much more cannot be trusted.
_RESHAPED = 0.35

Terms = dict[tuple[int, int], Polynomial]


class Conditioned(NamedTuple):
    """The posterior's cumulants from rank 0. Rank 1 is the shift of the mean.

    Attributes:
        full, gaussian: with the prior's Edgeworth terms, and for a Gaussian prior.
        weight: the factor by which those terms were damped, or 1.
    """

    full: list[Array]
    gaussian: list[Array]
    weight: Array


def hermite_degree(top: int) -> int:
    """The highest Hermite polynomial in the series of cumulants up to rank `top`."""
    return {2: 0, 3: 3}.get(top, top + 2)


def condition(plane: Plane, higher: Sequence[Array], moments: Array, about: Array) -> Conditioned:
    """Return the posterior's cumulants. `higher` holds the prior's, from rank 2 on.

    `moments[i, j]` is the mean of (s₁ − about)ⁱ s₂ʲ in the posterior of a Gaussian prior.
    """
    top, sizes = len(higher) + 1, plane.sizes
    table = _against_hermite(moments, about, top)
    powers = [Polynomial(jnp.ones((1, 1)), sizes, (0, 0)), Polynomial(plane.along, sizes, (1, 1))]
    for rank in range(2, top + 1):
        powers.append(powers[-1].times(powers[1]).scaled(1 / rank))
    series = prior_series(plane, higher)

    def expected(terms: Terms, legs: int) -> list[Array]:
        """For each power of s, its monomials' means against the terms with `legs` legs in θ."""
        selected = [term for (_, b), term in terms.items() if b == legs]
        rows = [exponents(sizes[0], rank) for rank in range(top - legs + 1)]
        columns = np.concatenate([exponents(sizes[0], term.degrees[0]) for term in selected])
        indices = [
            index
            for axis in range(sizes[0])
            for index in np.broadcast_arrays(np.concatenate(rows)[:, axis, None], columns[:, axis])
        ]
        means = take(table.ravel(), np.ravel_multi_index(tuple(indices), table.shape))
        sums = matmul(means, jnp.concatenate([term.coefficients for term in selected]))
        return jnp.split(sums, np.cumsum([len(part) for part in rows])[:-1])

    def generating(means: list[Array], legs: int) -> list[Array]:
        """Turn these means into terms of the moment generating function, from degree `legs` on."""
        pairs = (matmul(p.coefficients.T, mean) for p, mean in zip(powers, means, strict=False))
        return [gathered(pair, 0, sizes[1], rank, legs) for rank, pair in enumerate(pairs)]

    plain = expected({(0, 0): powers[0]}, 0)
    totals, weight = generating(plain, 0), jnp.ones(())
    gaussian = _cumulants(totals, sizes)
    for legs in sorted({b for _, b in series}):
        means = expected(series, legs)
        if legs == 0:
            weight = _damping([x[0, 0] for x in plain[:3]], [x[0, 0] for x in means[:3]])
        for rank, part in enumerate(generating(means, legs), legs):
            totals[rank] = totals[rank] + weight * part
    full = _cumulants(totals, sizes) if series else list(gaussian)
    rests = [jnp.zeros(())] * len(higher)
    if sizes[1] > 1:
        rests = [on_alike_legs(plane.rest, tensor, 0, tensor.ndim) for tensor in higher]
    for cumulants in (full, gaussian):
        cumulants[1] += about * plane.along[0]
        cumulants[2] += rests[0]
    full[3:] = [
        cumulant + weight * rest for cumulant, rest in zip(full[3:], rests[1:], strict=True)
    ]
    return Conditioned(full, gaussian, weight)


def prior_series(plane: Plane, higher: Sequence[Array], with_rest: bool = True) -> Terms:
    """Return the prior's Edgeworth series: the exponential above, less 1, by degrees in D and θ."""
    top, sizes = len(higher) + 1, plane.sizes
    with_rest &= sizes[1] > sizes[0]
    logs: dict[Index, Array] = {}
    for grade, tensor in enumerate(higher[1:], 1):
        for inside in range(1, tensor.ndim + 1):
            tensor, legs = on_legs(plane.across, tensor, [inside - 1]), tensor.ndim - inside
            if with_rest or not legs:
                term = on_alike_legs(plane.rest, tensor, inside, legs) if legs else tensor
                logs[grade, inside, legs] = Polynomial.of(term, sizes, (inside, legs)).coefficients

    def truncated(a: Array, i: Index, b: Array, j: Index) -> Array | None:
        needed = sum(i[1:] + j[1:]) <= hermite_degree(top) and i[2] + j[2] <= top
        return _product(sizes, a, i, b, j) if needed else None

    series = by_degree(exponential(logs, top - 2, truncated))
    return {(j, b): Polynomial(term, sizes, (j, b)) for (j, b), term in series.items()}


def _against_hermite(moments: Array, about: Array, top: int) -> Array:
    """The means of zᵃ·Heⱼ(s), with the axes (a, j) for each direction in turn."""
    degree = hermite_degree(top)
    places = np.arange(degree + 1)
    ways = np.array([[math.comb(j, i) for i in places] for j in places], float)
    lower = np.maximum(places[:, None] - places, 0)
    shifted = np.arange(top + 1)[:, None] + places

    def to_hermite(table: Array, matrix: Array) -> Array:
        """Replace the first axis, of powers, by two last axes: a power and a Hermite degree."""
        table = jnp.moveaxis(take(table, shifted), (0, 1), (-2, -1))
        return jnp.tensordot(table, matrix.T, 1, precision="highest")

    table = to_hermite(moments, ways * take(hermite_table(about, degree), lower))
    if len(table) == 1:
        return table[0]
    return to_hermite(table, jnp.asarray(ways * _at_zero(degree)[lower]))


@cached_table
def _at_zero(degree: int) -> np.ndarray:
    return np.polynomial.hermite_e.hermevander(0.0, degree)[0]


def _damping(plain: list[Array], added: list[Array]) -> Array:
    """Return the damping of the Edgeworth terms, which may turn the density negative in a tail.

    `plain` holds the moments 0 to 2 of s for a Gaussian prior, and `added` what the terms add.
    """
    mean, variance = plain[1], plain[2] - plain[1] ** 2
    first = added[1] - mean * added[0]
    second = added[2] - 2 * mean * added[1] + (mean**2 - variance) * added[0]
    precision = reciprocal(variance)
    square = jnp.minimum(added[0], 0.0) ** 2 + first**2 * precision + (second * precision) ** 2 / 2
    return guard.saturate(guard.root(square) / (1 + jnp.maximum(added[0], 0.0)), _RESHAPED)


def _cumulants(totals: list[Array], sizes: tuple[int, int]) -> list[Array]:
    """Return the cumulant tensors from rank 0, given an unnormalised moment generating function."""
    moments: dict[Index, Array] = {
        (rank, 0, rank): total[None] / totals[0][None] for rank, total in enumerate(totals[1:], 1)
    }
    logs = logarithm(moments, functools.partial(_product, sizes))
    tensors = (Polynomial(log, sizes, (0, index[0])).tensor() for index, log in logs.items())
    return [jnp.log(totals[0][0]), *tensors]


def _product(sizes: tuple[int, int], a: Array, i: Index, b: Array, j: Index) -> Array:
    """The `Product` of polynomials that are indexed by (order, degree in D, degree in θ)."""
    product = Polynomial(a, sizes, (i[1], i[2])).times(Polynomial(b, sizes, (j[1], j[2])))
    return i[0] / (i[0] + j[0]) * product.coefficients
