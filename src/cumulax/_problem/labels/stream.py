"""Lining a new table up with the state that earlier tables left.

A state's context is a dict that JSON can hold: the `origin` and `time_unit` of the stream's clock,
and the names of its `series`. Any of them may be None or absent.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from ..._common.errors import Term, Words
from ..._common.text.spelling import normal, quoted
from .clock import Clock, in_zone
from .labels import Labels


def context_of(labels: Labels) -> dict[str, Any]:
    clock, series = labels.clock, labels.series
    return {
        "series": None if series is None else [normal(str(name)) for name in series],
        "origin": clock and clock.origin.isoformat(),
        "time_unit": clock and clock.unit,
    }


def stream_clock(context: dict[str, Any], labels: Labels, default_origin: bool) -> Clock | None:
    """The clock to put the new table on, if both have dates. It warns where they disagree."""
    if not context.get("origin") or labels.clock is None:
        return None
    clock, given = Clock(pd.Timestamp(context["origin"]), context["time_unit"]), labels.clock
    moved = not default_origin and in_zone(clock.origin, given.origin.tz) != given.origin
    if moved or clock.unit != given.unit:
        _warn(
            f"`start` counts {clock.unit}s from {clock.origin}, but the data count {given.unit}s "
            f"from {given.origin}. Their dates are put on the clock of `start`. Read every table "
            "with the same `time_unit` and `origin`."
        )
    elif (clock.origin.tz is None) != (given.origin.tz is None):
        _warn(
            "Only one of `start` and the data has a time zone, so the other is taken as UTC. Give "
            "every table's dates a zone, or none."
        )
    return clock


def series_order(context: dict[str, Any], labels: Labels) -> np.ndarray | None:
    """The stored path of each of the new table's series. None where paths go by position."""
    stored, names = context.get("series"), context_of(labels)["series"]
    if not stored or not names or len(stored) != len(names):
        return None
    stored = list(map(normal, stored))
    if stored == names:
        return None
    if sorted(stored) == sorted(names) and len(set(names)) == len(names):
        return pd.Index(stored).get_indexer(names)
    _warn(
        f"`start` has the series {quoted(stored)}, but the data have {quoted(names)}. They are "
        "paired by position. Give every table the same series, with empty rows where need be."
    )
    return None


def check_join(labels: Labels, ends: np.ndarray, samples: np.ndarray | None) -> None:
    """Warn of a value that is lost between two tables, or that both of them hold.

    `ends` is where each path stopped. `samples` are the values, unless those span intervals.
    """
    starts = labels.rows.times[labels.rows.first]
    if ends.size not in (1, starts.size):
        return
    # A float32 state keeps its time to about 1e-14.
    same = np.isclose(starts, ends, rtol=1e-13, atol=0)
    if labels.differenced and (~same & (starts > ends)).any():
        _warn(
            "The values are differences between rows, so the one since the end of ",
            Term.START,
            " is lost. Begin each table with the last row of the one before.",
        )
    if samples is not None and (same & np.isfinite(samples[..., 0, :]).any(-1)).any():
        _warn(
            "The data begin at the end of ",
            Term.START,
            ", and that row counts as a new measurement. "
            "Remove it if it is a copy of the old one. If each table counts its rows from 0, give "
            "them a column of times.",
        )


def _warn(*parts: str | Term) -> None:
    warnings.warn(UserWarning(Words(*parts)), stacklevel=5)
