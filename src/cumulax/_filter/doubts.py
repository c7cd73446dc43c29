"""One warning when a finite result should not be trusted."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import is_double, is_traced
from .._errors import AccuracyWarning
from .._method import Summary
from .state import State

# The error estimate, in posterior standard deviations, beyond which a path is in doubt.
DOUBTFUL = 1.0
# With fewer effective particles, a mean is off by about half a standard deviation or more.
COLLAPSED = 5


def warn_if_doubtful(summary: Summary, ok: Array, moving: bool) -> None:
    if len(summary.cumulants) < 2 or is_traced(summary):
        return
    sizes, negative = map(np.asarray, _doubts(summary.cumulants[1], summary.error_estimate, ok))
    doubtful = (sizes > DOUBTFUL) | negative
    if not doubtful.any():
        return
    cause = "a variance is negative"
    if not negative.any():
        cause = f"`error_estimate` is up to {sizes.max():.2g} posterior standard deviations"
    remedy = "Use `cx.Tracking`, which follows a state that leaves its noiseless path"
    if moving:
        remedy = "Try `coordinates=` in which the posterior is nearer Gaussian, or another order"
    warnings.warn(
        f"The series is not to be trusted{_where(doubtful)}: {cause}. {remedy}; check with "
        "`cx.Particles`.",
        AccuracyWarning,
        stacklevel=3,
    )


def warn_if_collapsed(state: State) -> None:
    if "belief/fewest" not in state.arrays or is_traced(state):
        return
    ok = np.asarray(state.arrays["failure"]) == 0
    fewest = np.where(ok, state.arrays["belief/fewest"], np.inf)
    if (collapsed := fewest < COLLAPSED).any():
        warnings.warn(
            f"The particles collapsed{_where(collapsed)}: at some time their effective number fell "
            f"to {fewest.min():.1f}, so the estimates near it and the log-likelihood are rough. "
            "Look for an outlier, raise `count`, or for precise sensors use `cx.Tracking`.",
            AccuracyWarning,
            stacklevel=3,
        )


def _where(paths: np.ndarray) -> str:
    if not paths.ndim:
        return ""
    return f" on {paths.sum()} of {paths.size} paths (the first is {paths.argmax()})"


@jax.jit
def _doubts(cov: Array, estimate: Array | None, ok: Array) -> tuple[Array, Array]:
    """Per path: the worst state's root mean square estimate, and whether a variance is negative."""
    variance = jnp.diagonal(cov, axis1=-2, axis2=-1)
    typical = jnp.abs(variance).mean(-2, keepdims=True)
    negative = (variance < -1e-4 * typical).any((-2, -1)) & ok
    if estimate is None:
        return jnp.zeros(ok.shape), negative
    squares = jnp.where(variance > 0, estimate**2 / variance, 0.0)
    return jnp.where(ok, jnp.sqrt(squares.mean(-2).max(-1)), 0.0), negative


def warn_if_times_blur(times: Any) -> None:
    """Intervals keep their length in float32, but the `t` that the model sees is rounded."""
    if is_double() or is_traced(times):
        return
    gaps = np.diff(np.asarray(times.value))
    lost = np.abs(np.asarray(times.remainder)).max()
    if (gaps > 0).any() and lost > 0.1 * np.median(gaps[gaps > 0]):
        warnings.warn(
            f"float32 rounds these times by up to {lost:.3g}, so the `t` that the model "
            "sees cannot resolve the rows. The gaps are exact. If the model depends on `t`, count "
            'time from the first row or call `jax.config.update("jax_enable_x64", True)`.',
            AccuracyWarning,
            stacklevel=4,
        )
