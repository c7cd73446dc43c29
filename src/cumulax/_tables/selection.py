"""The key `where`, which keeps only the rows that have given values."""

import dataclasses
import warnings

import numpy as np
import pandas as pd

from .._common.text.spelling import normal, quoted, suggest
from .cells import is_missing
from .columns import Table
from .series import skeleton
from .settings import DataConfig


def select_rows(table: Table, config: DataConfig) -> Table:
    if not config.where or table.cells.empty:
        return table
    kept = np.ones(len(table.cells), bool)
    for name, values in config.where.items():
        column = table.cells[table.header.index(name, "data.where")]
        codes, cells = pd.factorize(column.astype("string[pyarrow]").fillna(""))
        cells = pd.Series(cells)
        matches = {value: _matches(cells, value, config) for value in values}
        chosen = np.any(list(matches.values()), axis=0)
        about = f"{table.header.path}, column {quoted(name)}"
        for value, match in matches.items():
            if not match.any():
                shown = quoted(value) if isinstance(value, str) else f"{value:.15g}"
                message = f"{about}: no row has {shown}, which `where` asks for. "
                message += suggest(str(value), cells)
                if not chosen.any():
                    raise ValueError(message)
                warnings.warn(message, stacklevel=1)
        wanted = {skeleton(value) for value in values if isinstance(value, str)}
        if len(alike := cells[~chosen & cells.map(skeleton).isin(wanted)]):
            warnings.warn(
                f"{about}: rows with {quoted(alike.iloc[0])} are left out, since `where` spells it "
                "otherwise. To keep them, list that spelling too.",
                stacklevel=1,
            )
        kept &= chosen[codes]
    if not kept.any():
        raise ValueError(f"{table.header.path} has no row with all the values of `where`.")
    originals = {index: column[kept] for index, column in table.originals.items()}
    return dataclasses.replace(table, cells=table.cells[kept], originals=originals)


def _matches(cells: pd.Series, value: str | float, config: DataConfig) -> np.ndarray:
    """Which cells equal `value`: text by its spelling, a number by its value, and true as 1."""
    if value in ("*", ""):
        # -999 also stands for -999.0.
        codes = pd.to_numeric(pd.Series(config.missing, dtype=object), errors="coerce").dropna()
        coded = np.isin(_as_numbers(cells, config), codes)
        return (is_missing(cells, config.missing).to_numpy(bool) | coded) == (value == "")
    if isinstance(value, str):
        return (cells.map(normal) == normal(value.strip())).to_numpy(bool)
    return _as_numbers(cells, config) == value


def _as_numbers(cells: pd.Series, config: DataConfig) -> np.ndarray:
    cells = cells.str.lower().replace({"true": "1", "false": "0"})
    # Before three digits, a comma may group thousands.
    decimals = r"\d+" if config.decimal == "," else r"\d{1,2}|\d{4,}"
    cells = cells.str.replace(f",({decimals})$", r".\1", regex=True)
    return pd.to_numeric(cells.astype(object), errors="coerce").to_numpy(float)
