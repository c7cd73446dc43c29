"""Posterior means and standard deviations as rows of the output, forecasts included."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import cumulax as cx

from .._config.build import filled, padded, shared_if_equal
from .._config.settings import DataConfig
from .._labels.clock import later_dates
from .._tables.dataset import Dataset, Rows
from .._tables.write import make_frame


class Track(NamedTuple):
    """`mean` and `sd` are (rows, d). A forecast's `observed` holds the sensors' pair too."""

    name: str
    rows: Rows
    mean: np.ndarray
    sd: np.ndarray
    observed: tuple[np.ndarray, np.ndarray] | None = None


def posterior_track(name: str, post: Any, rows: Rows) -> Track:
    return Track(name, rows, *_moments(post.mean, post.cov, rows))


def later_rows(dataset: Dataset, count: int, step: float | None) -> Rows:
    """`count` rows after each series' last, `step` apart or else spaced as the series is."""
    rows, clock = dataset.rows, dataset.clock
    parts = []
    for series in range(len(rows.lengths)):
        times = np.unique(rows.times[rows.of(series)])
        if step is None and len(times) < 2:
            raise ValueError("A series with one time shows no spacing for --forecast. Give --step.")
        if clock and step is None:
            parts.append(later_dates(rows.stamps[rows.of(series)], count))
            continue
        gap = step or float(f"{np.median(np.diff(times)):.12g}")
        later = times[-1] + gap * np.arange(1, count + 1)
        whole = rows.stamps.dtype.kind == "i" and gap.is_integer()
        parts.append(
            clock.dates(later) if clock else pd.Index(later.astype(int) if whole else later)
        )
    stamps = parts[0].append(parts[1:])
    times = clock.times(stamps) if clock else stamps.to_numpy(float)
    return Rows(times, stamps, np.full(len(parts), count))


def forecast_track(model: cx.Model, post: Any, dataset: Dataset, rows: Rows) -> Track:
    if dataset.inputs:
        warnings.warn(
            "The forecast holds each input at its last value. To plan other values, add rows with "
            "the inputs and no observations to the file.",
            stacklevel=1,
        )
    held = {
        name: np.repeat(u[dataset.rows.last], rows.lengths) for name, u in dataset.inputs.items()
    }
    inputs = {name: shared_if_equal(padded(column, rows)) for name, column in held.items()}
    ahead = cx.forecast(model, post, shared_if_equal(padded(rows.times, rows)), inputs or None)
    observed = _moments(ahead.observation_mean, ahead.observation_cov, rows)
    return Track("forecast", rows, *_moments(ahead.mean, ahead.cov, rows), observed)


def _moments(mean: Any, cov: Any, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Without padding, and without a time that was put before the file's first."""
    kept = filled(rows)
    mean, variance = (
        part.reshape(len(kept), *part.shape[-2:])[:, -kept.shape[1] :][kept]
        for part in (np.asarray(mean), np.diagonal(np.asarray(cov), axis1=-2, axis2=-1))
    )
    # Rounding may take a variance of 0 just below it. A series can take one far below.
    negative = variance < -1e-9 * np.abs(variance).max(0)
    if negative.any():
        warnings.warn(
            f"{negative.sum()} variances are negative, so their standard deviations are left "
            'empty. Use the method "tracking", or another order.',
            cx.AccuracyWarning,
            stacklevel=1,
        )
    return mean, np.where(negative, np.nan, np.sqrt(variance.clip(0)))


def track_frame(
    tracks: Sequence[Track], dataset: Dataset, config: DataConfig, states: Sequence[str]
) -> pd.DataFrame:
    """The time, then each state and its standard deviation. A forecast follows its own series."""
    frames = []
    for track in tracks:
        columns: list[tuple[str, Any]] = [(dataset.time_name, track.rows.stamps)]
        series = np.repeat(np.arange(len(track.rows.lengths)), track.rows.lengths)
        if dataset.labels is not None:
            columns.append((str(config.series), dataset.labels[series]))
        columns += _pairs(states, track.mean, track.sd)
        if len(tracks) > 1:
            columns.append(("forecast", np.full(len(series), int(track.observed is not None))))
        if track.observed is not None:
            columns += _pairs([f"{text}_forecast" for text in config.observed], *track.observed)
        frames.append(make_frame(columns).set_axis(series))
    return pd.concat(frames).sort_index(kind="stable").reset_index(drop=True)


def _pairs(names: Sequence[str], mean: np.ndarray, sd: np.ndarray) -> list[tuple[str, Any]]:
    triples = zip(names, mean.T, sd.T, strict=True)
    return [pair for name, one, other in triples for pair in ((name, one), (f"{name}_sd", other))]
