"""Timing on a machine whose speed drifts: contestants take turns, and each keeps its best time."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    first: float
    best: float
    value: Any

    @property
    def compile(self) -> float:
        return max(self.first - self.best, 0.0)


def race(calls: dict[str, Callable], rounds: int = 3) -> dict[str, Timing]:
    seconds: dict[str, list[float]] = {name: [] for name in calls}
    values = {}
    for _ in range(1 + rounds):
        for name, call in calls.items():
            values.pop(name, None)
            start = time.perf_counter()
            values[name] = jax.block_until_ready(call())
            seconds[name].append(time.perf_counter() - start)
    return {name: Timing(found[0], min(found[1:]), values[name]) for name, found in seconds.items()}


def device() -> str:
    return f"JAX {jax.__version__} on {jax.devices()[0].device_kind}"
