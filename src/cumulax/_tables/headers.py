"""Finding a text file's header, its separator and its first row of data."""

import collections
import csv
import itertools
import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from .._common.text import limits
from .._common.text.expression import NAME
from .._common.text.spelling import LOOKALIKES, fold
from .cells import ANY_NUMBER, CLOSING, MISSING, OPENING
from .columns import POSITION, Header, sources
from .settings import DataConfig

SEPARATORS = ("\t", ";", ",", "|", " ")
# A spreadsheet's #N/A or #DIV/0! at the start of a line is a value.
_COMMENT = re.compile(r"\s*(?:#(?!N/A|[A-Z/0]+[!?])|%(?![^\s%]))")
_SPACED_FIELD = re.compile(r'"([^"]*)"|(\d[\d./-]{5,9} \d\d?:\d\d\S*(?: [AP]M\b)?|[^ \t\n]+)')
_NUMBER_OR_DATE = re.compile(rf"{OPENING}[-+.,]*\d[-+.,/:\d TZQWeE]*{CLOSING}")
_MOST_LEVELS = 4
NAME_THE_COLUMNS = (
    'Name its columns in [data], as in `columns = ["time", "y"]`, or give their positions from 1, '
    "as in `time = 1` and `observed = [2]`."
)


class Top(NamedTuple):
    """The top of a file: how many `lines` precede the rows, the separator and the header."""

    lines: int
    separator: str
    header: Header


def lines_of(text: str) -> Iterator[str]:
    return (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text))


