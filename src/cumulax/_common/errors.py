"""What cumulax raises and warns of. Bad input is a plain `ValueError`.

An error holds its cause, its place and its remedies as data. Its text words them for Python, and
`worded` lets another front end put them in its own terms.
"""

import dataclasses
import enum
from collections.abc import Callable, Mapping


class Failure(enum.IntEnum):
    """Why a path stopped: the `code` of a result. Each but the first is also a `Cause`."""

    NONE = 0
    NOT_FINITE = 1
    TOO_STIFF = 2
    TIME_GOES_BACK = 3
    LEFT_GRID = 4
    BAD_LAW = 5
    IMPOSSIBLE = 6
    OFF_STEP = 7


class Cause(enum.StrEnum):
    """What went wrong, or what is in doubt."""

    NOT_FINITE = enum.auto()
    TOO_STIFF = enum.auto()
    TIME_GOES_BACK = enum.auto()
    LEFT_GRID = enum.auto()
    NEGATIVE_VARIANCE = enum.auto()
    ORDERS_DISAGREE = enum.auto()
    LIKELIHOODS_DISAGREE = enum.auto()
    CHECK_DIVERGED = enum.auto()
    SECOND_MODE = enum.auto()
    CORNER = enum.auto()
    PARTICLES_COLLAPSED = enum.auto()
    OUTLIER = enum.auto()
    LARGE_RESIDUALS = enum.auto()
    COARSE_INCREMENTS = enum.auto()
    WIDE_TOTALS = enum.auto()
    PRECISION_LOST = enum.auto()
    TIMES_BLUR = enum.auto()
    BAD_VALUE = enum.auto()
    BAD_LAW = enum.auto()
    IMPOSSIBLE = enum.auto()
    OFF_STEP = enum.auto()
    UNRELIABLE = enum.auto()


class Remedy(enum.Enum):
    """What the user can do. Each value is the sentence for a caller in Python."""

    CHECK_FUNCTIONS = (
        "Check that the model's functions and their derivatives are finite there, and that "
        "`noise` is not 0 where the state is known."
    )
    CHECK_DRIFT = "Check whether the drift explodes."
    LOG_COORDINATES = "Keep a positive state positive with `coordinates=cx.Log()`."
    PLAIN_COORDINATES = "If a state can reach 0, as a count can, leave out `coordinates`."
    POSITIVE_START = "If `x0_cov` lets a positive state start below 0, use `coordinates=cx.Log()`."
    SIGNED_STATE = "If the model takes a positive state below 0, leave out `coordinates`."
    CLIP_ARGUMENT = (
        "If the state can leave the range of a root or a logarithm, clip the argument, as in "
        "`jnp.sqrt(jnp.maximum(x, 0))`."
    )
    OTHER_COORDINATES = "Try `coordinates=` in which the posterior is nearer Gaussian."
    PROCESS_NOISE = "The model has no process noise: give it a small `diffusion`."
    SHOCKS = "The model has no process noise: let small shocks enter its `transition`."
    STIFF_SOLVER = "For a stiff model pass `solver=diffrax.Kvaerno5()`."
    MORE_SUBSTEPS = "If you set `substeps`, raise it or leave it out."
    MORE_TIMES = "For a stiff model add times in between."
    SORT_TIMES = "Sort the rows, and let them begin no earlier than `t0`."
    AFTER_START = "New rows must not come before the last time of `start`."
    WHOLE_STEPS = "Mend the times, `t0` or `dt`. With `dt=None`, each row is one step."
    WIDER_GRID = "Widen `bounds` or raise `points`."
    TRACKING = "Use `cx.Tracking`, which follows a state that leaves its noiseless path."
    MIXTURE = "Use `cx.Mixture`, which follows a wide posterior and several modes."
    THIRD_ORDER = "Use `cx.Tracking(3)`."
    MORE_COMPONENTS = "Raise `components`."
    LOWER_ORDER = "Try a lower `order`."
    HIGHER_ORDER = "The next `order` up shows how far off this one is."
    PARTICLES = "Check with `cx.Particles`."
    VERIFY = "`cx.verify` compares the result with particles."
    CHECK_PART = "To check it, filter a part of the data."
    MORE_PARTICLES = "Look for an outlier, or raise `count`."
    PRECISE_SENSORS = "For precise sensors use `cx.Tracking`."
    MARK_MISSING = "If the value is a mistake or a code for none, write NaN in its place."
    UNWRAP = "For an angle use `cx.noise.Angle`, and for outliers `cx.noise.StudentT`."
    MORE_NOISE = "Otherwise check the units, or raise `noise`, the diffusion or `x0_cov`."
    FIT_NOISE = "Check the model and its units, and raise or fit `noise` and the diffusion."
    SAMPLE_INTEGRAL = (
        "Give the same values as `cx.Totals`, which serve intervals of any length. A total's "
        "`noise` is that of the increments times √Δt."
    )
    COUNTS = "Give the counts as they were counted, with any rate or scale in `observation`."
    CHECK_TRIALS = "Check `trials` at that row."
    KEEP_IN_RANGE = (
        "Write `observation` and the law's arguments so that they stay in range, as with `exp` or "
        "`sigmoid`."
    )
    NARROWER_PRIOR = "Lower `x0_cov`: a thousand times the state's range is as good as unknown."
    SHIFT_TIMES = "If the model depends on `t`, count time from the first row."
    SHIFT_STATE = "Subtract an offset from the values and from the state."
    FLOAT64 = 'For more digits call `jax.config.update("jax_enable_x64", True)`.'
    NO_THROW = "With `throw=False`, see `post.result`."
    KEEP_FAILED = "With `throw=False` a failed path is NaN from there on."


