"""Stored states, with what the next file needs to line up with them: its clock and its series."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import cumulax as cx

from .._common.text.spelling import normal, quoted
from .._common.untraced import Untraced
from .._config.settings import Config
from .._problem.labels.stream import context_of, series_order, stream_clock
from .._tables.dataset import Dataset, read_dataset


def save(path: Path, state: Any, dataset: Dataset, config: Config) -> None:
    cx.save_state(path, dataclasses.replace(state, context=Untraced(_context(dataset, config))))


def load(path: Path, data: Path, config: Config) -> tuple[Any, Dataset, np.ndarray]:
    """The state, the new file's series on its clock, and the time at which each one stopped."""
    state = cx.load_state(path)
    stored = dict(state.context.value or {})
    if stored.get("series"):
        stored["series"] = list(map(normal, stored["series"]))
    origin = pd.Timestamp(stored["origin"]) if stored.get("origin") else None
    if config.data.row_number:
        raise ValueError(
            "`row_number` counts each file's rows from 0, so they cannot follow --state. Give the "
            "files a column of times."
        )
    dataset = read_dataset(data, config.data, origin)
    if dataset.clock and origin is None and config.data.origin is None:
        raise ValueError(
            f"{path} knows no dates. Give the date of its time 0 in [data], as in "
            "`origin = 2020-01-31`."
        )
    if "states" not in stored:
        # Python stored it, and is as lenient here as it is with its own states.
        if clock := stream_clock(stored, dataset.labels, dataset.default_origin):
            dataset = dataclasses.replace(dataset, labels=dataset.labels.on(clock))
        order = series_order(stored, dataset.labels)
        ends = state.times if order is None or not state.times.ndim else state.times[order]
        return state, dataset, _join(ends, dataset, config.data.kind)
    for name, value in _context(dataset, config).items():
        if stored.get(name, value) != value:
            raise ValueError(
                f"{path} was stored with {name} {quoted(stored[name])}, but this run has "
                f"{quoted(value)}. Use the same ones in the same order, or leave out --state."
            )
    return state, dataset, _join(state.times, dataset, config.data.kind)


def _join(ends: np.ndarray, dataset: Dataset, kind: str) -> np.ndarray:
    """Check that the file takes up where the state stopped."""
    starts = dataset.rows.times[dataset.rows.first]
    if ends.size not in (1, starts.size):
        raise ValueError(f"--state holds {ends.size} series, but {dataset.path} has {starts.size}.")
    # A float32 state keeps its time to about 1e-14.
    same = np.isclose(starts, ends, rtol=1e-13, atol=0)
    ends = np.where(same, starts, ends)
    if (starts < ends).any():
        first = dataset.rows.stamps[dataset.rows.first[(starts < ends).argmax()]]
        raise ValueError(
            f"{dataset.path} begins at {first}, before the end of --state. Give only the new rows."
        )
    if kind == "path" and not same.all():
        raise ValueError(
            f"{dataset.path} holds Y itself, so the increment since --state would be lost. Begin "
            "it with the last row of the file before."
        )
    return ends


def _context(dataset: Dataset, config: Config) -> dict[str, Any]:
    return {"states": list(config.model.states), **context_of(dataset.labels)}
