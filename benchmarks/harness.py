"""What the benchmarks share: clocks, memory, and the user's own files.

A table is a function that yields its header, and then its rows. `remake.py` runs it.
"""

import os
import resource
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax

Table = Iterator[Sequence[Any]]
FILES = "CUMULAX_FILES"


class Timing(NamedTuple):
    first: float
    best: float
    value: Any


def timed(call: Callable) -> tuple[Any, float]:
    """The result, and the CPU seconds that it took."""
    start = time.process_time()
    return jax.block_until_ready(call()), time.process_time() - start


def race(calls: dict[Any, Callable], rounds: int = 3) -> dict[Any, Timing]:
    """A machine's speed drifts, so the contestants take turns, and each keeps its best time."""
    seconds: dict[Any, list[float]] = {name: [] for name in calls}
    values = {}
    for _ in range(1 + rounds):
        for name, call in calls.items():
            values.pop(name, None)
            values[name], spent = timed(call)
            seconds[name].append(spent)
    return {name: Timing(found[0], min(found[1:]), values[name]) for name, found in seconds.items()}


def peak() -> float:
    """This process's largest memory so far, in GB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def file(name: str) -> Path:
    """Real data and reference values are not in the repository."""
    folder = os.environ.get(FILES)
    if not (found := folder and next(Path(folder).rglob(name), None)):
        raise SystemExit(f"This table needs {name}. Give a folder that holds it as --files.")
    return found
