"""Whether float32 resolves a state that lies far from 0, such as a position on the globe.

Each row rounds the state, and those errors add up over the rows that the filter remembers. That
number is about the noise's variance over the posterior's.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._common.arrays import is_double
from ..._common.compile import jit
from ..._common.errors import Cause, Finding, Remedy
from ..._methods.diagnostics import FinishedRun
from ..._problem.data import AbstractData
from ..._problem.interval import Moment
from ..._problem.lowering import lower
from ..._problem.model import AbstractModel

# The estimated error, in standard deviations, that is worth a warning.
_NOTICEABLE = 0.15


def lost_digits(model: AbstractModel, data: AbstractData, run: FinishedRun) -> list[Finding]:
    if is_double() or data.kind != "samples" or not data.values.is_fully_addressable:
        return []

    def last(array: Any, ndim: int = 0) -> Any:
        return np.asarray(array)[(-1,) * (np.ndim(array) - ndim)]

    largest = np.fmax.reduce(np.abs(np.asarray(data.values)).reshape(-1, data.values.shape[-1]))
    posterior = None if run.cov is None else (last(run.mean, 1), last(run.cov, 2))
    moment = jax.tree.map(last, Moment(data.ts, data.inputs))
    errors = np.nan_to_num(_rounding_errors(model, moment, posterior, largest, np.int32(data.rows)))
    if errors.max() < _NOTICEABLE:
        return []
    headline = "float32 has too few digits for values this far from 0"
    detail = f"rounding may move the result by {errors.max():.2g} standard deviations"
    remedies = Remedy.SHIFT_STATE, Remedy.FLOAT64
    sensor = int(errors.argmax()) if errors.size > 1 else None
    return [Finding(Cause.PRECISION_LOST, headline, detail, remedies, sensor=sensor)]


@jit
def _rounding_errors(
    model: AbstractModel, moment: Moment, posterior: tuple | None, largest: Any, rows: Any
) -> Array:
    """For each sensor, from its `largest` value and from the last row of the last path."""
    problem = lower(model, moment)
    now = problem.at(moment).plain()
    x = problem.at(moment).state(problem.prior.mean) if posterior is None else posterior[0]
    slope = jax.jacfwd(now.observation)(x)
    rounding = jnp.finfo(x.dtype).eps * jnp.fmax(largest, abs(slope) @ abs(x))
    noise = problem.assemble([block.variances(now, x) for block in problem.blocks])
    if posterior is not None:
        rounding *= jnp.clip(noise / (slope @ posterior[1] * slope).sum(1), 1, rows)
    return jnp.where(noise > 0, rounding * jax.lax.rsqrt(noise), 0.0)
