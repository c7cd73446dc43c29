"""The default method beside an extended Kalman filter that is written by hand for Lorenz-63.

That filter keeps the nine distinct moments as scalars, and takes five classical Runge–Kutta steps
for each row. It is what someone in a hurry would write in place of a library.
"""

import functools
from collections.abc import Iterable

import jax
import jax.numpy as jnp
from harness import Table, race
from problems import SAMPLED, Problem, means, path_errors

import cumulax as cx

STEPS, PATHS = 5, 240


def slopes(moments: tuple) -> tuple:
    x, y, z, xx, xy, xz, yy, yz, zz = moments
    r = 28 - z
    return (
        10 * (y - x),
        x * r - y,
        x * y - 8 / 3 * z,
        20 * (xy - xx) + 2.25,
        10 * (yy - xy) + r * xx - xy - x * xz,
        10 * (yz - xz) + y * xx + x * xy - 8 / 3 * xz,
        2 * (r * xy - yy - x * yz) + 2.25,
        r * xz - yz - x * zz + y * xy + x * yy - 8 / 3 * yz,
        2 * (y * xz + x * yz - 8 / 3 * zz) + 2.25,
    )


def extended_kalman(problem: Problem, ys: jax.Array) -> jax.Array:
    """The means, for values of shape (paths, rows)."""
    step = (problem.ts[1] - problem.ts[0]) / STEPS

    def moved(moments: tuple, share: float, rates: Iterable) -> tuple:
        return tuple(m + share * step * rate for m, rate in zip(moments, rates, strict=True))

    def runge_kutta(moments: tuple, _: None) -> tuple:
        a = slopes(moments)
        b = slopes(moved(moments, 0.5, a))
        c = slopes(moved(moments, 0.5, b))
        d = slopes(moved(moments, 1.0, c))
        total = (a + 2 * b + 2 * c + d for a, b, c, d in zip(a, b, c, d, strict=True))
        return moved(moments, 1 / 6, total), None

    def row(moments: tuple, value: jax.Array) -> tuple:
        x, y, z, xx, xy, xz, yy, yz, zz = jax.lax.scan(runge_kutta, moments, length=STEPS)[0]
        a, b, c, error = xx / (xx + 2), xy / (xx + 2), xz / (xx + 2), value - x
        mean = x + a * error, y + b * error, z + c * error
        cov = xx - a * xx, xy - a * xy, xz - a * xz, yy - b * xy, yz - b * xz, zz - c * xz
        return mean + cov, jnp.stack(mean, -1)

    start = *problem.model.x0, 2.0, 0.0, 0.0, 2.0, 0.0, 2.0
    return jax.lax.scan(row, tuple(jnp.full(len(ys), m) for m in start), ys.T)[1].swapaxes(0, 1)


def lorenz() -> Table:
    problem = SAMPLED["Lorenz-63"]
    signal, data = problem.simulate(PATHS)
    by_hand = jax.jit(lambda ys: extended_kalman(problem, ys[..., 0]))
    calls = {"by hand": lambda: by_hand(data.values)}
    for order in (1, 3):
        calls[f"`Tracking({order})`"] = functools.partial(means(problem, cx.Tracking(order)), data)
    timings = race(calls, rounds=20).values()
    yield "", *calls
    yield "µs per path and row", *(1e6 * each.best / data.values.size for each in timings)
    yield "error from the signal", *(path_errors(each.value, signal).mean() for each in timings)
