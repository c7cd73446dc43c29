"""The size of a job, which decides how it is run."""

import dataclasses
import math

from .kernel.sharing import FEWEST
from .memory import Chunks

# A job of this many rows in all is worth more compiling.
_LONG = 20_000
# On more states than this, XLA's libraries for large matrices beat the kernel's loops.
_MOST_STATES = 48


@dataclasses.dataclass(frozen=True)
class Load:
    """What is to be run. `paths` is None for a single series.

    Attributes:
        states, numbers: the dimension, and the size of one path's largest tensor in full.
        scalar: whether the method works on small tensors, which suit the kernel.
        threaded: whether XLA's chunks are worth a thread each.
        branching: whether paths take branches that XLA, which runs them all, is very slow at.
        repeats: as `AbstractFilter.repeats`.
        sharing: whether part of the belief is the same for all paths.
    """

    paths: int | None
    rows: int
    states: int
    numbers: int
    scalar: bool
    chunks: Chunks
    threaded: bool
    branching: bool = False
    repeats: int = 1
    sharing: bool = False

    @property
    def is_long(self) -> bool:
        return (self.paths or 1) * self.rows >= _LONG

    @property
    def suits_loops(self) -> bool:
        """The kernel's loops repeat shared work for each vector of paths, and XLA does it once."""
        return self.states <= _MOST_STATES and not (self.sharing and (self.paths or 1) > FEWEST)

    def seconds(self) -> float:
        """What 50 steps in each row would take on a slow machine."""
        step = 2e-4 * self.repeats + (self.paths or 1) * (1e-6 + 1e-7 * self.numbers)
        return 50 * self.rows * step if self.scalar else math.inf
