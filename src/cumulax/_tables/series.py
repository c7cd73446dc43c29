"""Telling series apart by their names, which people may type in more ways than one."""

import difflib
import re
import unicodedata
import warnings

import numpy as np
import pandas as pd

from .._common.text import limits
from .._common.text.spelling import normal, quoted
from .cells import is_text
from .columns import Table

# Signs, and marks between digits, tell names apart: A+ from A-, and 1.1 from 11.
_SLIPS = re.compile(r"(?<!\d)[^\w+-]|[^\w+-](?!\d)|_|(?<=\w)-(?=[^\W\d])|(?<![\d.])0+(?=\d)")
_SUMMARY = re.compile(r"(?i)(?:grand )?(?:totals?|sum|mean|average|all):?")
_MOST_COMPARED = 200


def read_series(table: Table, name: str | None) -> tuple[np.ndarray, pd.Index | None]:
    """Each row's series, numbered in order of first appearance, and their names."""
    if name is None:
        return np.zeros(len(table.cells), int), None
    index = table.header.index(name, "data.series")
    column, path = table.cells[index], table.header.path
    if (blank := column == "" if is_text(column) else column.isna()).any():
        table.refuse(index, blank, "is missing. Name the series on every row.")
    if is_text(column) and column.str.fullmatch(r"(?:0|-?[1-9]\d{0,14})(?:\.0)?").all():
        column = column.str.removesuffix(".0").astype("int64")
    codes, names = pd.factorize(column)
    limits.check(len(names), limits.PATHS, f"Series in {path}", "Split the table.")
    if is_text(column):
        codes = pd.factorize(names.map(normal))[0][codes]
    first = np.unique(codes, return_index=True)[1]
    if is_text(column):
        _warn_if_alike(table, column.iloc[first], np.bincount(codes))
        if first[-1] == len(column) - 1 > 0 and _SUMMARY.fullmatch(column.iloc[-1]):
            warnings.warn(
                f"{table.place(int(column.index[-1]))} is read as a series of one row, named "
                f"{quoted(column.iloc[-1])}. If it sums up the others, set `skip_footer` to 1.",
                stacklevel=1,
            )
    if table.guessed and not "".join(map(str, names)).isascii():
        warnings.warn(
            f"{path} is not UTF-8, so its series' names were read as cp1252. Set `encoding` in "
            "[data] if that is wrong.",
            stacklevel=1,
        )
    given = table.originals.get(index, column)
    return codes, pd.Index(given.iloc[first], name=table.header.title(name, "series"))


def _warn_if_alike(table: Table, names: pd.Series, lengths: np.ndarray) -> None:
    """Warn of series whose names look like misspellings. `names` holds each one's first cell."""
    seen: dict[str, str] = {}
    alike = []
    for row, name in names.items():
        if (other := seen.setdefault(skeleton(name), name)) != name:
            alike.append((row, other, name))
    longer = list(names[lengths > 1][:_MOST_COMPARED])
    for row, name in () if alike else names[lengths == 1][:_MOST_COMPARED].items():
        alike += [(row, other, name) for other in longer if _is_slip(name, other)][:1]
    if alike:
        row, other, name = alike[0]
        more = f" So are {len(alike) - 1:,} more such pairs." if alike[1:] else ""
        warnings.warn(
            f"{table.place(row)}: {quoted(name)} and {quoted(other)} are read as two series.{more} "
            "If they are one, spell them alike.",
            stacklevel=1,
        )


def _is_slip(stray: str, name: str) -> bool:
    """Whether a name on one row may be another, mistyped or with text around it."""
    stray, name = (each[:100].casefold() for each in (stray, name))
    letters = [re.sub(r"[\W\d]", "", each) for each in (stray, name)]
    # Names that differ only in their numbers or signs, or are short, are meant to differ.
    if letters[0] == letters[1] or len(letters[1]) < 4:
        return False
    return name in stray or difflib.SequenceMatcher(None, stray, name).ratio() >= 0.8


def skeleton(name: str) -> str:
    """A name without its letter case, Latin accents, spacing and stray punctuation."""
    letters = unicodedata.normalize("NFKD", normal(name)).casefold()
    # Other scripts' marks are vowels, which `\w` would not keep.
    letters = "".join(
        f"m{ord(each):x}m" if unicodedata.category(each)[0] == "M" else each
        for each in re.sub("[\u0300-\u036f]", "", letters)
    )
    return _SLIPS.sub("", letters) or name
