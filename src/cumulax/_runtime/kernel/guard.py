"""The context in which every step of compiling runs."""

import contextlib
import threading
from collections.abc import Iterator

from ..._common.compile import uncollected
from .graph import Unsupported

_LOCK = threading.RLock()


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Let one thread compile at a time, and turn any error into a refusal with its reason."""
    with _LOCK, uncollected():
        try:
            yield
        except Unsupported:
            raise
        except Exception as error:
            raise Unsupported(f"compiling it failed with {describe(error)}") from error


def describe(error: BaseException) -> str:
    """The error's type, and the first line of its message."""
    return ": ".join([type(error).__name__, *str(error).strip().splitlines()[:1]])
