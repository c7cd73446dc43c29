"""The size of a job, which decides how it is run."""

import dataclasses
import math

from .memory import Chunks

# A job of this many rows in all is worth more compiling.
_LONG = 20_000


@dataclasses.dataclass(frozen=True)
class Load:
    """What is to be run. `paths` is None for a single series.

    Attributes:
        numbers: the size of one path's largest tensor.
        scalar: whether the method works on small tensors, which suit the kernel.
        threaded: whether XLA's chunks are worth a thread each.
        branching: whether paths take branches that XLA, which runs them all, is very slow at.
        repeats: as `AbstractMethod.repeats`.
    """

    paths: int | None
    rows: int
    numbers: int
    scalar: bool
    chunks: Chunks
    threaded: bool
    branching: bool = False
    repeats: int = 1

    @property
    def is_long(self) -> bool:
        return (self.paths or 1) * self.rows >= _LONG

    def seconds(self) -> float:
        """What 50 steps in each row would take on a slow machine."""
        step = 2e-4 * self.repeats + (self.paths or 1) * (1e-6 + 1e-7 * self.numbers)
        return 50 * self.rows * step if self.scalar else math.inf
