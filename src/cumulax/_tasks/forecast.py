"""Forecasts: the filter, run on from its last state with nothing observed."""

import dataclasses
import numbers
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._common.arrays import Time, host_floats, is_traced, whole_number
from .._common.compile import jit
from .._common.errors import Cause
from .._common.programs import depends_on
from .._common.signatures import Inputs, Values, checks_arguments
from .._common.untraced import Transient, Untraced
from .._math.distributions.marginals import marginal_quantiles
from .._math.distributions.points import read_levels
from .._math.draws import Stream, key_data
from .._methods.diagnostics import RowErrors
from .._problem.data import Samples, read_times
from .._problem.dynamics import Coefficients
from .._problem.interval import Moment
from .._problem.lowering import lower
from .._problem.model import AbstractModel, DiscreteModel
from .._problem.problem import Problem, is_between_steps
from .._problem.record import Stamp
from .diagnostics.report import gather, warn
from .driver.completing import Given
from .driver.job import Job
from .driver.launch import launch
from .driver.reporting import of_user_states
from .driver.result import Result, outcome
from .driver.rows import Cursor, Driver, Row
from .driver.state import State
from .filter import check_arguments
from .paths import Paths, whole_paths
from .posterior import NotComputed, Posterior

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
    _errors: RowErrors | None = None
    _source: Transient = eqx.field(default_factory=Transient)

    @property
    def flagged(self) -> Array:
        """For each row, whether the built-in checks doubt the state's moments."""
        if self._errors is None:
            raise NotComputed("`flagged` was not computed. Call `cx.filter` with an expansion.")
        return self._errors.flagged

    @checks_arguments
    def quantile(self, q: Values) -> Array:
        """Each state's quantiles, with q's axes before those of `mean`."""
        job, data, state = self._made_from()
        job = dataclasses.replace(job, request=dataclasses.replace(job.request, distribution=True))
        whole = launch(job, data, state).rows.summary.distribution
        return marginal_quantiles(q, self.mean, self.cov, job.model.coordinates, whole)

    @checks_arguments
    def observation_quantile(self, q: Values) -> Array:
        """Each sensor's quantiles, which have no derivative. A count's are whole numbers."""
        (job, data, state), levels = self._made_from(), read_levels(q, ends=False)
        found = launch(dataclasses.replace(job, levels=levels.ravel()), data, state).rows.extra
        return jnp.moveaxis(found, -1, 0).reshape(*levels.shape, *found.shape[:-1])

    @checks_arguments
    def sample(self, key: Array, count: int, *, throw: bool = True) -> Paths:
        """Simulate `count` paths of the model itself, on from the last posterior.

        They show what no expansion can, such as an epidemic that dies out. With `throw=False`, a
        path that fails is NaN from there on.
        """
        (job, data, state), words = self._made_from(), key_data(key)
        request = dataclasses.replace(job.request, distribution=True)
        last = launch(dataclasses.replace(job, request=request), data, state, task=_at_the_start)
        given = _starts(job, last.rows, words, whole_number(count, "count"))
        origin = Stamp(Time(*(state.arrays[f"time/{part}"] for part in Time._fields)), state.inputs)
        origin = jax.tree.map(lambda x: jnp.broadcast_to(x, self.mean.shape[:-2]), origin)
        return Paths(self.ts, *whole_paths(job, data, given, words, throw, origin), self._labels)

    @checks_arguments
    def to_frame(
        self, names: Sequence[str] | None = None, *, quantiles: Values = ()
    ) -> "pandas.DataFrame":
        """As `Posterior.to_frame`, then `forecast`, which is 1, and the sensors' columns.

        Those are COLUMN_forecast, COLUMN_forecast_sd, and one such as COLUMN_forecast_q0.05 for
        each of the `quantiles`.
        """
        from .._problem.labels.frame import Columns, to_frame

        states = Columns(self.mean, self.cov).with_quantiles(quantiles, self.quantile)
        sensors = Columns(self.observation_mean, self.observation_cov)
        sensors = sensors.with_quantiles(quantiles, self.observation_quantile)
        return to_frame(self._labels.value, self.ts, names, states, sensors, "forecast")

    def _made_from(self) -> tuple[Job, Samples, State]:
        if self._source.value is None:
            raise NotComputed(
                "This forecast has passed through a JAX transformation or been copied, which keeps "
                "only its moments. Ask for quantiles and paths where `cx.forecast` is called."
            )
        return self._source.value


def _at_the_start(driver: Driver, cursor: Cursor) -> tuple[Row, Cursor]:
    """A task that takes no row, and reports the stored belief."""
    summary = of_user_states(
        driver.problem, cursor.belief.summary(driver.problem, driver.job.request)
    )
    return Row(summary, None), cursor


@jit
def _starts(job: Job, last: Row, key: Array, count: int) -> Given:
    """Draws from each series' last posterior."""
    means = last.summary.cumulants[0]

    def one(mean: Array, law: Any, path: Array) -> Given:
        streams = jax.vmap(Stream.of, (None, 0))(Stream.of(key, path).key, jnp.arange(count))
        centre = mean if job.model.coordinates is None else job.model.coordinates.forward(mean)
        return Given(jax.vmap(law._sampler())(streams)[None], centre[None], jnp.int32(-1))

    paths = jnp.arange(len(means)) if means.ndim > 1 else jnp.int32(0)
    return (eqx.filter_vmap(one) if paths.ndim else one)(means, last.summary.distribution, paths)


