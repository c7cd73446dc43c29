"""How a rate h depends on the state: where it is exponential, and whether it keeps its sign.

This is read off the model at the prior's mean, once for each interval. It only chooses the form in
which `totals.py` carries the integral of h. Every form is exact, and they differ in how close to
Gaussian they are.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._math.linalg import diagonal, gram, matmul, whitener
from .._math.solve.sweep import mapped
from .._math.tensors.derivatives import taylor
from .dynamics import Coefficients

# h·h″/h′² is 1 for an exponential, 0 for a line and ½ for a square. Above this, log h is flatter.
_CONVEX = 0.6
# h is probed this far along each state, in units in which an exponential changes by a factor of e.
_PROBES = np.array([-30.0, -3.0, 3.0, 30.0])
# The linearised model crosses an interval in 2 to this power Euler steps.
_DOUBLINGS = 10
# A state with less than this share of the variance of log h keeps its whole exponent.
_RIDGE = 0.02


class Growth(NamedTuple):
    """Each sensor's rate along each state.

    Attributes:
        exponents: the slope of log |h| where h grows like an exponential, and else 0.
        keeps_sign: whether h had the sign of `value`, or was 0, at every probe.
    """

    value: Float[Array, " p"]
    exponents: Float[Array, "p d"]
    keeps_sign: Bool[Array, "p d"]


def growth_of(now: Coefficients, mean: Float[Array, " d"]) -> Growth:
    value, slope, curvature = taylor(now.observation, mean, 2)
    slope, curvature = (
        jnp.where(jnp.isfinite(ratio), ratio, 0.0)
        for ratio in (slope / value[:, None], jax.vmap(diagonal)(curvature) / value[:, None])
    )
    steepest = jnp.maximum(slope**2, jnp.abs(curvature)).max(0)
    units = jnp.diag(jnp.where(steepest > 0, jax.lax.rsqrt(steepest), 0.0))
    steps = jnp.concatenate([distance * units for distance in _PROBES])
    ratios = mapped(lambda step: now.observation(mean + step) / value, steps)
    ratios = ratios.reshape(len(_PROBES), *slope.T.shape).swapaxes(1, 2)
    # An even power is convex too, but it turns back.
    downhill = jnp.where(slope > 0, ratios[0], ratios[-1])
    exponential = (curvature > _CONVEX * slope**2) & (downhill < 1)
    return Growth(value, jnp.where(exponential, slope, 0.0), (ratios >= 0).all(0))


def lasting(
    now: Coefficients, mean: Array, cov: Array, exponents: Float[Array, "p d"], length: Array
) -> Float[Array, "p d"]:
    """The part of the `exponents` that lasts through an interval, under the linearised model.

    It is the regression of log h's average on the last state, kept from 0 to the `exponents`.
    """
    sensors, states = exponents.shape
    rates = jnp.concatenate([length * taylor(now.drift, mean, 1)[1], exponents])
    rates = jnp.pad(rates, ((0, 0), (0, sensors)))

    def double(state: tuple[Array, Array], _: None) -> tuple:
        move, added = state
        return (matmul(move, move), added + matmul(matmul(move, added), move.T)), None

    step = 0.5**_DOUBLINGS
    noise = jnp.pad(step * length * gram(now.diffusion(mean)), (0, sensors))
    first = jnp.eye(len(rates)) + step * rates, noise
    move, added = jax.lax.scan(double, first, length=_DOUBLINGS)[0]
    joint = added + matmul(matmul(move[:, :states], cov), move[:, :states].T)

    def one(slope: Array, link: Array) -> Array:
        normal = jnp.outer(slope, slope) * joint[:states, :states]
        size = diagonal(normal).sum()
        whiten = whitener(normal + jnp.where(size > 0, _RIDGE * size, 1.0) * jnp.eye(states))[0]
        share = 1 + matmul(whiten.T, matmul(whiten, slope * link - normal.sum(1)))
        return slope * jnp.where(jnp.isnan(share), 0.0, jnp.clip(share, 0.0, 1.0))

    return jnp.stack(list(map(one, exponents, joint[states:, :states])))
