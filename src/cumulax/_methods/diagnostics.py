"""A finished run as the diagnostics see it: on the host, for all its paths at once."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import numpy as np

from .._common.errors import Cause, Finding, Remedy

# A check takes this many numbers at a time, so that its temporary arrays stay in the cache.
_CHUNK = 2**15


class RowErrors(eqx.Module):
    """The signs of error at each row. They are computed with the row, so they are there in `jit`.

    Attributes:
        discrepancy: how far the check's mean or spread is from the result's, in standard
            deviations, for the worst state. It is infinite where a variance is negative.
        fold: how far the sensors turn back within the posterior, in units of their noise.
        tolerance: the largest discrepancy that raises no doubt.
    """

    discrepancy: Any
    fold: Any
    tolerance: float = eqx.field(static=True)

    @property
    def flagged(self) -> Any:
        apart = ~(self.discrepancy <= self.tolerance)
        return apart if self.fold is None else apart | (self.fold > 1)

    @property
    def likelihood_tolerance(self) -> float:
        return 2 * self.tolerance


@dataclasses.dataclass(frozen=True)
class FinishedRun:
    """Arrays have the path axis first in a batch. What was not computed is None.

    Attributes:
        ok: per path, whether it ran to its end. The diagnostics skip a failed path.
        belief: the last belief's arrays, by their names within it.
        ts, rows: the data's times, and the indices of those that were saved.
        mean, cov, errors, residuals: at the saved rows.
        transformed: whether the model has `coordinates`.
        cornered: per path, whether it rests on a corner of the dynamics.
        guarded: per path, how many steps the guard changed.
    """

    ok: Any
    belief: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    ts: Any = None
    rows: range | None = None
    mean: Any = None
    cov: Any = None
    errors: RowErrors | None = None
    log_likelihood_error: Any = None
    residuals: Any = None
    transformed: bool = False
    guarded: Any = 0
    cornered: Any = None

    def first(self, flagged: Any, array: Any) -> np.ndarray:
        """The part of an array that belongs to the first flagged path."""
        return np.asarray(array)[(np.argmax(flagged), ...) if flagged.ndim else ...]

    def finding(
        self,
        flagged: Any,
        cause: Cause,
        headline: str,
        detail: str,
        *remedies: Remedy,
        saved: Any = None,
        sensor: int | None = None,
        path: int | None = None,
    ) -> Finding:
        """Report the flagged paths. `saved` is a saved row's index on `path`, or on the first."""
        if path is None and flagged.ndim:
            path = int(np.argmax(flagged))
        row = time = None
        if saved is not None and self.rows is not None:
            row, ts = self.rows[int(saved)], np.asarray(self.ts)
            time = float(ts[row] if ts.ndim == 1 else ts[path or 0, row])
        count, paths = int(flagged.sum()), flagged.size if flagged.ndim else None
        return Finding(cause, headline, detail, remedies, path, count, paths, row, time, sensor)

    def worst_row(self, doubted: np.ndarray, sizes: np.ndarray, *words: Any) -> Finding:
        """Report how many rows are `doubted`, at the first of those with the largest size."""
        *path, row = np.unravel_index(np.where(doubted, sizes, -1).argmax(), doubted.shape)
        found = self.finding(doubted.any(-1), *words, saved=row, path=int(*path) if path else None)
        return dataclasses.replace(found, rows=(int(doubted.sum()), doubted.size))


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
