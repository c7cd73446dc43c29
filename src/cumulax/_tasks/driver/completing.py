"""Turning draws of the state into whole paths: their observations, and their future.

Up to a series' last value the states are given. From there on the model itself is simulated, so a
path can do what no expansion shows, such as die out.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._common.arrays import all_finite
from ..._common.errors import Failure
from ..._common.trees import either
from ..._math.draws import Stream
from ..._math.linalg import matmul
from ..._methods.paths import edges
from ..._problem.dynamics import Coefficients
from ..._problem.interval import Interval
from ..._problem.problem import Problem
from .drawing import crossed, observed
from .rows import Driver

# A draw outside the model's range is moved to its edge, to this many binary digits.
_HALVINGS = 12


class Given(NamedTuple):
    """One series' draws (rows, count, d) up to its row `last`, with any totals after the states.

    They are in the working coordinates, and `centres` are states inside the model's range. If
    `last` is −1, their one row holds where the series begins.
    """

    states: Array
    centres: Array
    last: Array


def completed(driver: Driver, given: Given, key: Array, simulates: bool) -> tuple[Array, ...]:
    """Each draw's states, values and `Failure` codes, with the draws' axis before the rows'.

    `driver` is that of a method that draws paths. Unless it `simulates`, no row is after `last`.
    """
    problem, substeps = driver.problem, driver.job.request.substeps
    rows, count = driver.record.rows, given.states.shape[1]
    seed = Stream.of(key, driver.record.path).after(1)

    def known(row: Any, now: Coefficients) -> Array:
        place = jnp.clip(row, 0, len(given.states) - 1)
        # Where a forecast begins there are no totals yet.
        lacking = 0, problem.prior.mean.size - given.states.shape[-1]
        states, centre = jnp.pad(given.states[place], ((0, 0), lacking)), given.centres[place]
        return _inside(problem, now, states, jnp.pad(centre, lacking))

    def one_row(carry: tuple, row: Array) -> tuple:
        (before, streams, failures), interval = carry, driver.interval(row)
        now, ahead = problem.at(interval.end), row > given.last
        states = known(row, now)

        def bridged(earlier: Array, later: Array, stream: Stream) -> list[Array]:
            return _increments(problem, interval, earlier, later, stream)

        increments = jax.vmap(bridged)(before, states, streams)
        steps, solved = jnp.zeros(count, int), jnp.ones(count, bool)
        if simulates:
            future = dataclasses.replace(interval, length=jnp.where(ahead, interval.length, 0.0))

            def simulated(u: Array, stream: Stream) -> tuple:
                if interval.jumps is not None:
                    u = jnp.where(interval.jumps, edges.jump(problem.at(interval.start), u), u)
                return crossed(problem, future, substeps, u, stream.after(1))

            (*moved, steps), solved = jax.vmap(simulated)(before, streams)
            states, increments = either(ahead, tuple(moved), (states, increments))

        def seen(u: Array, increments: list, stream: Stream) -> tuple:
            return observed(problem, now, u, increments, stream.after(1))

        x, values, valid = jax.vmap(seen)(states, increments, streams)
        has_value = (interval.length > 0) | (driver.job.kind == "samples")
        finite = jnp.isfinite(x).all(1) & (jnp.isfinite(values).all(1) | ~has_value)
        codes = Failure.TOO_STIFF, Failure.NOT_FINITE, Failure.BAD_LAW
        faults = ~solved, ~finite, has_value & ~valid
        failures = jnp.select([failures > 0, *faults], [failures, *map(int, codes)])
        x, values = (jnp.where((failures > 0)[:, None], jnp.nan, part) for part in (x, values))
        streams = jax.vmap(Stream.after)(streams, steps + 2)
        return (states, streams, failures), (x, jnp.where(has_value, values, jnp.nan), failures)

    words = jnp.stack(seed.words(()))
    streams = jax.vmap(Stream.of, (None, 0))(words, jnp.arange(count))
    start = known(0, problem.at(driver.origin.moment)), streams, jnp.zeros(count, int)
    results: tuple = jax.lax.scan(one_row, start, jnp.arange(rows))[1]
    return tuple(jnp.swapaxes(result, 0, 1) for result in results)


def _inside(problem: Problem, now: Coefficients, states: Array, centre: Array) -> Array:
    """A Gaussian's tail may lie where the model is not defined. Those draws go to the edge."""

    def is_inside(u: Array) -> Array:
        valid = [
            block.each(now, lambda sensor: sensor.reading(u).valid).all()
            for block in problem.likelihoods
            if problem.totals is None
        ]
        plain, x = now.plain(), now.state(u)
        finite = all_finite((plain.drift(x), plain.diffusion(x), plain.observation(x)))
        return finite & jnp.array(valid, bool).all()

    def mended(u: Array) -> Array:
        def halve(share: Array, step: Array) -> tuple[Array, None]:
            further = is_inside(centre + (share + step) * (u - centre))
            return jnp.where(further, share + step, share), None

        share = jax.lax.scan(halve, jnp.zeros(()), 0.5 ** jnp.arange(1.0, _HALVINGS + 1))[0]
        return centre + share * (u - centre)

    outside = ~jax.vmap(is_inside)(states) & jnp.isfinite(states).all(1)
    return jax.lax.cond(
        eqxi.unvmap_any(outside),
        lambda: jnp.where(outside[:, None], jax.vmap(mended)(states), states),
        lambda: states,
    )


def _increments(
    problem: Problem, interval: Interval, earlier: Array, later: Array, stream: Stream
) -> list[Array]:
    """Between two given states, by the trapezoidal rule."""
    first, last, length = problem.at(interval.start), problem.at(interval.end), interval.length
    if problem.increments and interval.jumps is not None:
        earlier = jnp.where(interval.jumps, first.jump(earlier), earlier)
    parts = []
    for block in problem.increments:
        rate = block.select(first.observation(earlier) + last.observation(later)) / 2
        factor = block.factor(problem.during(interval, length / 2))
        noise = matmul(factor, stream.normal(factor.shape[1:]))
        parts.append(length * rate + jnp.sqrt(length) * noise)
    return parts
