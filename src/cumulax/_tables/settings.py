"""How to read a table: the keys of a config's [data]."""

import dataclasses
import datetime

from .._labels.clock import SECONDS
from .._text import limits
from .._text.section import Section, check_name
from .._text.spelling import quoted


@dataclasses.dataclass(frozen=True)
class DataConfig:
    """`time`, `observed` and the values of `inputs` are columns, or expressions of columns."""

    kind: str = "samples"
    time: str = "time"
    observed: tuple[str, ...] = ("y",)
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


def read_data_config(section: Section) -> DataConfig:
    section.allow([field.name for field in dataclasses.fields(DataConfig)])
    section.require("kind", 'kind = "samples"')
    if isinstance(section.values.get("inputs"), dict):
        table = section.table("inputs")
        inputs = {name: table.text(name) for name in table.values}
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
    return DataConfig(
        kind=section.choice("kind", ("samples", "increments", "path")),
        time=section.text("time", "time"),
        observed=section.texts("observed") or ("y",),
        inputs=inputs,
        hold=section.choice("hold", ("linear", "previous"), "linear"),
        series=section.text("series"),
        time_unit=section.choice("time_unit", tuple(SECONDS)),
        origin=origin,
        date_format=section.text("date_format"),
        separator=separator,
        decimal=section.choice("decimal", (".", ",")),
        encoding=section.text("encoding"),
        missing=tuple(map(str, section.entries("missing").values.values())),
        skip_footer=section.count("skip_footer", limits.HEADER_LINES, 0, least=0),
        sort=section.flag("sort"),
    )
