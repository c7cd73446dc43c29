"""What a command prints and writes: from one process only, and never over an input."""

import argparse
import itertools
import os
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from .._problem.labels.labels import Labels
from .._tables.write import write_table

FIGURES = (".png", ".pdf", ".svg")


def is_writer() -> bool:
    """Whether this process writes and prints. All hold the whole result, so only the first does."""
    return jax.process_index() == 0


def shows_progress(options: argparse.Namespace) -> bool:
    """Whether to show a progress bar, which would only clutter a log file."""
    return not options.quiet and is_writer() and sys.stderr.isatty()


def say(text: str) -> None:
    if is_writer():
        print(text, flush=True)


def save_table(frame: pd.DataFrame, path: Path) -> None:
    if is_writer():
        write_table(frame, path)


def check_outputs(outputs: Iterable[tuple[Path | None, Sequence[str]]], *inputs: Any) -> None:
    """Refuse outputs that cannot be written, before the work starts.

    Each output comes with the endings that it may have, if they are limited.
    """
    given = [(path, endings) for path, endings in outputs if path is not None]
    for path, endings in given:
        for source in filter(None, inputs):
            if _same_file(path, source):
                raise ValueError(f"{path} is an input, and would be lost. Choose another name.")
        if path.exists() and not path.is_file():
            raise ValueError(f"{path} is not an ordinary file. Give a file's name.")
        if endings and path.suffix.lower() not in endings:
            raise ValueError(f"Cannot tell the format of {path}. End it in {', '.join(endings)}.")
        if not path.resolve().parent.is_dir():
            raise ValueError(f"Cannot write {path}: its folder does not exist. Create it first.")
        if not os.access(path.resolve().parent, os.W_OK) or (
            path.exists() and not os.access(path, os.W_OK)
        ):
            raise ValueError(f"Cannot write {path}: it is read-only. Choose another place.")
    for (one, _), (other, _) in itertools.combinations(given, 2):
        if _same_file(one, other):
            raise ValueError(f"Two outputs are both named {one}. Give each its own name.")


def _same_file(one: Path, other: Path) -> bool:
    if one.exists() and other.exists():
        return one.samefile(other)
    return one.resolve() == other.resolve()


def one_table(frames: list[pd.DataFrame], labels: Labels) -> pd.DataFrame:
    """The time, the series, then the frames' columns. A forecast follows its own series.

    The index counts the series.
    """
    if frames[1:]:
        frames[0] = frames[0].assign(forecast=0)
    parts = []
    for frame in frames:
        time = labels.as_stamps(frame.index.get_level_values(-1))
        part = frame.reset_index().drop(columns=labels.time_name)
        part.insert(0, labels.time_name, time)
        series = np.zeros(len(part), int)
        if labels.series is not None:
            series = labels.series.get_indexer(frame.index.get_level_values(0))
        parts.append(part.set_axis(series))
    return pd.concat(parts).sort_index(kind="stable")
