"""The one loop over rows that serves every method, written for one path.

A row is reported before its jump. So the jump is made when the next row begins, or at the end.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import Time, all_finite
from .._interval import Interval
from .._method import AbstractMethod, Failure, Request, Summary
from .._model import Coefficients, Model
from .._noise.sensors import as_laws
from .._totals import for_interval, with_totals, without_totals
from .predictions import observation, residual
from .record import Record


class Job(eqx.Module):
    """What is to be done with each path.

    Attributes:
        save: "final", or the stride of the rows that are kept.
        extra: what each row holds beside its summary: "residual", None, or in a forecast, where
            no sample is taken in, "observation".
        backend: as for `cx.filter`.
        checkpoint: whether reverse mode stores only some rows' beliefs, and recomputes the rest.
        totals, censored: whether the values are totals, and whether any may be censored.
        resumed: whether the first row, if it is at the stored state's time, has had its jump.
    """

    model: Model
    method: AbstractMethod
    request: Request = eqx.field(static=True)
    save: int | str = eqx.field(static=True)
    extra: str | None = eqx.field(static=True)
    backend: str = eqx.field(static=True, default="auto")
    checkpoint: bool = eqx.field(static=True, default=False)
    totals: bool = eqx.field(static=True, default=False)
    censored: bool = eqx.field(static=True, default=False)
    resumed: bool = eqx.field(static=True, default=False)

    @property
    def jumps(self) -> bool:
        return self.totals or self.model.jumps

    def on(self, record: Record) -> "Job":
        """With the model that the method sees on this path. The functions below need that."""
        time, inputs = record.origin(self.model)
        model = self.model.started(inputs)
        if self.totals:
            scaled = not self.method.draws_paths()
            model = with_totals(model.at(time.value, inputs), record.values.shape[-1], scaled)
        if self.censored:
            model = model.changed(noise=as_laws(model.noise), censored=True)
        return dataclasses.replace(self, model=model)

    def interval(self, record: Record, row: Any, origin: tuple) -> Interval:
        interval = record.interval(row, origin)
        if not self.jumps:
            return interval
        jumps = (row > 0) & record.is_real(row) & self.is_due(record, row - 1, origin)
        return dataclasses.replace(interval, jumps=jumps)

    def is_due(self, record: Record, row: Any, origin: tuple) -> Array:
        """Whether a row has a jump to make."""
        due = record.is_real(jnp.maximum(row, 0))
        if self.resumed:
            due &= (row > 0) | (record.moment(0)[0].since(origin[0]) > 0)
        return due

    def summary(self, belief: Any) -> Summary:
        return without_totals(self.model, self.method.summary(self.model, self.request, belief))


class Cursor(NamedTuple):
    """Where a path stands. After a failure, `failed_at` is the time of the row that failed."""

    belief: Any
    time: Time
    inputs: dict[str, Array]
    failure: Array
    failed_at: Array
    guarded: Array


class Tally(NamedTuple):
    """What changes from row to row. `good` counts the rows before a failure."""

    belief: Any
    failure: Array
    good: Array
    guarded: Array


class Row(NamedTuple):
    summary: Summary | None
    extra: Any


def begin(job: Job, record: Record) -> Cursor:
    time, inputs = record.origin(job.model)
    interval = record.interval(0, (time, inputs))
    belief = job.method.begin(job.model, job.request, interval, record.path)
    return Cursor(belief, time, inputs, jnp.int32(0), jnp.full((), jnp.nan, float), jnp.int32(0))


def run(job: Job, record: Record, cursor: Cursor) -> tuple[Row, Cursor]:
    """The saved rows, and where the path stands after the last row."""
    origin = cursor.time, cursor.inputs

    def one(tally: Tally, row: Array) -> tuple[Tally, Any]:
        return take_row(job, job.interval(record, row, origin), tally)

    def report(tally: Tally, extra: Any) -> tuple[Tally, Row]:
        if not job.request.cumulants:
            return tally, Row(None, None)
        summary = job.summary(tally.belief)
        tally = _note(tally, jnp.where(all_finite(summary.cumulants), 0, Failure.NOT_FINITE))
        return tally, jax.tree.map(lambda x: blank(tally.failure, x), Row(summary, extra))

    def counted(tally: Tally) -> Tally:
        return tally._replace(good=tally.good + (tally.failure == 0))

    def saved(tally: Tally, row: Array) -> tuple[Tally, Row]:
        tally, found = report(*one(tally, row))
        return counted(tally), found

    def passed(tally: Tally, row: Array) -> tuple[Tally, Any]:
        tally, extra = one(tally, row)
        return counted(check(job, tally)), extra

    tally = Tally(cursor.belief, cursor.failure, jnp.int32(0), cursor.guarded)
    if job.save == 1:
        tally, rows = jax.lax.scan(saved, tally, jnp.arange(record.rows))
    else:
        tally, rows = _in_blocks(job, passed, report, tally, record)
    return rows, finish(job, record, cursor, tally)


def take_row(job: Job, interval: Interval, tally: Tally) -> tuple[Tally, Any]:
    model, method, request = for_interval(job.model, interval.length), job.method, job.request
    tally = _note(tally, jnp.where(interval.length < 0, Failure.TIME_GOES_BACK, 0))
    if interval.jumps is not None:
        tally = _jumped(job, interval.at_start(model), tally, interval.jumps)
    if request.increments or job.extra == "observation":
        predicted, found = tally.belief, method.evolve(model, request, interval, tally.belief)
    else:
        predicted, found = method.evolve_and_update(model, request, interval, tally.belief)
    guarded = tally.guarded + jnp.asarray(found.guarded, jnp.int32)
    tally = _note(tally._replace(belief=found.belief, guarded=guarded), found.failure)
    if job.extra == "observation":
        return tally, observation(model, method, request.increments, interval, tally.belief)
    if job.extra is None:
        return tally, None
    return tally, residual(model, method, request.increments, interval, predicted)


def _jumped(job: Job, now: Coefficients, tally: Tally, due: Array) -> Tally:
    def jump(tally: Tally) -> Tally:
        belief, failure, guarded = job.method.jump(now, tally.belief)
        guarded = tally.guarded + jnp.asarray(guarded, jnp.int32)
        jumped = check(job, _note(tally._replace(belief=belief, guarded=guarded), failure))
        # The failure belongs to the row before, which has been counted as good.
        return jumped._replace(good=tally.good - (jumped.failure != tally.failure))

    return jax.lax.cond(due, jump, lambda same: same, tally)


def check(job: Job, tally: Tally) -> Tally:
    finite = all_finite(job.method.essential(tally.belief))
    return _note(tally, jnp.where(finite, 0, Failure.NOT_FINITE))


def finish(job: Job, record: Record, cursor: Cursor, tally: Tally) -> Cursor:
    tally = check(job, tally)
    time, inputs = record.moment(record.rows - 1)
    if job.jumps:
        # Padding repeats the last real row's time and inputs.
        origin = cursor.time, cursor.inputs
        due = job.is_due(record, 0, origin) | (record.rows > 1 and record.is_real(1))
        tally = _jumped(job, job.model.at(time.value, inputs), tally, due)
    failed_at = record.moment(jnp.minimum(tally.good, record.rows - 1))[0].value
    failed_at = jnp.where(cursor.failure == tally.failure, cursor.failed_at, failed_at)
    return Cursor(tally.belief, time, inputs, tally.failure, failed_at, tally.guarded)


def blank(failure: Array, value: Any) -> Any:
    """NaN in place of what a failed path would report."""
    inexact = eqx.is_inexact_array(value)
    return jnp.where(failure == 0, value, jnp.nan) if inexact else value


def _note(tally: Tally, failure: Any) -> Tally:
    first = jnp.where(tally.failure == 0, failure, tally.failure)
    return tally._replace(failure=first.astype(jnp.int32))


def _in_blocks(
    job: Job, passed: Callable, report: Callable, tally: Tally, record: Record
) -> tuple[Tally, Row]:
    """Go through blocks of rows, which end at the saved rows or at the checkpoints."""
    final, rows = job.save == "final", record.rows
    size = (math.isqrt(rows) if job.checkpoint else rows) if final else min(int(job.save), rows)
    kept = 1 if final else -(-rows // size)
    ends = range(rows - 1, -1, -size)[::-1] if final else range(0, rows + size - 1, size)
    extra = jnp.zeros(record.values.shape[-1]) if job.extra else None

    def row(state: tuple, index: Array) -> tuple[tuple, None]:
        if len(ends) * size == rows:
            return passed(state[0], index), None
        inside = (index >= 0) & (index < rows)
        index = jnp.clip(index, 0, rows - 1)
        return jax.lax.cond(inside, lambda: passed(state[0], index), lambda: state), None

    def block(state: tuple, end: Array) -> tuple[tuple, Row | None]:
        state, _ = jax.lax.scan(lambda old, k: row(old, end + k), state, jnp.arange(1 - size, 1))
        if final:
            return state, None
        tally, found = report(*state)
        return (tally, state[1]), found

    body = jax.checkpoint(block, prevent_cse=False) if job.checkpoint else block
    (tally, extra), found = jax.lax.scan(body, (tally, extra), jnp.asarray(ends))
    if not final:
        return tally, jax.tree.map(lambda column: column[:kept], found)
    tally, last = report(tally, extra)
    return tally, jax.tree.map(lambda value: value[None], last)
