"""Filling gaps in known inputs. A gap that the model reads is filled only as `fill` says."""

import numpy as np
import pandas as pd

from .._problem.labels.rows import Rows
from .settings import DataConfig


def fill_gaps(
    name: str, column: np.ndarray, values: np.ndarray, rows: Rows, config: DataConfig
) -> np.ndarray:
    """The input on every row, with NaN only where the model would read a gap."""
    if not np.isnan(column).any():
        return column
    rule = config.fill.get(name)
    if isinstance(rule, float):
        return np.where(np.isnan(column), rule, column)
    series = np.repeat(np.arange(len(rows.lengths)), rows.lengths)
    previous = pd.Series(column).groupby(series).ffill()
    if rule == "previous":
        column = previous.to_numpy()
    elif rule == "linear":
        column = _interpolated(column, rows)
    # Any value will do where it is not read, so long as the model is finite there.
    spare = previous.bfill().ffill().fillna(1.0).to_numpy()
    return np.where(np.isnan(column) & ~_is_read(name, values, rows, config), spare, column)


def _interpolated(column: np.ndarray, rows: Rows) -> np.ndarray:
    column = column.copy()
    for series in range(len(rows.lengths)):
        part, times = column[rows.of(series)], rows.times[rows.of(series)]
        if (known := ~np.isnan(part)).any():
            part[~known] = np.interp(times[~known], times[known], part[known])
    return column


def _is_read(name: str, values: np.ndarray, rows: Rows, config: DataConfig) -> np.ndarray:
    if name not in config.read_by:
        return np.ones(len(values), bool)
    sensors = list(config.read_by[name])
    read = ~np.isnan(values[:, sensors]).all(axis=1)
    if config.kind == "increments" and sensors:
        # An increment reads both ends of its interval, and a later file goes on from the last.
        read[:-1] |= read[1:]
        read[rows.last] = True
    return read
