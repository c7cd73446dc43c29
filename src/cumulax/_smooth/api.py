"""Smoothing, by one reverse pass through the filter.

Multiply the unnormalised posterior at one row by exp(J·φ(X)). The derivative of the final
log-likelihood by J, at 0, is the mean of φ(X) at that row given all the data.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._closure.terms import MU
from .._expansion.methods import AbstractExpansion, Series
from .._expansion.report import carry_back
from .._filter.api import DEFAULT, check_arguments, devices_for, outcome, stepping
from .._filter.doubts import doubts, gather, warn
from .._filter.driver import Cursor, Job, Row, Tally, blank, check, finish, take_row
from .._filter.launch import launch
from .._filter.posterior import Posterior
from .._filter.record import Record
from .._method import Request, Summary
from .._tensors.derivatives import Derivatives
from .._tensors.einsum import symmetrise
from .._tensors.evaluate import rates
from .._tensors.templates import Templates


def smooth(
    model: Any,
    data: Any,
    method: Any = DEFAULT,
    *,
    solver: Any = None,
    substeps: Any = None,
    rtol: Any = None,
    throw: bool = True,
    devices: Any = None,
    backend: str = "auto",
) -> Posterior:
    """The mean and covariance of the state at each time, given all the data.

    `method` is an expansion, and the options are those of `cx.filter`.
    """
    check_arguments(model, data, method)
    if not isinstance(method, AbstractExpansion):
        raise ValueError(
            f"`smooth` needs an expansion, not {type(method).__name__}. Use `cx.Tracking`, "
            "`cx.Balanced` or `cx.SmallNoise`."
        )
    # The way back from other coordinates also needs the skewness.
    sources = 2 if model.coordinates is None or method.order == 1 else 3
    steps = stepping(solver, substeps, rtol)
    request = Request(2, True, False, data.kind == "increments", *steps, sources)
    job = Job(model, method, request, 1, None, backend)
    rows, total, state, choice = launch(
        job, data, None, devices_for(data, devices), task=_smooth_path
    )
    result = outcome(state, throw)
    if throw:
        summary = rows.summary._replace(error_estimate=0 * rows.summary.cumulants[0])
        warn(doubts(model, data, method, gather(model, data, state, summary)))
    guarded = state.arrays["guarded"]
    parts = rows.summary, None, total, None
    return Posterior(data.ts, result, guarded, *choice, *parts, method, request, data.labels)


def _smooth_path(job: Job, record: Record, cursor: Cursor) -> tuple[Row, Cursor]:
    def one(tally: Tally, given: tuple) -> tuple[Tally, Array]:
        row, sources = given
        tally = check(job, take_row(job, record.interval(row, cursor[1:3]), tally)[0])
        templates = tally.belief.templates
        belief, good = Series(_tilt(templates, sources), None), tally.good + (tally.failure == 0)
        return tally._replace(belief=belief, good=good), templates.reference

    def evidence(sources: tuple) -> tuple[Array, tuple]:
        start = Tally(cursor.belief, cursor.failure, jnp.int32(0), cursor.guarded)
        tally, centres = jax.lax.scan(one, start, (jnp.arange(record.rows), sources))
        return job.method.log_likelihood(tally.belief), (tally, centres)

    ranks = range(1, job.request.sources + 1)
    zeros = tuple(jnp.zeros((record.rows, *job.model.x0.shape * rank)) for rank in ranks)
    moments, (tally, centres) = jax.grad(evidence, has_aux=True)(zeros)
    found = jax.vmap(functools.partial(_cumulants, job))(centres, *moments)
    finite = jnp.isfinite(found[0]).all(-1) & jnp.isfinite(found[1]).all((-2, -1))
    broken = (tally.failure == 0) & ~finite.all()
    # The reverse pass spreads a failure towards the start, so its last row is its source.
    tally = tally._replace(
        failure=tally.failure + broken,
        good=jnp.where(broken, record.rows - 1 - jnp.argmin(finite[::-1]), tally.good),
    )
    summary = Summary(tuple(blank(tally.failure, cumulant) for cumulant in found))
    return Row(summary, None), finish(job, record, cursor, tally)


def _tilt(templates: Templates, sources: tuple[Array, ...]) -> Templates:
    """To first order, the effect of the factor exp(Σₖ Jₖ·zᵏ / k!), with z = X − x̄."""
    sources = jnp.zeros(()), *(symmetrise(source, 0, source.ndim) for source in sources)
    changes = rates(templates.system.tilt, Derivatives(source=sources), templates.tensors)
    shift = changes.get(MU, 0.0) if templates.system.moving else 0.0
    tensors = {t: tensor + changes.get(t, 0.0) for t, tensor in templates.tensors.items()}
    return templates.replace(templates.reference + shift, tensors)


def _cumulants(job: Job, centre: Array, mean: Array, *higher: Array) -> tuple[Array, ...]:
    """The user's mean and covariance, from E zᵏ / k!."""
    square = jnp.outer(mean, mean)
    cov = 2 * higher[0] - square
    working = [centre + mean, cov]
    if job.model.coordinates is None:
        return tuple(working)
    if higher[1:]:
        products = mean[:, None, None] * (3 * cov + square)[None]
        working.append(6 * higher[1] - symmetrise(products, 0, 3))
    assert isinstance(job.method, AbstractExpansion)
    return carry_back(job.model.coordinates, working, job.method.order, 2)
