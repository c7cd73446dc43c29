"""One measurement at a time: `cx.OnlineFilter` beside an extended Kalman filter in NumPy.

The model is a coordinated turn with five states, seen by range and bearing. The contestants take
turns, and the best round of each counts.
"""

import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import cumulax as cx

jax.config.update("jax_enable_x64", True)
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


def main() -> None:
    ts = GAP * np.arange(1, ROWS + 1)
    signal, data = cx.simulate(MODEL, ts, key=jax.random.key(0), kind="samples")
    rows = list(zip(ts.tolist(), np.asarray(data.ys), strict=True))
    contestants: dict[str, Any] = {"an EKF in NumPy": by_hand}
    for order in (1, 2, 3):
        contestants[f"Tracking({order})"] = lambda k=order: (
            cx.OnlineFilter(MODEL, cx.Tracking(k)).update
        )
    best = dict.fromkeys(contestants, np.inf)
    for turn in range(ROUNDS):
        for name, make in contestants.items():
            update = make()
            with warnings.catch_warnings(record=True, action="always") as caught:
                means = [update(*rows[0])[0]]
                start = time.process_time()
                means += [update(*row)[0] for row in rows[1:]]
                best[name] = min(best[name], (time.process_time() - start) / (ROWS - 1))
            if turn == ROUNDS - 1:
                error = np.sqrt(np.mean(np.square(np.array(means) - signal)[:, :2]))
                share = best[name] / best["an EKF in NumPy"]
                print(f"{name}: {1e6 * best[name]:.1f} µs ({share:.2f}), ", end="")
                print(f"position off by {error:.2f}, {len(caught)} warnings")


if __name__ == "__main__":
    main()