def split(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    if separator == " ":
        return ([a or b for a, b in _SPACED_FIELD.findall(line)] for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def is_comment(line: str) -> bool:
    return ("#" in line or "%" in line) and bool(_COMMENT.match(line))


def read_top(text: str, path: Path, config: DataConfig) -> Top:
    if not text.strip():
        raise ValueError(f"{path} is empty. It needs a header, and a row for each time.")
    named = [text for _, text in sources(config) if re.search(NAME, POSITION.sub("", text))]
    numbered = [text for _, text in sources(config) if _NUMBER_OR_DATE.fullmatch(text)]
    if not named + numbered:
        return _above_the_numbers(text, path, config)
    top, complete = _best_header(text, path, config, named + numbered)
    names = top.header.names
    prose = top.separator == " " and len(names) != len(config.columns)
    if config.columns and (not complete or prose or _all_values(names)):
        return _above_the_numbers(text, path, config)
    if names == [str(index) for index in range(len(names))]:
        warnings.warn(
            f"{path}: line {top.lines} is taken as a header that numbers the columns. If it is a "
            f"row of data, the file has no header. {NAME_THE_COLUMNS}",
            stacklevel=1,
        )
    elif _all_values(names):
        raise ValueError(f"{path} has no header: line {top.lines} is data. {NAME_THE_COLUMNS}")
    return top


def _all_values(fields: list[str]) -> bool:
    return all(
        _NUMBER_OR_DATE.fullmatch(field) or (field and field.lower() in MISSING) for field in fields
    )


def _opening(text: str, path: Path) -> Iterator[tuple[int, str]]:
    """The lines among which a header is sought, numbered from 1."""
    searched = 0
    for number, line in enumerate(itertools.islice(lines_of(text), limits.HEADER_LINES), 1):
        size, what = len(line.rstrip("\n")), f"Characters in {path}, line {number}"
        limits.check(size, limits.LINE_CHARACTERS, what, "Cut it.")
        if searched > limits.LINE_CHARACTERS // 4:
            return
        searched += len(line)
        yield number, line


def _fields(line: str, separator: str) -> list[str]:
    try:
        return [field.strip() for field in next(split([line], separator), [])]
    except csv.Error:
        return []


def _best_header(text: str, path: Path, config: DataConfig, texts: list[str]) -> tuple[Top, bool]:
    """The line that best matches the config's columns, and whether it names all of them."""
    wanted = [(fold(text), set(re.findall(NAME, fold(text)))) for text in texts]
    best: tuple[tuple, int, str, list[str]] = ((), 0, ",", [])
    numeric_lines = 0
    above: list[str] = []
    for number, line in _opening(text, path):
        comment = is_comment(line)
        # NumPy and MATLAB write a header as a comment, and a name may begin with a per cent sign.
        readings = [] if comment else [line]
        if comment or line.startswith("%"):
            readings.append(line.lstrip("#% "))
        for reading, separator in itertools.product(readings, config.separator or SEPARATORS):
            if not any(names := _fields(reading, separator)):
                continue
            names = _under_levels(names, above, separator)
            folded = set(map(fold, names))
            words = not any(re.fullmatch(r"[-+.,/:\d ]+", name) for name in names)
            matches = sum(whole in folded or bool(parts & folded) for whole, parts in wanted)
            # A title may hold the same words as the header, but it comes first and has spaces.
            several = len(names) > 1
            score = (matches, words, several, separator != " ", not comment, -numeric_lines, number)
            if score > best[0]:
                best = score, number, separator, names
        above = [*above, line][-_MOST_LEVELS:]
        numeric_lines += not comment and bool(re.search(r"(^|[\t;,| ])\"?[-+.]?\d", line))
        if best[0][:1] == (len(wanted),) and number > best[1] + 20:
            break
    score, number, separator, names = best
    if not names:
        raise ValueError(f"{path} is empty. It needs a header, and a row for each time.")
    limits.check(len(names), limits.COLUMNS, f"Columns in {path}", "Drop unused ones.")
    matches, _, _, _, uncommented, *_ = score
    return Top(number, separator, Header(names, path)), uncommented and matches == len(wanted)


def _under_levels(names: list[str], above: list[str], separator: str) -> list[str]:
    """The columns' names, where `names` is the last line of a header of several levels.

    pandas writes a line for each level, such as the field and the ticker, and then one that names
    only the index. A column has its top name, or all its names where the top ones repeat.
    """
    if len(names) < 2 or any(names[1:]) or _NUMBER_OR_DATE.fullmatch(names[0]):
        return names
    levels: list[list[str]] = []
    for line in reversed(above):
        level = _fields(line, separator)[1:]
        gaps = any(name.lower() in MISSING for name in level)
        if len(level) != len(names) - 1 or gaps or _all_values(level):
            break
        levels.insert(0, level)
    if len(levels) < 2:
        return names
    if len(set(levels[0])) == len(levels[0]):
        return [names[0], *levels[0]]
    return [names[0], *map(" ".join, zip(*levels, strict=True))]


def _above_the_numbers(text: str, path: Path, config: DataConfig) -> Top:
    """Find the rows when no name identifies a header: they begin at the first line of values."""
    lines = [
        (number, line.translate(LOOKALIKES))
        for number, line in _opening(text, path)
        if line.strip() and not is_comment(line) and not line.startswith("%")
    ]
    sample = [line for _, line in lines if re.search(r"\d", line)][-100:]
    separator = config.separator or _separator(sample)
    widths = collections.Counter(len(_fields(line, separator)) for line in sample)
    width = max(widths, key=lambda each: (widths[each], each), default=0)
    limits.check(width, limits.COLUMNS, f"Columns in {path}", "Drop unused ones.")
    names = [""] * width
    for number, line in lines:
        fields = _fields(line, separator)
        if _begins_the_rows(fields, width, config):
            names = list(config.columns) or names
            return Top(number - 1, separator, Header(names, path))
        if len(fields) in (width, width - 1) and any(fields):
            names = [""] * (width - len(fields)) + fields
    raise ValueError(f"{path} has no rows of numbers. Lines that start with # or % do not count.")


def _separator(lines: list[str]) -> str:
    """The first separator that splits most lines. In `1,5 2,5` the commas are decimal marks."""
    for separator in ("\t", ";", "|", ",", " "):
        rows = [_fields(line, separator) for line in lines]
        spaced = any(re.fullmatch(r"[-+]?\d+ +[-+]?\d+", field) for row in rows for field in row)
        if 2 * sum(len(row) > 1 for row in rows) > len(rows) and not (separator == "," and spaced):
            return separator
    return ","


def _begins_the_rows(fields: list[str], width: int, config: DataConfig) -> bool:
    gaps = {*MISSING, *map(str.lower, config.missing)} - {""}
    number = f"{OPENING}{ANY_NUMBER}{CLOSING}"
    valued = any(re.fullmatch(number, field) or field.lower() in gaps for field in fields)
    return bool(fields) and (
        bool(_NUMBER_OR_DATE.fullmatch(fields[0])) or (valued and len(fields) == width)
    )
