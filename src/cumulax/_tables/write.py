"""Writing a table atomically, in the format of the name's ending."""

import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

from .._common.files import atomic_write
from .cells import ANY_NUMBER

TABLES = (".csv", ".tsv", ".txt", ".npz", ".parquet", ".pq")


def write_table(frame: pd.DataFrame, path: Path) -> None:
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
    """Put an apostrophe before any cell that a spreadsheet would run as a formula."""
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
