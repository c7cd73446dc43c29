"""Columns of a file, and how a config's `time`, `observed`, `inputs` and `series` find them."""

import collections
import dataclasses
import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

import pandas as pd

from .._common.text.expression import CONSTANTS, Expression, parse
from .._common.text.spelling import fold, quoted, suggest
from .settings import DataConfig

POSITION = re.compile(r"(?:^|`)column ([1-9]\d{0,5})(?:$|`)")
_PLAIN_COLUMNS = ("data.series", "data.where")
# The columns in which pharmacometric files say what a row is.
EVENT_COLUMNS = ("EVID", "MDV", "ADDL", "II", "SS", "RATE", "DUR", "CMT", "CENS", "BLQ", "DVID")


class Header:
    """The names of a file's columns. A name matches in any letter case if only one does.

    "column 2" is the second, unless a column has that name.
    """

    def __init__(self, names: Sequence[str], path: Path | str) -> None:
        self.names, self.path = list(names), path
        self._folded = collections.defaultdict(list)
        for index, name in enumerate(self.names):
            self._folded[fold(name)].append(index)

    def __contains__(self, name: str) -> bool:
        return bool(self._find(name))

    def _find(self, name: str) -> list[int]:
        position = POSITION.fullmatch(name)
        if fold(name) not in self._folded and position and int(position[1]) <= len(self.names):
            return [int(position[1]) - 1]
        return self._folded.get(fold(name), [])

    def title(self, name: str, default: str) -> str:
        """A column's name in the output. One that was given by position has the header's name."""
        if fold(name) in self._folded or name not in self:
            return name
        return self.names[self._find(name)[0]] or default

    def index(self, name: str, setting: str) -> int:
        matches = self._find(name)
        if not matches and POSITION.fullmatch(name):
            raise ValueError(
                f"{self.path} has {len(self.names)} columns, but `{setting}` asks for {name}. "
                "Count them from 1."
            )
        matches = [index for index in matches if self.names[index] == name] or matches
        if not matches:
            raise ValueError(
                f"{self.path} has no column {quoted(name)}, which `{setting}` needs. "
                + suggest(name, filter(None, self.names))
            )
        if len(matches) > 1:
            raise ValueError(f"{self.path} has {len(matches)} columns {quoted(name)}. Rename one.")
        return matches[0]

    def expression(self, text: str, setting: str) -> Expression:
        """Read `text` as the name of a column if there is one, or else as an expression."""
        if text not in self and setting not in _PLAIN_COLUMNS and not POSITION.fullmatch(text):
            try:
                return parse(text, setting, over_rows=setting != "data.time")
            except ValueError as error:
                raise ValueError(
                    f"{self.path} has no column {quoted(text)}. {suggest(text, self.names)} "
                    f"Nor is it an expression: {error}"
                ) from None
        return Expression(text, text, setting, {text: 0})

    def columns(self, expression: Expression) -> dict[str, int]:
        """The column that each of an expression's names stands for."""
        names = [name for name in expression.names if name in self or name not in CONSTANTS]
        # A misspelt "flow (m3/s)" parses, but it is the whole name that should be offered.
        if not any(name in self for name in names) and len(names) != 1:
            names = [expression.text]
        return {name: self.index(name, expression.place) for name in names}

    def needed(self, config: DataConfig) -> list[int]:
        """The columns to read: those of the settings, and those that a warning may be about."""
        read = self._read_by(dataclasses.replace(config, observed=self.sensors(config)))
        return sorted({*read, *self.events().values()})

    def events(self) -> dict[str, int]:
        """A pharmacometric file's doses, event columns and comment column. Other files have none.

        A name such as RATE or SS is too common to tell by itself.
        """
        names = [name for name in ("AMT", *EVENT_COLUMNS) if name in self]
        if not ({"EVID", "MDV", "ADDL"} & {*names} or (names and "DV" in self)):
            return {}
        comments = {"C": 0} if fold(self.names[0]) == "c" else {}
        return comments | {name: self._find(name)[0] for name in names}

    def sensors(self, config: DataConfig) -> tuple[str, ...]:
        """The observed columns. They default to `y`, or `y1`, `y2`, ..., or the only one left."""
        if config.observed or "y" in self:
            return config.observed or ("y",)
        numbered = (f"y{index}" for index in itertools.count(1))
        if sensors := tuple(itertools.takewhile(self.__contains__, numbered)):
            return sensors
        taken = self._read_by(config)
        left = [index for index in range(len(self.names)) if index not in taken]
        if len(left) != 1:
            raise ValueError(
                f"{self.path} has no column 'y'. Name each sensor's column with `observed` in "
                "[data]. " + suggest("", filter(None, self.names))
            )
        return (self.names[left[0]] or f"column {left[0] + 1}",)

    def _read_by(self, config: DataConfig) -> list[int]:
        expressions = [self.expression(text, setting) for setting, text in sources(config)]
        return sorted({index for each in expressions for index in self.columns(each).values()})


def sources(config: DataConfig) -> list[tuple[str, str]]:
    """Each setting that reads the table, with its text."""
    settings = [] if config.row_number else [("data.time", config.time)]
    settings += [("data.time", config.time_of_day)] if config.time_of_day else []
    settings += [("data.where", name) for name in config.where]
    settings += [("data.observed", text) for text in config.observed]
    settings += [("data.inputs", text) for text in config.inputs.values()]
    return settings if config.series is None else [*settings, ("data.series", config.series)]


@dataclasses.dataclass(frozen=True)
class Table:
    """The needed columns of a file.

    Attributes:
        cells: labelled by column index, and by line of a text file or row of another, from 1.
            A DataFrame's rows count from 0.
        separator: None unless the file is text.
        guessed: whether the code page was guessed.
        originals: the columns in their own types, by index, where the source has types.
    """

    header: Header
    cells: pd.DataFrame
    separator: str | None = None
    guessed: bool = False
    originals: dict[int, pd.Series] = dataclasses.field(default_factory=dict)

    @property
    def unit(self) -> str:
        return "line" if self.separator else "row"

    def place(self, row: int) -> str:
        return f"{self.header.path}, {self.unit} {row}"

    def cell(self, column: int, row: int) -> str:
        """A cell's place and text for a message, such as "data.csv, line 7, column 'y': 'n.d.'"."""
        name, cell = self.header.names[column] or column + 1, self.cells[column].loc[row]
        return f"{self.place(row)}, column {quoted(name)}: {quoted(str(cell))}"

    def refuse(self, column: int, bad: pd.Series, problem: str) -> NoReturn:
        """Raise an error that names the first `bad` cell of `column`."""
        row = int(bad.idxmax())
        if self.separator and row == self.cells.index[-1]:
            problem += " If the last line is a total or a note, set `skip_footer = 1` in [data]."
        raise ValueError(f"{self.cell(column, row)} {problem}")
