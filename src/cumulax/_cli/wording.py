"""Errors and warnings in the terms of a config and of the file that was read."""

import dataclasses

import numpy as np

from .._common.errors import (
    AccuracyWarning,
    BadValue,
    Cause,
    FilterError,
    Finding,
    Remedy,
    Term,
    Words,
    worded,
)
from .._common.text.spelling import quoted
from .._problem.data import AbstractData
from .._tables.dataset import Dataset

# Any other remedy reads the same in Python and in a config.
REMEDIES = {
    Remedy.LOG_COORDINATES: 'Keep a positive state positive with `coordinates = "log"`.',
    Remedy.POSITIVE_START: (
        'If the prior lets a positive state start below 0, set `coordinates = "log"`.'
    ),
    Remedy.CLIP_ARGUMENT: (
        "If the state can leave the range of a root or a logarithm, clip the argument, as in "
        "`sqrt(max(x, 0))`."
    ),
    Remedy.OTHER_COORDINATES: "Try `coordinates` in which the posterior is nearer Gaussian.",
    Remedy.STIFF_SOLVER: "",
    Remedy.WHOLE_STEPS: 'Mend the times, `t0` or `dt`. With `dt = "row"`, each row is one step.',
    Remedy.AFTER_START: "New rows must not come before the end of --state.",
    Remedy.TRACKING: 'Use the method "tracking", which follows a state off its noiseless path.',
    Remedy.MIXTURE: 'Use the method "mixture", which follows a wide posterior and several modes.',
    Remedy.THIRD_ORDER: 'Use the method "tracking", with `order = 3`.',
    Remedy.PARTICLES: 'Check with the method "particles".',
    Remedy.VERIFY: "`cumulax verify` compares the result with particles.",
    Remedy.PRECISE_SENSORS: 'For precise sensors use the method "tracking".',
    Remedy.MARK_MISSING: (
        "If the value is a mistake or a code for none, empty its cell or list it under `missing` "
        "in [data]."
    ),
    Remedy.UNWRAP: 'For an angle use the law "angle", and for outliers "student-t".',
    Remedy.SAMPLE_INTEGRAL: (
        'Read the same values with `kind = "totals"`, which supports intervals of any length. A '
        "total's `noise` is that of the increments times √Δt."
    ),
    Remedy.FLOAT64: "For more digits leave out --float32.",
    Remedy.NO_THROW: "",
    Remedy.KEEP_FAILED: "",
}
TERMS = {
    Term.START: "--state",
    Term.STEP: "--step",
    Term.STEPS: "--steps",
    Term.TRACKING: 'the method "tracking"',
    Term.MIXTURE: '"mixture"',
    Term.BALANCED: '"balanced"',
    Term.SMALL_NOISE: '"small-noise"',
    Term.PARTICLES: 'the method "particles"',
    Term.SOME_LOGS: '`coordinates = { log = ["NAME"] }`',
    Term.USE_TOTALS: 'set `kind = "totals"` in [data]',
    Term.GIVE_KIND: 'Set `kind = "samples"` or "totals" in [data]',
    Term.USE_FLOAT64: "leave out --float32",
    Term.OR_FUNCTION: "",
}


@dataclasses.dataclass
class Wording:
    """Rewords messages in terms of the config and the data file.

    A command sets `dataset` once it has read a file, and then the `data` made from it.
    """

    dataset: Dataset | None = None
    data: AbstractData | None = None

    def __call__(self, message: object) -> str:
        if isinstance(message, FilterError | AccuracyWarning | BadValue):
            return " ".join(map(self, message.args))
        if isinstance(message, Finding):
            return message.worded(REMEDIES, self._place)
        if isinstance(message, Exception) and len(message.args) == 1:
            return worded(message.args[0] if isinstance(message.args[0], Words) else message, TERMS)
        return worded(message, TERMS)

    def _place(self, finding: Finding) -> str:
        """Where a finding lies, by series, date and column, since a file has no array indices."""
        if self.dataset is None:
            return finding.place()
        labels, words = self.dataset.labels, []
        if finding.path is not None and labels.series is not None:
            name = quoted(str(labels.series[finding.path]))
            several = f"in {finding.count} of {finding.paths} series, {finding.which} in {name}"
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
        """The file's row that a finding is about. None in a forecast, or if several rows fit."""
        if self.dataset is None or self.data is None or finding.time is None:
            return None
        rows = self.dataset.rows
        span = rows.of(finding.path or 0)
        rounding = np.finfo(self.data.values.dtype).eps
        at = np.flatnonzero(np.isclose(rows.times[span], finding.time, rtol=rounding, atol=0))
        if len(at) > 1 and finding.row is not None:
            row = finding.row - self.data.labels.value.lead
            # A bad value is counted among the values, which may begin at the second time.
            row += finding.cause == Cause.BAD_VALUE and self.data.kind != "samples"
            at = at[at == row]
        return span.start + int(at[0]) if len(at) == 1 else None
