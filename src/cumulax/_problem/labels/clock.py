"""The link between dates and the model's time."""

import dataclasses
import datetime
from typing import Any

import numpy as np
import pandas as pd

_YEAR = 365.25 * 86400
SECONDS = {
    "microsecond": 1e-6,
    "millisecond": 1e-3,
    "second": 1.0,
    "minute": 60.0,
    "hour": 3600.0,
    "day": 86400.0,
    "week": 7 * 86400.0,
    "month": _YEAR / 12,
    "quarter": _YEAR / 4,
    "year": _YEAR,
}


@dataclasses.dataclass(frozen=True)
class Clock:
    """The model's time is 0 at `origin` and counts in `unit`."""

    origin: pd.Timestamp
    unit: str

    def times(self, dates: Any) -> np.ndarray:
        dates = in_zone(pd.DatetimeIndex(dates), self.origin.tz)
        try:
            since = dates - self.origin
        except (OverflowError, pd.errors.OutOfBoundsDatetime, pd.errors.OutOfBoundsTimedelta):
            # Nanoseconds span 292 years at most.
            since = dates.as_unit("us") - self.origin.as_unit("us")
        return np.asarray(since / pd.Timedelta(seconds=1).as_unit("s")) / SECONDS[self.unit]

    def dates(self, times: np.ndarray) -> pd.DatetimeIndex:
        microseconds = np.rint(times * SECONDS[self.unit] * 1e6).astype("timedelta64[us]")
        return self.origin.as_unit("us") + pd.TimedeltaIndex(microseconds)

    def read(self, given: pd.Index, name: str) -> pd.DatetimeIndex:
        """Read a caller's dates, and put them in this clock's time zone."""
        if not isinstance(given, pd.DatetimeIndex):
            given = pd.DatetimeIndex([read_date(each, name) for each in given])
        return in_zone(given, self.origin.tz)


def read_date(given: Any, name: str) -> pd.Timestamp:
    """Read one date. Text must be ISO 8601, since other forms may put the day or month first."""
    if isinstance(given, pd.Period):
        return given.to_timestamp()
    if isinstance(given, str | datetime.date | np.datetime64):
        date = pd.to_datetime(given, format="ISO8601", errors="coerce")
        if not pd.isna(date):
            return date
    raise ValueError(f'`{name}` holds {given!r}. Give a date, such as "2020-01-31".')


def in_zone(dates: Any, zone: Any) -> Any:
    """Dates with no time zone take `zone`. Where `zone` is None, dates with one become UTC."""
    return dates.tz_localize(zone) if dates.tz is None else dates.tz_convert(zone)
