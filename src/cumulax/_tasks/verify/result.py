"""What `cx.verify` returns."""

import collections
import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .referee import Estimate
from .verdict import Judgement

if TYPE_CHECKING:
    import pandas

# The order in which a batch's report lists its series, and how many it lists.
_VERDICTS, _LISTED = ("differs", "inconclusive", "agrees"), 12


class Verified(NamedTuple):
    """One series. `time` is that of the row where the means are furthest apart."""

    particles: Estimate
    judgement: Judgement
    time: float
    rows_compared: int


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Verification:
    """A method beside the particles. In a batch, each attribute has an entry for each series."""

    _method: str
    _series: tuple[Verified, ...]
    _names: "pandas.Index | None"
    _shape: tuple[int, int]

    @property
    def verdict(self) -> Any:
        """One of "agrees", "differs" and "inconclusive"."""
        return self._each(lambda one: one.judgement.verdict)

    @property
    def log_likelihood(self) -> Any:
        """The particles'."""
        return self._each(lambda one: np.float64(one.particles.log_likelihood))

    @property
    def std_error(self) -> Any:
        """Of `log_likelihood`, from independent runs. It includes the bias of the time steps."""
        return self._each(lambda one: np.float64(one.particles.std_error))

    @property
    def difference(self) -> Any:
        """The method's log-likelihood less the particles'. NaN where the method failed."""
        return self._each(lambda one: np.float64(one.judgement.difference))

    @property
    def distance(self) -> Any:
        """Between the two smoothed means at the worst row, in standard deviations."""
        return self._each(lambda one: np.float64(one.judgement.distance.size))

    @property
    def mean(self) -> np.ndarray:
        """The particles' smoothed mean, (rows, d)."""
        missing = np.full(self._shape, np.nan)
        return self._each(lambda one: getattr(one.particles.moments, "mean", missing))

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each series, with the kind, number and steps of its particles too."""
        import pandas as pd

        names = "verdict", "log_likelihood", "std_error", "difference", "distance"
        columns: dict[str, Any] = {name: np.atleast_1d(getattr(self, name)) for name in names}
        for name in ("kind", "particles", "runs", "steps"):
            columns[name] = [getattr(one.particles, name) for one in self._series]
        return pd.DataFrame(columns, index=self._names)

    def __repr__(self) -> str:
        return self._of_one(self._series[0]) if self._names is None else self._of_batch()

    def _each(self, read: Callable[[Verified], Any]) -> Any:
        values = [read(one) for one in self._series]
        return values[0] if self._names is None else np.array(values)

    def _of_one(self, one: Verified) -> str:
        particles, (verdict, reason, difference, distance) = one.particles, one.judgement
        lines = [
            f"{self._method} against particles: {verdict}" + f", since {reason}" * bool(reason),
            f"  log-likelihood  {particles.log_likelihood:.3f} ± {particles.std_error:.3f} by the "
            "particles"
            + f"; the method's is {difference:+.3f} from it"
            * math.isfinite(difference),
        ]
        if math.isfinite(distance.size):
            rows, compared = self._shape[0], one.rows_compared
            lines.append(
                f"  smoothed means  {distance.size:.3g} ± {distance.error:.2g} sd apart at worst, "
                f"in x{distance.state + 1} at time {one.time:.10g}"
                + f" (the method has them at {compared} of {rows} rows)"
                * (compared < rows)
            )
        lines.append(
            f"  particles       {particles.runs} runs of {particles.particles:,}, "
            f"{particles.kind}, in {particles.steps:,} steps"
        )
        return "\n".join(lines)

    def _of_batch(self) -> str:
        counts = collections.Counter(self.verdict.tolist())
        tally = ", ".join(
            f"{verdict} on {counts[verdict]:,}" for verdict in _VERDICTS if counts[verdict]
        )
        order = np.argsort([_VERDICTS.index(verdict) for verdict in self.verdict], kind="stable")
        table = self.to_frame().iloc[order[:_LISTED], :6].reset_index()
        lines = [
            f"{self._method} against particles: {tally} of {len(order):,} series",
            table.to_string(index=False, float_format="{:.3f}".format),
        ]
        rest = len(order) - _LISTED
        return "\n".join(lines + [f"and {rest:,} more"] * (rest > 0))
