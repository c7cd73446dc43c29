"""The one loop over rows that runs every filter, written for one path.

A row is reported before its events. So they act when the next row begins, or at the end.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._common.arrays import all_finite, stop_gradient
from ..._common.errors import Failure
from ..._methods.diagnostics import RowErrors
from ..._methods.protocol import AbstractBelief, AbstractFilter, Summary, prepared
from ..._problem.dynamics import Coefficients
from ..._problem.interval import Interval
from ..._problem.lowering import lower
from ..._problem.problem import Problem
from ..._problem.record import Record, Stamp
from .folds import fold
from .job import Job
from .reporting import (
    discrepancy,
    fitted,
    observation,
    observation_quantiles,
    of_user_states,
    residuals,
)


class Cursor(NamedTuple):
    """Where a path stands. After a failure, `failed_at` is the time of the row that failed."""

    belief: AbstractBelief
    stamp: Stamp
    failure: Array
    failed_at: Array
    guarded: Array


class Tally(NamedTuple):
    """What changes from row to row. `good` counts the rows before a failure."""

    belief: Any
    failure: Array
    good: Array
    guarded: Array

    def noting(self, failure: Any, guarded: Any = 0) -> "Tally":
        """The first failure is the one that counts."""
        first = jnp.where(self.failure == 0, failure, self.failure).astype(jnp.int32)
        return self._replace(failure=first, guarded=self.guarded + jnp.asarray(guarded, jnp.int32))

    def requiring(self, finite: Array) -> "Tally":
        return self.noting(jnp.where(finite, 0, Failure.NOT_FINITE))

    def checked(self) -> "Tally":
        return self.requiring(self.belief.is_finite())

    def counted(self) -> "Tally":
        return self._replace(good=self.good + (self.failure == 0))


class Row(NamedTuple):
    """What is reported of a row.

    Attributes:
        extra: the residuals, or in a forecast the values' quantiles if they are asked for.
        observed: the mean and covariance of the values, in a forecast or if `fitted`.
        draws: the drawn states, and their mean.
    """

    summary: Summary | Any
    extra: Any
    errors: RowErrors | None = None
    observed: Any = None
    draws: Any = None


class Driver(eqx.Module):
    """A job on one path's record, with the problem lowered and the method prepared."""

    job: Job
    record: Record
    problem: Problem
    filter: AbstractFilter
    origin: Stamp

    @classmethod
    def of(cls, job: Job, record: Record) -> "Driver":
        """It prepares the method, unless the job brings its `filter`."""
        origin, scaled = record.origin(job.model), not job.method.capabilities.random
        problem = lower(job.model, origin.moment, job.kind, job.censored, scaled)
        record.check_sensors(problem.sensors)
        first = problem.at(record.stamp(0).moment)
        filter = job.filter or prepared(job.method, problem, first, job.request)
        return cls(job, record, problem, filter, origin)

    def begin(self) -> Cursor:
        belief, zero = self.filter.init(self.problem, self.record.path), jnp.int32(0)
        return Cursor(belief, self.origin, zero, jnp.full((), jnp.nan, float), zero)

    def resumed_at(self, cursor: Cursor) -> tuple["Driver", Tally]:
        tally = Tally(cursor.belief, cursor.failure, jnp.int32(0), cursor.guarded)
        return dataclasses.replace(self, origin=cursor.stamp), tally

    @property
    def last(self) -> Any:
        """The index of the last row."""
        return (self.record.rows if self.job.rows is None else self.job.rows) - 1

    def scan(self, body: Callable, carry: Any, columns: Any = None, reverse: bool = False) -> Any:
        """As `lax.scan` of `body(carry, row, entries)` over the rows. Any past the last give 0."""

        def one(carry: Any, given: tuple) -> tuple:
            if self.job.rows is None:
                return body(carry, *given)
            step = jax.jit(body, inline=True)
            skipped = jax.tree.map(jnp.zeros_like, step.eval_shape(carry, *given)[1])
            return jax.lax.cond(
                given[0] <= self.last, step, lambda c, *_: (c, skipped), carry, *given
            )

        return jax.lax.scan(one, carry, (jnp.arange(self.record.rows), columns), reverse=reverse)

    def interval(self, row: Any) -> Interval:
        interval = self.record.interval(row, self.origin)
        if not self.problem.events:
            return interval
        jumps = (row > 0) & self.record.is_real(row) & self._has_events(row - 1)
        return dataclasses.replace(interval, jumps=jumps)

    def take_row(self, row: Any, tally: Tally) -> tuple[Tally, AbstractBelief, Row]:
        """Returns the tally, the belief before the samples, and the row's part on its values."""
        job, interval = self.job, self.interval(row)
        problem = self.problem.over(interval)
        tally = tally.noting(problem.failure_in(interval))
        if interval.jumps is not None:
            tally = self._jumped(problem.at(interval.start), tally, interval.jumps)
        advance = self.filter.step if problem.samples and not job.forecast else self.filter.predict
        outcome = advance(problem, interval, tally.belief)
        predicted = outcome.predicted or outcome.belief
        values = Row(None, None)
        if job.levels is not None:
            values = Row(None, observation_quantiles(problem, interval, predicted, job.levels))
        elif job.forecast:
            values = Row(None, None, observed=observation(problem, interval, predicted))
        elif job.request.cumulants > 1:
            values = Row(None, residuals(problem, interval, tally.belief, predicted))
        if job.fitted and not job.request.smoothing:
            # An increment is taken in on the way, so the belief before it predicts it.
            before = tally.belief if problem.increments else predicted
            values = values._replace(observed=fitted(problem, interval, before, self.record.spans))
        tally = tally._replace(belief=outcome.belief).noting(outcome.failure, outcome.guarded)
        return tally, predicted, values

    def report(self, row: Any, belief: AbstractBelief, values: Row | None = None) -> Row:
        summary = of_user_states(self.problem, belief.summary(self.problem, self.job.request))
        errors = None if summary.error_estimate is None else self._errors(row, summary)
        summary = summary._replace(check_variance=None)
        return (values or Row(None, None))._replace(summary=summary, errors=errors)

    def finish(self, cursor: Cursor, tally: Tally) -> Cursor:
        """`cursor` is where the path began."""
        record, tally = self.record, tally.checked()
        last = record.stamp(self.last)
        if self.problem.events:
            # Padding repeats the last real row's time and inputs.
            due = self._has_events(0) | ((self.last > 0) & record.is_real(1))
            tally = self._jumped(self.problem.at(last.moment), tally, due)
        failed_at = record.stamp(jnp.minimum(tally.good, self.last)).time.value
        failed_at = jnp.where(cursor.failure == tally.failure, cursor.failed_at, failed_at)
        return Cursor(tally.belief, last, tally.failure, failed_at, tally.guarded)

    def _errors(self, row: Any, summary: Summary) -> RowErrors:
        can, folded = self.job.method.capabilities, None
        job, interval, summary = stop_gradient(
            (self.job, self.record.interval(row, self.origin), summary)
        )
        # A fixed reference has lost the state long before that comes to a fold.
        if can.single_mode and not (can.shares_work or job.forecast):
            age = stop_gradient(self.record.stamp(row).time.since(self.record.stamp(0).time))
            folded = fold(job, interval, age, *summary.cumulants[:2])
        return RowErrors(discrepancy(summary), folded, can.tolerance)

    def _has_events(self, row: Any) -> Array:
        due = self.record.is_real(jnp.maximum(row, 0))
        if self.job.repeats_row:
            due &= (row > 0) | (self.record.stamp(0).time.since(self.origin.time) > 0)
        return due

    def _jumped(self, now: Coefficients, tally: Tally, due: Array) -> Tally:
        def jump(tally: Tally) -> Tally:
            belief, failure, guarded, _ = self.filter.jump(now, tally.belief)
            jumped = tally._replace(belief=belief).noting(failure, guarded).checked()
            # The failure belongs to the row before, which has been counted as good.
            return jumped._replace(good=tally.good - (jumped.failure != tally.failure))

        return jax.lax.cond(due, jump, lambda same: same, tally)


