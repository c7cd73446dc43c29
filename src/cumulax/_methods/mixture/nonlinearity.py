"""How nonlinear the model is across one component, and in which directions."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._math.closure.vertices import Degrees
from ..._math.linalg import diagonal, matmul, reciprocal, soft_whitener, whitener
from ..._math.tensors.derivatives import taylor
from ..._math.tensors.einsum import on_alike_legs, on_legs
from ..._math.tensors.templates import Templates
from ..._problem.blocks.base import Sensor
from ..._problem.blocks.likelihood import LikelihoodBlock
from ..._problem.blocks.measurement import Measurement
from ..._problem.dynamics import Coefficients
from ..._problem.problem import Problem
from ..expansion.guard import root
from ..expansion.maps import is_affine

# A noise law counts as nonlinear terms of up to this many standard deviations.
_LAW = 0.15


class Gauge(NamedTuple):
    """The model at one time, with its highest derivatives that count, over a `span` of time."""

    now: Coefficients
    degrees: Degrees
    span: Float[Array, ""]


def whitener_of(cov: Array, floor: Array | float = 0.0) -> Array:
    thin = max(1e-6, 100 * float(jnp.finfo(cov.dtype).eps))
    return soft_whitener(cov, thin * jnp.abs(diagonal(cov)) + floor)


def dynamic_nonlinearity(gauge: Gauge, templates: Templates) -> Array:
    """The mean square of what the dynamics' nonlinear terms add, in the component's own units."""
    cov, terms = templates.Gamma, _dynamics(gauge, templates.reference)
    whiten = whitener_of(cov, _variances(terms.drift, cov))
    noise = (matmul(whiten, terms.noise) ** 2).sum()
    form = _form(terms.drift, 1, whiten, cov) + noise / (1 + noise) * _form(
        terms.diffusion, 2, whiten, cov
    )
    return (form * cov).sum()


def nonlinearity_forms(
    problem: Problem, gauge: Gauge, whole: Array, templates: Templates
) -> tuple[Float[Array, "d d"], ...]:
    """Matrices M for the dynamics, the Gaussian sensors and the noise laws.

    A step v brings nonlinear terms of mean square vᵀMv. Their other legs range over the `whole`
    mixture's covariance. What they move is measured in the component's predicted standard
    deviations, or in the sensors' noise.
    """
    x, cov = templates.reference, templates.Gamma
    terms = _dynamics(gauge, x)
    whiten = whitener_of(cov + matmul(terms.noise, terms.noise.T), _variances(terms.drift, cov))
    _, slope, *curved = taylor(gauge.now.observation, x, gauge.degrees.observation)
    by_noise = jnp.zeros((len(slope), len(slope)))
    for block in (*problem.gaussian, *problem.increments):
        noise, rows = block.cov(gauge.now), block.select(slope)
        # An exact sensor counts as one that is far more precise than the mixture is wide.
        exact = jnp.where(diagonal(noise) == 0, 1e-6 * (matmul(rows, whole) * rows).sum(1), 0.0)
        precision = root(block.exposure(gauge.span)) * whitener(noise + jnp.diag(exact))[0]
        by_noise = by_noise.at[np.ix_(block.sensors, block.sensors)].set(precision)
    diffusion, sensor = _form(terms.diffusion, 2, whiten, whole), _form(curved, 1, by_noise, whole)
    # The drift's terms add up over the rows that the filter remembers, and the others in squares.
    forgotten = root(jnp.abs((terms.slope * terms.slope.T).sum()))
    forgotten += (matmul(whiten, terms.noise) ** 2).sum()
    forgotten += ((_form([slope], 1, by_noise, whole) + sensor + diffusion) * whole).sum()
    share = forgotten / (1 + forgotten)
    dynamics, sensor = _form(terms.drift, 1, whiten, whole) + share * diffusion, share * sensor
    laws = jnp.zeros_like(whole)
    for likelihood in problem.likelihoods:
        laws += _law_form(likelihood, gauge.now, x, whole)
    if problem.events and not is_affine(gauge.now.jump, x):
        _, jump_slope, *curvature = taylor(gauge.now.jump, x, 2)
        after = on_alike_legs(jump_slope, cov, 0, 2) + matmul(terms.noise, terms.noise.T)
        dynamics += _form(curvature, 1, whitener_of(after, _variances(curvature, cov)), whole)
    return dynamics, sensor, laws


def sensor_squares(
    sample: Measurement, degree: int, templates: Templates
) -> tuple[Array, Array, Array]:
    """In units of the noise, the squares of the innovation and of the linear and further terms."""
    cov, by_noise = templates.Gamma, whitener(sample.cov)[0]
    value, slope, *curved = taylor(sample.h, templates.reference, degree)
    linear, further = ((_form(terms, 1, by_noise, cov) * cov).sum() for terms in ([slope], curved))
    return (matmul(by_noise, sample.value - value) ** 2).sum(), linear, further


def _law_form(block: LikelihoodBlock, now: Coefficients, x: Array, whole: Array) -> Array:
    """The form of a noise law, which is not Gaussian along whatever moves h or its arguments."""

    def add(total: Array, sensor: Sensor) -> tuple[Array, None]:
        def features(u: Array) -> Array:
            law, given, _ = sensor.reading(u)
            return jnp.stack([given[0], *law.features(sensor.typical(x), *given)])

        _, slopes, curvatures = taylor(features, x, 2)
        for slope, curvature in zip(slopes, curvatures, strict=True):
            form = _form([slope[None], curvature[None]], 1, jnp.ones((1, 1)), whole)
            total += form * reciprocal((form * whole).sum())
        return total, None

    return _LAW**2 * block.scan(now, add, jnp.zeros_like(whole))[0]


def skew_form(cov: Array, skew: Array) -> Float[Array, "d d"]:
    """As `nonlinearity_forms`, for the past nonlinearity that has left this third cumulant."""
    whiten = whitener_of(cov)
    rows = matmul(whiten.T, on_alike_legs(whiten, skew, 0, 3).reshape(len(cov), -1))
    return matmul(rows, rows.T) / 6


class _Dynamics(NamedTuple):
    """Over the gauge's span: the linear terms, and the derivatives beyond them."""

    slope: Array
    noise: Array
    drift: list[Array]
    diffusion: list[Array]


def _dynamics(gauge: Gauge, x: Array) -> _Dynamics:
    _, slope, *drift = (gauge.span * t for t in taylor(gauge.now.drift, x, gauge.degrees.drift))
    noise, *rest = (
        root(gauge.span) * t for t in taylor(gauge.now.diffusion, x, gauge.degrees.diffusion)
    )
    return _Dynamics(slope, noise, drift, rest)


def _form(tensors: list[Array], outputs: int, whiten: Array, cov: Array) -> Array:
    """The mean square of Taylor terms, with one leg of each factor left open."""
    total = jnp.zeros_like(cov)
    for tensor in tensors:
        legs, tensor = tensor.ndim - outputs, on_legs(whiten, tensor, [0])
        dual = on_alike_legs(cov, tensor, outputs, legs - 1)
        pair = (t.reshape(-1, len(cov)) for t in (tensor, dual))
        total += matmul(next(pair).T, next(pair)) / math.factorial(legs)
    return total


def _variances(drift: list[Array], cov: Array) -> Array:
    """What the drift's nonlinear terms add to each state, which may have no other variance."""
    total = jnp.zeros(len(cov))
    for tensor in drift:
        products = tensor * on_alike_legs(cov, tensor, 1, tensor.ndim - 1)
        total += jnp.abs(products.reshape(len(cov), -1).sum(1)) / math.factorial(tensor.ndim - 1)
    return total
