"""Reading a table into checked series of times, values and inputs."""

import dataclasses
import functools
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._common.text import limits
from .._common.text.expression import Expression
from .._common.text.spelling import fold, quoted
from .._problem.labels.clock import SECONDS, Clock, in_zone
from .._problem.labels.labels import Labels
from .._problem.labels.rows import Rows
from . import nonmem
from .cells import read_numbers
from .censored import KNOWN, carried_sides, refuse_limits
from .columns import Table
from .dates import read_dates, refuse_missing_times, with_time_of_day
from .events import warn_of_events
from .formats import read_table
from .inputs import fill_gaps
from .series import read_series
from .settings import DataConfig

_FILL = (
    'An input must be known where the model reads it. Set `fill = "previous"`, `fill = "linear"` '
    "or a number such as `fill = 0` in [data].",
    "Its series has no value to fill it from. Give it, or set `fill` to a number in [data].",
)


@dataclasses.dataclass(frozen=True)
class Dataset:
    """What a table holds, grouped by series.

    Attributes:
        values: (rows, p), with NaN for a gap.
        censored: like `values`, with −1 for "at most" and 1 for "at least"; None if there is none.
        lines: where each row stands in the source, which counts them in `unit`: "line" or "row".
        default_origin: whether the times are dates that count from the table's earliest.
    """

    path: Path | str
    values: np.ndarray
    inputs: dict[str, np.ndarray]
    labels: Labels
    censored: np.ndarray | None
    lines: np.ndarray
    unit: str
    default_origin: bool

    @property
    def rows(self) -> Rows:
        return self.labels.rows

    @property
    def clock(self) -> Clock | None:
        return self.labels.clock

    def place(self, row: int | np.integer) -> str:
        """Where a row of `values` stands in the source, such as "data.csv, line 7"."""
        return f"{self.path}, {self.unit} {self.lines[row]}"


def read_dataset(
    source: Path | pd.DataFrame, config: DataConfig, origin: pd.Timestamp | None = None
) -> Dataset:
    """Read and check a table. `origin` is the date of time 0, if the config names none."""
    table, config = with_time_of_day(read_table(source, config), config)
    if config.format:
        table = nonmem.without_comments(table)
    header, path = table.header, table.header.path
    time = None if config.row_number else header.expression(config.time, "data.time")
    observed = [header.expression(text, "data.observed") for text in header.sensors(config)]
    inputs = {name: header.expression(text, "data.inputs") for name, text in config.inputs.items()}

    is_column = time is not None and isinstance(time.tree, str)
    dated = _dated_times(table, time, config, origin) if time and is_column else None
    numeric = [*observed, *inputs.values(), *([time] if time and not dated else [])]
    columns = sorted({index for each in numeric for index in header.columns(each).values()})
    numbers, sides = read_numbers(table, columns, config)
    for each in numeric[len(observed) :]:
        for index in header.columns(each).values():
            refuse_limits(table, sides, index, KNOWN)
    for each in observed:
        for index in header.columns(each).values() if each.lags else ():
            refuse_limits(table, sides, index, "which `diff` cannot take. Give the value")
    codes, series = read_series(table, config.series)
    events = nonmem.read_events(table, config, columns) if config.format else None
    # What stands on a dose's row, often 0, may lie outside an expression's domain.
    for index in columns:
        if events and fold(header.names[index]) == "dv":
            numbers[index][~events.measured] = np.nan

    if dated:
        times, stamps, form = dated
    else:
        times, stamps, form = *_numeric_times(table, time, numbers, codes), {}
    order = np.lexsort((times, codes)) if config.sort else np.argsort(codes, kind="stable")
    rows = Rows(times[order], stamps[order], np.bincount(codes))
    lag = functools.partial(_lagged, order=order, rows=rows)
    values = np.stack([_evaluate(table, each, numbers, lag) for each in observed], axis=1)
    if events:
        values[~events.measured] = np.nan
    for each, column in zip(observed, values.T, strict=True):
        if np.isnan(column).all():
            warnings.warn(f"{path} has no values of {quoted(each.text)}.", stacklevel=1)

    censored = _censored(table, observed, numbers, sides, values, config.kind)
    if events is None:
        warn_of_events(table, values, censored, columns, order[rows.first])

    values = values[order]
    _check_order(table, rows, order, config)
    limits.check(
        len(rows.lengths) * int(rows.lengths.max()) * (1 + len(observed) + len(inputs)),
        limits.VALUES,
        f"Values in {path}, with each series padded to the longest",
        "Put the long series in a table of their own.",
    )
    known = {}
    for name, each in inputs.items():
        column = _evaluate(table, each, numbers, lag)[order]
        known[name] = fill_gaps(name, column, values, rows, config)
        gaps = np.isnan(known[name])[np.argsort(order)]
        _refuse_gaps(table, each, numbers, gaps, _FILL[name in config.fill])
    time_name = header.title(str(time.tree), "time") if time and is_column else "time"
    sensors = tuple(header.title(each.text, f"y{i + 1}") for i, each in enumerate(observed))
    differenced = config.kind == "path" or any(each.lags for each in observed)
    labels = Labels(rows, series, time_name, sensors=sensors, differenced=differenced, **form)
    censored = None if censored is None else censored[order]
    lines = table.cells.index.to_numpy()[order]
    default_origin = labels.clock is not None and not (config.origin or origin)
    dataset = Dataset(path, values, known, labels, censored, lines, table.unit, default_origin)
    if events is None:
        return dataset
    dosed = nonmem.with_doses(rows, nonmem.Events(*(column[order] for column in events)))
    return _with_added_rows(dataset, dosed, nonmem.dose_inputs(dosed, table, config.doses))


