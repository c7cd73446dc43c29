"""Writing results: atomically, in the format of the name's ending, and never over an input."""

import argparse
import itertools
import os
import sys
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from .._files import atomic_write
from .cells import ANY_NUMBER
from .text import quoted

TABLES = (".csv", ".tsv", ".txt", ".npz", ".parquet", ".pq")
FIGURES = (".png", ".pdf", ".svg")


def is_writer() -> bool:
    """Every process holds the whole result, so only the first writes and prints it."""
    return jax.process_index() == 0


def shows_progress(options: argparse.Namespace) -> bool:
    """A bar would only clutter a log file."""
    return not options.quiet and is_writer() and sys.stderr.isatty()


def say(text: str) -> None:
    if is_writer():
        print(text, flush=True)


def check_outputs(outputs: Iterable[tuple[Path | None, Sequence[str]]], *inputs: Any) -> None:
    """Refuse before the work starts. Each output comes with its allowed endings, if it has any."""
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


def make_frame(columns: Sequence[tuple[str, Any]]) -> pd.DataFrame:
    names = [name for name, _ in columns]
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"The output would have two columns {quoted(name)}. Rename a state.")
    return pd.DataFrame(dict(columns))


def write_table(frame: pd.DataFrame, path: Path) -> None:
    if not is_writer():
        return
    ending = path.suffix.lower()
    with atomic_write(path) as draft:
        if ending == ".npz":
            _write_npz(frame, draft)
        elif ending in (".parquet", ".pq"):
            frame.to_parquet(draft, index=False)
        else:
            _write_text(frame, draft, "\t" if ending == ".tsv" else ",")


def _write_text(frame: pd.DataFrame, path: Path, separator: str) -> None:
    texts = [name for name in frame if frame[name].dtype.kind not in "biufmM"]
    frame = frame.assign(**{name: _inert(frame[name]) for name in texts})
    header = _inert(frame.columns.to_series()).tolist()
    frame.to_csv(path, sep=separator, index=False, header=header, compression=None)


def _inert(cells: pd.Series) -> pd.Series:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    cells = cells.astype("string[pyarrow]")
    formula = cells.str.match(r"\s*[-+=@＝＋－＠]|[\t\r]") & ~cells.str.fullmatch(ANY_NUMBER)
    return cells.mask(formula, "'" + cells)


def _write_npz(frame: pd.DataFrame, path: Path) -> None:
    # `np.savez` would take a column named "file" for its own argument.
    with zipfile.ZipFile(path, "w") as archive:
        for name, column in frame.items():
            if isinstance(column.dtype, pd.DatetimeTZDtype):
                column = column.dt.tz_convert(None)
            array = column.to_numpy()
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.save(file, array.astype(str) if array.dtype == object else array)
