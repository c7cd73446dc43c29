"""What data remember of their table, so that results come back in its terms."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._common.errors import Term, Words
from .calendar import later_dates
from .clock import SECONDS, Clock, in_zone
from .rows import Rows

# It depends on the version of pandas.
_DEFAULT_RESOLUTION = pd.Timedelta("1s").unit


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """The dates and names of a table.

    Attributes:
        series: each series' name, under the name of their column. None for a single series.
        clock: None unless the table holds dates or periods.
        sensors: the name of each observed column, where they have names.
        period: the time column's type, if it held periods. The stamps are their starts, or
            with `ends` their ends, at which a total over each period is complete.
        duration: the model's unit, if the time column held durations. The stamps count it.
        lead: 1 if the data have a time before the table's first, at which an increment starts.
        differenced: whether a value is the change since the row before, which it therefore needs.
    """

    rows: Rows
    series: pd.Index | None = None
    time_name: str = "time"
    clock: Clock | None = None
    sensors: tuple[str, ...] | None = None
    period: pd.PeriodDtype | None = None
    duration: str | None = None
    lead: int = 0
    ends: bool = False
    differenced: bool = False

    @classmethod
    def numbered(cls, ts: Any, paths: int | None) -> "Labels":
        """Labels for arrays that came from no table: plain times, and series numbered from 0."""
        ts = np.broadcast_to(np.asarray(ts, float), (paths or 1, np.shape(ts)[-1]))
        return cls(Rows.numbered(ts), None if paths is None else pd.RangeIndex(paths, name="path"))

    @classmethod
    def stacked(cls, parts: Sequence["Labels"]) -> "Labels":
        """Join single series into a batch. It has a clock only if they all have the same one."""
        first, rows = parts[0], [part.rows for part in parts]
        if len({(part.lead, part.clock and str(part.rows.stamps.tz)) for part in parts}) > 1:
            raise ValueError(
                "These series differ in their time zones, in having dates, or in having a `t0` "
                "before their first increment. Read them from one table, with `series=`."
            )
        joined = Rows(
            np.concatenate([each.times for each in rows]),
            first.rows.stamps.append([each.stamps for each in rows[1:]]),
            np.concatenate([each.lengths for each in rows]),
        )
        differing: dict[str, Any] = {
            name: None
            for name in ("clock", "sensors", "period", "duration")
            if any(getattr(part, name) != getattr(first, name) for part in parts)
        }
        if len({part.ends for part in parts}) > 1:
            differing["period"] = None
        series = pd.RangeIndex(len(parts), name="path")
        return dataclasses.replace(first, rows=joined, series=series, **differing)

    def on(self, clock: Clock) -> "Labels":
        """The same dates, with the model's times counted by another clock."""
        clock = Clock(in_zone(clock.origin, self.rows.stamps.tz), clock.unit)
        rows = dataclasses.replace(self.rows, times=clock.times(self.rows.stamps))
        return dataclasses.replace(self, rows=rows, clock=clock)

    def times_like(self, ts: np.ndarray, earlier: Clock) -> np.ndarray:
        """These rows' times in the layout of the data's `ts`, which the clock `earlier` counted."""
        assert self.clock is not None
        times = self.rows.padded(self.rows.times)
        if self.lead:
            starts = earlier.dates(np.broadcast_to(ts[..., 0], len(times)))
            times = np.column_stack([self.clock.times(starts), times])
        return times if ts.ndim == 2 else times[0]

    def as_given(self, stamps: pd.Index) -> pd.Index:
        """Stamps in the type of the table's time column, where that can hold them."""
        if self.duration:
            durations = pd.to_timedelta(stamps * SECONDS[self.duration], "s").round("us")
            return durations.as_unit(_DEFAULT_RESOLUTION)
        if self.period is not None:
            periods = stamps.to_period(self.period.freq)
            return periods - int(self.ends) if (periods.to_timestamp() == stamps).all() else stamps
        return stamps

    def as_stamps(self, given: pd.Index) -> pd.Index:
        """The inverse of `as_given`."""
        if isinstance(given, pd.TimedeltaIndex) and self.duration:
            return given.total_seconds() / SECONDS[self.duration]
        if isinstance(given, pd.PeriodIndex):
            return (given + int(self.ends)).to_timestamp()
        return given

    def at(self, ts: Any) -> "Labels":
        """The same series at the times `ts`: numbers or dates, shared or with a row per series."""
        count, shape = len(self.rows.lengths), np.shape(ts) or (1,)
        if len(shape) > 2 or shape[:-1] not in ((), (count,)) or not shape[-1]:
            raise ValueError(f"`ts` has shape {shape}. Give (T,), or ({count}, T) in a batch.")
        flat = ts if np.ndim(ts) == 1 and hasattr(ts, "to_numpy") else np.ravel(ts)
        stamps = self.as_stamps(pd.Index(flat).infer_objects())
        if stamps.dtype.kind in "iuf":
            times = stamps.to_numpy(float)
            stamps = self.clock.dates(times) if self.clock else stamps
        elif self.clock is None:
            raise ValueError(
                "`ts` is not numbers, but the data had no dates, or no common `origin`. Give times "
                "in the model's unit, or read the data with `cx.read`."
            )
        else:
            stamps = self.clock.read(stamps, "ts")
            times = self.clock.times(stamps)
        places = np.arange(count * shape[-1]) % len(times)
        rows = Rows(times[places], stamps[places], np.full(count, shape[-1]))
        return dataclasses.replace(self, rows=rows, lead=0)

    def later(self, count: int, step: float | None) -> "Labels":
        """`count` rows after each series' last, `step` apart or else spaced as the series is."""
        # Series often share their times, and finding a calendar takes milliseconds.
        stamps = self.rows.stamps
        ticks = stamps.asi8 if isinstance(stamps, pd.DatetimeIndex) else self.rows.times
        keys = [each.tobytes() for each in np.split(ticks, self.rows.first[1:])]
        distinct = {key: index for index, key in enumerate(keys)}
        later = {key: self._later(index, count, step) for key, index in distinct.items()}
        parts = [later[key] for key in keys]
        stamps = parts[0].append(parts[1:])
        times = self.clock.times(stamps) if self.clock else stamps.to_numpy(float)
        rows = Rows(times, stamps, np.full(len(parts), count))
        return dataclasses.replace(self, rows=rows, lead=0)

    def _later(self, series: int, count: int, step: float | None) -> pd.Index:
        span, ahead = self.rows.of(series), np.arange(1, count + 1)
        times, stamps = np.unique(self.rows.times[span]), self.rows.stamps[span]
        if step is None and len(times) < 2:
            raise ValueError(
                Words(
                    "A series with one time shows no spacing to forecast by. Give ", Term.STEP, "."
                )
            )
        if self.clock and step is None:
            if self.period is None:
                return later_dates(stamps, count)
            ordinals = np.unique(stamps.to_period(self.period.freq).asi8)
            ordinals = ordinals[-1] + ahead * int(np.median(np.diff(ordinals)))
            return pd.PeriodIndex.from_ordinals(ordinals, freq=self.period.freq).to_timestamp()
        gap = float(step or f"{np.median(np.diff(times)):.12g}")
        later = times[-1] + gap * ahead
        if self.clock:
            return self.clock.dates(later)
        return pd.Index(later.astype(int) if stamps.dtype.kind == "i" and gap % 1 == 0 else later)
