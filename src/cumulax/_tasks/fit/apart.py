"""Series that each have parameters of their own, run side by side."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._common.compile import jit
from ..._runtime import batch
from ..filter import filter, log_likelihood
from .objective import FORWARD, Problem, select

# Every call has the same number of runs, so it compiles once and its memory is bounded. On a CPU
# that is this share of all, since most runs are soon done. A call has at least this many rows.
_SHARE, _LEAST_ROWS = 1 / 16, 4096
# The most runs in a call, on each CPU and on each accelerator.
_ON_A_CPU, _ELSEWHERE = 2048, 2**15


class Scores(NamedTuple):
    """For each run: its log-likelihood, the excess over its check's, and its share of flags."""

    log_likelihood: Any
    error: Any
    flagged: Any


def slopes(
    problem: Problem, xs: np.ndarray, series: np.ndarray, by: tuple[int, ...], size: int
) -> tuple[np.ndarray, np.ndarray]:
    """The log-likelihood of each of `series` at its row of `xs`, and its slopes `by` those entries.

    `size` is the most runs that any call for this problem asks for.
    """
    if len(by) <= FORWARD:
        try:
            return in_chunks(_forward, problem, xs, series, size, by)
        except TypeError:  # Only reverse mode supports `custom_vjp`.
            pass
    return in_chunks(_reverse, problem, xs, series, size, by)


def scores(problem: Problem, xs: np.ndarray, series: np.ndarray) -> Scores:
    return in_chunks(_scores, problem, xs, series, len(xs))


def in_chunks(
    task: Callable, problem: Problem, xs: np.ndarray, series: np.ndarray, size: int, *rest: Any
) -> Any:
    most = _ELSEWHERE
    if batch.platform(problem, problem.devices) == "cpu":
        most = min(
            32 * math.ceil(max(_SHARE * size, _LEAST_ROWS / problem.data.rows) / 32), _ON_A_CPU
        )
    size = min(size, most * len(problem.devices or [None]))
    chunks = np.resize(np.arange(len(xs)), (-(-len(xs) // size), size))
    parts = [side_by_side(task, problem, xs[chunk], series[chunk], *rest) for chunk in chunks]
    return jax.tree.map(lambda *each: np.concatenate(each, dtype=float)[: len(xs)], *parts)


@jit
def side_by_side(task: Callable, problem: Problem, xs: Any, series: Any, *rest: Any) -> Any:
    """`task(problem, x, data, *rest)` for each row of `xs`, with the data of its series."""

    def local(pair: batch.Pair) -> batch.Pair:
        own, (problem, rest) = pair
        return jax.vmap(lambda x, i: task(problem, x, select(problem.data, i), *rest))(*own), None

    pair = (jnp.asarray(xs, float), series), (problem, rest)
    return (batch.on_devices(local, pair, problem.devices) if problem.devices else local(pair))[0]


def _log_likelihood(problem: Problem, x: Array, data: Any, by: tuple, change: Array) -> Array:
    # Entries that are not differentiated stay apart from `change`, so their slopes cost nothing.
    entries = [x[k] + change[by.index(k)] if k in by else x[k] for k in range(len(x))]
    model = problem.model(jnp.stack(entries))
    return log_likelihood(model, data, problem.method, throw=False, **problem.options)


def _forward(problem: Problem, x: Array, data: Any, by: tuple[int, ...]) -> tuple[Array, Array]:
    function, zero = functools.partial(_log_likelihood, problem, x, data, by), jnp.zeros(len(by))
    if not by:
        return function(zero), zero
    along = jax.vmap(lambda step: jax.jvp(function, (zero,), (step,)), out_axes=(None, 0))
    return along(jnp.eye(len(by)))


def _reverse(problem: Problem, x: Array, data: Any, by: tuple[int, ...]) -> tuple[Array, Array]:
    function = functools.partial(_log_likelihood, problem, x, data, by)
    return jax.value_and_grad(function)(jnp.zeros(len(by)))


def _scores(problem: Problem, x: Array, data: Any) -> Scores:
    post = filter(problem.model(x), data, problem.method, throw=False, **problem.options)
    value, error = post._total
    if error is None:
        return Scores(value, 0.0, 0.0)
    return Scores(value, error, post.flagged.mean(dtype=float))
