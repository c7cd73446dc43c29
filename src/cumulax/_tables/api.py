"""`cx.read`: the command line's reader, with the keys of [data] as arguments."""

import datetime
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal

from .._common.signatures import checks_arguments
from .._problem.data import Increments, Samples, Totals

if TYPE_CHECKING:
    import pandas

Column = str | int


@checks_arguments
def read(
    source: "pandas.DataFrame | pandas.Series | str | os.PathLike[str]",
    *,
    kind: Literal["samples", "totals", "increments", "path"] = "samples",
    time: Column | Sequence[Column] | None = None,
    observed: Column | Sequence[Column] | None = None,
    inputs: str | Sequence[str] | Mapping[str, Column] | None = None,
    hold: Literal["linear", "previous"] | None = None,
    series: Column | None = None,
    time_unit: str | None = None,
    origin: datetime.date | str | None = None,
    t0: float | datetime.date | str | None = None,
    fill: str | float | Mapping[str, str | float] | None = None,
    row_number: bool = False,
    sort: bool = False,
    missing: str | float | Sequence[str | float] | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    skip_footer: int = 0,
    columns: Sequence[str] | None = None,
    row_names: bool = False,
    sheet: str | int | None = None,
    where: Mapping[str, str | float | Sequence[str | float]] | None = None,
    format: Literal["nonmem"] | None = None,
) -> Samples | Totals | Increments:
    """Data from a DataFrame or a file, which remember their dates and their series' names.

    The keywords are those of a config's [data]. A column is given by its name, by its position
    from 1, or as an expression of columns such as `"log(count)"` or `"diff(total)"`. A cell such
    as `<0.5` or `>100` is a censored value.

    Args:
        source: a DataFrame, a Series, or the path of a text, Excel, Parquet or npz file.
        kind: "samples", "totals" since the row before, "increments", or "path" for Y itself.
        time: numbers, dates, periods or durations. By default it is the column `time`, and failing
            that a DataFrame's index. Two columns are a date and a time of day.
        observed: a column for each sensor. By default `y`, or `y1`, `y2`, ..., or the only column
            that nothing else reads.
        inputs: the columns that the model finds in `args`, or a dict from those names to columns.
        hold: what an input does between rows: "linear", by default, or "previous".
        series: the column that tells subjects apart. The data are then a batch.
        time_unit: the model's unit where the table holds dates, such as "day" or "year".
        origin: the date at which the model's time is 0. By default it is the table's earliest.
        t0: the time or date at which the first total or increment starts, if no row has it.
        fill: fills gaps in inputs: "previous", "linear" or a number, or a dict of those by input.
        row_number: whether time counts the rows of each series, from 0.
        sort: whether to put the rows in order of time.
        missing: more ways in which a missing value is written, such as -999.
        date_format: in the codes of `strptime`, or "excel" or "unix" (seconds or finer).
        decimal, separator, encoding: those of a text file, where it does not show them.
        skip_footer: how many rows to leave out at the end.
        columns: the names of a text file's columns, where it has no header.
        row_names: whether each line of a text file begins with a name that the header leaves out.
        sheet: a workbook's sheet, by its name or its position from 1. By default it is the first.
        where: keeps only the rows with these values, as in `{"site": ["north", "east"]}`. "*"
            stands for any value that is not missing, and "" for a missing one.
        format: "nonmem" reads event records, with the columns ID, TIME and DV. The doses become
            the inputs AMT and RATE, and all inputs are held from the previous row.
    """
    keys = {name: value for name, value in locals().items() if name not in ("source", "t0")}
    # pandas and Arrow are slow to import, and many programs need neither.
    from .keywords import read_with

    return read_with(source, keys, t0)
