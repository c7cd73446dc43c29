"""The path, the column and the times that a plot's arguments pick from a result."""

from typing import Any

import numpy as np

from .._common.text.spelling import suggest
from .._tasks.forecast import Forecast
from .._tasks.posterior import Posterior


def of_path(values: Any, rank: int, path: Any) -> np.ndarray:
    """One path's array of `rank` axes. What has no path axis is the same for all."""
    if np.ndim(values) <= rank:
        return np.asarray(values)
    if path is None and len(values) == 1:
        path = 0
    if not isinstance(path, int | np.integer) or not -len(values) <= path < len(values):
        raise ValueError(f"This is a batch. Give `path` from 0 to {len(values) - 1}, not {path}.")
    return np.asarray(values[path])


def column(choice: Any, names: Any, count: int, kind: str) -> tuple[int, str]:
    """The index and the name of a state or a sensor."""
    letter = "x" if kind == "state" else "y"
    if names is None:
        names = [letter] if count == 1 else [f"{letter}[{k}]" for k in range(count)]
    names = [names] if isinstance(names, str) else list(names)
    if len(names) != count:
        raise ValueError(f"`names` has {len(names)} entries. Give one for each {kind}: {count}.")
    if isinstance(choice, str) and choice in names:
        return names.index(choice), choice
    if not isinstance(choice, int | np.integer) or not -count <= choice < count:
        raise ValueError(f"`{kind}` must be from 0 to {count - 1} or in {names}, not {choice!r}.")
    return int(choice) % count, str(names[choice])


def labels_of(post: Any) -> Any:
    return post._labels.value


def series(post: Any, path: Any) -> tuple[Any, str | None]:
    """The path's position, and what its table calls it."""
    if not isinstance(post, Posterior | Forecast):
        raise ValueError(
            f"The first argument is a {type(post).__name__}. Give a result, such as "
            "`cx.filter(model, data)`; a fit's model is `fit.model`."
        )
    return series_of(post, path)


def series_of(post: Any, path: Any) -> tuple[Any, str | None]:
    names = None if labels_of(post) is None else labels_of(post).series
    if names is None:
        return path, None
    if isinstance(path, str):
        known = list(map(str, names))
        if path not in known:
            raise ValueError(f"There is no series {path!r}. {suggest(path, known)}")
        path = known.index(path)
    return path, f"{names.name} {of_path(names, 0, path)}"


def filtered(post: Any, lacking: str) -> Posterior:
    if isinstance(post, Forecast):
        raise ValueError(f"A forecast has no {lacking}. Give what `cx.filter` returns.")
    return post


def time_label(post: Any, given: str | None) -> str:
    if given is not None:
        return given
    return "time" if labels_of(post) is None else labels_of(post).time_name


def axis_times(post: Any, times: Any, path: Any) -> np.ndarray:
    ts = of_path(post.ts, 1, path)
    if times is None:
        return dated(post, ts)
    given = of_path(times, 1, path)
    if given.shape != ts.shape:
        raise ValueError(f"`times` has shape {given.shape}. Give one for each row: {ts.shape}.")
    if given.dtype.kind in "OSU":
        import pandas

        return pandas.to_datetime(given).tz_localize(None).to_numpy()
    return given


def dated(post: Any, ts: np.ndarray) -> np.ndarray:
    """The model's times as the table's own clock shows them, if it had dates."""
    if labels_of(post) is None or labels_of(post).clock is None:
        return ts.astype(float)
    return labels_of(post).clock.dates(ts.astype(float)).tz_localize(None).to_numpy()


def marginal(post: Any, row: int, index: int, path: Any) -> Any:
    return (
        filtered(post, "distribution")
        .distribution(row if post.mean.ndim == 2 else (path or 0, row))
        .marginal(index)
    )
