"""Tables in text files: finding the header and the separator, and splitting the rows."""

import csv
import itertools
import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

import pandas as pd

from .._text import limits
from .._text.expression import NAME
from .._text.spelling import LOOKALIKES, decode, fold, quoted
from .columns import Header, Table, sources
from .settings import DataConfig

_SEPARATORS = ("\t", ";", ",", "|", " ")
# A spreadsheet's #N/A or #DIV/0! at the start of a line is a value.
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")
_SPACED_FIELD = re.compile(r'"([^"]*)"|(\d[\d./-]{5,9} \d\d?:\d\d\S*(?: [AP]M\b)?|[^ \t\n]+)')


def read_delimited(content: bytes, path: Path, config: DataConfig) -> Table:
    lines = max(content.count(b"\n"), content.count(b"\r"))
    limits.check(lines - 1, limits.ROWS, f"Rows in {path}", "Split it, and use --save-state.")
    text, guessed = decode(content, path, config.encoding)
    start, separator, header = _find_header(text, path, config)
    try:
        needed = header.needed(config)
    except ValueError as error:
        hint = f" The header was taken from line {start}, split at {separator!r} (`separator`)."
        if text.count("\n") > limits.HEADER_LINES:
            hint += f" It is sought in the first {limits.HEADER_LINES:,} lines only."
        if guessed:
            hint += ' The file is not UTF-8: name its code page, as in `encoding = "cp1251"`.'
        raise ValueError(f"{error}{hint}") from None

    body = text.rstrip()
    for _ in range(config.skip_footer):
        body = body[: max(body.rfind("\n"), 0)].rstrip()
    cells = _read_rows(body, start, separator, header, needed)
    if len(cells) and _is_units_row(cells.iloc[0]):
        warnings.warn(f"{path}: line {cells.index[0]} has no numbers; skipped.", stacklevel=1)
        cells = cells.iloc[1:]
    return Table(header, cells, separator, guessed)


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text))


def _split(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    if separator == " ":
        return ([a or b for a, b in _SPACED_FIELD.findall(line)] for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _find_header(text: str, path: Path, config: DataConfig) -> tuple[int, str, Header]:
    """The line, counted from 1, that best fits the config's columns, and its separator."""
    wanted = [(fold(text), set(re.findall(NAME, fold(text)))) for _, text in sources(config)]
    best: tuple[int, str, Header] | None = None
    best_score: tuple = ()
    numeric_lines = searched = 0
    for number, line in enumerate(itertools.islice(_lines(text), limits.HEADER_LINES), 1):
        limits.check(
            len(line), limits.LINE_CHARACTERS, f"Characters in {path}, line {number}", "Cut it."
        )
        if searched > limits.LINE_CHARACTERS // 4:
            break
        searched += len(line)
        comment = bool(_COMMENT.match(line))
        # NumPy's `savetxt` writes its header as a comment.
        line = line.lstrip("# ") if comment else line
        for separator in [config.separator] if config.separator else _SEPARATORS:
            try:
                names = [name.strip() for name in next(_split([line], separator), [])]
            except csv.Error:
                continue
            limits.check(len(names), limits.COLUMNS, f"Columns in {path}", "Drop unused ones.")
            if not any(names):
                continue
            folded = set(map(fold, names))
            words = not any(re.fullmatch(r"[-+.,/:\d ]+", name) for name in names)
            matches = sum(whole in folded or bool(parts & folded) for whole, parts in wanted)
            # A title may hold the same words as the header, but it comes first and has spaces.
            several = len(names) > 1
            score = (matches, words, several, separator != " ", not comment, -numeric_lines, number)
            if best is None or score > best_score:
                best, best_score = (number, separator, Header(names, path)), score
        numeric_lines += not comment and bool(re.search(r"(^|[\t;,| ])\"?[-+.]?\d", line))
        if best and best_score[0] == len(wanted) and number > best[0] + 20:
            break
    if best is None:
        raise ValueError(f"{path} is empty. It needs a header, and a row for each time.")
    return best


def _read_rows(
    text: str, start: int, separator: str, header: Header, needed: list[int]
) -> pd.DataFrame:
    line_number = start

    def content_lines() -> Iterator[str]:
        nonlocal line_number
        for line in itertools.islice(_lines(text), start, None):
            line_number += 1
            if len(line) > limits.LINE_CHARACTERS:
                raise csv.Error(
                    f"it is longer than the limit of {limits.LINE_CHARACTERS:,} characters"
                )
            if "#" not in line or not _COMMENT.match(line):
                yield line

    width = len(header.names)
    named = max(index for index, name in enumerate(header.names) if name) + 1
    numbers: list[int] = []
    columns: dict[int, list[str]] = {index: [] for index in needed}
    try:
        for row in _split(content_lines(), separator):
            if not (joined := "".join(row)).strip():
                continue
            if len(row) != width or named < width:
                if "".join(row[named:]).strip() or (separator == " " and len(row) < width):
                    raise csv.Error(
                        f"it has {len(row)} fields, {quoted(row)}, but the header has {named}"
                    )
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
    rows = pd.Index(numbers, dtype="int64")
    return pd.DataFrame({index: _tidy(column, rows) for index, column in columns.items()})


def _swallows_rows(row: list[str], separator: str, width: int) -> bool:
    """A note may run over several lines, but one that holds whole rows has lost its last quote."""
    later = [line for field in row for line in field.split("\n")[1:]]
    return any(line.count(separator) >= width - 1 and re.search(r"\d", line) for line in later)


def _tidy(column: list[str], rows: pd.Index) -> pd.Series:
    return pd.Series(column, index=rows, dtype="string[pyarrow]").str.strip()


def _is_units_row(row: pd.Series) -> bool:
    cells = row.astype("string[pyarrow]").str.translate(LOOKALIKES)
    valued = cells.str.match(r"[-+]?[.,]?\d|.*\d{4}") & ~cells.str.match(r"1/[a-zA-Z]")
    return not valued.any() and bool((cells != "").any())
