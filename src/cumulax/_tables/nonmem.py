"""NONMEM's event records: which rows are measurements, and the doses as known inputs."""

import dataclasses
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._common.text import limits
from .._problem.labels.rows import Rows
from .cells import is_text, read_numbers
from .columns import Table
from .settings import DataConfig


class Events(NamedTuple):
    """For each row. A dose is repeated `more` times, `apart` in time. A `rate` of 0 is a bolus."""

    measured: np.ndarray
    amount: np.ndarray
    rate: np.ndarray
    more: np.ndarray
    apart: np.ndarray
    compartment: np.ndarray


class Dosed(NamedTuple):
    """The rows, with those that doses add.

    Attributes:
        sources: for each row, the table's own at or before it.
        added: whether it is a repeated dose or the end of an infusion.
        boluses, rates: (rows, compartments).
    """

    rows: Rows
    sources: np.ndarray
    added: np.ndarray
    boluses: np.ndarray
    rates: np.ndarray


def without_comments(table: Table) -> Table:
    if "C" not in table.header.events() or not is_text(table.cells[0]):
        return table
    kept = ~table.cells[0].str.upper().str.startswith("C").to_numpy(bool)
    if not kept.any():
        raise ValueError(f"Every row of {table.header.path} is marked C. Leave some unmarked.")
    originals = {index: column[kept] for index, column in table.originals.items()}
    return dataclasses.replace(table, cells=table.cells[kept], originals=originals)


def read_events(table: Table, config: DataConfig, used: Collection[int]) -> Events:
    """Refuse what cannot be read. The model itself reads the `used` columns."""
    columns = {name: index for name, index in table.header.events().items() if name != "C"}
    numbers = read_numbers(table, sorted(columns.values()), config)[0]
    zeros = np.zeros(len(table.cells))
    evid, amount, rate, duration, more, apart, compartment = (
        np.nan_to_num(numbers[columns[name]]) if name in columns else zeros
        for name in ("EVID", "AMT", "RATE", "DUR", "ADDL", "II", "CMT")
    )

    def refuse(name: str, bad: np.ndarray | None, problem: str) -> None:
        """With no `bad`, any value but 0 is."""
        if name in columns:
            bad = np.nan_to_num(numbers[columns[name]]) != 0 if bad is None else bad
            if bad.any():
                table.refuse(columns[name], pd.Series(bad, table.cells.index), problem)

    subjects = table.cells[table.header.index(str(config.series), "data.series")]
    later, dosed = subjects.duplicated().to_numpy(bool), amount != 0
    refuse("EVID", ~np.isin(evid, range(5)), "is none of NONMEM's events, 0 to 4. Mend it.")
    refuse("EVID", (evid > 2) & later, "is a reset, which is not read. Give each occasion an ID.")
    refuse("EVID", dosed & ~np.isin(evid, (1, 4)), "is no dose, but the row has an AMT. Mend one.")
    refuse("SS", None, "is a steady state, which is not read. Give the earlier doses by ADDL.")
    refuse(
        "RATE", rate < 0, "leaves the infusion to the model. Give its rate, or write it in `drift`."
    )
    refuse("RATE", (rate > 0) & (amount <= 0), "is an infusion with no amount. Give its AMT.")
    refuse("DUR", (duration < 0) | (duration * rate > 0), "must be above 0, on a row with no RATE.")
    refuse("ADDL", (more < 0) | (more % 1 != 0), "is no count of further doses. Mend it.")
    refuse("ADDL", dosed & (more > 0) & (apart <= 0), "repeats a dose, but II is not above 0.")
    odd = (compartment % 1 != 0) | (compartment < 0) | (compartment > limits.STATES)
    refuse("CMT", odd, f"is no compartment. Number them from 1, up to {limits.STATES}.")
    measured = (evid == 0) & ~dosed
    if "MDV" in columns:
        measured &= np.nan_to_num(numbers[columns["MDV"]]) == 0
    for name in {"CENS", "BLQ", "CMT", "DVID"} & columns.keys():
        values = np.nan_to_num(numbers[columns[name]])
        if columns[name] in used:
            continue
        if name in ("CENS", "BLQ"):
            refuse(
                name, measured & (values != 0), "marks a limit. Write DV as in `<0.5`, and 0 here."
            )
        else:
            remedy = f"List {name} in `inputs`, and let `observation` choose by it."
            refuse(
                name,
                measured & (values != values[measured.argmax()]),
                f"differs among the measurements. {remedy}",
            )
    rate = np.where(duration > 0, amount / np.where(duration > 0, duration, 1.0), rate)
    return Events(measured, amount, rate, more * dosed, apart, compartment.clip(1).astype(int) - 1)


