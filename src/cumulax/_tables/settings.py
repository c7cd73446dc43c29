"""How to read a table: the keys of a config's [data]."""

import copy
import dataclasses
import datetime
import re
from typing import Any

from .._common.text import limits
from .._common.text.section import Section, check_name
from .._common.text.spelling import quoted
from .._problem.labels.clock import SECONDS

# The inputs that hold NONMEM's doses. A number is a compartment's.
DOSE = re.compile(r"(AMT|RATE)\d*")


@dataclasses.dataclass(frozen=True)
class DataConfig:
    """`time`, `observed` and the values of `inputs` are columns, or expressions of columns.

    Attributes:
        observed: empty where the header is to tell.
        read_by: for each input that nothing but sensors reads, which ones. It is no key, but comes
            from the model's equations.
        time_of_day: a column to join to the dates in `time`. It is the second entry of that key.
        where: by column, the values of the rows that are kept.
        doses: the names by which a config's equations read NONMEM's doses. It is no key.
    """

    kind: str = "samples"
    time: str = "time"
    observed: tuple[str, ...] = ()
    inputs: dict[str, str] = dataclasses.field(default_factory=dict)
    hold: str = "linear"
    series: str | None = None
    time_unit: str | None = None
    origin: datetime.date | None = None
    date_format: str | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    missing: tuple[str, ...] = ()
    skip_footer: int = 0
    sort: bool = False
    row_number: bool = False
    columns: tuple[str, ...] = ()
    row_names: bool = False
    fill: dict[str, str | float] = dataclasses.field(default_factory=dict)
    read_by: dict[str, tuple[int, ...]] = dataclasses.field(default_factory=dict)
    time_of_day: str | None = None
    sheet: str | int | None = None
    where: dict[str, tuple[str | float, ...]] = dataclasses.field(default_factory=dict)
    format: str | None = None
    doses: tuple[str, ...] | None = None


def read_data_config(section: Section) -> DataConfig:
    fields = [field.name for field in dataclasses.fields(DataConfig)]
    section.allow([name for name in fields if name not in ("read_by", "time_of_day", "doses")])
    if nonmem := section.choice("format", ("nonmem",)):
        section = _as_nonmem(section)
    section.require("kind", 'kind = "samples"')
    if isinstance(section.values.get("inputs"), dict):
        table = section.table("inputs")
        inputs = {name: _column(table, name) for name in table.values}
    else:
        inputs = {name: name for name in section.texts("inputs")}
    for name in inputs:
        check_name(section, "inputs", name)
    origin = section.values.get("origin")
    if not isinstance(origin, datetime.date | None):
        section.fail("origin", f"is {quoted(origin)}. Give a date without quotes: 2020-01-31.")
    separator = section.text("separator")
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        section.fail("separator", f'is {quoted(separator)}. Give one character, such as ";".')
    if section.flag("row_number") and "time" in section:
        section.fail("row_number", "counts the rows in place of `time`. Give only one of them.")
    observed, times = section.entries("observed"), section.entries("time")
    time = [_column(times, key) for key in times.values] if "time" in section else ["time"]
    if len(time) not in (1, 2):
        section.fail("time", 'must be one column, or a date and a time of day: ["Date", "Time"].')
    numbered_sheet = type(section.values.get("sheet")) is int
    return DataConfig(
        kind=section.choice("kind", ("samples", "totals", "increments", "path")),
        time=time[0],
        observed=tuple(_column(observed, key) for key in observed.values),
        inputs=inputs,
        hold=section.choice("hold", ("linear", "previous"), "linear"),
        series=_column(section, "series"),
        time_unit=section.choice("time_unit", tuple(SECONDS)),
        origin=origin,
        date_format=section.text("date_format"),
        separator=separator,
        decimal=section.choice("decimal", (".", ",")),
        encoding=section.text("encoding"),
        missing=tuple(map(str, section.entries("missing").values.values())),
        skip_footer=section.count("skip_footer", limits.HEADER_LINES, 0, least=0),
        sort=section.flag("sort"),
        row_number=section.flag("row_number"),
        columns=section.texts("columns"),
        row_names=section.flag("row_names"),
        fill=_read_fill(section, inputs),
        time_of_day=time[1] if time[1:] else None,
        sheet=section.count("sheet", limits.COLUMNS) if numbered_sheet else section.text("sheet"),
        where=_read_where(section),
        format=nonmem,
    )


def _as_nonmem(section: Section) -> Section:
    """The settings with the format's own. The doses are inputs that need no listing."""
    fixed = {"kind": "samples", "hold": "previous", "row_number": False}
    for key, value in fixed.items():
        if section.values.get(key, value) != value:
            section.fail(key, "does not go with NONMEM's records. Leave it out.")
    values = {"time": "TIME", "series": "ID", "observed": "DV", **section.values, **fixed}
    inputs = section.values.get("inputs", [])
    if not isinstance(inputs, dict):
        values["inputs"] = [name for name in section.texts("inputs") if not DOSE.fullmatch(name)]
    elif taken := [name for name in inputs if DOSE.fullmatch(str(name))]:
        section.fail("inputs", f"names {taken[0]}, which holds the doses. Choose another name.")
    completed = copy.copy(section)
    completed.values = values
    return completed


def _column(section: Section, key: str) -> Any:
    """A name or an expression. A position takes the form that an expression can hold too."""
    if type(section.values.get(key)) is int:
        return f"column {section.count(key, limits.COLUMNS)}"
    return section.text(key)


def _read_where(section: Section) -> dict[str, tuple[str | float, ...]]:
    if not isinstance(section.values.get("where", {}), dict):
        section.fail("where", 'must pair columns with values: `where = { site = "north" }`.')
    table, where = section.table("where"), {}
    for name in table.values:
        values = list(table.entries(name).values.values())
        if not values or not all(isinstance(each, str | int | float) for each in values):
            table.fail(name, "must be text in quotes, a number, or a list of those.")
        where[str(name)] = tuple(each if isinstance(each, str) else float(each) for each in values)
    return where


def _read_fill(section: Section, inputs: dict[str, str]) -> dict[str, str | float]:
    def rule(table: Section, key: str) -> str | float:
        if isinstance(table.values[key], str):
            return table.choice(key, ("previous", "linear"))
        return table.number(key)

    if isinstance(section.values.get("fill"), dict):
        table = section.table("fill").allow(inputs)
        return {name: rule(table, name) for name in table.values}
    return dict.fromkeys(inputs, rule(section, "fill")) if "fill" in section else {}
