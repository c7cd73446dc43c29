"""The `cumulax` command: its arguments, its exit codes, and errors without tracebacks."""

import argparse
import contextlib
import io
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import jax
from tqdm import tqdm

import cumulax as cx

from . import cache, runtime
from .commands import check, compare, examples, filter, fit, simulate, verify
from .wording import Wording

_COMMANDS = (compare, simulate, filter, fit, verify, examples, check)
FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code."""
    try:
        options = _parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    options.wording = worded = Wording()
    try:
        with _terminal(worded), contextlib.ExitStack() as stack:
            if "config" in options:
                stack.enter_context(runtime.configured(options))
            options.run(options)
    except KeyboardInterrupt:
        _tell("interrupted", "Files that were not yet written are as they were.")
        return INTERRUPTED
    except (cx.FilterError, jax.errors.JaxRuntimeError) as error:
        _tell("error", worded(error))
        return FAILED
    except MemoryError as error:
        _tell("error", f"Not enough memory. {worded(error) or 'Use fewer paths, rows or states.'}")
        return FAILED
    except OSError as error:
        _tell("error", f"{error.filename}: {error.strerror}." if error.filename else str(error))
        return BAD_INPUT
    except ValueError as error:
        _tell("error", worded(error))
        return BAD_INPUT
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="cumulax", description=cx.__doc__)
    parser.add_argument("--version", action="version", version=f"cumulax {cx.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in _COMMANDS:
        name, summary = module.__name__.rpartition(".")[2], module.__doc__
        command = commands.add_parser(name, help=summary, description=summary)
        command.set_defaults(run=module.run)
        module.add_options(command)
    return parser


@contextlib.contextmanager
def _terminal(worded: Wording) -> Iterator[None]:
    """Set up the terminal: one line for each warning, any name printable, and `kill` as Ctrl-C."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    shown = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        line = " ".join(worded(message).split())
        if not cache.mend(line) and line not in shown:
            shown.add(line)
            _tell("warning", line)

    with warnings.catch_warnings(), contextlib.ExitStack() as stack:
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        if threading.current_thread() is threading.main_thread():
            earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
            stack.callback(signal.signal, signal.SIGTERM, earlier)
        yield


def _tell(kind: str, message: str) -> None:
    tqdm.write(f"cumulax: {kind}: {message}", file=sys.stderr)
