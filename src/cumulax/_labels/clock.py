"""The link between dates and the model's time."""

import dataclasses
import warnings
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
        since = in_zone(pd.DatetimeIndex(dates), self.origin.tz) - self.origin
        return np.asarray(since / pd.Timedelta(seconds=1)) / SECONDS[self.unit]

    def dates(self, times: np.ndarray) -> pd.DatetimeIndex:
        microseconds = np.rint(times * SECONDS[self.unit] * 1e6).astype("timedelta64[us]")
        return self.origin + pd.TimedeltaIndex(microseconds)


def in_zone(dates: Any, zone: Any) -> Any:
    """Dates with no time zone take `zone`. Where `zone` is None, dates with one become UTC."""
    return dates.tz_localize(zone) if dates.tz is None else dates.tz_convert(zone)


def later_dates(dates: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex:
    """Dates that go on as `dates` do: by months or business days if they do, else evenly."""
    dates = dates.unique()
    recent = dates[-60:]
    # pandas warns that it will return an object in place of a string. Either serves.
    with warnings.catch_warnings(action="ignore"):
        step = pd.infer_freq(recent) if len(recent) > 2 else None
    return pd.date_range(dates[-1], periods=count + 1, freq=step or dates.diff().median())[1:]
