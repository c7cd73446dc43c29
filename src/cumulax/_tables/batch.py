"""Turning the series of a table into `Samples`, `Totals` or `Increments`."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from .._problem.data import Increments, Samples, Totals, VectorInput, labelled, padded
from .._problem.labels.rows import shared_if_equal
from .dataset import Dataset
from .settings import DataConfig

_CONTAINERS: dict[str, Any] = {
    "samples": Samples,
    "totals": Totals,
    "increments": Increments,
    "path": Increments,
}


def make_data(
    dataset: Dataset, config: DataConfig, before: Any = None
) -> Samples | Totals | Increments:
    """A single series, or a batch if the config names a `series` column.

    `before` is the time up to which the state is known: `t0`, or the end of a stored state. Where
    the first total or increment starts there, the data get one more time than the table has rows.
    """
    labels, rows = dataset.labels, dataset.rows
    times = rows.padded(rows.times)
    inputs = {name: rows.padded(column) for name, column in dataset.inputs.items()}
    values = np.where(rows.filled[..., None], rows.padded(dataset.values), np.nan)
    if config.kind == "path":
        values = np.diff(values, axis=1)
    elif config.kind != "samples":
        before = _period_starts(dataset) if labels.ends else before
        earlier = np.broadcast_to(times[:, 0] if before is None else before, len(times))
        timed = earlier < times[:, 0]
        _check_intervals(dataset, config.kind, timed)
        if np.isfinite(values[timed, 0]).any():
            times = np.column_stack([earlier, times])
            inputs = {name: np.column_stack([u[:, 0], u]) for name, u in inputs.items()}
            labels = dataclasses.replace(labels, lead=1)
        else:
            values = values[:, 1:]
        if not labels.differenced:
            _warn_of_holes(dataset, config.kind, times, values)
    paths = 0 if labels.series is None else slice(None)
    more = {}
    if dataset.censored is not None:
        sides = rows.padded(dataset.censored) * rows.filled[..., None]
        more["censored"] = sides[paths, -values.shape[1] :]
    data = _CONTAINERS[config.kind](
        shared_if_equal(times),
        values[paths],
        inputs={name: _input(column) for name, column in inputs.items()},
        hold=config.hold,
        **more,
    )
    padding = np.pad(~rows.filled, ((0, 0), (labels.lead, 0)), constant_values=True)
    return labelled(padded(data, shared_if_equal(padding)), labels, dataset.default_origin)


def _input(column: np.ndarray) -> Any:
    if column.ndim == 2:
        return shared_if_equal(column)
    return VectorInput(tuple(np.moveaxis(shared_if_equal(column), -1, 0)))


def _period_starts(dataset: Dataset) -> np.ndarray:
    """The time at which each series' first period starts. Periods that skip one are refused."""
    rows, periods = dataset.rows, dataset.labels.as_given(dataset.rows.stamps)
    starts = periods.to_timestamp()
    skips = np.r_[False, starts[1:] > rows.stamps[:-1]]
    skips[rows.first] = False
    if skips.any():
        row = skips.argmax()
        raise ValueError(
            f"{dataset.place(row)}: the periods skip from {periods[row - 1]} to {periods[row]}. "
            "Add those between, with 0 if nothing happened or with no value if it is unknown."
        )
    assert dataset.clock is not None
    return dataset.clock.times(starts[rows.first])


def _warn_of_holes(dataset: Dataset, kind: str, times: np.ndarray, values: np.ndarray) -> None:
    """Warn where evenly spaced rows skip one, since the next value then spans both intervals.

    `times` and `values` are padded, and `times` has one more column.
    """
    lengths = np.ma.masked_equal(np.diff(times, axis=1), 0)
    if not lengths.size:
        return
    ratios = lengths / np.ma.median(lengths, axis=1, keepdims=True)
    # Months differ in length by up to 11%.
    even = (np.abs(ratios - 1) < 0.12).mean(axis=1, keepdims=True) > 0.5
    holes = (even & (ratios > 1.75)).filled(False) & ~np.isnan(values).all(-1)
    if holes.any():
        series, interval = np.argwhere(holes)[0]
        rows = dataset.rows
        row = rows.padded(np.arange(len(rows.times)))[series, interval - values.shape[1]]
        more = f", as do {holes.sum() - 1:,} more" * int(holes.sum() > 1)
        warnings.warn(
            f"{dataset.place(row)}: this {kind[:-1]} spans {ratios[series, interval]:.0f} times "
            f"the usual interval{more}. If rows are absent before it, add them with their times "
            "and no value.",
            stacklevel=1,
        )


def _check_intervals(dataset: Dataset, kind: str, timed: np.ndarray) -> None:
    """Refuse a total or an increment whose interval has no length.

    `timed` marks the series whose first value has a starting time.
    """
    rows, totals = dataset.rows, kind == "totals"
    what = "a total" if totals else "an increment"
    # An increment of 0 over no time says nothing, but a count of 0 is a measurement.
    given = (~np.isnan(dataset.values) & (totals | (dataset.values != 0))).any(1)
    if (bad := given[rows.first] & ~timed).any():
        raise ValueError(
            f"{dataset.place(rows.first[bad.argmax()])}: {what} ends at its row's time, so the "
            "first has no start. Begin with a row that holds the starting time and no value, or "
            "set an earlier `t0` in [model]."
            + ' If the table holds Y itself, set `kind = "path"`.'
            * (not totals)
        )
    repeated = np.diff(rows.times, prepend=np.nan) == 0
    repeated[rows.first] = False
    if (bad := given & repeated).any():
        raise ValueError(
            f"{dataset.place(bad.argmax())} has {what} over no time, since the row before has the "
            'same time. Add the two up, or set `kind = "samples"` for separate measurements.'
        )
