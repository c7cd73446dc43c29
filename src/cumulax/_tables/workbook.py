"""Excel workbooks. A sheet becomes text, since it has the same titles and notes as a CSV."""

import contextlib
import csv
import dataclasses
import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from .._common.text import limits
from .._common.text.spelling import fold, quoted, suggest
from .columns import Table
from .delimited import read_delimited
from .settings import DataConfig


def read_workbook(source: io.BytesIO, path: Path, config: DataConfig) -> Table:
    """Read one sheet. Its row numbers are the line numbers in messages."""
    with zipfile.ZipFile(source) as archive:
        size = sum(member.file_size for member in archive.infolist())
    limits.check(size, limits.DATA_BYTES, f"Bytes in {path} once unpacked", "Save it as CSV.")
    with _reading(path):
        book = pd.ExcelFile(source, engine="openpyxl")
    with book:
        name = _sheet_name(book.sheet_names, config.sheet, path)
        with _reading(path):
            sheet = book.parse(name, header=None, dtype=object, na_filter=False)
    text, decimal = io.StringIO(), config.decimal or "."
    rows = ([_as_text(cell, decimal) for cell in row] for row in sheet.itertuples(index=False))
    csv.writer(text).writerows(rows)
    config = dataclasses.replace(config, separator=",", encoding=None)
    table = read_delimited(text.getvalue().encode(), path, config)
    # pandas gives NaN for #DIV/0! and for #N/A alike.
    if (errors := (table.cells == "nan").any(axis=1)).any():
        warnings.warn(
            f"{table.place(int(errors.idxmax()))} holds a formula's error, which is read as a "
            f"missing value ({errors.sum():,} such rows). Mend the formula, or empty the cell.",
            stacklevel=1,
        )
    return table


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        # openpyxl warns of the styles and extensions that it drops, which hold no data.
        with warnings.catch_warnings(action="ignore"):
            yield
    except (LookupError, SyntaxError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} is a damaged workbook ({error}). Save it again, or save the sheet as CSV."
        ) from None


def _sheet_name(names: list[str], wanted: str | int | None, path: Path) -> str:
    if wanted is None and len(names) > 1:
        warnings.warn(
            f"{path} has the sheets {quoted(names)}, and the first is read. Choose one with "
            "`sheet`.",
            stacklevel=1,
        )
    for name in names:
        if wanted is None or fold(name) == fold(str(wanted)):
            return name
    if isinstance(wanted, int) and wanted <= len(names):
        return names[wanted - 1]
    raise ValueError(f"{path} has no sheet {quoted(wanted)}. {suggest(str(wanted), names)}")


def _as_text(cell: Any, decimal: str) -> str:
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(cell, bool | int):
        return str(int(cell))
    if isinstance(cell, float):
        return repr(cell).replace(".", decimal)
    return " ".join(str(cell).splitlines())
