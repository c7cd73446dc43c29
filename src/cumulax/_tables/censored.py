"""Cells such as `<0.5`, which give a limit and the side of it on which the value lies."""

import numpy as np
import pandas as pd

from .._common.text.expression import Expression
from .._common.text.spelling import quoted
from .columns import Table

KNOWN = "but times and inputs are known. Give the value"
# How far past a limit an expression is tried, in units of the limit's own size.
_STEPS = (1e-3, 0.1, 0.5, 0.9)


def refuse_limits(table: Table, sides: dict[int, np.ndarray], column: int, problem: str) -> None:
    if column in sides:
        bad = pd.Series(sides[column] != 0, table.cells.index)
        table.refuse(column, bad, f"is a limit, {problem}, or list it under `missing` in [data].")


def carried_sides(
    table: Table,
    expression: Expression,
    numbers: dict[int, np.ndarray],
    sides: dict[int, np.ndarray],
    values: np.ndarray,
) -> np.ndarray:
    """For each of the expression's `values`: −1 for "at most", 1 for "at least", and else 0.

    `log(y)` keeps the side of a limit on y, and `1 / y` turns it round.
    """
    columns = table.header.columns(expression)
    carried = np.zeros(len(values), np.int8)
    for index in sorted(sides.keys() & columns.values()):
        limits, side = numbers[index], np.where(np.isnan(values), 0, sides[index])
        for step in _STEPS:
            moved = numbers | {index: limits + side * step * np.where(limits, np.abs(limits), 1.0)}
            change = expression({name: moved[each] for name, each in columns.items()}) - values
            direction = np.sign(np.nan_to_num(change)).astype(np.int8)
            if (bad := (side != 0) & ((direction == 0) | (direction == -carried))).any():
                table.refuse(
                    index,
                    pd.Series(bad, table.cells.index),
                    f"is a limit, which puts {quoted(expression.text)} on no one side of a value. "
                    "Observe the column itself, or list the cell under `missing` in [data].",
                )
            carried = np.where(side != 0, direction, carried)
    return carried