def _with_added_rows(
    dataset: Dataset, dosed: nonmem.Dosed, doses: dict[str, np.ndarray]
) -> Dataset:
    """An added row has no values, and the other inputs of the row before."""
    rows, sources, added, *_ = dosed
    if dataset.clock is not None:
        rows = dataclasses.replace(rows, stamps=dataset.clock.dates(rows.times))
    return dataclasses.replace(
        dataset,
        values=np.where(added[:, None], np.nan, dataset.values[sources]),
        inputs={name: column[sources] for name, column in dataset.inputs.items()} | doses,
        labels=dataclasses.replace(dataset.labels, rows=rows),
        censored=None if dataset.censored is None else dataset.censored[sources] * ~added[:, None],
        lines=dataset.lines[sources],
    )


def _censored(
    table: Table,
    observed: list[Expression],
    numbers: dict[int, np.ndarray],
    sides: dict[int, np.ndarray],
    values: np.ndarray,
    kind: str,
) -> np.ndarray | None:
    if not sides:
        return None
    if kind not in ("samples", "totals"):
        refuse_limits(table, sides, min(sides), "which only samples and totals may be. Set `kind`")
    pairs = zip(observed, values.T, strict=True)
    return np.stack(
        [carried_sides(table, each, numbers, sides, column) for each, column in pairs], 1
    )


def _numeric_times(
    table: Table, time: Expression | None, numbers: dict[int, np.ndarray], codes: np.ndarray
) -> tuple[np.ndarray, pd.Index]:
    """The times as floats, and as the output shows them. With no `time`, they count the rows."""
    if time is None:
        times = pd.Series(codes).groupby(codes).cumcount().to_numpy(float)
    else:
        times = _evaluate(table, time, numbers)
        for index in table.header.columns(time).values():
            missing = pd.Series(np.isnan(numbers[index]), table.cells.index)
            refuse_missing_times(table, index, missing)
    whole = (times == np.rint(times)).all() and np.abs(times).max() < 2**53
    return times, pd.Index(times.astype(np.int64) if whole else times)


def _dated_times(
    table: Table, time: Expression, config: DataConfig, origin: pd.Timestamp | None
) -> tuple[np.ndarray, pd.Index, dict[str, Any]] | None:
    """Read a column of dates or durations. Returns None if it holds plain numbers.

    Otherwise it returns the model's times, the dates, and the fields of `Labels` that link them.
    """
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
        refuse_missing_times(table, index, stamps.isna())
        times = stamps.dt.total_seconds().to_numpy() / SECONDS[config.time_unit]
        return times, pd.Index(times), {"duration": config.time_unit}
    origin = pd.Timestamp(config.origin or origin or stamps.min())
    clock = Clock(in_zone(origin, stamps.dt.tz), config.time_unit)
    given = table.originals.get(index, column).dtype
    period = given if isinstance(given, pd.PeriodDtype) else None
    if ends := period is not None and config.kind == "totals":
        stamps = (stamps.dt.to_period(given.freq) + 1).dt.to_timestamp()
    form = {"clock": clock, "period": period, "ends": ends}
    return clock.times(stamps), pd.DatetimeIndex(stamps), form


def _lagged(column: np.ndarray, order: np.ndarray, rows: Rows) -> np.ndarray:
    """Each row's value at the row before it in its series. `order` sorts the table into `rows`."""
    lagged = np.empty(len(order))
    lagged[order] = np.roll(np.broadcast_to(column, len(order))[order], 1)
    lagged[order[rows.first]] = np.nan
    return lagged


def _evaluate(
    table: Table, expression: Expression, numbers: dict[int, np.ndarray], lag: Any = None
) -> np.ndarray:
    """One value per row, with NaN where a column that it reads has none."""
    columns = table.header.columns(expression)
    missing = np.isnan([numbers[index] for index in columns.values()]).any(axis=0)
    values = expression({name: numbers[index] for name, index in columns.items()}, np, lag)
    earlier = np.where(missing, np.nan, 0.0)
    for _ in range(expression.lags):
        earlier = lag(earlier)
        missing |= np.isnan(earlier) & np.isnan(values)
    if (bad := ~np.isfinite(values) & ~missing).any():
        row = bad.argmax()
        given = ", ".join(f"{name} = {numbers[index][row]:g}" for name, index in columns.items())
        raise ValueError(
            f"{table.place(int(table.cells.index[row]))}: {quoted(expression.text)} is "
            f"{values[row]} at {given}. Mend the value, or list it under `missing` in [data]."
        )
    return np.where(missing, np.nan, values)


def _refuse_gaps(
    table: Table,
    expression: Expression,
    numbers: dict[int, np.ndarray],
    gaps: np.ndarray,
    remedy: str,
) -> None:
    for index in table.header.columns(expression).values():
        if (bad := gaps & np.isnan(numbers[index])).any():
            table.refuse(index, pd.Series(bad, table.cells.index), f"is missing. {remedy}")
    if gaps.any():
        raise ValueError(
            f"{table.place(int(table.cells.index[gaps.argmax()]))}: {quoted(expression.text)} has "
            "no value, for lack of one on the row before. Give the input a number for such rows "
            "in [data], as in `fill = 0`."
        )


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
