"""How many paths to run at a time, and refusing what cannot fit."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax

from .._common import machine as _machine

# A step holds about this many copies of its belief: solver stages and partial contractions.
_COPIES = 30
# On a CPU, a chunk of a batch aims at the cache, unless each chunk would repeat shared work.
_CACHE_BYTES, _SHARING_BYTES, _MOST_PATHS = 2**22, 2**27, 2500
# Reverse mode keeps checkpoints once it would otherwise store this much.
_TAPE_BYTES = 2**29


@dataclasses.dataclass(frozen=True)
class Chunks:
    """How many paths XLA takes at a time: on a CPU, and on an accelerator."""

    cpu: int
    other: int

    def on(self, platform: str) -> int:
        return self.cpu if platform == "cpu" else self.other


@dataclasses.dataclass(frozen=True)
class Sizes:
    """Bytes of one path's belief, of the part that a batch shares, and of one saved row.

    `stack` is what a path keeps of all its rows while it runs, as it does to smooth.
    """

    per_path: int
    shared: int
    row: int
    shares_work: bool
    stack: int = 0

    def chunks(self) -> Chunks:
        each = _COPIES * self.per_path
        on_cpu, other = (max(1, available(p) // 8 // (each + self.stack)) for p in ("cpu", "gpu"))
        target = _SHARING_BYTES + _COPIES * self.shared if self.shares_work else _CACHE_BYTES
        return Chunks(min(max(1, target // each), _MOST_PATHS, on_cpu), other)

    def needs_checkpoints(self, paths: int, rows: int) -> bool:
        return 4 * rows * (paths * self.per_path + self.shared) > _TAPE_BYTES

    def refuse_unless_fits(
        self, paths: int, rows: int, devices: Sequence | None, platform: str
    ) -> None:
        limit, step = available(platform), _COPIES * (self.per_path + self.shared) + self.stack
        if step > limit:
            raise MemoryError(
                f"One path needs about {_size(step)} of working memory, and {_size(limit)} is "
                "available. Lower `order`, which saves a factor of the number of states with each "
                "step, or use fewer states, particles or grid points."
            )
        each = 2 * self.per_path + rows * self.row
        if step + each * paths / _shares(paths, devices) > limit:
            room = max((limit - step) // paths - 2 * self.per_path, 0)
            raise MemoryError(
                f"The result would take {_size(each * paths)}, and {_size(limit)} is available: "
                f"enough for {(limit - step) // each} paths, or for "
                f"{room // max(self.row, 1)} saved rows "
                'of each. Filter fewer paths per call, pass a stride or "final" as `save`, or '
                "lower `cumulants`."
            )


def _shares(paths: int, devices: Sequence | None) -> int:
    """Among how many memories the result is divided.

    A CPU's devices have one memory. An uneven batch, and one across hosts, ends whole on each.
    """
    if not devices or devices[0].platform == "cpu" or paths % len(devices):
        return 1
    return len(devices) if len({device.process_index for device in devices}) == 1 else 1


def count_bytes(tree: Any) -> int:
    shaped = [leaf for leaf in jax.tree.leaves(tree) if hasattr(leaf, "dtype")]
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in shaped)


def available(platform: str) -> int:
    """The accelerator's memory, or on a CPU this process's."""
    stats = {} if platform == "cpu" else jax.local_devices()[0].memory_stats() or {}
    return stats.get("bytes_limit") or _machine.memory()


def _size(count: int) -> str:
    return f"{count / 1e9:,.1f} GB"
