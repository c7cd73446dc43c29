"""A data file as series of times, values and inputs."""

import dataclasses
import functools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from .._labels.clock import SECONDS, Clock, in_zone
from .._text import limits
from .._text.expression import Expression
from .._text.spelling import quoted
from .cells import is_text, read_numbers
from .columns import Table
from .dates import read_dates
from .formats import read_table
from .settings import DataConfig


@dataclasses.dataclass(frozen=True)
class Rows:
    """Consecutive rows of each series in turn: the file's own, or those of a forecast.

    Attributes:
        times: in the model's unit.
        stamps: the times as the file has them, which may be dates.
        lengths: how many rows each series has.
    """

    times: np.ndarray
    stamps: pd.Index
    lengths: np.ndarray

    @functools.cached_property
    def first(self) -> np.ndarray:
        return np.cumsum(self.lengths) - self.lengths

    @property
    def last(self) -> np.ndarray:
        return np.cumsum(self.lengths) - 1

    def of(self, series: int) -> slice:
        start = int(self.first[series])
        return slice(start, start + int(self.lengths[series]))


@dataclasses.dataclass(frozen=True)
class Dataset:
    """What a file holds, grouped by series.

    Attributes:
        values: (rows, p), with NaN where one is missing.
        labels: each series' name; None if the config has no `series`.
        time_name: what to call the time in the output.
        clock: None unless the file holds dates.
    """

    path: Path
    rows: Rows
    values: np.ndarray
    inputs: dict[str, np.ndarray]
    labels: pd.Index | None
    time_name: str
    clock: Clock | None


def read_dataset(path: Path, config: DataConfig, origin: pd.Timestamp | None = None) -> Dataset:
    """`origin` is the date at which the model's time is 0, where the config names none."""
    table = read_table(path, config)
    header = table.header
    time = header.expression(config.time, "data.time")
    observed = [header.expression(text, "data.observed") for text in config.observed]
    inputs = {name: header.expression(text, "data.inputs") for name, text in config.inputs.items()}

    is_column = isinstance(time.tree, str)
    dated = _dated_times(table, time, config, origin) if is_column else None
    numeric = [*observed, *inputs.values(), *([] if dated else [time])]
    columns = sorted({index for each in numeric for index in header.columns(each).values()})
    numbers = read_numbers(table, columns, config)

    if dated:
        times, stamps, clock = dated
    else:
        times, clock = _evaluate(table, time, numbers, "Every row needs its time."), None
        whole = (times == np.rint(times)).all() and np.abs(times).max() < 2**53
        stamps = pd.Index(times.astype(np.int64) if whole else times)
    values = np.stack([_evaluate(table, each, numbers) for each in observed], axis=1)
    for each, column in zip(observed, values.T, strict=True):
        if np.isnan(column).all():
            warnings.warn(f"{path} has no values of {quoted(each.text)}.", stacklevel=1)
    known = {
        name: _evaluate(table, each, numbers, "An input must be known on every row.")
        for name, each in inputs.items()
    }

    codes, labels = _series(table, config)
    order = np.lexsort((times, codes)) if config.sort else np.argsort(codes, kind="stable")
    rows = Rows(times[order], stamps[order], np.bincount(codes))
    _check_order(table, rows, order, config)
    limits.check(
        len(rows.lengths) * int(rows.lengths.max()) * (1 + len(observed) + len(inputs)),
        limits.VALUES,
        f"Values in {path}, with each series padded to the longest",
        "Put the long series in a file of their own.",
    )
    known = {name: column[order] for name, column in known.items()}
    name = str(time.tree) if is_column else "time"
    return Dataset(path, rows, values[order], known, labels, name, clock)


def _dated_times(
    table: Table, time: Expression, config: DataConfig, origin: pd.Timestamp | None
) -> tuple[np.ndarray, pd.Index, Clock | None] | None:
    """Times, stamps and clock, if the column holds dates or durations."""
    (index,) = table.header.columns(time).values()
    column = table.cells[index]
    durations = column.dtype.kind == "m"
    stamps = column if durations else read_dates(table, index, config)
    if stamps is None:
        return None
    if config.time_unit is None:
        raise ValueError(
            f"{table.header.path}: {quoted(config.time)} holds dates. Give the model's unit of "
            'time in [data], as in `time_unit = "day"` or `time_unit = "year"`.'
        )
    if durations:
        if (bad := stamps.isna()).any():
            table.refuse(index, bad, "is missing. Every row needs its time.")
        times = stamps.dt.total_seconds().to_numpy() / SECONDS[config.time_unit]
        return times, pd.Index(times), None
    origin = pd.Timestamp(config.origin or origin or stamps.min())
    clock = Clock(in_zone(origin, stamps.dt.tz), config.time_unit)
    return clock.times(stamps), pd.DatetimeIndex(stamps), clock


def _evaluate(
    table: Table, expression: Expression, numbers: dict[int, np.ndarray], needed: str | None = None
) -> np.ndarray:
    """One value per row. `needed` says why none may be missing."""
    columns = table.header.columns(expression)
    missing = np.zeros(len(table.cells), bool)
    for index in columns.values():
        missing |= np.isnan(numbers[index])
        if needed and missing.any():
            table.refuse(index, pd.Series(missing, table.cells.index), f"is missing. {needed}")
    values = expression({name: numbers[index] for name, index in columns.items()})
    if (bad := ~np.isfinite(values) & ~missing).any():
        row = bad.argmax()
        given = ", ".join(f"{name} = {numbers[index][row]:g}" for name, index in columns.items())
        raise ValueError(
            f"{table.place(int(table.cells.index[row]))}: {quoted(expression.text)} is "
            f"{values[row]} at {given}. Mend the value, or list it under `missing` in [data]."
        )
    return np.where(missing, np.nan, values)


def _series(table: Table, config: DataConfig) -> tuple[np.ndarray, pd.Index | None]:
    """Each row's series, numbered in order of first appearance, and their names."""
    if config.series is None:
        return np.zeros(len(table.cells), int), None
    index = table.header.index(config.series, "data.series")
    column = table.cells[index]
    if (blank := column == "" if is_text(column) else column.isna()).any():
        table.refuse(index, blank, "is missing. Name the series on every row.")
    if is_text(column) and column.str.fullmatch(r"(?:0|-?[1-9]\d{0,14})(?:\.0)?").all():
        column = column.str.removesuffix(".0").astype("int64")
    codes, labels = pd.factorize(column)
    limits.check(len(labels), limits.PATHS, f"Series in {table.header.path}", "Split the file.")
    if table.guessed and not "".join(map(str, labels)).isascii():
        warnings.warn(
            f"{table.header.path} is not UTF-8, so its series' names were read as cp1252. Set "
            "`encoding` in [data] if that is wrong.",
            stacklevel=1,
        )
    return codes, labels


def _check_order(table: Table, rows: Rows, order: np.ndarray, config: DataConfig) -> None:
    back = np.diff(rows.times, prepend=0.0) < 0
    back[rows.first] = False
    if not back.any():
        return
    row = back.argmax()
    remedy = "Mend that row, or set `sort = true` in [data] if the rows are merely out of order."
    if config.series is None:
        remedy += ' If time starts again for each subject, name that column: `series = "NAME"`.'
    raise ValueError(
        f"{table.place(int(table.cells.index[order[row]]))}: time goes back, from "
        f"{rows.stamps[row - 1]} to {rows.stamps[row]}. {remedy}"
    )
