"""Choosing between the kernel and XLA, and running a job's paths on the one chosen."""

import functools
import logging
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp

from .._common.compile import is_eager, jit
from . import agreement, batch
from .batch import Pair
from .fused import Fused
from .kernel import health
from .kernel.call import refusal
from .kernel.graph import Unsupported
from .load import Load
from .memory import Chunks
from .watch import Watch

Backend = Literal["auto", "kernel", "xla"]

_LOG = logging.getLogger("cumulax")
# The most scalar operations that are worth compiling: for a short job, where the kernel must
# compile about as fast as XLA, and for a long one.
_FREE, _MOST = 50_000, 200_000
# The most for a method that repeats its work within a row, which XLA does tens of times slower.
_REPEATED = 300_000
# Written out, a program has at least this many operations for each number in its largest tensor.
_PER_NUMBER = 20

_checked: set[object] = set()


class Choice(NamedTuple):
    """Which backend runs, and why."""

    backend: str
    reason: str


def check_backend(backend: object) -> None:
    if backend not in get_args(Backend):
        raise ValueError(f'`backend` must be "auto", "kernel" or "xla", not {backend!r}.')


def run(
    task: Callable[..., tuple[Callable, Pair]],
    args: tuple,
    load: Load,
    backend: str,
    devices: Sequence | None,
    progress: bool,
) -> tuple[Pair, Choice]:
    """Run a job. `task(*args)` gives a function of one path, and the values to run it on."""
    devices = None if devices is None or load.paths is None else tuple(devices)
    if not is_eager(args):
        results, choice, _ = _in_one_call(task, args, load, backend, devices, None, False)
    else:
        platform = batch.platform(args, devices)
        threads, chunk = devices is None and platform == "cpu", load.chunks.on(platform)
        parts = load.threaded if threads else progress and (load.paths or 0) > chunk
        with Watch(load.paths, load.seconds(), progress) as watch:
            results, choice, trace = _in_one_call(
                task, args, load, backend, devices, platform, parts
            )
            if results is None and threads:
                results = batch.in_threads(*task(*args), chunk, watch)
            elif results is None:
                results = _in_turns(*task(*args), chunk, devices, watch)
            jax.block_until_ready(jax.tree.leaves(results)[0])
        if platform != "cpu" and backend == "kernel" and trace not in _checked:
            _compare(*task(*args), results, load)
            _checked.add(trace)
    _LOG.info("The backend is %s: %s.", *choice)
    return results, choice


@jit
def _in_one_call(
    task: Callable,
    args: tuple,
    load: Load,
    backend: str,
    devices: tuple | None,
    platform: str | None,
    in_parts: bool,
) -> tuple[Pair | None, Choice, object]:
    """Choose the backend and run the job. `platform` is None under the caller's transformation.

    Returns the results, the choice, and an object that identifies the compiled kernel. The results
    are None if the job falls to XLA and the caller is to run it `in_parts`.
    """
    function, pair = task(*args)
    if (reason := objection(load, backend, platform)) is None:
        try:
            limit = None if backend == "kernel" else most_operations(load)
            fused = Fused(function, pair, load, limit, platform)
            results = fused(pair) if devices is None else batch.on_devices(fused, pair, devices)
            choice = Choice("kernel", fused.description)
            if backend == "auto" and (platform or jax.default_backend()) != "cpu":
                choice = Choice("xla", "the kernel runs only if this is compiled for a CPU")
            return results, choice, object()
        except Unsupported as error:
            if backend == "kernel":
                raise refusal(error) from error
            _LOG.debug("The kernel refused a call.", exc_info=error)
            reason = str(error)
    if backend == "kernel":
        raise refusal(reason)
    choice = Choice("xla", reason)
    if load.paths is None:
        return batch.traced_once(function, *pair), choice, None
    chunks = Chunks(*[load.chunks.on(platform)] * 2) if platform else load.chunks
    return None if in_parts else _on_xla(function, pair, chunks, devices), choice, None


def most_operations(load: Load) -> int:
    most = _MOST if load.branching or load.is_long else _FREE
    return max(most, _REPEATED) if load.repeats > 1 else most


def objection(load: Load, backend: str, platform: str | None) -> str | None:
    """Return a reason that rules the kernel out before anything is traced, if there is one."""
    if backend == "xla":
        return "it was asked for"
    if not load.scalar:
        return "this method works on large arrays"
    too_long = load.numbers * _PER_NUMBER > most_operations(load)
    if backend == "auto" and too_long and not load.suits_loops:
        return "it is faster on tensors this large"
    if jax.config.values["jax_disable_jit"]:
        return "`jit` is turned off"
    if backend == "kernel" and (platform or jax.default_backend()) != "cpu":
        return None
    return health.fault() if platform in (None, "cpu") else "the data are not on a CPU"


def _compare(function: Callable, pair: Pair, results: Pair, load: Load) -> None:
    """Raises unless XLA gives the same `results` for the first paths."""
    if load.paths is None:
        actual, expected = results[0], batch.traced_once(function, *pair)[0]
    else:
        few = slice(0, agreement.PATHS)
        actual = batch.cut(results[0], few)
        expected = _on_xla(function, (batch.cut(pair[0], few), pair[1]), load.chunks, None)[0]
    agreement.insist(actual, expected)


@jit
def _on_xla(function: Callable, pair: Pair, chunks: Chunks, devices: tuple | None) -> Pair:
    local = functools.partial(batch.on_device, function, chunks=chunks)
    return local(pair) if devices is None else batch.on_devices(local, pair, devices)


def _in_turns(function: Callable, pair: Pair, chunk: int, devices: Any, watch: Watch) -> Pair:
    """A call for each chunk, so that progress shows."""
    paths, size = batch.count(pair[0]), chunk * len(devices or [None])
    parts, done = [], 0
    for part in batch.slices(paths, min(size, paths)):
        per_path, shared = _on_xla(
            function, (batch.cut(pair[0], part), pair[1]), Chunks(chunk, chunk), devices
        )
        parts.append(jax.block_until_ready(batch.cut(per_path, slice(done - part.start, None))))
        watch.done = done = part.stop
    return jax.tree.map(lambda *pieces: jnp.concatenate(pieces), *parts), shared