def filter_path(driver: Driver, cursor: Cursor) -> tuple[Row, Cursor]:
    """The saved rows, and where the path stands after the last row."""
    driver, tally = driver.resumed_at(cursor)

    def report(tally: Tally, extra: Any, index: Any) -> tuple[Tally, Row]:
        if not driver.job.request.cumulants:
            return tally, Row(None, None)
        row = driver.report(index, tally.belief, extra)
        tally = tally.requiring(all_finite(row.summary.cumulants))
        return tally, blank(tally.failure, row)

    def saved(tally: Tally, index: Array, _: Any) -> tuple[Tally, Row]:
        tally, _, extra = driver.take_row(index, tally)
        tally, row = report(tally, extra, index)
        return tally.counted(), row

    def passed(tally: Tally, index: Array) -> tuple[Tally, Any]:
        tally, _, extra = driver.take_row(index, tally)
        return tally.checked().counted(), extra

    if driver.job.save == 1:
        tally, rows = driver.scan(saved, tally)
    else:
        tally, rows = _in_blocks(driver, passed, report, tally)
    return rows, driver.finish(cursor, tally)


def blank(failure: Array, values: Any) -> Any:
    """NaN in place of what a failed path would report."""
    return jax.tree.map(
        lambda x: jnp.where(failure == 0, x, jnp.nan) if eqx.is_inexact_array(x) else x, values
    )


def _in_blocks(
    driver: Driver, passed: Callable, report: Callable, tally: Tally
) -> tuple[Tally, Row]:
    """Go through blocks of rows, which end at the saved rows or at the checkpoints."""
    job, record = driver.job, driver.record
    final, rows = job.save == "final", record.rows
    size = (math.isqrt(rows) if job.checkpoint else rows) if final else min(int(job.save), rows)
    kept = 1 if final else -(-rows // size)
    ends = range(rows - 1, -1, -size)[::-1] if final else range(0, rows + size - 1, size)
    zeros = jnp.zeros(record.values.shape[-1])
    observed = (zeros, jnp.diag(zeros)) if job.fitted else None
    extra = Row(None, zeros if job.request.cumulants > 1 else None, observed=observed)

    def row(state: tuple, index: Array) -> tuple[tuple, None]:
        if len(ends) * size == rows and job.rows is None:
            return passed(state[0], index), None
        inside = (index >= 0) & (index <= driver.last)
        index = jnp.clip(index, 0, rows - 1)
        return jax.lax.cond(inside, lambda: passed(state[0], index), lambda: state), None

    def block(state: tuple, end: Array) -> tuple[tuple, Row | None]:
        state, _ = jax.lax.scan(lambda old, k: row(old, end + k), state, jnp.arange(1 - size, 1))
        if final:
            return state, None
        tally, saved = report(*state, jnp.minimum(end, driver.last))
        return (tally, state[1]), saved

    body = jax.checkpoint(block, prevent_cse=False) if job.checkpoint else block
    (tally, extra), saved = jax.lax.scan(body, (tally, extra), jnp.asarray(ends))
    if not final:
        return tally, jax.tree.map(lambda column: column[:kept], saved)
    tally, last = report(tally, extra, driver.last)
    return tally, jax.tree.map(lambda value: value[None], last)
