"""The data and the signal, drawn with a posterior."""

from typing import Any

import numpy as np

from ._choices import axis_times, column, dated, of_path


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
        when, values, label = _observed(post, data, chosen, sensor is None, times, path)
        ax.plot(when, values, ".", color=color or "0.45", markersize=3, label=label)
    if signal is not None:
        truth, shape = of_path(signal, 2, path), of_path(post.mean, 2, path).shape
        if truth.shape != shape:
            raise ValueError(f"`signal` has shape {truth.shape}; give one like {shape}.")
        when = axis_times(post, times, path)
        ax.plot(when, truth[:, state], color=color or "black", linewidth=0.7, label="signal")


def _observed(
    post: Any, data: Any, sensor: Any, guessed: bool, times: Any, path: Any
) -> tuple[np.ndarray, np.ndarray, str]:
    values, ts = of_path(data.values, 2, path), of_path(data.ts, 1, path)
    chosen = 0 if guessed and values.shape[1] == 1 else sensor
    names = data.labels.value and data.labels.value.sensors
    values, label = values[:, column(chosen, names, values.shape[1], "sensor")[0]], "data"
    if data.kind == "increments":
        gaps = np.diff(ts)
        values, label = np.r_[np.nan, values / np.where(gaps > 0, gaps, np.nan)], "data, dY / dt"
    if times is None:
        when = dated(post, ts)
    else:
        when = _carried(ts, of_path(post.ts, 1, path), axis_times(post, times, path))
    return when, values, label


def _carried(ts: np.ndarray, own: np.ndarray, when: np.ndarray) -> np.ndarray:
    """The data's times on the axis, where the posterior has other rows, as a forecast has."""
    if np.array_equal(ts, own):
        return when
    if np.array_equal(own, when):
        return ts
    if own[-1] == own[0]:
        raise ValueError("`times` at a single row cannot place the data. Save more rows.")
    span = when[-1] - when[0]
    if when.dtype.kind == "M":
        span = span.astype("timedelta64[us]")
    return when[0] + (ts - own[0]) / (own[-1] - own[0]) * span
