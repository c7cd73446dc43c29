"""Dates as people write them. Where two readings fit a whole column, neither is chosen."""

import dataclasses
import datetime
import re
import warnings

import numpy as np
import pandas as pd

from .._common.text.spelling import quoted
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
    *("%d/%m/%y", "%m/%d/%y", "%y/%m/%d", "%d-%m-%y", "%m-%d-%y", "%y-%m-%d"),
    *("%d.%m.%y", "%y.%m.%d", "%d-%b-%y", "%d %b %y"),
)
_HOURS = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p")
_QUARTER = r"(\d{4})[- ]?[Qq]([1-4])"
_WEEK = r"(\d{4})[- ]?[Ww](\d\d?)(?:-?([1-7]))?"
_YEAR_AND_NUMBER = r"\d{4}[-/]\d\d?|\d\d?/\d{4}"
_TIME_OF_DAY = r"\d\d?:\d\d"
_OFFSET = r":\d\d(?:\.\d+)? ?(?:Z|[-+]\d\d(?::?\d\d)?)$"
_COUNTED = ("excel", "unix")
# Dates that are written as whole numbers, by their count of digits.
_DIGITS = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
# `strptime` reads 68 as 2068 and 69 as 1969. From this year on, its choice is likely wrong.
_DOUBTFUL_CENTURY = 2045


def with_time_of_day(table: Table, config: DataConfig) -> tuple[Table, DataConfig]:
    """The table with its times of day joined to its dates, and the settings that then read it."""
    if config.time_of_day is None:
        return table, config
    date, hour = (table.header.index(x, "data.time") for x in (config.time, config.time_of_day))
    days, times = (table.cells[i].astype("string[pyarrow]").fillna("") for i in (date, hour))
    if config.date_format in _COUNTED:
        days = _counted(_numbers(table, date, config), config.date_format).dt.strftime("%Y-%m-%d")
        days = days.astype("string[pyarrow]").fillna("")
        config = dataclasses.replace(config, date_format=None)
    elif config.date_format is None and _holds_numbers(days):
        _check_coded_dates(table, date, config)
    refuse_missing_times(table, date, is_missing(days, config.missing))
    times = plain(times).str.removeprefix("0 days ")
    if (bad := ~times.str.match(r"\d" if config.date_format else _TIME_OF_DAY)).any():
        table.refuse(
            hour,
            bad,
            "is not a time of day such as 13:05. Mend it, or give the form of both columns in "
            '[data], as in `date_format = "%Y-%m-%d %H"`.',
        )
    cells = table.cells.copy()
    cells[date] = days + " " + times
    originals = table.originals | {date: cells[date]}
    return dataclasses.replace(table, cells=cells, originals=originals), config


def read_dates(table: Table, index: int, config: DataConfig) -> pd.Series | None:
    """The column as dates, or None if it holds plain numbers."""
    column = table.cells[index]
    if column.dtype.kind == "M":
        dates = column
    elif config.date_format in _COUNTED:
        dates = _counted(_numbers(table, index, config), config.date_format)
    elif config.date_format is not None:
        cells = plain(column.astype("string[pyarrow]"))
        dates = _parse(cells, config.date_format)
        if dates.isna().any() and not re.search("%[HIXcz]", config.date_format):
            dates = _with_hours(cells.fillna(""), config.date_format)
    else:
        cells = plain(column) if is_text(column) else None
        if cells is None or _holds_numbers(cells):
            _check_coded_dates(table, index, config)
            return None
        refuse_missing_times(table, index, is_missing(cells, config.missing))
        dates = _recognise(table, index, cells)
        _warn_if_not_months(table, index, cells, dates, config.time_unit)
    if (bad := dates.isna()).any():
        refuse_missing_times(table, index, is_missing(column.astype("string").fillna(""), ()))
        cell = str(column[bad].iloc[0])
        remedy = 'give the form in [data], as in `date_format = "%d/%m/%y"`'
        if re.match(_TIME_OF_DAY, cell):
            remedy = 'name a column of dates before it in [data], as in `time = ["Date", "Time"]`'
        elif re.fullmatch(r"\d{4}-\d\d?", cell):
            remedy = 'set `date_format = "%G-%V"` in [data] if these are weeks'
        table.refuse(
            index, bad, f"is not a number or a date like the others. Mend it, or {remedy}."
        )
    _warn_if_hours_are_unread(table, index, dates, config)
    return dates


def refuse_missing_times(table: Table, index: int, missing: pd.Series) -> None:
    if missing.any():
        name = table.header.names[index] or f"column {index + 1}"
        table.refuse(
            index,
            missing,
            "is missing. Every row needs its time. To leave out those that have none, set "
            f'`where = {{ "{name}" = "*" }}` in [data].',
        )


