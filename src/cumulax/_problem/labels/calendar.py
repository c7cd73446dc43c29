"""The calendar that a series' dates follow, so that a forecast can continue it.

A candidate calendar fits if it holds all the series' dates, and most of them are the same number
of places apart in it. The best fit is the one with the fewest holes, such as holidays.
"""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from pandas import offsets

# Only this many of the latest dates decide the calendar, which may have changed before them.
_RECENT = 60
# A weekday that is absent for this many days is a day off, and no longer a missing row.
_DAYS_TO_SHOW_A_WEEK = 20


def later_dates(dates: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex:
    """The next `count` dates of the calendar that `dates` follow, or else at their median gap."""
    # Nanoseconds, which pandas 2 uses by default, reach only from 1677 to 2262.
    later = _continued(
        dates.unique() if dates.nanosecond.any() else dates.unique().as_unit("us"), count
    )
    return later.as_unit("ns") if dates.unit == "ns" and later[-1].year < 2262 else later


def _continued(dates: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex:
    recent = dates[-_RECENT:]
    # Days and months go by the local clock, whatever summer time does to their lengths.
    local = recent.tz_localize(None)
    days = local.normalize()
    time_of_day = (local - days).unique()
    if len(time_of_day) == 1 and (later := _later_days(days, count)) is not None:
        summer = np.ones(count, bool)
        return (later + time_of_day[0]).tz_localize(dates.tz, summer, "shift_forward")
    # pandas warns that it will return an object in place of a string. Both work here.
    with warnings.catch_warnings(action="ignore"):
        step = pd.infer_freq(recent) if len(recent) > 2 else None
    if step is None:
        gap = dates.diff().median().to_timedelta64()
        return dates[-1] + pd.TimedeltaIndex(gap * np.arange(1, count + 1))
    return pd.date_range(dates[-1], periods=count + 1, freq=step, unit=dates.unit)[1:]


def _later_days(days: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex | None:
    """The next `count` days of the calendar that fits best, or None if none fits."""
    best, fewest = None, np.inf
    for calendar, places in _calendars(days):
        gaps = np.diff(places)
        usual = int(gaps.min())
        if usual < 1 or (gaps % usual).any() or 2 * (gaps == usual).sum() < len(gaps):
            continue
        if (holes := (gaps // usual - 1).sum()) < fewest:
            best, fewest = (calendar, usual), holes
        if not fewest:
            break
    if best is None:
        return None
    calendar, usual = best
    ahead = usual * np.arange(1, count + 1)
    if isinstance(calendar, np.busdaycalendar):
        last = days.to_numpy("datetime64[D]")[-1]
        return pd.DatetimeIndex(np.busday_offset(last, ahead, busdaycal=calendar)).as_unit("us")
    if isinstance(calendar, int):
        later = [days[-1] + pd.DateOffset(months=int(n), day=calendar) for n in ahead]
    else:
        later = [days[-1] + int(n) * calendar for n in ahead]
    return pd.DatetimeIndex(np.array([each.asm8 for each in later], "datetime64[us]"))


def _calendars(
    days: pd.DatetimeIndex,
) -> Iterator[tuple[int | np.busdaycalendar | pd.DateOffset, np.ndarray]]:
    """Each calendar that holds all `days`, and their places in it. An earlier one wins a tie.

    A calendar is a day of the month, a set of weekdays, or one of pandas' offsets.
    """
    months = np.asarray(12 * days.year + days.month)
    # The 31st stands for the end of every month.
    for day in (31, int(days.day.max())):
        if (days.day == np.minimum(day, days.days_in_month)).all():
            yield day, months

    last, plain = days[-1], days.to_numpy("datetime64[D]")
    weeks = [np.arange(7) < 7, np.arange(7) < 5]
    if (last - days[0]).days >= _DAYS_TO_SHOW_A_WEEK:
        weeks.append(np.isin(np.arange(7), days.day_of_week))
    for week in weeks:
        if week[days.day_of_week].all():
            calendar = np.busdaycalendar(week)
            places = np.busday_count(plain[0], plain, busdaycal=calendar)
            # Every third business day is a coincidence, and no calendar.
            if week.all() or np.median(np.diff(places)) < 2:
                yield calendar, places

    for offset in (
        offsets.BMonthBegin(),
        offsets.BMonthEnd(),
        offsets.WeekOfMonth(week=min((last.day - 1) // 7, 3), weekday=last.day_of_week),
        offsets.LastWeekOfMonth(weekday=last.day_of_week),
    ):
        if all(map(offset.is_on_offset, days)):
            yield offset, months
    for offset, second_half in (
        (offsets.SemiMonthBegin(), days.day >= 15),
        (offsets.SemiMonthBegin(day_of_month=16), days.day >= 16),
        (offsets.SemiMonthEnd(), days.day > 15),
    ):
        if all(map(offset.is_on_offset, days)):
            yield offset, 2 * months + second_half
