"""Results as a DataFrame, with a row for each row of the table."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._common.arrays import is_traced
from ..._common.errors import AccuracyWarning, Term, Words
from ..._common.text.spelling import quoted
from .labels import Labels


class Columns(NamedTuple):
    """The means of some states or sensors, and any covariances and quantiles by their level."""

    mean: Any
    cov: Any = None
    quantiles: tuple[tuple[float, Any], ...] = ()

    def with_quantiles(self, levels: Any, quantile: Callable) -> "Columns":
        levels = np.ravel(levels).tolist()
        return (
            self._replace(quantiles=tuple(zip(levels, quantile(levels), strict=True)))
            if levels
            else self
        )


def to_frame(
    labels: Labels | None,
    ts: Any,
    names: Sequence[str] | None,
    states: Columns,
    sensors: Columns | None,
    suffix: str,
) -> pd.DataFrame:
    """A result as a DataFrame. The sensors' columns get the `suffix`."""
    labels, names, kept, levels = _layout(labels, ts, names, states.mean)
    columns = _of_each(names, states, kept)
    if sensors is not None:
        columns += [("forecast", np.ones(kept.sum(), int))] * (suffix == "forecast")
        columns += _of_each(_sensor_names(labels, sensors.mean.shape[-1], suffix), sensors, kept)
    return make_frame([*levels, *columns]).set_index([name for name, _ in levels])


def draws_frame(
    labels: Labels | None, ts: Any, names: Sequence[str] | None, states: Any, observations: Any
) -> pd.DataFrame:
    """Drawn paths as a DataFrame, with one path after another."""
    labels, names, kept, levels = _layout(labels, ts, names, states[..., 0, :, :])
    count, rows = states.shape[-3:-1]
    wanted = np.broadcast_to(kept[:, None], (len(kept), count, rows))
    places = np.broadcast_to(kept.cumsum().reshape(-1, 1, rows) - 1, wanted.shape)[wanted]
    levels = [(name, column[places]) for name, column in levels]
    levels.insert(-1, ("draw", wanted.nonzero()[1]))
    values = np.concatenate([states, observations], -1).reshape(*wanted.shape, -1)[wanted]
    names += _sensor_names(labels, observations.shape[-1], "drawn")
    columns = zip(names, values.T, strict=True)
    return make_frame([*levels, *columns]).set_index([name for name, _ in levels])


def _layout(
    labels: Labels | None, ts: Any, names: Sequence[str] | None, mean: Any
) -> tuple[Labels, list[str], np.ndarray, list[tuple[str, Any]]]:
    """The labels, the states' names, which of a result's rows the table has, and their index."""
    if is_traced((ts, mean)):
        raise ValueError("A DataFrame cannot be made under `jit`, `vmap` or `grad`. Do it after.")
    *batch, _, size = mean.shape
    if len(batch) > 1:
        raise ValueError(f"This result has the batch axes {batch}. Index it down to one of them.")
    labels = labels or Labels.numbered(ts, batch[0] if batch else None)
    names = default_names("x", size) if names is None else names
    names = [names] if isinstance(names, str) else list(names)
    if len(names) != size:
        raise ValueError(f"`names` has {len(names)} entries. Give one for each state: {size}.")
    kept, places = _saved_rows(labels, np.asarray(ts), batch[0] if batch else 1)
    levels = [(labels.time_name, labels.as_given(labels.rows.stamps[places]))]
    if labels.series is not None:
        levels.insert(0, (str(labels.series.name), labels.series[kept.nonzero()[0]]))
    return labels, names, kept, levels


def _sensor_names(labels: Labels, count: int, suffix: str) -> list[str]:
    observed = labels.sensors or (["y"] if count == 1 else default_names("y", count))
    return [f"{name}_{suffix}" for name in observed]


def _of_each(names: Sequence[str], columns: Columns, kept: np.ndarray) -> list[tuple[str, Any]]:
    found = _pairs(names, columns.mean, columns.cov, kept)
    for level, values in columns.quantiles:
        found += _pairs([quantile_name(name, level) for name in names], values, None, kept)
    return found


def quantile_name(name: str, level: float) -> str:
    return f"{name}_q{level:g}"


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
            stacklevel=5,
        )
    sd = np.where(negative, np.nan, np.sqrt(variance.clip(0)))
    triples = zip(names, mean.T, sd.T, strict=True)
    return [pair for name, one, other in triples for pair in ((name, one), (f"{name}_sd", other))]
