"""Means and standard deviations as a DataFrame, with a row for each row of the table."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._common.arrays import is_traced
from ..._common.errors import AccuracyWarning, Term, Words
from ..._common.text.spelling import quoted
from .labels import Labels


def to_frame(
    labels: Labels | None,
    ts: Any,
    names: Sequence[str] | None,
    states: tuple[Any, Any],
    sensors: tuple[Any, Any] | None = None,
) -> pd.DataFrame:
    """A result as a DataFrame.

    `states` holds the means and the covariances, which may be None. `sensors` holds the same for a
    forecast's observations.
    """
    if is_traced((ts, states)):
        raise ValueError("A DataFrame cannot be made under `jit`, `vmap` or `grad`. Do it after.")
    *batch, _, size = states[0].shape
    if len(batch) > 1:
        raise ValueError(f"This result has the batch axes {batch}. Index it down to one of them.")
    labels = labels or Labels.numbered(ts, batch[0] if batch else None)
    names = default_names("x", size) if names is None else names
    names = [names] if isinstance(names, str) else list(names)
    if len(names) != size:
        raise ValueError(f"`names` has {len(names)} entries. Give one for each state: {size}.")
    kept, places = _saved_rows(labels, np.asarray(ts), batch[0] if batch else 1)

    columns = _pairs(names, *states, kept)
    if sensors is not None:
        count = sensors[0].shape[-1]
        observed = labels.sensors or (["y"] if count == 1 else default_names("y", count))
        columns.append(("forecast", np.ones(len(places), int)))
        columns += _pairs([f"{name}_forecast" for name in observed], *sensors, kept)
    levels = [(labels.time_name, labels.as_given(labels.rows.stamps[places]))]
    if labels.series is not None:
        levels.insert(0, (str(labels.series.name), labels.series[kept.nonzero()[0]]))
    return make_frame([*levels, *columns]).set_index([name for name, _ in levels])


def default_names(letter: str, count: int) -> tuple[str, ...]:
    return tuple(f"{letter}{index + 1}" for index in range(count))


def make_frame(columns: Sequence[tuple[str, Any]]) -> pd.DataFrame:
    names = [name for name, _ in columns]
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"The output would have two columns {quoted(name)}. Rename a state.")
    return pd.DataFrame(dict(columns))


def _saved_rows(labels: Labels, ts: np.ndarray, paths: int) -> tuple[np.ndarray, np.ndarray]:
    """Which of a result's (paths, times) are rows of the table, and which rows those are.

    The result has every time of the data, those at a stride, or the last alone.
    """
    rows, saved = labels.rows, ts.shape[-1]
    if paths == len(rows.lengths):
        places, filled = rows.padded(np.arange(len(rows.times))), rows.filled
        width = places.shape[1] + labels.lead
        places, filled = (np.pad(x, ((0, 0), (labels.lead, 0))) for x in (places, filled))
        options = [(rows.last[:, None], np.ones((paths, 1), bool))] if saved == 1 else []
        widest = width if saved == 1 else (width - 1) // (saved - 1)
        strides = range(-(-width // saved), widest + 1)
        options += [(places[:, ::stride], filled[:, ::stride]) for stride in strides]
        for place, kept in options:
            # `jit` rounds the times to JAX's precision.
            if (rows.times[place].astype(ts.dtype) == ts)[kept].all():
                return kept, place[kept]
    raise ValueError("`data` has other times or series than this result. Give the data it is of.")


def _pairs(names: Sequence[str], mean: Any, cov: Any, kept: np.ndarray) -> list[tuple[str, Any]]:
    """The columns NAME and NAME_sd for each name, on the `kept` rows."""
    mean = np.asarray(mean).reshape(*kept.shape, -1)[kept]
    if cov is None:
        return list(zip(names, mean.T, strict=True))
    variance = np.diagonal(np.asarray(cov), axis1=-2, axis2=-1).reshape(*kept.shape, -1)[kept]
    # Rounding may take a variance of 0 just below it. A series can take one far below.
    negative = variance < -1e-9 * np.fmax.reduce(np.abs(variance), axis=0, initial=0.0)
    if negative.any():
        warnings.warn(
            AccuracyWarning(
                Words(
                    f"{negative.sum()} variances are negative, so their standard deviations are "
                    "left empty. Use ",
                    Term.TRACKING,
                    ", or another order.",
                )
            ),
            stacklevel=4,
        )
    sd = np.where(negative, np.nan, np.sqrt(variance.clip(0)))
    triples = zip(names, mean.T, sd.T, strict=True)
    return [pair for name, one, other in triples for pair in ((name, one), (f"{name}_sd", other))]
