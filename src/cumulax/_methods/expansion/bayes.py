"""Bayes' rule at a sample, grade by grade, with no differential equation to step.

The Gaussian factor of the likelihood is taken in closed form, so a linear model gets the Kalman
filter's update to rounding, however precise its sensors are.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._math.closure.system import System
from ..._math.closure.terms import GAMMA, LIKELIHOOD, MU
from ..._math.linalg import diagonal, matmul, whitener
from ..._math.tensors.derivatives import Derivatives
from ..._math.tensors.evaluate import Tensors, flow
from ..._math.tensors.templates import apply_Phi_r
from ..._problem.blocks.measurement import Measurement
from .field import whitened


class Kalman(NamedTuple):
    """A Kalman update. `sensor` and `innovation` are whitened by the innovation's covariance."""

    shift: Float[Array, " d"]
    cov: Float[Array, "d d"]
    Phi: Float[Array, "d d"]
    sensor: Float[Array, "p d"]
    innovation: Float[Array, " p"]
    log_det: Float[Array, ""]


def kalman(cov: Array, sensor: Array, innovation: Array, noise_cov: Array) -> Kalman:
    whiten, log_det = whitener(matmul(matmul(sensor, cov), sensor.T) + noise_cov)
    sensor, innovation = matmul(whiten, sensor), matmul(whiten, innovation)
    spread = matmul(cov, sensor.T)
    Phi, gain = jnp.eye(len(cov)) - matmul(spread, sensor), matmul(spread, whiten)
    # Joseph's form, and on its diagonal what rounding may have taken, so that it stays definite.
    new = matmul(matmul(Phi, cov), Phi.T) + matmul(matmul(gain, noise_cov), gain.T)
    if cov.dtype != jnp.float64 and len(cov) > 1:
        bound = diagonal(matmul(matmul(jnp.abs(Phi), jnp.abs(cov)), jnp.abs(Phi).T))
        new += jnp.diag(2 * jnp.finfo(cov.dtype).eps * bound * sensor.any())
    return Kalman(matmul(spread, innovation), (new + new.T) / 2, Phi, sensor, innovation, log_det)


def graded_update(
    system: System,
    tensors: Tensors,
    observation: tuple[Array, ...],
    sample: Measurement,
    by_noise: Array,
) -> tuple[Tensors, Tensors]:
    """The templates after the sample, and those of grade 0 alone.

    `observation` holds the derivatives of the sample's h, and `by_noise` whitens its noise.
    """
    gaussian, rest = system.sample
    residual = sample.value - observation[0] - matmul(observation[1], tensors[MU])
    linear = kalman(tensors[GAMMA], observation[1], residual, sample.cov)
    first = {MU: tensors[MU] + linear.shift, GAMMA: linear.cov}
    if LIKELIHOOD in tensors:
        gain = sample.log_constant(linear.log_det) - 0.5 * (linear.innovation**2).sum()
        first[LIKELIHOOD] = tensors[LIKELIHOOD] + gain
    above = {template: tensor for template, tensor in tensors.items() if template.grade}
    seen = Derivatives(observation=(residual, linear.sensor), innovation=linear.innovation)
    above = flow(gaussian, seen, above)
    updated = first | {t: apply_Phi_r(linear.Phi, t, tensor) for t, tensor in above.items()}
    if rest.rates:
        updated = flow(rest, whitened(by_noise, observation, sample.value), updated)
    return updated, first
