"""One step of the state equation.

The drift takes the four stages of the classical Runge-Kutta method, each displaced by the noise.
The step has weak order 2 for any diffusion, and order 4 as the noise vanishes.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._common.programs import depends_on
from ..._math.draws import Shocks
from ..._math.linalg import SMALL
from ..._problem.interval import Interval
from ..._problem.problem import Problem

STAGE_TIMES = (0.0, 0.5, 0.5, 1.0)
STAGE_WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)
# With these shares of the bridge, the stages average to the time integrals of V and of V².
_OUTER, _INNER = (1 - math.sqrt(2)) / math.sqrt(12), (1 + math.sqrt(0.5)) / math.sqrt(12)
_BRIDGE_SHARES = (_OUTER, _INNER, _INNER, _OUTER)


def _apply(matrix: Float[Array, "d m"], vector: Float[Array, " m"]) -> Float[Array, " d"]:
    """Written out, a small product fuses with its neighbours across a cloud of particles."""
    if vector.size > SMALL:
        return jnp.matmul(matrix, vector, precision="highest")
    first, *rest = (matrix[:, k] * vector[k] for k in range(vector.size))
    return sum(rest, first)


def advance(
    problem: Problem,
    interval: Interval,
    elapsed: Array,
    step: Array,
    u: Float[Array, " d"],
    shocks: Shocks,
) -> tuple[Float[Array, " d"], list[Array]]:
    """The state after the step, and the four stages, at which to integrate along the path."""
    start, middle, end = (problem.during(interval, elapsed + s * step) for s in (0.0, 0.5, 1.0))
    root = jnp.sqrt(jnp.where(step > 0, step, 1.0)) * (step > 0)
    spread = start.diffusion(u) * root
    kick, bridge = _apply(spread, shocks.increment), _apply(spread, shocks.bridge)
    stages: list[Array] = []
    slopes: list[Array] = []
    for now, time, share in zip(
        (start, middle, middle, end), STAGE_TIMES, _BRIDGE_SHARES, strict=True
    ):
        stage = u + share * bridge
        stages.append(stage + time * (step * slopes[-1] + kick) if slopes else stage)
        slopes.append(now.drift(stages[-1]))
    moved = u + step * sum(w * slope for w, slope in zip(STAGE_WEIGHTS, slopes, strict=True))
    if not depends_on(start.diffusion, u):
        return moved + root * _apply(middle.diffusion(u), shocks.increment), stages

    # The mean of these two has the diffusion's expected value half-way through the step.
    centre, aside = u + step / 2 * slopes[0], _apply(spread, shocks.sign) * math.sqrt(0.5)
    average = (middle.diffusion(centre + aside) + middle.diffusion(centre - aside)) / 2
    ones = jnp.ones_like(shocks.sign)
    area = jnp.tril(jnp.outer(shocks.sign, ones), -1)
    twice = jnp.outer(shocks.increment, shocks.increment) - jnp.diag(ones) + area - area.T

    def milstein(direction: Array, column: Array) -> Array:
        return _apply(jax.jvp(start.diffusion, (u,), (direction,))[1], column)

    correction = (
        jax.vmap(milstein)(jax.vmap(_apply, (None, 1))(spread, twice), jnp.diag(ones)).sum(0) / 2
    )
    return moved + root * (_apply(average, shocks.increment) + correction), stages
