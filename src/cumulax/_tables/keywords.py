"""Turning the arguments of `cx.read` into settings, and wording its errors for Python."""

import dataclasses
import os
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._common.text.section import Section
from .._common.text.spelling import fold, quoted
from .._problem.data import Increments, Samples, Totals
from .._problem.labels.clock import read_date
from .batch import make_data
from .dataset import Dataset, read_dataset
from .settings import DataConfig, read_data_config

_IN_PYTHON = {
    " in [data]": " in `cx.read`",
    " in [model]": " in `cx.read`",
    "`data.": "`",
    " = true": " = True",
    ", and use --save-state": ", and filter the parts with `start=`",
}


def read_with(source: Any, keys: dict[str, Any], t0: Any) -> Samples | Totals | Increments:
    if isinstance(source, pd.Series):
        source = source.to_frame("y" if source.name is None else source.name)
    if not isinstance(source, pd.DataFrame | str | os.PathLike):
        raise ValueError(
            f"`source` is a {type(source).__name__}. Give a pandas DataFrame or a file's path; "
            "arrays go to `cx.Samples(ts, ys)`."
        )
    is_frame = isinstance(source, pd.DataFrame)
    given = {name: _plain(value) for name, value in keys.items() if value is not None}
    if is_frame:
        for name in {"time", "observed", "inputs", "series"} & given.keys():
            given[name] = _by_label(given[name], source)
    if "origin" in given:
        given["origin"] = read_date(given["origin"], "origin")
    try:
        config = read_data_config(Section(given, "cx.read", ""))
        if is_frame and "time" not in given and not (config.row_number or config.format):
            source, config = _timed_by_index(source, config)
        dataset = read_dataset(source if is_frame else Path(source).expanduser(), config)
        return make_data(dataset, config, _start(t0, dataset))
    except ValueError as error:
        message = str(error)
        for setting, argument in _IN_PYTHON.items():
            message = message.replace(setting, argument)
        message = re.sub(r'`where = { "?(.*?)"? = (.*?) }`', r'`where={"\1": \2}`', message)
        raise ValueError(message) from None


def _plain(value: Any) -> Any:
    """Convert NumPy and pandas values to the lists, dicts and scalars that TOML would give."""
    if isinstance(value, Mapping):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple | range | pd.Index | np.ndarray):
        return [_plain(item) for item in value]
    return value.item() if isinstance(value, np.number | np.str_ | np.bool_) else value


def _by_label(value: Any, frame: pd.DataFrame) -> Any:
    """A whole number that labels a column names it, as in pandas. Any other is a position."""
    if isinstance(value, dict):
        return {name: _by_label(item, frame) for name, item in value.items()}
    if isinstance(value, list):
        return [_by_label(item, frame) for item in value]
    return str(value) if isinstance(value, int) and value in frame.columns else value


def _timed_by_index(frame: pd.DataFrame, config: DataConfig) -> tuple[pd.DataFrame, DataConfig]:
    if any(fold(str(name)) == "time" for name in (*frame.columns, *frame.index.names)):
        return frame, config
    names = list(frame.index.names)
    others = [name for name in names if name is None or str(name) != config.series]
    if len(others) != 1:
        raise ValueError(
            f"The DataFrame has no column 'time', and its index has the levels {quoted(names)}. "
            "Name the time with `time=`, and the subjects with `series=`."
        )
    dated = [name for name, column in frame.items() if _is_dated(column)]
    if dated and others == [None] and frame.index.dtype.kind in "iu":
        warnings.warn(
            f"The DataFrame's index is taken as the time, though {quoted(dated[0])} holds dates. "
            f"Pass `time={quoted(dated[0])}` to use those, or `row_number=True` to count rows.",
            stacklevel=4,
        )
    if others == [None] or others[0] in frame.columns:
        renamed = ["time" if name == others[0] else name for name in names]
        return frame.rename_axis(index=renamed), config
    return frame, dataclasses.replace(config, time=str(others[0]))


def _is_dated(column: pd.Series) -> bool:
    return column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype)


def _start(t0: Any, dataset: Dataset) -> float | None:
    if t0 is None or isinstance(t0, int | float | np.integer | np.floating):
        return None if t0 is None else float(t0)
    if dataset.clock is None:
        raise ValueError(f"`t0` is {quoted(t0)}, but the times are numbers. Give a number.")
    return float(dataset.clock.times([read_date(t0, "t0")])[0])
