"""A finished run as the diagnostics see it: on the host, for all its paths at once."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._common.errors import Cause, Finding, Remedy

# A check takes this many numbers at a time, so that its temporary arrays stay in the cache.
_CHUNK = 2**15


class Corner(NamedTuple):
    """Per path: whether the noiseless state `rests` on a corner with a spread across it, and
    whether a value is `observed` at the very start, which takes a moving reference off it."""

    rests: Any
    observed: Any


@dataclasses.dataclass(frozen=True)
class FinishedRun:
    """Arrays have the path axis first in a batch. What was not computed is None.

    Attributes:
        ok: per path, whether it ran to its end. The diagnostics skip a failed path.
        belief: the last belief's arrays, by their names within it.
        ts, rows: the data's times, and the indices of those that were saved.
        mean, cov, error_estimate, residuals: at the saved rows.
        transformed: whether the model has `coordinates`.
        folds: computes how far the sensors turn back within the posterior, at the saved rows.
        corner: whether each path starts on a corner of the dynamics.
        guarded: per path, how many steps the guard changed.
    """

    ok: Any
    belief: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    ts: Any = None
    rows: range | None = None
    mean: Any = None
    cov: Any = None
    error_estimate: Any = None
    residuals: Any = None
    transformed: bool = False
    folds: Callable[[], np.ndarray] | None = None
    guarded: Any = 0
    corner: Corner | None = None

    def first(self, flagged: Any, array: Any) -> np.ndarray:
        """The part of an array that belongs to the first flagged path."""
        return np.asarray(array)[np.argmax(flagged)] if flagged.ndim else np.asarray(array)

    def finding(
        self,
        flagged: Any,
        cause: Cause,
        headline: str,
        detail: str,
        *remedies: Remedy,
        saved: Any = None,
        sensor: int | None = None,
    ) -> Finding:
        """Report the flagged paths. `saved` is the index of a saved row of the first one."""
        path = int(np.argmax(flagged)) if flagged.ndim else None
        row = time = None
        if saved is not None and self.rows is not None:
            row, ts = self.rows[int(saved)], np.asarray(self.ts)
            time = float(ts[row] if ts.ndim == 1 else ts[path or 0, row])
        count, paths = int(flagged.sum()), flagged.size if flagged.ndim else None
        return Finding(cause, headline, detail, remedies, path, count, paths, row, time, sensor)


def reduced(function: Callable, *tables: Any) -> tuple[np.ndarray, ...]:
    """Reduce tables to one value per path, for each result of `function`.

    Tables are (..., rows, columns). `function` gets a few paths, shaped (paths, columns, rows).
    """
    *batch, rows, columns = tables[0].shape
    turned = [np.asarray(table).reshape(-1, rows, columns).swapaxes(1, 2) for table in tables]
    size = max(1, _CHUNK // (rows * columns))
    with np.errstate(all="ignore"):
        parts = [
            function(*(np.ascontiguousarray(table[first : first + size]) for table in turned))
            for first in range(0, len(turned[0]), size)
        ]
    return tuple(np.concatenate(column).reshape(batch) for column in zip(*parts, strict=True))
