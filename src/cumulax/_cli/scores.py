"""The table of `compare`. As in the paper, each path's RMSE is averaged over the paths."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd


class Entry(NamedTuple):
    """One method's posterior mean, and its RMSE on each path: NaN where it failed."""

    label: str
    from_reference: np.ndarray | None
    from_signal: np.ndarray
    mean: np.ndarray


class Scoreboard:
    """The methods' errors in `compare`. Add the reference first, if there is one."""

    def __init__(self, signal: np.ndarray) -> None:
        self.signal = signal
        self.methods: list[Entry] = []
        self.reference: Entry | None = None

    @property
    def entries(self) -> list[Entry]:
        return [*self.methods, self.reference] if self.reference else self.methods

    def add(self, label: str, mean: np.ndarray, is_reference: bool) -> None:
        apart = _rmse(mean, self.reference.mean) if self.reference else None
        entry = Entry(label, apart, _rmse(mean, self.signal), mean)
        if is_reference:
            self.reference = entry
        else:
            self.methods.append(entry)

    def typical_path(self) -> int:
        """The path on which the last method has its median error. A failure counts as the worst."""
        last = self.methods[-1]
        errors = last.from_signal if last.from_reference is None else last.from_reference
        return int(np.argsort(errors)[(len(errors) - 1) // 2])

    def frame(self) -> pd.DataFrame:
        rows = []
        for entry in self.entries:
            row: dict = {"method": entry.label}
            if self.reference:
                row["rmse_reference"], row["rmse_reference_se"] = _average(entry.from_reference)
            row["rmse_signal"], row["rmse_signal_se"] = _average(entry.from_signal)
            rows.append(row | {"failed": int(np.isnan(entry.from_signal).sum())})
        return pd.DataFrame(rows)

    def text(self) -> str:
        frame = self.frame()
        columns = [["Method", *frame["method"]]]
        for name in ("reference", "signal") if self.reference else ("signal",):
            cells = _cells(frame[f"rmse_{name}"], frame[f"rmse_{name}_se"])
            columns.append([f"RMSE from {name}", *cells])
        failures = frame["failed"].any()
        if failures:
            columns.append(["Failed paths", *map(str, frame["failed"])])
        widths = [max(map(len, column)) for column in columns]
        lines = [
            "   ".join([label.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
            for label, *cells in zip(*columns, strict=True)
        ]
        lines.insert(1, "-" * len(lines[0]))
        if failures:
            lines.append("\nAn average leaves out the paths that failed, which flatters a method.")
        return "\n".join(lines)


def _rmse(mean: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Each path's root mean square error, over times and states."""
    with np.errstate(over="ignore"):
        return np.sqrt(np.mean((mean.astype(float) - target) ** 2, axis=(1, 2)))


def _average(errors: np.ndarray | None) -> tuple[float, float]:
    """The mean over the paths that have one, and its standard error."""
    kept = np.empty(0) if errors is None else errors[~np.isnan(errors)]
    if kept.size < 2:
        return (float(kept[0]) if kept.size else math.nan), math.nan
    with np.errstate(over="ignore", invalid="ignore"):
        return float(kept.mean()), float(kept.std(ddof=1) / math.sqrt(kept.size))


def _cells(means: pd.Series, errors: pd.Series) -> list[str]:
    cells = []
    for mean, error in zip(means, errors, strict=True):
        # The paper's five decimals, unless the state's units would make them say nothing.
        form = ".5f" if 1e-4 <= mean < 1e5 else ".3e"
        spread = "" if math.isnan(error) else f" ({error:{form}})"
        cells.append("---" if math.isnan(mean) else f"{mean:{form}}{spread}")
    return cells
