"""Tables in text files: splitting the rows under the header into cells."""

import contextlib
import csv
import dataclasses
import itertools
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from .._common.text import limits
from .._common.text.spelling import LOOKALIKES, decode, quoted
from .cells import OPENING, is_missing
from .columns import Header, Table
from .headers import NAME_THE_COLUMNS, SEPARATORS, Top, is_comment, lines_of, read_top, split
from .selection import select_rows
from .settings import DataConfig

ROW_NAMES = "rownames"
_MOST_CAPTIONS = 5


def read_delimited(content: bytes, path: Path, config: DataConfig) -> Table:
    lines = max(content.count(b"\n"), content.count(b"\r"))
    limits.check(lines - 1, limits.ROWS, f"Rows in {path}", "Split it, and use --save-state.")
    text, guessed = decode(content, path, config.encoding)
    body = text.rstrip()
    for _ in range(config.skip_footer):
        body = body[: max(body.rfind("\n"), 0)].rstrip()
    with _long_fields():
        top = _with_row_names(body, read_top(text, path, config), config)
        try:
            needed = top.header.needed(config)
        except ValueError as error:
            raise ValueError(f"{error}{_hints(text, top, guessed)}") from None
        cells = _read_rows(body, top, needed, config.row_number)
        table = select_rows(Table(top.header, cells, top.separator, guessed), config)
        captions = list(
            itertools.takewhile(
                lambda line: _is_caption(body, top, table.cells.loc[line], config),
                table.cells.index[:_MOST_CAPTIONS],
            )
        )
    if captions:
        first, last = captions[0], captions[-1]
        which = f"line {first} has" if first == last else f"lines {first} to {last} have"
        warnings.warn(f"{path}: {which} no numbers; skipped.", stacklevel=1)
    return dataclasses.replace(table, cells=table.cells.iloc[len(captions) :])


@contextlib.contextmanager
def _long_fields() -> Iterator[None]:
    """Raise the csv module's limit on a field's length for a while. The whole process shares it."""
    earlier = csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_CHARACTERS))
    try:
        yield
    finally:
        csv.field_size_limit(earlier)


def _hints(text: str, top: Top, guessed: bool) -> str:
    hint = f" The header was taken from line {top.lines}, split at {top.separator!r} (`separator`)."
    if not top.lines:
        hint = f" The lines were split at {top.separator!r} (`separator`)."
    if text.count("\n") > limits.HEADER_LINES:
        hint += f" It is sought in the first {limits.HEADER_LINES:,} lines only."
    if guessed:
        hint += ' The file is not UTF-8: name its code page, as in `encoding = "cp1251"`.'
    return f"{hint} Has the file no header? {NAME_THE_COLUMNS}"


def _with_row_names(text: str, top: Top, config: DataConfig) -> Top:
    """Add a first column to the header if the rows begin with names that it leaves out."""
    header = Header([ROW_NAMES, *top.header.names], top.header.path)
    # A header of one name shows no separator.
    for separator in config.separator or (top.separator if top.header.names[1:] else SEPARATORS):
        if _has_row_names(text, top._replace(separator=separator), config):
            return Top(top.lines, separator, header)
    return top._replace(header=header) if config.row_names else top


def _has_row_names(text: str, top: Top, config: DataConfig) -> bool:
    """Whether rows begin with names, as R writes them: in quotes, as words, or counting up."""
    opening = itertools.islice(lines_of(text), top.lines, top.lines + limits.HEADER_LINES)
    lines = [line for line in opening if line.strip() and not is_comment(line)]
    try:
        rows = list(split(lines, top.separator))
    except csv.Error:
        return False
    width = len(top.header.names) + 1
    if config.columns or {len(row) for row in rows} != {width}:
        return False
    names = [row[0].strip() for row in rows]
    if len(set(names)) < len(names) or not any(row[-1].strip() for row in rows):
        return False
    quotes = all(line.startswith('"') for line in lines)
    if config.row_names or quotes or all(name[:1].isalpha() for name in names):
        return True
    # The first field may as well be the start of a number with a decimal comma or grouped digits.
    split_numbers = top.separator == "," and not any("." in line for line in lines)
    split_numbers |= top.separator == " " and all(re.match(r"\d+ \d{3}\b", x) for x in lines)
    counts = [[str(first + index) for index in range(len(rows))] for first in (0, 1)]
    return names in counts and not split_numbers


