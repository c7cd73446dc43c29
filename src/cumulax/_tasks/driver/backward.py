"""Smoothing one path: the filter, and then the backward pass from the last row."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._common.arrays import all_finite, stop_gradient
from ..._math.draws import Stream
from ..._math.joint_draws import Draws
from ..._math.solve.sweep import mapped
from ..._methods.protocol import Summary
from ..._problem.interval import Interval
from ..._problem.problem import Problem
from .reporting import discrepancy, fitted, of_user_states
from .rows import Cursor, Driver, Row, Tally, blank

# So many paths are drawn in one backward pass. More would lengthen the code of a large model.
GROUP = 32


class Sampling(NamedTuple):
    """The group of draws from number `first` on."""

    key: Array
    first: Array


class Checks(NamedTuple):
    """What the diagnostics need of a row: the filter's results, and whether rounding spoilt it."""

    filtered: Summary
    residuals: Array
    blurred: Array


def smooth_path(driver: Driver, cursor: Cursor) -> tuple[Row, Cursor]:
    """As `filter_path`. Between the passes it holds what the smoother keeps of every row."""
    (driver, tally), job = driver.resumed_at(cursor), driver.job
    problem, smoother, last = driver.problem, driver.filter.smoother(), driver.last

    def forward(tally: Tally, row: Array, _: Any) -> tuple[Tally, tuple]:
        tally, predicted, values = driver.take_row(row, tally)
        summary, residuals, errors, *_ = driver.report(row, tally.belief, values)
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
        errors = dataclasses.replace(errors, discrepancy=apart)
        reported = Row(summary._replace(check_variance=None), None, errors)
        if job.fitted or job.sampling:
            own = driver.interval(row)
            scaled = problem.over(own)
        if job.fitted:
            belief = smoother.predictive(smoothed)
            reported = reported._replace(observed=fitted(scaled, own, belief, driver.record.spans))
        if smoothed.draws is not None:
            reported = reported._replace(draws=_drawn(scaled, own, smoothed.draws, summary))
        return (smoothed, after._replace(good=good)), (blank(after.failure, reported), blurred)

    tally, (kept, filtered, residuals, errors) = driver.scan(forward, tally)
    belief, draws = tally.belief, job.sampling and _begun(driver)
    end = (
        smoother.last(problem, smoother.keep(problem, belief, belief), draws),
        tally._replace(belief=None),
    )
    (_, tally), (reported, blurred) = driver.scan(backward, end, (kept, errors), True)
    cursor = driver.finish(cursor, tally._replace(belief=belief))
    return reported._replace(extra=Checks(filtered, residuals, blurred)), cursor


def _begun(driver: Driver) -> Draws:
    key, first = driver.job.sampling
    numbers = first + jnp.arange(GROUP, dtype=jnp.int32)
    return Draws.of(Stream.of(key, driver.record.path), numbers, driver.problem.prior.mean.size)


def _drawn(problem: Problem, interval: Interval, draws: Draws, summary: Summary) -> tuple:
    """The draws, with each total as it is and not scaled, and their mean."""
    now, states = problem.at(interval.end), draws.states
    mean = now.working(jnp.pad(summary.cumulants[0], (0, states.shape[1] - problem.states)))
    if problem.totals is None:
        return states, mean
    totals = mapped(now.observation, states)
    states = jnp.concatenate([states[:, : problem.states], totals], 1)
    return states, jnp.concatenate([mean[: problem.states], totals.mean(0)])