def with_doses(rows: Rows, events: Events) -> Dosed:
    """Add rows up to each series' last. At one time they follow the table's own, as in NONMEM."""
    series = np.repeat(np.arange(len(rows.lengths)), rows.lengths)
    ends, own = rows.times[rows.last][series], np.arange(len(series))
    fit = np.floor((ends - rows.times) / np.where(events.more > 0, events.apart, np.inf) + 1e-9)
    counts = (events.amount != 0) * (1 + np.minimum(events.more, fit))
    limits.check(counts.sum(), limits.ROWS, "Doses, with those of ADDL", "Split the table.")
    doses = np.repeat(own, counts.astype(int))
    number = np.arange(len(doses)) - np.searchsorted(doses, doses)
    starts = rows.times[doses] + number * events.apart[doses]
    infused = events.rate[doses] > 0
    stops = (starts + events.amount[doses] / np.where(infused, events.rate[doses], 1.0))[infused]
    origins = np.r_[own, doses[number > 0], doses[infused]]
    # Twelve digits let a sum of decimal times meet the table's own.
    new = np.char.mod("%.12g", np.r_[starts[number > 0], stops]).astype(float)
    times = np.r_[rows.times, np.maximum(new, rows.times[origins[len(own) :]])]
    signs = np.r_[np.ones(len(times) - len(stops)), -np.ones(len(stops))]
    order = np.lexsort((times, series[origins]))
    order = order[times[order] <= ends[origins[order]]]
    origins, times, signs, added = origins[order], times[order], signs[order], order >= len(own)

    into = np.eye(events.compartment.max() + 1)[events.compartment[origins]]
    changes = into * (signs * events.rate[origins])[:, None]
    total, running = (
        pd.DataFrame(each).groupby(series[origins]).cumsum().to_numpy()
        for each in (changes, np.sign(changes))
    )
    boluses = into * (events.amount * (events.rate == 0))[origins, None]
    stamps = pd.Index(times.astype(np.int64) if (times % 1 == 0).all() else times)
    longer = Rows(times, stamps, np.bincount(series[origins]))
    return Dosed(longer, np.cumsum(~added) - 1, added, boluses, total * (running > 0))


def dose_inputs(dosed: Dosed, table: Table, names: Collection[str] | None) -> dict[str, np.ndarray]:
    """AMT and RATE, or else the numbers that a config's equations read by these `names`."""
    columns = {"AMT": dosed.boluses, "RATE": dosed.rates}
    if names is None:
        vectors = "CMT" in table.header
        return {name: column if vectors else column[:, 0] for name, column in columns.items()}
    inputs = {name: np.zeros(len(dosed.added)) for name in names}
    for name, column in columns.items():
        given = np.flatnonzero(column.any(0))
        for place in given:
            readers = {f"{name}{place + 1}", *[name] * (len(given) == 1)} & inputs.keys()
            if not readers:
                wanted = name if len(given) == 1 else f"{name}{place + 1}"
                raise ValueError(
                    f"{table.header.path} has doses that the model would miss. Let "
                    f"`{'jump' if name == 'AMT' else 'drift'}` in [model] read {wanted}."
                )
            inputs |= dict.fromkeys(readers, column[:, place])
    return inputs
