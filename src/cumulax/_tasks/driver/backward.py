"""Smoothing one path: the filter, and then the backward pass from the last row."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._common.arrays import all_finite, stop_gradient
from ..._methods.protocol import Summary
from .reporting import discrepancy, of_user_states
from .rows import Cursor, Driver, Row, Tally, blank


class Checks(NamedTuple):
    """What the diagnostics need of a row: the filter's results, and whether rounding spoilt it."""

    filtered: Summary
    residuals: Array
    blurred: Array


def smooth_path(driver: Driver, cursor: Cursor) -> tuple[Row, Cursor]:
    """As `filter_path`. Between the passes it holds what the smoother keeps of every row."""
    driver, tally = driver.resumed_at(cursor)
    problem, smoother, last = driver.problem, driver.filter.smoother(), driver.last

    def forward(tally: Tally, row: Array, _: None) -> tuple[Tally, tuple]:
        tally, predicted, residuals = driver.take_row(row, tally)
        summary, _, errors = driver.report(row, tally.belief)
        tally = tally.requiring(all_finite(summary.cumulants)).counted()
        kept = smoother.keep(problem, predicted, tally.belief)
        return tally, (kept, Summary(summary.cumulants), residuals, errors)

    def backward(state: tuple, row: Array, given: tuple) -> tuple[tuple, tuple]:
        (later, before), (kept, errors) = state, given
        # The last row has no interval after it, and a failed path crosses none.
        interval = driver.interval(jnp.minimum(row + 1, last))
        length = jnp.where((row < last) & (before.failure == 0), interval.length, 0.0)
        jumps = None if interval.jumps is None else interval.jumps & (row < last)
        interval = dataclasses.replace(interval, length=length, jumps=jumps)
        conditional = smoother.conditional(problem.over(interval), interval, kept, later)
        smoothed, failure, *_ = conditional.marginalise(later)
        summary, blurred = smoothed.summary(problem)
        summary = of_user_states(problem, summary)
        after = before.noting(failure).requiring(all_finite(summary.cumulants))
        good = jnp.where(after.failure == before.failure, before.good, row).astype(jnp.int32)
        # What the filter doubts at a row, the smoother does too.
        apart = jnp.maximum(errors.discrepancy, discrepancy(stop_gradient(summary)))
        reported = (
            summary._replace(check_variance=None),
            dataclasses.replace(errors, discrepancy=apart),
        )
        return (smoothed, after._replace(good=good)), (blank(after.failure, reported), blurred)

    tally, (kept, filtered, residuals, errors) = driver.scan(forward, tally)
    belief = tally.belief
    end = (
        smoother.last(problem, smoother.keep(problem, belief, belief)),
        tally._replace(belief=None),
    )
    (_, tally), ((summary, errors), blurred) = driver.scan(backward, end, (kept, errors), True)
    cursor = driver.finish(cursor, tally._replace(belief=belief))
    return Row(summary, Checks(filtered, residuals, blurred), errors), cursor
