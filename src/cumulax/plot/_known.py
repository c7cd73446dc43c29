"""The data and the signal, drawn with a posterior."""

from typing import Any

import numpy as np

from .._problem.data import on_clock
from ._choices import axis_times, column, dated, labels_of, of_path


def draw_known(
    ax: Any,
    post: Any,
    data: Any,
    signal: Any,
    state: int,
    sensor: Any,
    times: Any,
    path: Any,
    color: str | None = None,
) -> None:
    """The observations as dots and the true state as a line, where they are given."""
    if data is not None:
        chosen = state if sensor is None else sensor
        if sensor is None and data.values.shape[-1] == 1:
            chosen = 0
        draw_data(ax, post, data, chosen, times, path, color or "0.45", rates=True)
    if signal is not None:
        truth, shape = of_path(signal, 2, path), of_path(post.mean, 2, path).shape
        if truth.shape != shape:
            raise ValueError(f"`signal` has shape {truth.shape}; give one like {shape}.")
        when = axis_times(post, times, path)
        ax.plot(when, truth[:, state], color=color or "black", linewidth=0.7, label="signal")


def draw_data(
    ax: Any, post: Any, data: Any, sensor: Any, times: Any, path: Any, color: str, rates: bool
) -> None:
    """One sensor's values. With `rates`, totals are per unit of time, as increments always are."""
    data = on_clock(data, labels_of(post) and labels_of(post).clock)
    values, ts = of_path(data.values, 2, path), of_path(data.ts, 1, path)
    names = data.labels.value and data.labels.value.sensors
    index, label = column(sensor, names, values.shape[1], "sensor")[0], "data"
    values = values[:, index]
    if data.kind == "increments" or (data.kind == "totals" and rates):
        gaps = np.diff(ts)
        values = values / np.where(gaps > 0, gaps, np.nan)
        label = "data, dY / dt" if data.kind == "increments" else "data, per unit of time"
    if times is None:
        when = dated(post, ts)
    else:
        when = _on_axis(ts, of_path(post.ts, 1, path), axis_times(post, times, path))
    when = when[-len(values) :]
    sides = 0 * values if data.censored is None else of_path(data.censored, 2, path)[:, index]
    style = {"color": color, "markersize": 3}
    ax.plot(when, np.where(sides == 0, values, np.nan), ".", label=label, **style)
    for side, marker, label in ((-1, "v", "at most"), (1, "^", "at least")):
        if (limits := sides == side).any():
            ax.plot(when[limits], values[limits], marker, label=label, **style)


def _on_axis(ts: np.ndarray, row_ts: np.ndarray, when: np.ndarray) -> np.ndarray:
    """The data's times on the axis, where the posterior has other rows, as a forecast has."""
    if np.array_equal(ts, row_ts):
        return when
    if np.array_equal(row_ts, when):
        return ts
    if row_ts[-1] == row_ts[0]:
        raise ValueError("`times` at a single row cannot place the data. Save more rows.")
    span = when[-1] - when[0]
    if when.dtype.kind == "M":
        span = span.astype("timedelta64[us]")
    return when[0] + (ts - row_ts[0]) / (row_ts[-1] - row_ts[0]) * span
