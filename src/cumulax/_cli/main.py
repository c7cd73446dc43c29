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

from .._filter.result import HOW_NOT_TO_THROW
from . import runtime
from .commands import compare, examples, filter, fit, simulate

_COMMANDS = (compare, simulate, filter, fit, examples)
FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130

# The library's remedies are in Python; these are the same in a config.
_IN_CONFIGS = {
    HOW_NOT_TO_THROW: "",
    " With `throw=False` a failed path is NaN from there on.": "",
    "; for a stiff model pass `solver=diffrax.Kvaerno5()`": "",
    "`coordinates=cx.Log()`": '`coordinates = "log"`',
    "`cx.Log([0])`": '`coordinates = { log = ["NAME"] }`',
    "`coordinates=`": "`coordinates`",
    "`cx.Tracking`": 'the method "tracking"',
    "`Tracking`": 'the method "tracking"',
    "`cx.Particles`": 'the method "particles"',
    "`steps`": "--steps",
    "`start`": "the stored state",
    'call `jax.config.update("jax_enable_x64", True)`': "leave out --float32",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code."""
    try:
        options = _parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        with _terminal(), contextlib.ExitStack() as stack:
            if "config" in options:
                stack.enter_context(runtime.configured(options))
            options.run(options)
    except KeyboardInterrupt:
        _tell("interrupted", "Files that were not yet written are as they were.")
        return INTERRUPTED
    except (cx.FilterError, jax.errors.JaxRuntimeError) as error:
        _tell("error", str(error))
        return FAILED
    except MemoryError as error:
        _tell("error", f"Not enough memory. {str(error) or 'Use fewer paths, rows or states.'}")
        return FAILED
    except OSError as error:
        _tell("error", f"{error.filename}: {error.strerror}." if error.filename else str(error))
        return BAD_INPUT
    except ValueError as error:
        _tell("error", str(error))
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
def _terminal() -> Iterator[None]:
    """Warnings take one line, any name can be printed, and `kill` cleans up as Ctrl-C does."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    shown = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if (line := " ".join(str(message).split())) not in shown:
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
    for python, config in _IN_CONFIGS.items():
        message = message.replace(python, config)
    tqdm.write(f"cumulax: {kind}: {message}", file=sys.stderr)