class Term(enum.Enum):
    """A part of a message that each front end puts in its own way. Each value is Python's."""

    START = "`start`"
    STEP = "`step`"
    STEPS = "`steps`"
    TRACKING = "`cx.Tracking`"
    MIXTURE = "`cx.Mixture`"
    BALANCED = "`cx.Balanced`"
    SMALL_NOISE = "`cx.SmallNoise`"
    PARTICLES = "`cx.Particles`"
    SOME_LOGS = "`cx.Log([0])`"
    USE_TOTALS = "use `cx.Totals(ts, totals)`"
    GIVE_KIND = 'Give `kind="samples"` or `kind="totals"`'
    USE_FLOAT64 = 'call `jax.config.update("jax_enable_x64", True)`'
    OR_FUNCTION = ", or a function of (t, x, args)"


class Words(str):
    """A message for a caller in Python, which remembers the `Term`s that it is made of."""

    parts: tuple[str | Term, ...]

    def __new__(cls, *parts: str | Term) -> "Words":
        words = super().__new__(cls, "".join(getattr(part, "value", part) for part in parts))
        words.parts = parts
        return words


def worded(text: object, terms: Mapping[Term, str]) -> str:
    """A message, with these words for its terms."""
    if isinstance(text, Term):
        return terms.get(text, text.value)
    if isinstance(text, Words):
        return "".join(worded(part, terms) for part in text.parts)
    return str(text)


@dataclasses.dataclass(frozen=True)
class Finding:
    """One failure or doubt. It reads "`headline` at some place: `detail`. Remedies."

    Attributes:
        headline, detail: words that suit any front end.
        path: the first path concerned, counting from 0; None for a single series.
        count, paths: how many paths are concerned, and how many there are.
        row, time: where on that path, if known. `row` indexes `ts`, counting from 0.
        sensor: the column of the values, where one is to blame.
        rows: how many rows are in doubt, and of how many. The path and row are then the worst.
    """

    cause: Cause
    headline: str
    detail: str
    remedies: tuple[Remedy, ...] = ()
    path: int | None = None
    count: int = 1
    paths: int | None = None
    row: int | None = None
    time: float | None = None
    sensor: int | None = None
    rows: tuple[int, int] | None = None

    @property
    def which(self) -> str:
        """How `path` was chosen among those concerned."""
        return "first" if self.rows is None else "worst"

    def place(self) -> str:
        """Such as "on path 3 at t = 1.5 (row 6, counting from 0)"; empty if there is none."""
        words = []
        if self.path is not None and self.paths is not None:
            words.append(f"on {self.count} of {self.paths} paths (the {self.which} is {self.path})")
        elif self.path is not None:
            words.append(f"on path {self.path}")
        if self.time is not None:
            words.append(f"at t = {self.time:.10g}")
        indices = {"row": self.row, "sensor": self.sensor}
        if known := [f"{name} {index}" for name, index in indices.items() if index is not None]:
            words.append(f"({', '.join(known)}, counting from 0)")
        return " ".join(words)

    def worded(
        self,
        remedies: Mapping[Remedy, str] | None = None,
        place: "Callable[[Finding], str] | None" = None,
    ) -> str:
        """The message, with these sentences for remedies ("" drops one) and this for `place`."""
        opening = f"{self.headline} {place(self) if place else self.place()}".rstrip()
        sentences = [f"{opening}: {self.detail}."]
        if self.rows is not None:
            verb = "is" if self.rows[0] == 1 else "are"
            worst = ", and that is the worst" * (self.rows[0] > 1)
            sentences.append(f"{self.rows[0]:,} of {self.rows[1]:,} rows {verb} in doubt{worst}.")
        sentences += [(remedies or {}).get(remedy, remedy.value) for remedy in self.remedies]
        if self.count > 1 and self.paths is None:
            sentences.append(f"{self.count} paths failed in all.")
        return " ".join(filter(None, sentences))

    def __str__(self) -> str:
        return self.worded()


class _Explained(Exception):
    """Made of plain sentences, `Finding`s, or both. Its fields are those of the first finding."""

    def __str__(self) -> str:
        return self.worded()

    def worded(
        self,
        remedies: Mapping[Remedy, str] | None = None,
        place: Callable[[Finding], str] | None = None,
    ) -> str:
        """The message in a front end's own terms: see `Finding.worded`."""
        return " ".join(
            part.worded(remedies, place) if isinstance(part, Finding) else str(part)
            for part in self.args
        )

    @property
    def findings(self) -> tuple[Finding, ...]:
        return tuple(part for part in self.args if isinstance(part, Finding))

    @property
    def cause(self) -> Cause | None:
        return next((finding.cause for finding in self.findings), None)

    @property
    def path(self) -> int | None:
        return next((finding.path for finding in self.findings), None)

    @property
    def row(self) -> int | None:
        return next((finding.row for finding in self.findings), None)

    @property
    def time(self) -> float | None:
        return next((finding.time for finding in self.findings), None)

    @property
    def remedies(self) -> tuple[Remedy, ...]:
        return next((finding.remedies for finding in self.findings), ())


class FilterError(_Explained, RuntimeError):
    """A path could not be filtered or simulated to its end.

    `cause`, `path`, `time` and `remedies` hold what the message says, or None where unknown.
    """


class BadValue(_Explained, ValueError):
    """The data hold a value that its sensor's law cannot give. `row` indexes the values."""


class AccuracyWarning(_Explained, UserWarning):
    """The result is finite, but there is reason not to trust it.

    `findings` lists each reason. `cause`, `path`, `row`, `time` and `remedies` are the first's.
    """
