"""The cores and the memory that this process may use, within any container's limits."""

import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([allowed or 1, *_quotas()])


def memory() -> int:
    """In bytes."""
    limits = [psutil.virtual_memory().total]
    if hasattr(psutil, "RLIMIT_AS"):
        limits += [psutil.Process().rlimit(k)[0] for k in (psutil.RLIMIT_AS, psutil.RLIMIT_DATA)]
    for folder in _groups("memory"):
        limits += _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes")
    return min(limit for limit in limits if limit > 0)


@functools.cache
def _quotas() -> list[int]:
    pairs = [
        _numbers(folder / "cpu.max")
        or _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        for folder in _groups("cpu")
    ]
    return [math.ceil(pair[0] / pair[1]) for pair in pairs if len(pair) == 2]


def _groups(controller: str) -> Iterator[Path]:
    """This process's control groups, of either version, and all that hold them."""
    for line in _text(_MEMBERSHIP).splitlines():
        _, names, place = line.split(":", 2)
        if not names or controller in names.split(","):
            group = Path(place.lstrip("/"))
            for root in {_GROUPS / names, _GROUPS / (names and controller)}:
                yield from (root / folder for folder in (group, *group.parents))


def _numbers(path: Path) -> list[int]:
    """Empty where the file is missing or says "max" or -1, which mean no limit."""
    words = _text(path).split()
    return list(map(int, words)) if all(map(str.isdigit, words)) else []


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
