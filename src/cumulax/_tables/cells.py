"""Numbers as people write them: with decimal commas, grouped digits and words for a gap."""

import contextlib
from collections.abc import Collection

import numpy as np
import pandas as pd

from .._common.text.spelling import LOOKALIKES
from .columns import Table
from .settings import DataConfig

MISSING = ("", ".", "..", "-", "--", "?", "na", "n/a", "#n/a", "<na>", "nan", "null", "none")


def _number_pattern(decimal: str, group: str) -> str:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+|\d+)"
    return rf"[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?"


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
# What stands before the limit in a censored cell, such as `<0.5`.
LIMIT = "(?:[<>]=?|[≤≥≦≧⩽⩾]) *"
CURRENCY = "[$€£¥￥₹₩₽₺₪]"
# What may stand before a value's digits, and after them.
OPENING = rf"(?:{LIMIT})?(?:\(?[-+]?{CURRENCY} *)?"
CLOSING = rf"(?: *{CURRENCY})?(?:(?<=\d\d)\))?"
ANY_NUMBER = f"(?:{_NUMBER['.']}|{_NUMBER[',']})"


def is_text(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.StringDtype)


def plain(cells: pd.Series) -> pd.Series:
    """Replace full-width digits, typographic minus signs and no-break spaces by ASCII."""
    return cells.str.translate(LOOKALIKES) if cells.str.contains(r"[^\x00-\x7f]").any() else cells


def is_missing(cells: pd.Series, extra: Collection[str]) -> pd.Series:
    return cells.str.lower().isin([*MISSING, *(word.lower() for word in extra)])


def read_numbers(
    table: Table, columns: list[int], config: DataConfig
) -> tuple[dict[int, np.ndarray], dict[int, np.ndarray]]:
    """Each column as floats, with NaN for a missing value. They share one decimal mark.

    Second come the sides of the columns that have limits: −1 for `<`, 1 for `>` and else 0.
    """
    texts, sides = {}, {}
    for index in columns:
        if is_text(table.cells[index]):
            cells = plain(table.cells[index])
            missing = is_missing(cells, config.missing)
            if (limited := cells.str.match(LIMIT) & ~missing).any():
                signs = np.where(cells.str.match("[<≤≦⩽]").to_numpy(bool), -1, 1)
                sides[index] = signs * limited.to_numpy(bool)
                cells = cells.str.replace(f"^{LIMIT}", "", regex=True)
            texts[index] = _without_currency(table, index, cells[~missing])
    decimal = config.decimal or _decimal_mark(table, texts)
    numbers = {}
    for index in columns:
        column = table.cells[index]
        if index in texts:
            column = _convert(table, index, texts[index], decimal).reindex(column.index)
        elif column.dtype.kind in "mM":
            table.refuse(index, column.notna(), "is a date. Only `time` may name such a column.")
        numbers[index] = values = column.to_numpy(float, copy=True, na_value=np.nan)
        for word in config.missing:
            # -999 also stands for -999.0.
            with contextlib.suppress(ValueError):
                values[(values == float(word)) & (sides.get(index, 0) == 0)] = np.nan
    return numbers, sides


def _without_currency(table: Table, index: int, cells: pd.Series) -> pd.Series:
    """Strip the sign from `$10.50` or `10,50 €`. An accountant's `($10.50)` is negative."""
    if not cells.str.contains(CURRENCY).any():
        return cells
    signs = cells.str.extract(f"({CURRENCY})")[0].dropna()
    if (other := signs != signs.iloc[0]).any():
        problem = f"is not in {signs.iloc[0]}, as the rows above are. Convert them to one currency."
        table.refuse(index, other, problem)
    cells = cells.str.replace(rf"^\((.*{CURRENCY}.*)\)$", r"-\1", regex=True)
    cells = cells.str.replace(rf"^([-+]?){CURRENCY} *", r"\1", regex=True)
    return cells.str.replace(f" *{CURRENCY}$", "", regex=True)


def _convert(table: Table, index: int, cells: pd.Series, decimal: str) -> pd.Series:
    if (bad := ~cells.str.fullmatch(_NUMBER[decimal])).any():
        if cells[bad].iloc[:1].str.fullmatch(ANY_NUMBER).all():
            problem = f"is no number with the decimal mark {decimal!r}. Mend it, or set `decimal`."
        elif cells[bad].iloc[:1].str.fullmatch(rf"\({ANY_NUMBER}\)|{ANY_NUMBER}-").all():
            problem = "is not a number. If it is negative, write it with a minus sign in front."
        elif plain(table.cells[index].loc[[bad.idxmax()]]).str.match(LIMIT).all():
            problem = (
                "has no number for its limit. Write one, as in `<0.5`, or list the cell under "
                "`missing` in [data]."
            )
        else:
            problem = "is not a number. Mend it, or list it under `missing` in [data]."
        table.refuse(index, bad, problem)
    digits = cells.str.replace("[, '’]" if decimal == "." else "[. '’]", "", regex=True)
    # Python's own conversion gives back every digit, which `pd.to_numeric` does not.
    values = digits.str.replace(",", ".").to_numpy(object).astype(float)
    return pd.Series(values, index=cells.index)


def _decimal_mark(table: Table, texts: dict[int, pd.Series]) -> str:
    """The decimal mark that the cells show. If none does, it is the usual one for the separator."""
    usual = "," if table.separator == ";" else "."
    votes = {".": 0, ",": 0}
    doubts = []
    for index, cells in texts.items():
        point, comma = (cells.str.fullmatch(_NUMBER[mark]) for mark in ".,")
        votes["."] += int((point & ~comma).sum())
        votes[","] += int((comma & ~point).sum())
        either = point & comma & cells.str.contains("[.,]")
        if not either.any():
            continue
        unusual = not cells[either].str.contains(usual, regex=False).all()
        # 963 beside 1.120 looks like grouped thousands.
        grouped = table.separator != "," and cells.str.fullmatch(r"[-+]?\d{3}").any()
        if unusual or grouped:
            doubts.append((index, either))
    if any(votes.values()):
        return max(votes, key=lambda mark: votes[mark])
    if doubts:
        table.refuse(
            *doubts[0],
            'may have decimals or grouped thousands. Set `decimal = "."` or `decimal = ","` in '
            "[data].",
        )
    return usual
