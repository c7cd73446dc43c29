"""A warning for pharmacometric files, whose event columns change what a row means.

Only `format = "nonmem"` interprets those columns. Without it, the warning comes only
where that would change the result.
"""

import warnings
from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from .cells import is_text
from .columns import EVENT_COLUMNS, Table

_UNREAD = {
    "ADDL": "ADDL repeats the dose. Give each dose a row.",
    "SS": "SS stands for earlier doses. Give each a row, back to several half-lives before.",
    **{
        name: f"{name} makes the dose an infusion. Give the drift its rate as an input, with "
        '`hold = "previous"` and a row where it stops.'
        for name in ("RATE", "DUR")
    },
    **{
        name: f"{name} marks a censored value. Write it as its limit, as in `<0.5`."
        for name in ("CENS", "BLQ")
    },
}


def warn_of_events(
    table: Table,
    values: np.ndarray,
    censored: np.ndarray | None,
    used: Collection[int],
    first: np.ndarray,
) -> None:
    """`values` and `censored` are in the table's order. The model reads the `used` columns.

    `first` holds each series' first row.
    """
    events = table.header.events()
    columns = {name: table.cells[index] for name, index in events.items()}
    unused = {name for name, index in events.items() if index not in used}
    problems = [
        f"On {table.unit} {table.cells.index[rows.argmax()]}, {problem}"
        for rows, problem in _problems(columns, unused, values, censored, first)
        if rows.any()
    ]
    if problems:
        names = [table.header.names[events[name]] for name in EVENT_COLUMNS if name in unused]
        ignored = f", but {', '.join(names)} {'are' if names[1:] else 'is'} ignored" * bool(names)
        warnings.warn(
            f"{table.header.path} is laid out for NONMEM{ignored}. {' '.join(problems)} "
            'Or set `format` to "nonmem".',
            stacklevel=1,
        )


def _problems(
    columns: dict[str, pd.Series],
    unused: set[str],
    values: np.ndarray,
    censored: np.ndarray | None,
    first: np.ndarray,
) -> Iterator[tuple[np.ndarray, str]]:
    """Each way in which rows may be misread: which rows are, and the remedy."""
    if not columns:
        return

    def codes(name: str) -> np.ndarray:
        if name not in columns or (name != "AMT" and name not in unused):
            return np.zeros(len(values))
        cells = columns[name]
        cells = cells.str.replace(",", ".").astype(object) if is_text(cells) else cells
        return np.nan_to_num(pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=0))

    if "C" in unused and is_text(columns["C"]):
        marked = (columns["C"].str.upper() == "C").to_numpy(bool)
        yield marked, "a row that is marked C is read. Delete such rows."
    measured, dosed = ~np.isnan(values).all(1), codes("AMT") != 0
    flagged = (codes("MDV") != 0) | (codes("EVID") != 0)
    if not {"MDV", "EVID"} & columns.keys():
        flagged = dosed & (values == 0).any(1)
    yield (
        flagged & measured,
        "the value on a dose's or other event's row counts as a measurement. Empty such cells.",
    )
    resets = np.isin(codes("EVID"), (3, 4))
    resets[first] = False
    yield resets, "EVID resets the state. Make each occasion a series."
    written_as_limits = np.zeros(len(values), bool) if censored is None else censored.any(1)
    for name, problem in _UNREAD.items():
        concerned = measured & ~written_as_limits if name in ("CENS", "BLQ") else True
        yield (codes(name) != 0) & concerned, problem
    compartments = codes("CMT")
    groups = [("values", ~np.isnan(sensor) & ~flagged) for sensor in values.T]
    for what, rows in groups if "AMT" in unused else [("doses", dosed), *groups]:
        other = rows & (compartments != compartments[rows.argmax()])
        yield other, f"CMT differs among the {what}. Give each compartment's {what} a column."
