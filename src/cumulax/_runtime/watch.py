"""Watching an eager call while it runs: its progress, tiny steps, and Ctrl-C."""

import functools
import threading
import time
import warnings
from typing import Any

import jax
from tqdm import tqdm

from .kernel import cpu

# No call is warned of as slow before this many seconds.
PATIENCE = 15.0
_TICK = 0.25

_watched: set["Watch"] = set()
_wanted, _starting = threading.Event(), threading.Lock()


class Watch:
    """A context. `seconds` is far more than the call should take, compiling aside."""

    def __init__(self, paths: int | None, seconds: float, progress: bool) -> None:
        self.seconds, self.since, self.done = max(seconds, PATIENCE), time.monotonic(), 0
        shown = progress and paths is not None
        self.bar = tqdm(total=paths, unit="path", leave=False, delay=0.5) if shown else None

    def __enter__(self) -> "Watch":
        _watched.add(self)
        with _starting:
            _watcher()
        _wanted.set()
        return self

    def __exit__(self, kind: Any, *_: Any) -> None:
        _watched.discard(self)
        if kind is KeyboardInterrupt:
            cpu.stop()
        if self.bar is not None:
            self.bar.close()

    def look(self) -> None:
        if self.bar is not None:
            self.bar.update(min(self.done + cpu.started(), self.bar.total) - self.bar.n)
        if time.monotonic() - self.since > self.seconds:
            self.seconds = float("inf")
            warnings.warn(
                "This takes far longer than the data's size explains, so the solver's steps have "
                "become tiny. It goes on. The model may be stiff, which an implicit `solver` "
                "mends, or lack process noise; `substeps` fixes the number of steps.",
                RuntimeWarning,
                stacklevel=1,
            )


@functools.cache
def _watcher() -> None:
    """One thread watches all calls, since starting one takes as long as a short call."""

    def compiling(event: str, *_: Any, **__: Any) -> None:
        for each in list(_watched) if event.startswith("/jax/core/compile/") else ():
            each.since = float("inf")

    def compiled(event: str, *_: Any, **__: Any) -> None:
        for each in list(_watched) if event.endswith("/backend_compile_duration") else ():
            each.since = time.monotonic()

    def watch() -> None:
        while _wanted.wait():
            _wanted.clear()
            time.sleep(_TICK)
            for each in list(_watched):
                _wanted.set()
                try:
                    each.look()
                except RuntimeWarning as notice:  # A filter has made it an error.
                    tqdm.write(str(notice))

    jax.monitoring.register_scalar_listener(compiling)
    jax.monitoring.register_event_duration_secs_listener(compiled)
    threading.Thread(target=watch, name="cumulax-watch", daemon=True).start()
