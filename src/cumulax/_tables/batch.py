"""A table's series as the library's data."""

import dataclasses
from typing import Any

import numpy as np

from .._data import Increments, Samples, labelled, padded
from .._labels.rows import shared_if_equal
from .dataset import Dataset
from .settings import DataConfig


def make_data(dataset: Dataset, config: DataConfig, before: Any = None) -> Samples | Increments:
    """A single series, or a batch if the config names a `series` column.

    `before` is the time up to which the state is known: `t0`, or the end of a stored state.
    Where the first increment starts there, the data get one more time than the table has rows.
    """
    labels, rows = dataset.labels, dataset.rows
    times = rows.padded(rows.times)
    inputs = {name: rows.padded(column) for name, column in dataset.inputs.items()}
    values = np.where(rows.filled[..., None], rows.padded(dataset.values), np.nan)
    if config.kind == "path":
        values = np.diff(values, axis=1)
    elif config.kind == "increments":
        earlier = np.broadcast_to(times[:, 0] if before is None else before, len(times))
        timed = (earlier < times[:, 0])[:, None]
        if (np.nan_to_num(values[:, 0]) != 0).any(where=~timed):
            raise ValueError(
                f"{dataset.path}: an increment ends at its row's time, so the first has no start. "
                "Begin with a row that holds the starting time and no value, or set an earlier "
                '`t0` in [model]. If the table holds Y itself, set `kind = "path"`.'
            )
        if np.isfinite(values[:, 0]).any(where=timed):
            times = np.column_stack([earlier, times])
            inputs = {name: np.column_stack([u[:, 0], u]) for name, u in inputs.items()}
            labels = dataclasses.replace(labels, lead=1)
        else:
            values = values[:, 1:]
    container = Samples if config.kind == "samples" else Increments
    data = container(
        shared_if_equal(times),
        values[0] if labels.series is None else values,
        inputs={name: shared_if_equal(column) for name, column in inputs.items()},
        hold=config.hold,
    )
    padding = np.pad(~rows.filled, ((0, 0), (labels.lead, 0)), constant_values=True)
    return labelled(padded(data, shared_if_equal(padding)), labels)