@checks_arguments
def forecast(
    model: AbstractModel,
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
        inputs: each known input at those times. One that only `jump` or the start reads may be
            left out. Each row jumps, unless `jump` reads an input that is left out. A pandas Series
            that is indexed by time is matched to the rows by its index.
        throw: whether a failed path raises. If not, see `result`.
        rows: in place of `ts`, how many rows to add to each series. Dates go on by the data's
            calendar, such as business days or the 15th of each month.
        step: the spacing of those rows, in the model's time. By default it is the data's median,
            or a discrete model's `dt` where that median is no whole number of steps.
    """
    if not isinstance(post, Posterior):
        raise ValueError(f"`post` must be what `cx.filter` returns, not a {type(post).__name__}.")
    state, request, _ = post.state, post._request, post.cov
    stored = dict(state.settings)
    *batch, _, sensors = post.residuals.shape
    given, known = dict({} if inputs is None else inputs), state.inputs
    absent = [name for name in known if name not in given]
    if set(given) - set(known) or (absent and _needs(model, known, absent)):
        raise ValueError(
            f"The data had the inputs {stored['inputs']}. Give just those, at the times of the "
            "forecast, as `inputs={name: values}`."
        )
    if jump_reads(model, known, absent):
        model = without_jump(model)
    ts, labels = _times(model, post, ts, rows, step)
    ts = host_floats(ts, "ts")
    ts = read_times(ts[None] if ts.ndim == 0 else ts).value
    for name in given if labels is not None else ():
        from .._problem.labels.matching import match_input

        given[name] = match_input(name, given[name], labels)
    for name in absent:
        given[name] = jax.tree.map(lambda x: x[..., None].repeat(ts.shape[-1], -1), known[name])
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
    backend = "xla" if post.backend == "xla" else "auto"
    job = Job(model, post._method, request, stored["data"], backend=backend, forecast=True)
    predicted, _, last, *_ = launch(job, data, state)
    result = outcome(job, last, throw)
    if throw and (run := gather(model, data, last, predicted)):
        # Particles collapse only on data, which `cx.filter` has warned of.
        warn(
            [each for each in post._method.diagnose(run) if each.cause != Cause.PARTICLES_COLLAPSED]
        )
    (mean, cov, *_), (observed, observed_cov) = predicted.summary.cumulants, predicted.observed
    private = Untraced(labels), predicted.errors, Transient((job, data, state))
    return Forecast(ts, mean, cov, observed, observed_cov, result, *private)


def without_jump(model: AbstractModel) -> AbstractModel:
    return eqx.tree_at(lambda each: each.jump, model, None)


def jump_reads(model: AbstractModel, known: dict[str, Any], absent: list[str]) -> bool:
    """Whether the model has a jump that reads an `absent` input, among the `known` ones."""
    jumps = isinstance(model, AbstractModel) and model.jump is not None
    return jumps and bool(absent) and _reads(model, known, absent, lambda _, now, u: now.jump(u))


def _needs(model: AbstractModel, known: dict[str, Any], absent: list[str]) -> bool:
    """Whether a forecast needs the `absent` inputs. Only `jump`'s and the start's are optional."""
    if not isinstance(model, AbstractModel) or not any(
        map(callable, (model.jump, model.x0, model.x0_cov))
    ):
        return True

    def functions(problem: Problem, now: Coefficients, u: Array) -> list:
        noises = [block.variances(now, u) for block in problem.blocks]
        return [now.drift(u), now.diffusion(u), now.observation(u), now.breakpoints(), *noises]

    return _reads(model, known, absent, functions)


def _reads(
    model: AbstractModel, known: dict[str, Any], absent: list[str], function: Callable
) -> bool:
    """Whether `function(problem, coefficients, state)` depends on the `absent` inputs."""
    ones = jax.tree.map(lambda _: jnp.ones(()), known)

    def of(values: dict[str, Any]) -> Any:
        moment = Moment(0.0, ones | values)
        problem = lower(model, moment)
        return function(problem, problem.at(moment), jnp.ones(problem.states))

    return depends_on(of, {name: ones[name] for name in absent})


def _times(model: AbstractModel, post: Posterior, ts: Any, rows: Any, step: Any) -> tuple[Any, Any]:
    """The times in the model's unit, and their `Labels` if they have any."""
    if (ts is None) == (rows is None) or (rows is None and step is not None):
        raise ValueError("Give either the times `ts`, or a number of `rows` and perhaps a `step`.")
    if step is not None and not (isinstance(step, numbers.Real) and 0 < float(step) < np.inf):
        raise ValueError(f"`step` must be a number above 0, in the model's time, not {step!r}.")
    labels = post._labels.value
    if rows is None and (labels is None or is_traced(ts)):
        return ts, None
    from .._problem.labels.labels import Labels
    from .._problem.labels.rows import shared_if_equal

    if rows is None:
        labels = labels.at(ts)
    else:
        if labels is None:
            if is_traced(post.ts) or (np.asarray(post.ts)[..., -1] != post.state.times).any():
                raise ValueError("`rows` needs all the data's times, outside `jit`. Give `ts`.")
            labels = Labels.numbered(post.ts, len(post.mean) if post.mean.ndim == 3 else None)
        given, rows = labels, whole_number(rows, "rows")
        labels = given.later(rows, step)
        dt = model.dt if isinstance(model, DiscreteModel) else None
        if step is None and dt is not None and not is_traced(dt):
            ends = np.reshape(post.state.times, (-1, 1))
            if is_between_steps((labels.rows.times.reshape(-1, rows) - ends) / float(dt)).any():
                labels = given.later(rows, float(dt))
    times = labels.rows.padded(labels.rows.times)
    return (times if np.ndim(ts) == 2 else shared_if_equal(times)), labels