def _counted(counts: pd.Series, form: str) -> pd.Series:
    """Dates from a spreadsheet's serial days, or from Unix time in seconds or a finer unit."""
    if form == "excel":
        # A spreadsheet's fractions of a day are good to about a millisecond.
        epoch, seconds = "1899-12-30", (counts * 86400).round(3)
    else:
        # 1e11 seconds are 3,000 years, and 1e11 milliseconds are three.
        thousands = np.searchsorted([1e11, 1e14, 1e17], counts.abs().median(), "right")
        epoch, seconds = "1970-01-01", counts / 1000.0**thousands
        # Rows in another unit than most would land in 1970.
        seconds = seconds.where((seconds.abs() > 1e7) | (thousands == 0))
    microseconds = (seconds.where(seconds.abs() < 1e11) * 1e6).round()
    return np.datetime64(epoch, "us") + microseconds.astype("timedelta64[us]")


def _numbers(table: Table, index: int, config: DataConfig) -> pd.Series:
    numbers, sides = read_numbers(table, [index], config)
    refuse_limits(table, sides, index, KNOWN)
    return pd.Series(numbers[index], table.cells.index)


def _holds_numbers(cells: pd.Series) -> bool:
    top = cells.iloc[:100]
    top = top[~is_missing(top, ())]
    return bool(2 * top.str.fullmatch(ANY_NUMBER).sum() >= len(top))


def _check_coded_dates(table: Table, index: int, config: DataConfig) -> None:
    """Warn of numbers that may stand for dates, or refuse them if `time_unit` announces dates."""
    first = str(table.cells[index].iloc[0])
    if config.time_unit is None and not re.fullmatch(r"\d{6,14}(\.0)?", first):
        return
    numbers = _numbers(table, index, config) if config.time_unit else _digits(table.cells[index])
    spelt = _spelt_form(numbers)
    remedy = 'may stand for a date. If so, set `date_format = "{}"`'
    if config.time_unit is not None:
        for low, high, form in ((1e4, 8e4, "excel"), (1e7, 3e7, "%Y%m%d"), (1e8, 1e10, "unix")):
            if numbers.between(low, high).all():
                table.refuse(
                    index,
                    numbers.notna(),
                    remedy.format(spelt or form) + " in [data]; if it is the model's time as it "
                    "stands, remove `time_unit`.",
                )
    unix = config.time_unit is not None and numbers.between(1e11, 1e19).all()
    if spelt or unix:
        name = table.header.names[index] or f"column {index + 1}"
        weeks = ' ("%G%V" for weeks)' * (spelt == "%Y%m")
        warnings.warn(
            f"{table.cell(index, int(numbers.index[0]))} is read as a number, but "
            f"{remedy.format(spelt or 'unix')}{weeks} and a `time_unit`. If not, write "
            f'`time = "1 * `{name}`"`.',
            stacklevel=1,
        )


def _digits(column: pd.Series) -> pd.Series:
    """The column as floats, with NaN for any cell that is not a plain number."""
    return pd.to_numeric(column.astype(object), errors="coerce").astype(float)


def _spelt_form(numbers: pd.Series) -> str | None:
    """The form in which all the numbers' digits spell dates, as those of 20240131 do."""
    if not (numbers.between(1e5, 1e14) & (numbers % 1 == 0)).all():
        return None
    cells = numbers.astype("int64").astype("string[pyarrow]")
    form = _DIGITS.get(len(cells.iloc[0]))
    if (
        form is None
        or not cells.str.fullmatch(rf"(?:18|19|20)\d{{{len(cells.iloc[0]) - 2}}}").all()
    ):
        return None
    forms = [form, "%G%V"] if form == "%Y%m" else [form]
    return next((each for each in forms if _parse(cells, each).notna().all()), None)


def _warn_if_not_months(
    table: Table, index: int, cells: pd.Series, dates: pd.Series, unit: str | None
) -> None:
    """2021-03 is read as March, but the model's unit may show that it is a week or a quarter."""
    if unit not in ("week", "quarter") or not cells.str.fullmatch(_YEAR_AND_NUMBER).all():
        return
    if dates.isna().any() or (unit == "quarter" and dates.dt.month.max() > 4):
        return
    months = re.sub(r"\d\d?", "%m", re.sub(r"\d{4}", "%Y", cells.iloc[0]))
    weeks = months.replace("%Y", "%G").replace("%m", "%V")
    other = f'set `date_format = "{weeks}"`' if unit == "week" else "write them as 2021Q1"
    warnings.warn(
        f"{table.cell(index, int(cells.index[0]))} is read as a month, but may be a {unit}. For "
        f'{unit}s, {other}. For months, set `date_format = "{months}"`.',
        stacklevel=1,
    )


