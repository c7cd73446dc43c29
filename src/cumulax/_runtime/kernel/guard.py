"""The context in which every step of compiling runs."""

import contextlib
import gc
import threading
from collections.abc import Iterator

from .graph import Unsupported

_LOCK = threading.RLock()


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Let one thread compile at a time, and turn any error into a refusal with its reason.

    The garbage collector is off meanwhile, since it would scan a growing graph again and again,
    and free nothing.
    """
    with _LOCK:
        collecting = gc.isenabled()
        gc.disable()
        try:
            yield
        except Unsupported:
            raise
        except Exception as error:
            raise Unsupported(f"compiling it failed with {describe(error)}") from error
        finally:
            if collecting:
                gc.enable()


def describe(error: BaseException) -> str:
    """The error's type, and the first line of its message."""
    return ": ".join([type(error).__name__, *str(error).strip().splitlines()[:1]])
