"""`cx.OnlineFilter`: one row at a time, at the cost of the row and little more."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._common.arrays import Time
from .._common.compile import is_eager
from .._common.errors import FilterError
from .._common.signatures import checks_arguments
from .._common.untraced import Untraced
from .._methods.protocol import AbstractMethod, Request, needs_density
from .._problem.data import Samples
from .._problem.model import AbstractModel
from .._problem.record import Record
from .._problem.validation import require, validate
from .._runtime.recurrence import Recurrence
from .diagnostics.misfit import OUTLIER
from .diagnostics.report import findings, gather, warn
from .driver.job import Job
from .driver.launch import one_path, sensors_of, single_series
from .driver.result import outcome, suited
from .driver.state import State
from .filter import DEFAULT

# What builds up slowly, such as the log-likelihood's error, is checked at the powers of this.
_RARER = 8


class Prediction(NamedTuple):
    mean: np.ndarray
    cov: np.ndarray


class Update(NamedTuple):
    """The posterior after one row, as a row of `cx.filter`'s. `log_likelihood` is of all rows."""

    mean: np.ndarray
    cov: np.ndarray
    residuals: np.ndarray
    flagged: np.bool_
    log_likelihood: np.floating


class OnlineFilter:
    """Takes in samples as they arrive. It gives what `cx.filter` does on the whole series.

    The first call compiles, and other filters of the same model share that code. One filter must
    not be used by two threads at once.

    Args:
        model, method: as for `cx.filter`.
        start: a `state` of this class or of `cx.filter` on one series of samples, to go on from.
        hold: what an input does between two rows: "linear" or "previous". `start` brings its own.
    """

    @checks_arguments
    def __init__(
        self,
        model: AbstractModel,
        method: AbstractMethod = DEFAULT,
        start: State | None = None,
        *,
        hold: str = "linear",
    ) -> None:
        require("model", model, AbstractModel, "`cx.Model(...)` or `cx.DiscreteModel(...)`")
        require("method", method, AbstractMethod, "a method such as `cx.Tracking(order=3)`")
        settings = {"data": "samples", "paths": "None", "cumulants": "2", "hold": hold}
        if start is not None:
            require("start", start, State, "`post.state`, or what `cx.load_state` returns")
            settings = dict(start.settings)
        if (settings["data"], settings["paths"]) != ("samples", "None"):
            raise ValueError(
                "`OnlineFilter` follows one series of samples. To go on from a batch, or from "
                "totals or increments, call `cx.filter` with `start=`."
            )
        request = Request(max(int(settings["cumulants"]), 2), True)
        self._job, self._hold = Job(model, method, request, "samples"), settings["hold"]
        self._start = start
        self._stream: _Stream | None = None

    def update(self, t: Any, y: Any, inputs: Mapping[str, Any] | None = None) -> Update:
        """Take in the sample `y` at time `t`, with NaN for a sensor that is missing.

        `inputs` holds each known input's value at `t`. If this raises, nothing has changed.

        Warns:
            AccuracyWarning: as `cx.filter` would, of this row.
        """
        stream = self._stream or _Stream(self._job, self._start, t, inputs, self._hold)
        update = stream.take(t, y, inputs, True)
        self._stream = stream
        return update

    def predict(self, t: Any, inputs: Mapping[str, Any] | None = None) -> Prediction:
        """The state's `mean` and `cov` at a later time, given the rows so far. Nothing changes."""
        stream = self._stream or _Stream(self._job, self._start, t, inputs, self._hold)
        return Prediction(*stream.take(t, stream.nothing, inputs, False)[:2])

    @property
    def state(self) -> State:
        """For `cx.save_state`, or as the `start` of this class or of `cx.filter`."""
        if self._stream is not None:
            return self._stream.state(self._stream.steps.carry)
        if self._start is None:
            raise ValueError("There is no `state` before the first `update`.")
        return self._start

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy goes on from the same state, with arrays of its own."""
        start = self._start if self._stream is None else self.state
        make = functools.partial(OnlineFilter, hold=self._hold)
        return make, (self._job.model, self._job.method, start)


def _step(per_path: tuple, constants: tuple) -> tuple:
    """One row. What every update returns comes as one vector, which is quick to copy."""
    (arrays, given), (job, like) = per_path, constants
    time, values, inputs = given
    record = dataclasses.replace(like, times=Time(time[:1], time[1:]), values=values[None])
    leaves, tree = jax.tree.flatten(like.inputs)
    record = dataclasses.replace(
        record, inputs=jax.tree.unflatten(tree, inputs[: len(leaves), None])
    )
    row, total, arrays = one_path(job, record, arrays)
    flagged = jnp.zeros(1, bool) if row.errors is None else row.errors.flagged
    odd = flagged.any() | (arrays["failure"] != 0) | (abs(row.extra) > OUTLIER).any()
    parts = odd | (row.errors is None), flagged, total.log_likelihood, *row.summary.cumulants[:2]
    vector = jnp.concatenate([jnp.ravel(x).astype(values.dtype) for x in (*parts, row.extra)])
    return (arrays, (vector, row, total)), None


class _Stream:
    """The compiled step with its arrays. It is made at the first row, whose inputs it needs."""

    def __init__(self, job: Job, start: State | None, t: Any, inputs: Any, hold: str) -> None:
        if not is_eager((job, start, t, inputs)):
            raise ValueError("`OnlineFilter` runs in Python. Under `jit`, call `cx.filter`.")
        self.job, self.hold, self.count, self.due = job, hold, 1, 1
        self.context = None if start is None else start.context.value
        known = self._row(t, np.nan, inputs).inputs
        self.nothing = np.full(sensors_of(job.model, known), np.nan)
        validate(job.model, first := self._row(t, self.nothing, inputs), needs_density(job.method))
        self.job, arrays, load, self.settings = single_series(job, first, start)
        sizes = [len(jax.tree.leaves(known[name])) for name in sorted(known)]
        given = [
            np.zeros(n, jnp.result_type(float)) for n in (2, self.nothing.size, sum(sizes) + 1)
        ]
        self.steps = Recurrence(_step, arrays, given, (self.job, Record.of(first)), load)
        self.time, self.values, self.inputs = self.steps.given
        self.places = dict(
            zip(sorted(known), np.split(self.inputs, np.cumsum(sizes)), strict=False)
        )
        self.vector, self.states = self.steps.results[0], job.model.states

    def take(self, t: Any, y: Any, inputs: Any, keep: bool) -> Update:
        try:
            self.time[0], self.values[:] = t, y
            self.time[1] = float(t) - self.time.item(0)
            fits = np.size(y) == len(self.values) and math.isfinite(t)
            fits = fits and (self._read_inputs(inputs) if inputs is not None else not self.places)
        except (TypeError, ValueError, KeyError):
            fits = False
        if not fits:
            self._refuse(t, y, inputs)
        self.steps.run()
        vector, end = self.vector.copy(), 3 + self.states * (1 + self.states)
        flagged = vector[1] != 0
        due = keep and self.count == self.due
        if vector[0] or due:
            flagged |= self._check(self._row(t, y, inputs), due)
        if keep:
            self.steps.accept()
            self.count, self.due = self.count + 1, self.due * (_RARER if due else 1)
        cov = vector[3 + self.states : end].reshape(self.states, -1)
        return Update(vector[3 : 3 + self.states], cov, vector[end:], flagged, vector[2])

    def state(self, arrays: dict[str, np.ndarray]) -> State:
        copies = {name: jnp.asarray(array.copy()) for name, array in arrays.items()}
        return State(copies, frozenset(), self.settings, Untraced(self.context))

    def _read_inputs(self, inputs: Mapping[str, Any]) -> bool:
        for name, place in self.places.items():
            place[:] = value = inputs[name]
            if np.size(value) != len(place):
                return False
        return len(inputs) == len(self.places) and math.isfinite(self.inputs.sum())

    def _row(self, t: Any, y: Any, inputs: Any) -> Samples:
        if np.ndim(t) or np.ndim(y) > 1 or not isinstance(inputs, Mapping | None):
            raise ValueError(
                "Give one row: a number `t`, one value `y` for each sensor, and a dict of `inputs`."
            )
        known = {name: [value] for name, value in (inputs or {}).items()}
        return Samples([t], [y], inputs=known, hold=self.hold)

    def _refuse(self, t: Any, y: Any, inputs: Any) -> None:
        self._row(t, y, inputs)
        if np.size(y) != len(self.values):
            raise ValueError(
                f"`y` has {np.size(y)} values, but `observation` returns {len(self.values)}. Write "
                "NaN for a sensor that is missing."
            )
        sizes = {name: len(place) for name, place in self.places.items()}
        raise ValueError(f"Every row must have the same `inputs`, with these sizes: {sizes}.")

    def _check(self, data: Samples, whole: bool) -> bool:
        """Raise or warn as `cx.filter` does. Returns whether a method with no flags has a doubt."""
        model, method, state = self.job.model, self.job.method, self.state(self.steps.next)
        if state.arrays["failure"]:
            validate(model, data)
            failure: Any = outcome(self.job, state, False).finding()
            raise FilterError(suited(failure, model, method))
        _, row, total = jax.tree.map(np.copy, self.steps.results)
        run = gather(model, data, state, row, 1, total.error if whole else None)
        found = findings(model, data, method, run)
        warn([dataclasses.replace(each, row=None, rows=None) for each in found], stacklevel=5)
        return row.errors is None and bool(found)
