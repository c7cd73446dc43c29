"""A pool of threads that takes work for as long as the process lives.

The standard library's pool refuses work once the main thread has ended, though others may go on.
"""

import logging
import queue
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, wait
from typing import Any

_LOG = logging.getLogger("cumulax")
_jobs: queue.SimpleQueue[tuple[Callable[[], Any], Future]] = queue.SimpleQueue()
_idle = threading.Semaphore(0)


def submit(function: Callable[[], Any]) -> Future:
    """Call the function in an idle thread, or in a new one if all are busy."""
    if not _idle.acquire(blocking=False):
        threading.Thread(target=_work, name="cumulax", daemon=True).start()
    future: Future = Future()
    _jobs.put((function, future))
    return future


def mapped(function: Callable[[Any], Any], items: Iterable, width: int) -> Iterator:
    """Yield the function's result for each item in order, computed by `width` threads."""
    jobs: list[tuple[Any, Future]] = [(item, Future()) for item in items]
    waiting = iter(jobs)

    def drain() -> None:
        for item, future in waiting:
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(function(item))
                except BaseException as error:
                    _LOG.info("A thread failed.", exc_info=error)
                    future.set_exception(error)

    workers = [submit(drain) for _ in range(width)]
    try:
        for _, future in jobs:
            yield future.result()
    finally:
        for _, future in jobs:
            future.cancel()
        wait(workers)


def _work() -> None:
    while True:
        _run(*_jobs.get())


def _run(function: Callable[[], Any], future: Future) -> None:
    """The thread counts as idle before the caller wakes, so that its next job finds it."""
    try:
        result = function()
    except BaseException as error:
        _idle.release()
        future.set_exception(error)
    else:
        _idle.release()
        future.set_result(result)
