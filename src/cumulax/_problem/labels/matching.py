"""Matching a forecast's inputs to its rows, where the inputs carry dates of their own."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from ..._common.text.spelling import quoted
from .labels import Labels
from .rows import shared_if_equal


def match_input(name: str, given: Any, labels: Labels) -> Any:
    """A Series indexed by time, or by series and time, as one value for each row of `labels`.

    Anything else is returned as it is, and so is taken by position.
    """
    if not isinstance(given, pd.Series) or given.empty or not _is_timed(given.index, labels):
        return given
    rows = labels.rows
    try:
        times = labels.at(given.index.get_level_values(-1)).rows.times[: len(given)]
    except ValueError:
        return _by_position(name, given, labels, "is not indexed by dates or ISO 8601 text")
    available = _keys(times, given.index.get_level_values(0) if given.index.nlevels > 1 else None)
    names = labels.series if given.index.nlevels > 1 else None
    wanted = _keys(rows.times, None if names is None else names.repeat(rows.lengths))
    if available.equals(wanted):
        places = np.arange(len(available))
    else:
        single = np.flatnonzero(~available.duplicated(keep=False))
        places = np.append(single, -1)[available[single].get_indexer(wanted)]
    if (places >= 0).all():
        return shared_if_equal(rows.padded(given.to_numpy()[places]))
    index = given.index.get_level_values(-1)
    if index.dtype.kind in "iu" and index.name != labels.time_name:
        # These are more likely the row numbers of a slice than times.
        return given
    lacking = labels.as_given(rows.stamps)[places.argmin()]
    return _by_position(name, given, labels, f"has no value, or several, at {lacking}")


def _is_timed(index: pd.Index, labels: Labels) -> bool:
    """Whether the index may hold the kind of time that the data have."""
    if index.nlevels > 1:
        return index.nlevels == 2 and labels.series is not None
    if index.dtype.kind not in "iuf":
        return bool(labels.clock or labels.duration)
    counts_rows = index.name is None and index.equals(pd.RangeIndex(len(index)))
    return not (labels.clock or labels.duration or counts_rows)


def _keys(times: np.ndarray, series: pd.Index | None) -> pd.Index:
    """Keys to match rows by. Times are rounded to 15 digits, so that 0.1 + 0.2 matches 0.3."""
    rounded = pd.Index(times + 0.0).map("{:.15g}".format)
    return rounded if series is None else pd.MultiIndex.from_arrays([series, rounded])


def _by_position(name: str, given: pd.Series, labels: Labels, problem: str) -> pd.Series:
    problem, remedy = f"Input {quoted(name)} {problem}", "Index it by the forecast's times"
    if len(given) != labels.rows.lengths[0]:
        raise ValueError(f"{problem}. {remedy}.")
    warnings.warn(
        f"{problem}, so its values are taken by position. {remedy}, or pass `.to_numpy()`.",
        stacklevel=4,
    )
    return given
