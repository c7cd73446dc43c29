"""Forecasts: the filter, run on from its last state with nothing observed."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array

from ._arrays import host_floats, is_traced
from ._data import Samples, read_times
from ._filter.api import check_arguments, outcome
from ._filter.doubts import warn_if_doubtful
from ._filter.driver import Job
from ._filter.launch import launch
from ._filter.posterior import Posterior
from ._filter.result import Result


class Forecast(eqx.Module):
    """One row per time, with the path axis first in a batch.

    Attributes:
        mean, cov: of the state.
        observation_mean, observation_cov: of a sample, with its noise. After increments they are
            those of the rate h(X) alone.
    """

    ts: Any
    mean: Array
    cov: Array
    observation_mean: Array
    observation_cov: Array
    result: Result


def forecast(model: Any, post: Any, ts: Any, inputs: Any = None, *, throw: bool = True) -> Forecast:
    """The state and the observation at the times `ts`, from the end of the data in `post` on.

    `post` comes from `cx.filter` on the same model. `inputs` gives each known input at `ts`.
    """
    if not isinstance(post, Posterior):
        raise ValueError(f"`post` must be what `cx.filter` returns, not a {type(post).__name__}.")
    state, request, _ = post.state, post._request, post.cov
    stored = dict(state.settings)
    if stored["inputs"] != str(sorted({} if inputs is None else inputs)):
        raise ValueError(
            f"The data had the inputs {stored['inputs']}. Give just those, at the times of the "
            "forecast, as `inputs={name: values}`."
        )
    ts = host_floats(ts, "ts")
    ts = read_times(ts[None] if ts.ndim == 0 else ts).value
    *batch, _, sensors = post.residuals.shape
    nothing = np.full((*batch, ts.shape[-1], sensors), np.nan)
    data = Samples(ts, nothing, inputs=inputs, hold=stored["hold"])
    check_arguments(model, data, post._method)
    if not is_traced((ts, state)):
        first, end = np.broadcast_arrays(ts[..., 0], state.times)
        if (early := (first < end) & ~np.isclose(first, end, rtol=1e-13, atol=0)).any():
            raise ValueError(
                f"`ts` begins at {first[early][0]:.12g}, before the data end at "
                f"{end[early][0]:.12g}. Give times on the data's own clock, not times ahead."
            )
    job = Job(
        model, post._method, request, 1, "observation", "xla" if post.backend == "xla" else "auto"
    )
    rows, _, last, _ = launch(job, data, state)
    result = outcome(last, throw)
    if throw:
        warn_if_doubtful(rows.summary, result.ok, getattr(post._method, "moving", True))
    (mean, cov, *_), (observed, observed_cov) = rows.summary.cumulants, rows.extra
    return Forecast(ts, mean, cov, observed, observed_cov, result)