def _warn_if_hours_are_unread(
    table: Table, index: int, dates: pd.Series, config: DataConfig
) -> None:
    header = table.header
    if config.time_of_day or "time" not in header or dates.is_unique:
        return
    unread = [name for i, name in enumerate(header.names) if i not in table.cells.columns]
    hours = [name for name in unread if name.lower() == "time"]
    if hours and (dates == dates.dt.normalize()).all():
        warnings.warn(
            f"{header.path}: the column {quoted(hours[0])} is not read, so all rows of a day are "
            f'at midnight. To read it, set `time = ["{header.names[index]}", "{hours[0]}"]`.',
            stacklevel=1,
        )


def _recognise(table: Table, index: int, cells: pd.Series) -> pd.Series:
    first = cells.iloc[0]
    if re.fullmatch(_WEEK, first):
        parts = cells.str.extract(f"^{_WEEK}$")
        return _parse(parts[0] + "-" + parts[1] + "-" + parts[2].fillna("1"), "%G-%V-%u")
    if re.fullmatch(_QUARTER, first):
        parts = cells.str.extract(f"^{_QUARTER}$")
        months = parts[1].map({"1": "01", "2": "04", "3": "07", "4": "10"})
        return _parse(parts[0] + "-" + months.astype(parts[0].dtype), "%Y-%m")
    iso = re.fullmatch(r"\d{4}-\d\d?(-\d\d?([T ][-+:.\dZ ]+)?)?", first)
    if iso and not cells.str.contains("(?i)[ap]m$").any():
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
    differs = pd.Series(False, cells.index)
    for _, dates in whole[1:]:
        differs |= dates != whole[0][1]
    if differs.any():
        example = cells[differs].iloc[0]
        hour = next(hour for hour in _HOURS if _fits(example, whole[0][0] + hour))
        choices = " or ".join(f'`date_format = "{day}{hour}"`' for day, _ in whole)
        problem = f"may have its day, month and year in another order. Set {choices} in [data]."
        table.refuse(index, differs, problem)
    if not readings:
        return pd.Series(pd.NaT, cells.index)
    day = max(readings, key=lambda day: readings[day].count())
    if "%y" in day and (late := readings[day].dt.year >= _DOUBTFUL_CENTURY).any():
        problem = f'Write its year in full, or set `date_format = "{day}"` in [data] for 20xx.'
        table.refuse(index, late, f"may be of either century. {problem}")
    return readings[day]


def _with_hours(cells: pd.Series, day: str) -> pd.Series:
    """Parse dates of the form `day`, each with any time of day or none.

    The form may differ between rows, because spreadsheets drop the time of day at midnight.
    """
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
    """Parse dates, with NaT where a cell has another form. A week with no day is its Monday."""
    if re.search("%[VUW]", form) and not re.search("%[uwaA]", form):
        cells, form = cells + " 1", form + " %u"
    zoned = "%z" in form or (form == "ISO8601" and bool(cells.str.contains(_OFFSET).any()))
    # pandas reads "now" and "today" as dates in any format.
    cells = cells.where(cells.str.contains(r"\d"))
    try:
        dates = pd.to_datetime(cells, format=form, errors="coerce", utc=zoned)
    except (ValueError, re.error) as error:
        raise ValueError(f'Cannot read dates as "{form}": {error}. Set `date_format`.') from None
    if "%V" in form:
        # pandas takes week 53 of a year that has 52 for the next year's first.
        weeks = dates.dt.isocalendar().week.astype(float)
        dates = dates.mask((weeks == 1) & cells.str.contains(r"(?:^|\D|\d{4})53\b").fillna(False))
    if dates.dt.unit == "ns" and not zoned and dates.isna().any():
        return _with_far_dates(cells, dates, form)
    return dates


def _with_far_dates(cells: pd.Series, dates: pd.Series, form: str) -> pd.Series:
    """Fill in the dates before 1677 or after 2262, which pandas 2 cannot parse."""
    years = r"(?:^|\D)(?:0\d|1[0-6]|2[2-9])\d\d(?:\D|$)|^(?:0\d|1[0-6])\d{6}"
    far = {}
    for row, cell in cells[dates.isna() & cells.str.contains(years).fillna(False)].items():
        try:
            iso = form == "ISO8601"
            far[row] = np.datetime64(cell if iso else datetime.datetime.strptime(cell, form), "us")
        except ValueError:
            break
    if not far:
        return dates
    values = dates.to_numpy("datetime64[us]")
    values[dates.index.get_indexer(list(far))] = list(far.values())
    return pd.Series(values, dates.index)
