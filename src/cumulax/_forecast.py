"""Forecasts: the filter, run on from its last state with nothing observed."""

import numbers
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._arrays import host_floats, is_traced, whole_number
from ._data import Samples, read_times
from ._errors import Cause
from ._filter.api import check_arguments, outcome
from ._filter.doubts import gather, warn
from ._filter.driver import Job
from ._filter.launch import launch
from ._filter.posterior import Posterior
from ._filter.result import Result
from ._model import Model, Sensor
from ._sde.rates import depends_on
from ._signatures import Inputs, Values, checks_arguments
from ._untraced import Untraced

if TYPE_CHECKING:
    import pandas


class Forecast(eqx.Module):
    """One row per time, with the path axis first in a batch.

    Attributes:
        mean, cov: of the state.
        observation_mean, observation_cov: of a sample, with its noise or under its law. After
            totals they are of the total since the time before, and after increments of the rate
            h(X) alone.
    """

    ts: Any
    mean: Array
    cov: Array
    observation_mean: Array
    observation_cov: Array
    result: Result
    _labels: Untraced

    @checks_arguments
    def to_frame(self, names: Sequence[str] | None = None) -> "pandas.DataFrame":
        """As `Posterior.to_frame`, then `forecast`, which is 1, and the sensors' columns.

        Those are COLUMN_forecast and COLUMN_forecast_sd.
        """
        from ._labels.frame import to_frame

        sensors = self.observation_mean, self.observation_cov
        return to_frame(self._labels.value, self.ts, names, (self.mean, self.cov), sensors)


@checks_arguments
def forecast(
    model: Model,
    post: Posterior,
    ts: Values | None = None,
    inputs: Inputs | None = None,
    *,
    throw: bool = True,
    rows: int | None = None,
    step: float | None = None,
) -> Forecast:
    """The state and the observation at later times, from the end of the data in `post` on.

    Args:
        model: the one that was filtered.
        post: what `cx.filter` returned.
        ts: the times, shared or with a row for each path. They may be dates if the data had dates.
        inputs: each known input at those times. The rows jump only if it holds all that `jump`
            reads. One that only `jump` or the start reads may be left out.
        throw: whether a failed path raises. If not, see `result`.
        rows: in place of `ts`, how many rows to add to each series. Dates go on by business days
            or months where the data do.
        step: the spacing of those rows, in the model's time. By default it is the data's median.
    """
    if not isinstance(post, Posterior):
        raise ValueError(f"`post` must be what `cx.filter` returns, not a {type(post).__name__}.")
    state, request, _ = post.state, post._request, post.cov
    stored = dict(state.settings)
    *batch, _, sensors = post.residuals.shape
    given, names = dict({} if inputs is None else inputs), list(state.within("inputs"))
    absent = [name for name in names if name not in given]
    if set(given) - set(names) or (absent and _needs(model, names, absent, sensors)):
        raise ValueError(
            f"The data had the inputs {stored['inputs']}. Give just those, at the times of the "
            "forecast, as `inputs={name: values}`."
        )
    jumps = isinstance(model, Model) and model.jump is not None
    if jumps and (not given or _reads(model, names, absent, lambda now, u: now.jump(u))):
        model = model.changed(jump=None)
    ts, labels = _times(post, ts, rows, step)
    ts = host_floats(ts, "ts")
    ts = read_times(ts[None] if ts.ndim == 0 else ts).value
    for name in absent:
        value = state.within("inputs")[name]
        given[name] = jnp.broadcast_to(value[..., None], (*value.shape, ts.shape[-1]))
    nothing = np.full((*batch, ts.shape[-1], sensors), np.nan)
    data = Samples(ts, nothing, inputs=given, hold=stored["hold"])
    check_arguments(model, data, post._method)
    if not is_traced((ts, state)):
        first, end = np.broadcast_arrays(ts[..., 0], state.times)
        if (early := (first < end) & ~np.isclose(first, end, rtol=1e-13, atol=0)).any():
            raise ValueError(
                f"`ts` begins at {first[early][0]:.12g}, before the data end at "
                f"{end[early][0]:.12g}. Give times on the data's own clock, not times ahead, "
                "or a number of `rows`."
            )
    backend, totals = "xla" if post.backend == "xla" else "auto", stored["data"] == "totals"
    job = Job(model, post._method, request, 1, "observation", backend, totals=totals)
    found, _, last, _ = launch(job, data, state)
    result = outcome(last, throw, model, post._method)
    if throw and (evidence := gather(model, data, last, found.summary)):
        # Particles collapse only on data, which `cx.filter` has warned of.
        doubts = post._method.doubts(evidence)
        warn([each for each in doubts if each.cause != Cause.PARTICLES_COLLAPSED])
    (mean, cov, *_), (observed, observed_cov) = found.summary.cumulants, found.extra
    return Forecast(ts, mean, cov, observed, observed_cov, result, Untraced(labels))


def _needs(model: Model, names: list[str], absent: list[str], sensors: int) -> bool:
    """Whether a forecast needs the `absent` inputs, as it does unless they are for another use."""
    if not isinstance(model, Model) or not any(map(callable, (model.jump, model.x0, model.x0_cov))):
        return True

    def moments(u: Array, sensor: Sensor) -> tuple:
        return u, sensor.reading(u).moments(jnp.zeros(()))

    def functions(now: Any, u: Array) -> list:
        laws = [now.over_sensors(sensors, moments, u)[1]] if model.has_laws else []
        return [now.drift(u), now.diffusion(u), now.observation(u), now.noise(sensors), *laws]

    return _reads(model, names, absent, functions)


def _reads(model: Model, names: list[str], absent: list[str], function: Callable) -> bool:
    """Whether `function(coefficients, state)` depends on the `absent` inputs."""

    def of(value: Array) -> Any:
        known = {name: value if name in absent else jnp.ones(()) for name in names}
        return function(model.at(jnp.zeros(()), known), jnp.ones(model.states))

    return depends_on(of, jnp.ones(()))


def _times(post: Posterior, ts: Any, rows: Any, step: Any) -> tuple[Any, Any]:
    """The times in the model's unit, and their `Labels` if they have any."""
    if (ts is None) == (rows is None) or (rows is None and step is not None):
        raise ValueError("Give either the times `ts`, or a number of `rows` and perhaps a `step`.")
    if step is not None and not (isinstance(step, numbers.Real) and 0 < float(step) < np.inf):
        raise ValueError(f"`step` must be a number above 0, in the model's time, not {step!r}.")
    labels = post._labels.value
    if rows is None and (labels is None or is_traced(ts)):
        return ts, None
    from ._labels.labels import Labels
    from ._labels.rows import shared_if_equal

    if rows is None:
        labels = labels.at(ts)
    else:
        if labels is None:
            if is_traced(post.ts) or (np.asarray(post.ts)[..., -1] != post.state.times).any():
                raise ValueError("`rows` needs all the data's times, outside `jit`. Give `ts`.")
            labels = Labels.numbered(post.ts, len(post.mean) if post.mean.ndim == 3 else None)
        labels = labels.later(whole_number(rows, "rows"), step)
    times = labels.rows.padded(labels.rows.times)
    return (times if np.ndim(ts) == 2 else shared_if_equal(times)), labels
