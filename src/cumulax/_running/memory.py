"""How many paths to run at a time, and refusing what cannot fit."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import jax
import psutil

# A step holds about this many copies of its belief: solver stages and partial contractions.
_COPIES = 30
# On a CPU, a chunk of a batch aims at the cache, unless each chunk would repeat shared work.
_CACHE_BYTES, _SHARING_BYTES, _MOST_PATHS = 2**22, 2**27, 2500
# Reverse mode keeps checkpoints once it would otherwise store this much.
_TAPE_BYTES = 2**29


@dataclasses.dataclass(frozen=True)
class Sizes:
    """Bytes of one path's belief, of the part that a batch shares, and of one saved row."""

    own: int
    shared: int
    row: int
    shares_work: bool

    def chunk(self) -> int:
        each = _COPIES * self.own
        if jax.default_backend() != "cpu":
            return max(1, available() // 8 // each)
        target = _SHARING_BYTES + _COPIES * self.shared if self.shares_work else _CACHE_BYTES
        return min(max(1, target // each), _MOST_PATHS)

    def needs_checkpoints(self, paths: int, rows: int) -> bool:
        return 4 * rows * (paths * self.own + self.shared) > _TAPE_BYTES

    def refuse_unless_fits(self, paths: int, rows: int, devices: int) -> None:
        limit, step = available(), _COPIES * (self.own + self.shared)
        if step > limit:
            raise MemoryError(
                f"One path needs about {_size(step)} of working memory, and {_size(limit)} is "
                "available. Lower `order`, which saves a factor of the number of states with each "
                "step, or use fewer states, particles or grid points."
            )
        each = 2 * self.own + rows * self.row
        if step + each * paths / devices > limit:
            raise MemoryError(
                f"The result would take {_size(each * paths)}, and {_size(limit)} is available: "
                f"enough for {(limit - step) // each} paths, or for "
                f"{max((limit - step) // paths - 2 * self.own, 0) // max(self.row, 1)} saved rows "
                'of each. Filter fewer paths per call, pass a stride or "final" as `save`, or '
                "lower `cumulants`."
            )


def count_bytes(tree: Any) -> int:
    shaped = [leaf for leaf in jax.tree.leaves(tree) if hasattr(leaf, "dtype")]
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in shaped)


def available() -> int:
    """The accelerator's memory, or else the least of the machine's and this process's limits."""
    if "bytes_limit" in (stats := jax.local_devices()[0].memory_stats() or {}):
        return stats["bytes_limit"]
    limits = [psutil.virtual_memory().total]
    if hasattr(psutil, "RLIMIT_AS"):
        limits += [
            psutil.Process().rlimit(kind)[0] for kind in (psutil.RLIMIT_AS, psutil.RLIMIT_DATA)
        ]
    container = Path("/sys/fs/cgroup/memory.max")
    if container.is_file() and (text := container.read_text().strip()).isdigit():
        limits.append(int(text))
    return min(limit for limit in limits if limit > 0)


def _size(count: int) -> str:
    return f"{count / 1e9:,.1f} GB"
