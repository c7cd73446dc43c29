"""Choosing between the kernel and XLA, and running a job's paths on the one chosen."""

import contextlib
import functools
import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal, NamedTuple, get_args

import jax
from tqdm import tqdm

from .._compile import is_eager, jit
from .._kernel import cpu, health
from .._kernel.call import refusal
from .._kernel.graph import Unsupported
from . import batch
from .batch import Pair
from .fused import Fused

Backend = Literal["auto", "kernel", "xla"]

_LOG = logging.getLogger("cumulax")
# The scalar operations that compile about as fast as XLA does, and the most that a batch of
# `_LONG` rows in all repays.
_FREE, _MOST, _LONG = 50_000, 200_000, 20_000
# A program has at least this many operations for each number in its largest tensor.
_PER_NUMBER = 20


class Choice(NamedTuple):
    """Which backend runs, and why."""

    backend: str
    reason: str


class Load(NamedTuple):
    """What is to be run. `paths` is None for a single series.

    Attributes:
        numbers: the size of one path's largest tensor; None if the kernel does not suit the method.
        chunk: how many paths XLA takes at a time.
        threaded: whether XLA's chunks are worth a thread each.
    """

    paths: int | None
    rows: int
    numbers: int | None
    chunk: int
    threaded: bool


def check_backend(backend: object) -> None:
    if backend not in get_args(Backend):
        raise ValueError(f'`backend` must be "auto", "kernel" or "xla", not {backend!r}.')


def run(
    function: Callable,
    pair: Pair,
    load: Load,
    backend: str,
    devices: Sequence | None,
    progress: bool,
) -> tuple[Pair, Choice]:
    """`function(own, shared)` on each path."""
    devices = None if devices is None or load.paths is None else tuple(devices)
    most = _MOST if (load.paths or 1) * load.rows >= _LONG else _FREE
    found, reason = None, _objection(pair, load, backend, most)
    if reason is None:
        with _watched(load.paths, progress and is_eager(pair)):
            found, reason = _on_kernel(
                function, pair, load, devices, None if backend == "kernel" else most
            )
            if is_eager(found):
                jax.block_until_ready(found)
    if found is None and backend == "kernel":
        raise refusal(reason)
    choice = Choice("xla" if found is None else "kernel", reason)
    _LOG.info("The backend is %s: %s.", *choice)
    return found or _on_xla(function, pair, load, devices, progress), choice


def _objection(pair: Pair, load: Load, backend: str, most: int) -> str | None:
    """What rules the kernel out before anything is traced."""
    if backend == "xla":
        return "it was asked for"
    if load.numbers is None:
        return "this method works on large arrays"
    if backend == "auto" and load.numbers * _PER_NUMBER > most:
        return "the tensors are too large for the kernel to pay"
    if jax.config.values["jax_disable_jit"]:
        return "`jit` is turned off"
    if is_eager(pair) and batch.platform(pair) != "cpu":
        return "the data are not on a CPU"
    return health.fault()


@jit
def _on_kernel(
    function: Callable, pair: Pair, load: Load, devices: tuple | None, most: int | None
) -> tuple[Pair | None, str]:
    try:
        fused = Fused(function, pair, load.paths is not None, load.chunk, most)
    except Unsupported as reason:
        return None, f"the kernel was tried, but {reason}"
    found = fused(pair) if devices is None else batch.on_devices(fused, pair, devices)
    return found, f"one path takes {fused.size:,} scalar operations"


def _on_xla(function: Callable, pair: Pair, load: Load, devices: Any, progress: bool) -> Pair:
    if devices is None and load.threaded and is_eager(pair) and batch.platform(pair) == "cpu":
        return batch.in_threads(function, pair, load.chunk, progress)
    return _in_one_call(function, pair, load.paths and load.chunk, devices)


@jit
def _in_one_call(function: Callable, pair: Pair, chunk: int | None, devices: Any) -> Pair:
    if chunk is None:
        return batch.traced_once(function, *pair)
    local = functools.partial(batch.on_device, function, chunk=chunk)
    return local(pair) if devices is None else batch.on_devices(local, pair, devices)


@contextlib.contextmanager
def _watched(paths: int | None, progress: bool) -> Iterator[None]:
    """Ctrl-C stops the kernel, and not only the wait for it."""
    done = threading.Event()

    def show() -> None:
        with tqdm(total=paths, unit="path", leave=False, delay=0.5) as bar:
            while not done.wait(0.2):
                bar.update(min(cpu.started(), bar.total) - bar.n)

    watcher = threading.Thread(target=show, daemon=True) if progress and paths else None
    try:
        if watcher:
            watcher.start()
        yield
    except KeyboardInterrupt:
        cpu.stop()
        raise
    finally:
        done.set()
        if watcher:
            watcher.join()
