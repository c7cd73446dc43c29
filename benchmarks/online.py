"""One measurement at a time: `cx.OnlineFilter` beside an extended Kalman filter in NumPy.

The model is a coordinated turn with five states, seen by range and bearing.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from harness import Table, race
from problems import rms

import cumulax as cx

GAP, ROWS, ROUNDS = 1.0, 1000, 7
SHAKE, NOISE = np.array([0, 0, 0.2, 0.2, 0.002]), np.array([10.0, 0.005])
START, SPREAD = np.array([3000.0, 2000, 0, 20, 0.05]), np.diag([100.0, 100, 4, 4, 1e-4])
MODEL = cx.Model(
    lambda t, x, args: jnp.array([x[2], x[3], -x[4] * x[3], x[4] * x[2], 0.0]),
    lambda t, x, args: jnp.diag(SHAKE),
    lambda t, x, args: jnp.array([jnp.hypot(x[0], x[1]), jnp.arctan2(x[1], x[0])]),
    NOISE,
    START,
    SPREAD,
    t0=0.0,
)


def by_hand() -> Callable:
    """The textbook filter, on the turn's exact map and a constant-velocity noise."""
    x, cov, eye, sensor_cov = START, SPREAD, np.eye(5), np.diag(NOISE**2)
    added = np.diag(SHAKE**2 * GAP)
    added[:4, :4] = SHAKE[2] ** 2 * np.kron(
        [[GAP**3 / 3, GAP**2 / 2], [GAP**2 / 2, GAP]], np.eye(2)
    )

    def update(t: float, y: np.ndarray) -> tuple:
        nonlocal x, cov
        _, _, u, v, w = x
        s, c = np.sin(w * GAP), np.cos(w * GAP)
        a, b = s / w, (1 - c) / w
        da, db = (GAP * c - a) / w, (GAP * s - b) / w
        slope = np.array([
            [1, 0, a, -b, da * u - db * v], [0, 1, b, a, db * u + da * v],
            [0, 0, c, -s, -GAP * (s * u + c * v)], [0, 0, s, c, GAP * (c * u - s * v)],
            [0, 0, 0, 0, 1],
        ])  # fmt: skip
        x = np.append(slope[:4, :4] @ x[:4], w)
        cov = slope @ cov @ slope.T + added
        r = np.hypot(x[0], x[1])
        sensor = np.array([[x[0] / r, x[1] / r, 0, 0, 0], [-x[1] / r**2, x[0] / r**2, 0, 0, 0]])
        gain = cov @ sensor.T @ np.linalg.inv(sensor @ cov @ sensor.T + sensor_cov)
        x = x + gain @ (y - np.array([r, np.arctan2(x[1], x[0])]))
        cov = (eye - gain @ sensor) @ cov
        return x, cov

    return update


def updates() -> Table:
    ts = GAP * np.arange(1, ROWS + 1)
    signal, data = cx.simulate(MODEL, ts, key=jax.random.key(0), kind="samples")
    rows = list(zip(ts.tolist(), np.asarray(data.ys), strict=True))

    def follow(order: int | None) -> Any:
        update = cx.OnlineFilter(MODEL, cx.Tracking(order)).update if order else by_hand()
        return np.array([update(*row)[0] for row in rows])

    names = {"an EKF in NumPy": None, **{f"`Tracking({order})`": order for order in (1, 2, 3)}}
    timings = race(
        {name: functools.partial(follow, k) for name, k in names.items()}, ROUNDS
    ).values()
    yield "", *names
    yield "µs for each update", *(1e6 * each.best / ROWS for each in timings)
    yield "error in position", *(rms((each.value - signal)[:, :2]) for each in timings)
