"""Errors and warnings in the terms of a config and of the file that was read."""

import dataclasses

import numpy as np

from .._data import AbstractData
from .._errors import AccuracyWarning, BadValue, Cause, FilterError, Finding, Remedy
from .._tables.dataset import Dataset
from .._text.spelling import quoted

# Any other remedy reads the same in Python and in a config.
REMEDIES = {
    Remedy.LOG_COORDINATES: 'Keep a positive state positive with `coordinates = "log"`.',
    Remedy.OTHER_COORDINATES: "Try `coordinates` in which the posterior is nearer Gaussian.",
    Remedy.STIFF_SOLVER: "",
    Remedy.AFTER_START: "New rows must not come before the end of --state.",
    Remedy.TRACKING: 'Use the method "tracking", which follows a state off its noiseless path.',
    Remedy.MIXTURE: 'Use the method "mixture", which follows a wide posterior and several modes.',
    Remedy.PARTICLES: 'Check with the method "particles".',
    Remedy.PRECISE_SENSORS: 'For precise sensors use the method "tracking".',
    Remedy.MARK_MISSING: (
        "If the value is a mistake or a code for none, empty its cell or list it under `missing` "
        "in [data]."
    ),
    Remedy.UNWRAP: 'For an angle use the law "angle", and for outliers "student-t".',
    Remedy.SAMPLE_INTEGRAL: (
        'Read the same values with `kind = "totals"`, which serves intervals of any length. A '
        "total's `noise` is that of the increments times √Δt."
    ),
    Remedy.FLOAT64: "For more digits leave out --float32.",
    Remedy.NO_THROW: "",
    Remedy.KEEP_FAILED: "",
}
# A refusal of bad input is a plain sentence, which may name something of Python's.
NAMES = {
    "`cx.Log([0])`": '`coordinates = { log = ["NAME"] }`',
    "`cx.Tracking`": 'the method "tracking"',
    "`cx.Balanced`": '"balanced"',
    "`cx.SmallNoise`": '"small-noise"',
    "`cx.Particles`": 'the method "particles"',
    "use `cx.Totals(ts, totals)`": 'set `kind = "totals"` in [data]',
    'Give `kind="samples"` or `kind="totals"`': 'Set `kind = "samples"` or "totals" in [data]',
    "`steps`": "--steps",
    "Give `step`": "Give --step",
    "`start` was made": "--state was made",
    "`start` does not fit": "--state does not fit",
    "leave out `start`": "leave out --state",
    'call `jax.config.update("jax_enable_x64", True)`': "leave out --float32",
}


@dataclasses.dataclass
class Wording:
    """A command sets `dataset` once it has read a file, and then the `data` made from it."""

    dataset: Dataset | None = None
    data: AbstractData | None = None

    def __call__(self, message: object) -> str:
        if isinstance(message, FilterError | AccuracyWarning | BadValue):
            return " ".join(map(self, message.args))
        if isinstance(message, Finding):
            return message.worded(REMEDIES, self._place)
        text = str(message)
        for python, config in NAMES.items():
            text = text.replace(python, config)
        return text

    def _place(self, finding: Finding) -> str:
        """By the series' name, the date and the column, since the file has no paths or indices."""
        if self.dataset is None:
            return finding.place()
        labels, words = self.dataset.labels, []
        if finding.path is not None and labels.series is not None:
            name = quoted(str(labels.series[finding.path]))
            several = f"in {finding.count} of {finding.paths} series, first in {name}"
            words.append(several if finding.count > 1 and finding.paths else f"in series {name}")
        if finding.time is not None:
            moment = f"{finding.time:.10g}"
            if labels.clock:
                date = labels.clock.dates(np.array([finding.time]))[0]
                moment = date.round("ms", ambiguous=bool(date.dst())).isoformat(" ")
            words.append(f"at {labels.time_name} {moment.removesuffix(' 00:00:00')}")
        if finding.sensor is not None and labels.sensors:
            words.append(f"in column {quoted(labels.sensors[finding.sensor])}")
        if (row := self._row(finding)) is not None:
            words.append(f"({self.dataset.place(row)})")
        return " ".join(words)

    def _row(self, finding: Finding) -> int | None:
        """The one row of the file that is meant. A forecast has none, and a time may repeat."""
        if self.dataset is None or self.data is None or finding.time is None:
            return None
        rows = self.dataset.rows
        own = rows.of(finding.path or 0)
        rounding = np.finfo(self.data.values.dtype).eps
        at = np.flatnonzero(np.isclose(rows.times[own], finding.time, rtol=rounding, atol=0))
        if len(at) > 1 and finding.row is not None:
            row = finding.row - self.data.labels.value.lead
            # A bad value is counted among the values, which may begin at the second time.
            row += finding.cause == Cause.BAD_VALUE and self.data.kind != "samples"
            at = at[at == row]
        return own.start + int(at[0]) if len(at) == 1 else None