def _read_rows(text: str, top: Top, needed: list[int], counted: bool) -> pd.DataFrame:
    """The `needed` columns as text, indexed by line number.

    Empty rows are dropped, unless the rows are `counted` to give their times.
    """
    line_number, separator, header = top

    def content_lines() -> Iterator[str]:
        nonlocal line_number
        for line in itertools.islice(lines_of(text), top.lines, None):
            line_number += 1
            if len(line) > limits.LINE_CHARACTERS + line.endswith("\n"):
                raise csv.Error(
                    f"it is longer than the limit of {limits.LINE_CHARACTERS:,} characters"
                )
            # Without a space after it, a per cent sign may begin a series' name.
            remark = line[0] == "%" and len(next(split([line], separator))) != width
            if not (remark or is_comment(line)):
                yield line

    width = len(header.names)
    named = max((index + 1 for index, name in enumerate(header.names) if name), default=width)
    named = max(named, needed[-1] + 1)
    numbers: list[int] = []
    empty: list[int] = []
    columns: dict[int, list[str]] = {index: [] for index in needed}
    try:
        for row in split(content_lines(), separator):
            if not (joined := "".join(row)).strip():
                if not counted or (width > 1 and len(row) < width):
                    continue
                empty.append(line_number)
            if len(row) != width or named < width:
                if "".join(row[named:]).strip() or (separator == " " and 0 < len(row) < width):
                    raise csv.Error(_misfit(row, named, width))
                row += [""] * (width - len(row))
            if "\n" in joined and _swallows_rows(row, separator, width):
                raise csv.Error("a quote opened on an earlier line runs on to here")
            numbers.append(line_number)
            for index, column in columns.items():
                column.append(row[index])
    except csv.Error as error:
        raise ValueError(
            f"{header.path}, line {line_number}: {error}. Put fields that hold {separator!r} in "
            "matching quotes, and write NA for a missing value; or set `separator` or "
            "`skip_footer` in [data]."
        ) from None
    if empty:
        warnings.warn(
            f"{header.path}: line {empty[0]} is empty, and `row_number` counts it as a row of "
            f"missing values ({len(empty):,} in all). Remove such lines if they stand for no time.",
            stacklevel=1,
        )
    rows = pd.Index(numbers, dtype="int64")
    return pd.DataFrame({index: _tidy(column, rows) for index, column in columns.items()})


def _misfit(row: list[str], named: int, width: int) -> str:
    problem = f"it has {len(row)} fields, {quoted(row)}, but there are {named} columns"
    if len(row) == width + 1:
        problem += ". If each row begins with its name, set `row_names = true` in [data]"
    return problem


def _swallows_rows(row: list[str], separator: str, width: int) -> bool:
    """Whether a quoted field holds whole rows, which means that its closing quote is missing."""
    later = [line for field in row for line in field.split("\n")[1:]]
    return any(line.count(separator) >= width - 1 and re.search(r"\d", line) for line in later)


def _tidy(column: list[str], rows: pd.Index) -> pd.Series:
    return pd.Series(column, index=rows, dtype="string[pyarrow]").str.strip()


def _is_caption(text: str, top: Top, row: pd.Series, config: DataConfig) -> bool:
    """Whether a row under the header only describes the columns, as a row of units does."""
    if config.row_number:
        # A dash also stands for "no unit".
        if is_missing(row[row.str.strip("-") != ""].astype("string"), config.missing).any():
            return False
        # With no time to show that a row holds data, its other fields must.
        lines = itertools.islice(lines_of(text), row.name - 1, None)
        row = pd.Series(next(split(lines, top.separator), []), dtype=object)
    cells = row.astype("string[pyarrow]").str.strip().str.translate(LOOKALIKES)
    valued = cells.str.match(rf"{OPENING}[-+]?[.,]?\d|.*\d{{4}}")
    valued &= ~cells.str.match(r"1/[a-zA-Z]")
    return not valued.any() and bool((cells != "").any())
