"""Reading a DataFrame or a data file. A file's first bytes tell its format."""

import dataclasses
import io
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.parquet

from .._common.text import limits
from .._common.text.spelling import quoted, read_bytes
from .columns import Header, Table
from .delimited import read_delimited
from .selection import select_rows
from .settings import DataConfig
from .workbook import read_workbook

_SPLIT = "Split the file, and use --save-state."


def read_table(source: Path | pd.DataFrame, config: DataConfig) -> Table:
    """The needed columns, on the rows that `where` keeps."""
    if isinstance(source, Path):
        return _read_file(source, config)
    return select_rows(_read_frame(source, config), config)


def _read_file(path: Path, config: DataConfig) -> Table:
    content = read_bytes(path, limits.DATA_BYTES)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise _unreadable(path)
    if content[:4] not in (b"PAR1", b"PK\x03\x04"):
        table = read_delimited(content, path, config)
    else:
        try:
            table = _read_binary(io.BytesIO(content), path, config)
        except (pyarrow.ArrowException, zipfile.BadZipFile, zlib.error, EOFError, OSError) as error:
            raise ValueError(f"{path} is damaged or cut off ({error}). Export it again.") from None
    if table.cells.empty:
        raise ValueError(f"{path} has no rows of data. Lines that start with # or % do not count.")
    return table


def _read_binary(source: io.BytesIO, path: Path, config: DataConfig) -> Table:
    if source.getvalue().startswith(b"PAR1"):
        table = _read_parquet(source, path, config)
    elif "xl/workbook.xml" in zipfile.ZipFile(source).namelist():
        return read_workbook(source, path, config)
    else:
        table = _read_npz(source, path, config)
    count = max(len(table.cells) - config.skip_footer, 0)
    cells = table.cells.iloc[:count].set_axis(range(1, count + 1))
    originals = {index: column.iloc[:count] for index, column in table.originals.items()}
    return select_rows(dataclasses.replace(table, cells=cells, originals=originals), config)


def _read_frame(frame: pd.DataFrame, config: DataConfig) -> Table:
    """Read a DataFrame. The named levels of its index count as columns, after the others."""
    name = "The DataFrame"
    frame = frame.iloc[: max(len(frame) - config.skip_footer, 0)]
    if not len(frame):
        raise ValueError(f"{name} has no rows of data.")
    limits.check(len(frame), limits.ROWS, "Rows in the DataFrame", _SPLIT)
    levels = [level for level in frame.index.names if level not in (None, *frame.columns)]
    header = Header([str(each) for each in (*frame.columns, *levels)], name)
    width = frame.shape[1]
    columns = {
        index: frame.iloc[:, index].reset_index(drop=True)
        if index < width
        else pd.Series(frame.index.get_level_values(levels[index - width]))
        for index in header.needed(config)
    }
    return _typed_table(header, columns)


def _read_parquet(source: io.BytesIO, path: Path, config: DataConfig) -> Table:
    # Arrow reads periods as bare counts until pandas has handed it one.
    pyarrow.array(pd.array([], "period[D]"))
    file = pyarrow.parquet.ParquetFile(source)
    rows = file.metadata.num_rows
    limits.check(rows, limits.ROWS, f"Rows in {path}", _SPLIT)
    # pandas stores an evenly spaced index, such as years, in the metadata alone.
    indices = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
    ranges = {str(index["name"]): index for index in indices if isinstance(index, dict)}
    stored = file.schema_arrow.names
    header = Header([*stored, *(name for name in ranges if name not in [*stored, "None"])], path)
    needed = header.needed(config)
    limits.check(rows * len(needed), limits.VALUES, f"Values in {path}", _SPLIT)
    columns = {}
    for index in needed:
        name = header.names[index]
        if name in stored:
            columns[index] = file.read([name]).column(0).to_pandas()
        else:
            ends = (ranges[name][key] for key in ("start", "stop", "step"))
            columns[index] = pd.Series(range(*ends)[:rows])
    return _typed_table(header, columns)


def _read_npz(source: io.BytesIO, path: Path, config: DataConfig) -> Table:
    with zipfile.ZipFile(source) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            raise _unreadable(path)
        header = Header([member.filename.removesuffix(".npy") for member in members], path)
        needed = header.needed(config)
        size = sum(members[index].file_size for index in needed)
        limits.check(size, limits.DATA_BYTES, f"Bytes in {path} once unpacked", _SPLIT)
        columns = {}
        for index in needed:
            name = header.names[index]
            try:
                array = np.lib.format.read_array(archive.open(members[index]), allow_pickle=False)
            except ValueError as error:
                raise ValueError(
                    f"{path}: cannot read {quoted(name)} ({error}). Save numbers, dates or text."
                ) from None
            if not array.ndim or array.size != len(array) or array.dtype.names:
                raise ValueError(
                    f"{path}: {quoted(name)} has shape {array.shape}. Save each column as an "
                    "array of its own, and tell series apart by a `series` column."
                )
            limits.check(array.size, limits.ROWS, f"Rows in {path}", _SPLIT)
            array = array.ravel().astype(array.dtype.newbyteorder("="))
            array = array.astype(str) if array.dtype.kind == "S" else array
            columns[index] = pd.Series(array)
    lengths = {header.names[index]: len(column) for index, column in columns.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"{path} has arrays of lengths {lengths}. Give each one value per row.")
    return _typed_table(header, columns)


def _typed_table(header: Header, columns: dict[int, pd.Series]) -> Table:
    cells = {i: _typed(column, header.names[i], header.path) for i, column in columns.items()}
    # Names from a file are what a CSV would give, so that a stored state fits either.
    kept = {
        index: column
        for index, column in columns.items()
        if not isinstance(header.path, Path) or isinstance(column.dtype, pd.PeriodDtype)
    }
    return Table(header, pd.DataFrame(cells), originals=kept)


def _typed(column: pd.Series, name: str, path: Path | str) -> pd.Series:
    """Numbers and dates stay as they are. All else is text, to be read as a CSV's cells are."""
    if isinstance(column.dtype, pd.ArrowDtype):
        column = pyarrow.array(column).to_pandas()
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    column = column.infer_objects()
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if column.dtype.kind == "c":
        raise ValueError(f"{path}: {quoted(name)} is complex. Give its two parts as two columns.")
    if column.dtype.kind in "biufmM":
        return column
    return column.astype("string[pyarrow]").fillna("").str.strip()


def _unreadable(path: Path) -> ValueError:
    return ValueError(
        f"{path} is an archive, or a workbook that is locked or is not .xlsx. Unpack it, or save "
        "the sheet as .xlsx or CSV."
    )
