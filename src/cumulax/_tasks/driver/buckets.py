"""Rounding a job's size up, so that a new length of series or size of batch seldom compiles.

The first size that a job meets runs as it is. Any other is padded to one of a few sizes. The
filter skips the rows that this adds, and the paths that it adds are copies of the last.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._common.compile import KEPT, parted
from ..._problem.data import AbstractData
from .job import Job
from .state import State

# Skipped rows cost only memory, so their number is rounded coarsely: to this times a power of 4.
_FEWEST_ROWS = 128
# A job whose padded beliefs have more numbers than this in all is worth compiling for itself.
_MOST_NUMBERS = 2**22


class Bucket(NamedTuple):
    """How many rows and paths are added to the `data`."""

    data: AbstractData
    rows: int
    paths: int

    @classmethod
    def of(cls, job: Job, data: AbstractData, task: Callable) -> "Bucket | None":
        """None if the data are best run as they are."""
        size = data.rows, data.paths or 1
        first = _first_size((parted((job, data))[1], task))
        if first.setdefault("size", size) == size or job.request.distribution:
            return None
        rows, paths = _FEWEST_ROWS, size[1]
        while rows < data.rows:
            rows *= 4
        if paths != first["size"][1]:
            paths += -paths % 2 ** max(paths.bit_length() - 3, 0)  # At most a quarter more.
        if rows * paths * job.model.states**job.method.capabilities.rank > _MOST_NUMBERS:
            return None
        return cls(data, rows - data.rows, paths - size[1])

    def padded(self, job: Job, start: State | None) -> tuple[Job, AbstractData, State | None]:
        def column(leaf: Any) -> Any:
            sensors = leaf is self.data.values or leaf is self.data.censored
            batched = np.ndim(leaf) > 1 + sensors
            array = _repeated(_repeated(leaf, int(batched), self.rows), 0, self.paths * batched)
            return jax.device_put(array) if isinstance(leaf, jax.Array) else array

        job = dataclasses.replace(job, rows=np.int32(self.data.rows))
        start = start and _per_path(start, lambda array: _repeated(array, 0, self.paths))
        return job, jax.tree.map(column, self.data), start

    def trimmed(self, job: Job, rows: Any, whole: Any, state: State) -> tuple[Any, Any, State]:
        """The saved `rows`, the results of `whole` paths and the last state, without padding."""
        paths = () if self.data.paths is None else (slice(self.data.paths),)
        saved = slice(1 if job.save == "final" else -(-self.data.rows // int(job.save)))

        def part(index: tuple, tree: Any) -> Any:
            # JAX would compile a slice for each size.
            return jax.device_put(jax.tree.map(lambda array: np.asarray(array)[index], tree))

        if self.paths:
            whole, state = part(paths, whole), _per_path(state, functools.partial(part, paths))
        return part((*paths, saved), rows), whole, state


@functools.lru_cache(KEPT)
def _first_size(job: Hashable) -> dict[str, tuple[int, int]]:
    return {}


def _repeated(array: Any, axis: int, count: int) -> np.ndarray:
    """With `count` copies of the last entry along the axis."""
    array = np.asarray(array)
    return array.take(range(array.shape[axis] + count), axis, mode="clip") if count else array


def _per_path(state: State, function: Callable) -> State:
    arrays = {n: x if n in state.shared else function(x) for n, x in state.arrays.items()}
    return State(arrays, state.shared, state.settings)
