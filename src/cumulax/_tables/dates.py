"""Dates as people write them. Where two readings fit a whole column, neither is chosen."""

import datetime
import re

import pandas as pd

from .cells import ANY_NUMBER, is_missing, is_text, plain, read_numbers
from .censored import KNOWN, refuse_limits
from .columns import Table
from .settings import DataConfig

_DAYS = (
    *("%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y", "%d.%m.%Y", "%Y/%m/%d", "%Y.%m.%d"),
    *("%Y-%m-%d", "%m/%Y", "%Y/%m", "%YM%m", "%Y年%m月%d日"),
    *(
        form.replace("%b", month)
        for form in ("%d %b %Y", "%d-%b-%Y", "%d%b%Y", "%b %d, %Y", "%b %d %Y", "%b %Y", "%b-%Y")
        for month in ("%b", "%B")
    ),
)
_HOURS = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p")
_QUARTER = r"(\d{4})[- ]?[Qq]([1-4])"
_OFFSET = r":\d\d(?:\.\d+)? ?(?:Z|[-+]\d\d(?::?\d\d)?)$"
# What the numbers count, and from when.
_COUNTS = {"excel": (86400.0, "1899-12-30"), "unix": (1.0, "1970-01-01")}


def read_dates(table: Table, index: int, config: DataConfig) -> pd.Series | None:
    """The column as dates, or None if it holds plain numbers."""
    column = table.cells[index]
    if column.dtype.kind == "M":
        dates = column
    elif config.date_format in _COUNTS:
        seconds, epoch = _COUNTS[config.date_format]
        counts = _numbers(table, index, config) * seconds
        # A spreadsheet's fractions of a day are good to about a millisecond.
        counts = counts.where(counts.abs() < 1e11).round(3 if seconds > 1 else 6)
        dates = pd.Timestamp(epoch) + (counts * 1e6).round().astype("timedelta64[us]")
    elif config.date_format is not None:
        dates = _parse(plain(column.astype("string[pyarrow]")), config.date_format)
    else:
        cells = plain(column) if is_text(column) else None
        if cells is None or _holds_numbers(cells):
            if config.time_unit is not None:
                _refuse_coded_dates(table, index, config)
            return None
        dates = _recognise(table, index, cells)
    if (bad := dates.isna()).any():
        table.refuse(
            index,
            bad,
            "is not a number or a date like the others. Mend it, or give the form in [data], as "
            'in `date_format = "%d/%m/%y"`.',
        )
    return dates


def _numbers(table: Table, index: int, config: DataConfig) -> pd.Series:
    numbers, sides = read_numbers(table, [index], config)
    refuse_limits(table, sides, index, KNOWN)
    return pd.Series(numbers[index], table.cells.index)


def _holds_numbers(cells: pd.Series) -> bool:
    top = cells.iloc[:100]
    top = top[~is_missing(top, ())]
    return bool(2 * top.str.fullmatch(ANY_NUMBER).sum() >= len(top))


def _refuse_coded_dates(table: Table, index: int, config: DataConfig) -> None:
    """`time_unit` announces dates, and a spreadsheet may have saved them as numbers."""
    numbers = _numbers(table, index, config)
    for low, high, form in ((1e4, 8e4, "excel"), (1e7, 3e7, "%Y%m%d"), (1e8, 1e10, "unix")):
        if numbers.between(low, high).all():
            table.refuse(
                index,
                numbers.notna(),
                f'may stand for a date. If so, set `date_format = "{form}"` in [data]; if it is '
                "the model's time as it stands, remove `time_unit`.",
            )


def _recognise(table: Table, index: int, cells: pd.Series) -> pd.Series:
    first = cells.iloc[0]
    if re.fullmatch(_QUARTER, first):
        parts = cells.str.extract(f"^{_QUARTER}$")
        months = parts[1].map({"1": "01", "2": "04", "3": "07", "4": "10"})
        return _parse(parts[0] + "-" + months.astype(parts[0].dtype), "%Y-%m")
    if re.fullmatch(r"\d{4}-\d\d?(-\d\d?([T ][-+:.\dZ ]+)?)?", first):
        zoned = cells.str.contains(_OFFSET)
        if zoned.any() and not zoned.all():
            table.refuse(
                index, ~zoned, "has no time zone, and other rows do. Give all or none one."
            )
        return _parse(cells, "ISO8601")

    days = [day for day in _DAYS if any(_fits(first, day + hour) for hour in _HOURS)]
    # A form that fails on a few rows is not worth trying on a million.
    sample = cells.iloc[:: len(cells) // 200 + 1]
    days = [day for day in days if _with_hours(sample, day).notna().all()] or days
    readings = {day: _with_hours(cells, day) for day in days}
    whole = [(day, dates) for day, dates in readings.items() if dates.notna().all()]
    for day, dates in whole[1:]:
        if (differs := dates != whole[0][1]).any():
            example = cells[differs].iloc[0]
            hour = next(hour for hour in _HOURS if _fits(example, day + hour))
            table.refuse(
                index,
                differs,
                f'may have the day or the month first. Set `date_format = "{whole[0][0]}{hour}"` '
                f'or `date_format = "{day}{hour}"` in [data].',
            )
    unread = pd.Series(pd.NaT, cells.index)
    return max(readings.values(), key=lambda dates: dates.count(), default=unread)


def _with_hours(cells: pd.Series, day: str) -> pd.Series:
    """Spreadsheets drop the time of day at midnight, so each row may have its own form of it."""
    usual, *others = sorted(_HOURS, key=lambda hour: not _fits(cells.iloc[0], day + hour))
    dates = _parse(cells, day + usual)
    for hour in others:
        if dates.isna().any():
            dates = dates.combine_first(_parse(cells[dates.isna()], day + hour))
    return dates


def _fits(cell: str, form: str) -> bool:
    try:
        datetime.datetime.strptime(cell, form)
    except ValueError:
        return False
    return True


def _parse(cells: pd.Series, form: str) -> pd.Series:
    zoned = "%z" in form or (form == "ISO8601" and bool(cells.str.contains(_OFFSET).any()))
    # pandas reads "now" and "today" as dates in any format.
    cells = cells.where(cells.str.contains(r"\d"))
    try:
        return pd.to_datetime(cells, format=form, errors="coerce", utc=zoned)
    except (ValueError, re.error) as error:
        raise ValueError(f'Cannot read dates as "{form}": {error}. Set `date_format`.') from None
