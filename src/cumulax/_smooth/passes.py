"""The two passes over one path's rows: the filter, and then back from the last row."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import all_finite
from .._filter.driver import Cursor, Job, Row, Tally, blank, finish, take_row
from .._filter.record import Record
from .._method import AbstractSmoother, Failure, Summary
from .._totals import for_interval, without_totals


class Checks(NamedTuple):
    """What the warnings need of a row: the filter's results, and whether rounding spoilt it."""

    filtered: Summary
    residuals: Array
    blurred: Array


def smooth_path(job: Job, record: Record, cursor: Cursor) -> tuple[Row, Cursor]:
    """As `driver.run`. Between the passes it holds `method.keep(belief)` for every row."""
    model, method, request = job.model, job.method, job.request
    assert isinstance(method, AbstractSmoother)
    origin, last = (cursor.time, cursor.inputs), record.rows - 1

    def forward(tally: Tally, row: Array) -> tuple[Tally, tuple]:
        tally, residuals = take_row(job, job.interval(record, row, origin), tally)
        summary = job.summary(tally.belief)._replace(terms=None)
        failure = _first(tally.failure, 0, summary)
        tally = tally._replace(failure=failure, good=tally.good + (failure == 0))
        return tally, (method.keep(model, tally.belief), summary, residuals)

    start = Tally(cursor.belief, cursor.failure, jnp.int32(0), cursor.guarded)
    rows = jnp.arange(record.rows)
    tally, (kept, filtered, residuals) = jax.lax.scan(forward, start, rows)

    def backward(state: tuple, given: tuple) -> tuple[tuple, tuple]:
        (later, failure, good), (row, stored) = state, given
        # The last row has no interval after it, and a failed path crosses none.
        interval = job.interval(record, jnp.minimum(row + 1, last), origin)
        length = jnp.where((row < last) & (failure == 0), interval.length, 0.0)
        jumps = None if interval.jumps is None else interval.jumps & (row < last)
        interval = dataclasses.replace(interval, length=length, jumps=jumps)
        own = for_interval(model, length)
        found = method.step_back(own, request, interval, cursor.belief, stored, later)
        summary, blurred = method.smoothed_summary(model, found.belief)
        summary = without_totals(model, summary)
        now = _first(failure, found.failure, summary)
        state = found.belief, now, jnp.where(now == failure, good, row).astype(jnp.int32)
        return state, (jax.tree.map(lambda value: blank(now, value), summary), blurred)

    end = method.turn(model, tally.belief), tally.failure, tally.good
    (_, failure, good), (summary, blurred) = jax.lax.scan(backward, end, (rows, kept), reverse=True)
    cursor = finish(job, record, cursor, tally._replace(failure=failure, good=good))
    return Row(summary, Checks(filtered, residuals, blurred)), cursor


def _first(earlier: Array, failure: Any, summary: Summary) -> Array:
    failure = jnp.where(
        (failure == 0) & ~all_finite(summary.cumulants), Failure.NOT_FINITE, failure
    )
    return jnp.where(earlier == 0, failure, earlier).astype(jnp.int32)
