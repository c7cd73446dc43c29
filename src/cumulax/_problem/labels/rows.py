"""A table's rows, grouped by series, and their places in a padded batch."""

import dataclasses
import functools

import numpy as np
import pandas as pd


@dataclasses.dataclass(frozen=True)
class Rows:
    """Consecutive rows of each series in turn: a table's own, or those of a forecast.

    Attributes:
        times: in the model's unit.
        stamps: the times as the table has them, which may be dates.
        lengths: how many rows each series has.
    """

    times: np.ndarray
    stamps: pd.Index
    lengths: np.ndarray

    @classmethod
    def numbered(cls, ts: np.ndarray) -> "Rows":
        """Rows from plain times of shape (series, rows), which have no dates."""
        return cls(ts.ravel(), pd.Index(ts.ravel()), np.full(len(ts), ts.shape[1]))

    @functools.cached_property
    def first(self) -> np.ndarray:
        return np.cumsum(self.lengths) - self.lengths

    @property
    def last(self) -> np.ndarray:
        return np.cumsum(self.lengths) - 1

    def of(self, series: int) -> slice:
        start = int(self.first[series])
        return slice(start, start + int(self.lengths[series]))

    def padded(self, column: np.ndarray) -> np.ndarray:
        """The column with shape (series, longest, ...). A shorter series repeats its last row."""
        steps = np.minimum(np.arange(self.lengths.max()), self.lengths[:, None] - 1)
        return column[self.first[:, None] + steps]

    @property
    def filled(self) -> np.ndarray:
        """Which entries of `padded` are real rows, and not padding."""
        return np.arange(self.lengths.max()) < self.lengths[:, None]


def shared_if_equal(column: np.ndarray) -> np.ndarray:
    """One row if all series have the same, so that the filter can share work among them."""
    return column[0] if (column == column[0]).all() else column
