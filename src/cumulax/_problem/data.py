"""Observations: increments of a path, samples, or totals."""

from collections.abc import Sequence
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._common.arrays import Time, by_name, floats, host_floats, is_traced, outline
from .._common.signatures import Inputs, Values, checks_arguments
from .._common.untraced import Untraced


class VectorInput(eqx.Module):
    """A known input with k entries. Each is kept as a scalar input is, with time as its last axis.

    NumPy sees it as the array that was given, with the entries along the last axis.
    """

    entries: tuple[Any, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.entries[0].shape, len(self.entries)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.stack(self.entries, -1, dtype=dtype)

    def __getitem__(self, index: Any) -> Array:
        return self.stacked()[index]

    def stacked(self) -> Array:
        return jnp.stack(self.entries, -1)


class AbstractData(eqx.Module):
    """What `Increments`, `Samples` and `Totals` share.

    Attributes:
        times: (rows,), or (B, rows) where each path has its own.
        values: (T, p), or (B, T, p) for a batch. NaN is a missing value.
        inputs: known inputs by name, each (rows,) or (B, rows), or a `VectorInput` of such.
        hold: what an input does between two times: "linear" or "previous".
        aligned: whether every path misses the same values; None where a transformation hid them.
        labels: holds the dates and names of the table that `cx.read` took the data from.
        censored: like the values: −1 for "at most", 1 for "at least" and else 0. None for all 0.
        padding: like the times: true at the rows that only fill a batch up. None if none does.
    """

    kind: eqx.AbstractClassVar[str]
    times: Time
    values: Array
    inputs: dict[str, Any]
    hold: str = eqx.field(static=True)
    aligned: bool | None = eqx.field(static=True)
    labels: Untraced
    censored: Array | None
    padding: Array | None

    @property
    def ts(self) -> Any:
        return self.times.value

    @property
    def paths(self) -> int | None:
        """The size of the batch; None for a single series."""
        return self.values.shape[0] if self.values.ndim == 3 else None

    @property
    def rows(self) -> int:
        """The number of times."""
        return self.ts.shape[-1]

    def __repr__(self) -> str:
        name = {"increments": "dY", "samples": "ys", "totals": "totals"}[self.kind]
        inputs = {"inputs": self.inputs, "hold": self.hold} if self.inputs else {}
        censored = {} if self.censored is None else {"censored": self.censored}
        return outline(self, {"ts": self.ts, name: self.values, **censored, **inputs})


class Increments(AbstractData):
    """Increments of dY = h(X) dt + σ dW: `ts` has T + 1 entries and `dY` has T rows.

    Y is taken as linear between its points. For a table or for dates, use `cx.read`.

    Args:
        ts: times that never go back: (T + 1,), or (B, T + 1) with a row for each path.
        dY: (T,), (T, p), or (B, T, p) for a batch, with NaN where a value is missing.
        inputs: known inputs by name, each shaped like `ts`, with one more axis for a vector. The
            model finds them in `args`.
        hold: what an input does between two times: "linear" or "previous".
    """

    kind: ClassVar[str] = "increments"

    @checks_arguments
    def __init__(
        self, ts: Values, dY: Values, *, inputs: Inputs | None = None, hold: str = "linear"
    ) -> None:
        self.times, self.values, self.inputs, self.aligned = _read(ts, dY, "dY", inputs, hold)
        self.hold, self.labels, self.censored, self.padding = hold, Untraced(), None, None

    @classmethod
    @checks_arguments
    def from_path(
        cls, ts: Values, Y: Values, *, inputs: Inputs | None = None, hold: str = "linear"
    ) -> "Increments":
        """From Y itself, one row per time. A missing Y loses the increments on both its sides."""
        path = host_floats(Y, "Y")
        _read(ts, path, "Y", inputs, hold)
        diff = jnp.diff if is_traced(path) else np.diff
        return cls(ts, diff(path, axis=int(path.ndim == 3)), inputs=inputs, hold=hold)

    @property
    def dY(self) -> Array:
        return self.values


class Samples(AbstractData):
    """Samples y = h(X) + N(0, σσᵀ), or with a noise law: `ts` has T entries and `ys` has T rows.

    Samples at one time are independent measurements. For a table or for dates, use `cx.read`.

    Args:
        ts: times that never go back: (T,), or (B, T) with a row for each path.
        ys: (T,), (T, p), or (B, T, p) for a batch, with NaN where a value is missing.
        inputs: known inputs by name, each shaped like `ts`, with one more axis for a vector. The
            model finds them in `args`.
        hold: what an input does between two times: "linear" or "previous".
        censored: shaped like `ys`: −1 where a value means "at most", 1 for "at least", and else 0.
    """

    kind: ClassVar[str] = "samples"

    @checks_arguments
    def __init__(
        self,
        ts: Values,
        ys: Values,
        *,
        inputs: Inputs | None = None,
        hold: str = "linear",
        censored: Values | None = None,
    ) -> None:
        self.times, self.values, self.inputs, self.aligned = _read(ts, ys, "ys", inputs, hold)
        self.hold, self.labels, self.padding = hold, Untraced(), None
        self.censored = _read_censored(censored, self.values)

    @property
    def ys(self) -> Array:
        return self.values


class Totals(AbstractData):
    """Samples of ∫h(X) dt over each interval: `ts` has T + 1 entries and `totals` has T rows.

    Each has the noise or the law of a sample, however long its interval is. So its standard
    deviation is σ, where an increment's is σ√Δt. A law's `x` is the state at the interval's end.

    Args:
        ts: times that never go back: (T + 1,), or (B, T + 1) with a row for each path.
        totals: (T,), (T, p), or (B, T, p) for a batch, with NaN where a value is missing.
        inputs, hold, censored: as for `cx.Samples`.
    """

    kind: ClassVar[str] = "totals"

    @checks_arguments
    def __init__(
        self,
        ts: Values,
        totals: Values,
        *,
        inputs: Inputs | None = None,
        hold: str = "linear",
        censored: Values | None = None,
    ) -> None:
        read = _read(ts, totals, "totals", inputs, hold)
        self.times, self.values, self.inputs, self.aligned = read
        self.hold, self.labels, self.padding = hold, Untraced(), None
        self.censored = _read_censored(censored, self.values)

    @property
    def totals(self) -> Array:
        return self.values


Data = TypeVar("Data", bound=AbstractData)


@checks_arguments
def stack(series: Sequence[AbstractData]) -> AbstractData:
    """Batch single series of any lengths.

    A shorter one is padded with missing values at its last time, so its last rows repeat its
    final posterior and add nothing to its log-likelihood. They make no jump.
    """
    if not series or not all(isinstance(s, AbstractData) and s.paths is None for s in series):
        raise ValueError(
            "`stack` takes a list of single `Samples` or `Increments`, or of `Totals`, not batches."
        )
    forms = [(s.kind, s.values.shape[-1], sorted(by_name(s.inputs)), s.hold) for s in series]
    for index, form in enumerate(forms):
        if form != forms[0]:
            raise ValueError(
                f"Series {index} has kind, sensors, inputs and hold {form}, but series 0 has "
                f"{forms[0]}. Make them agree; a sensor that one lacks is a column of NaN."
            )
    xp: Any = jnp if is_traced(series) else np
    longest = max(s.rows for s in series)
    short = [(s, (0, longest - s.rows)) for s in series]
    container: Any = type(series[0])
    censored = {}
    if any(s.censored is not None for s in series):
        sides = [xp.zeros(s.values.shape) if s.censored is None else s.censored for s in series]
        pairs = zip(sides, short, strict=True)
        censored["censored"] = xp.stack([xp.pad(side, (pad, (0, 0))) for side, (_, pad) in pairs])
    batch = container(
        xp.stack([xp.pad(s.ts, pad, "edge") for s, pad in short]),
        xp.stack([xp.pad(s.values, (pad, (0, 0)), constant_values=np.nan) for s, pad in short]),
        inputs=jax.tree.map(
            lambda *columns: xp.stack([xp.pad(x, (0, longest - len(x)), "edge") for x in columns]),
            *(s.inputs for s in series),
        ),
        hold=series[0].hold,
        **censored,
    )
    filler = [xp.zeros(s.rows, bool) if s.padding is None else s.padding for s in series]
    rows = [xp.pad(flags, (0, longest - len(flags)), constant_values=True) for flags in filler]
    batch = padded(batch, xp.stack(rows))
    if is_traced([s.ts for s in series]):
        return batch
    from .labels.labels import Labels

    parts = [s.labels.value or Labels.numbered(s.ts, None) for s in series]
    default_origin = any(isinstance(s.labels, DefaultOrigin) for s in series)
    return labelled(batch, Labels.stacked(parts), default_origin)


def padded(data: Data, padding: Any) -> Data:
    """Mark the rows of newly made `data` that are padding, in place.

    They repeat a series' last time, or hold the time at which its first total or increment starts.
    """
    if is_traced(padding) or np.any(padding):
        vars(data)["padding"] = jnp.asarray(padding, bool)
    return data


@jax.tree_util.register_pytree_node_class
class DefaultOrigin(Untraced):
    """Holds the labels of dates that count from their own first. Its type outlasts `jit`."""


def labelled(data: Data, labels: Any, default_origin: bool = False) -> Data:
    """Attach the `Labels` of its table to newly made `data`, in place."""
    vars(data)["labels"] = (DefaultOrigin if default_origin else Untraced)(labels)
    return data


def on_clock(data: Data, clock: Any) -> Data:
    """`data` with its dates counted by `clock`. Without dates or a clock it stays as it is."""
    labels = data.labels.value
    if clock is None or labels is None or labels.clock is None:
        return data
    moved = labels.on(clock)
    ts = moved.times_like(data.ts, labels.clock)
    return labelled(eqx.tree_at(lambda each: each.times, data, read_times(ts)), moved)


def read_times(ts: Any) -> Time:
    """Check that times are finite and never go back."""
    times = Time.of(ts, "ts")
    ts = times.value
    if ts.ndim not in (1, 2) or not ts.size:
        raise ValueError(f"`ts` has shape {ts.shape}. Give (T,), or (B, T) with a row per path.")
    if is_traced(ts):
        return times
    if (bad := ~np.isfinite(ts)).any():
        raise ValueError(f"`ts` is not finite at {_place(bad)}. Drop that row or give its time.")
    if (back := np.diff(ts, prepend=-np.inf) < 0).any():
        earlier = ts[np.roll(back, -1, axis=-1)][0]
        raise ValueError(
            f"`ts` goes back at {_place(back)}, from {earlier:.12g} to {ts[back][0]:.12g}. Sort "
            "the rows by time, or batch separate series with `cx.stack`."
        )
    return times


def read_inputs(inputs: Any, hold: str, rows: int, paths: int | None) -> dict[str, Any]:
    """Check that each known input has a finite value at every time."""
    if hold not in ("linear", "previous"):
        raise ValueError(f'`hold` must be "linear" or "previous", not {hold!r}.')
    if inputs is not None and not hasattr(inputs, "items"):
        raise ValueError("`inputs` must be a dict such as `{'dose': array}`.")
    shapes: list[tuple[int, ...]] = [(rows,)] if paths is None else [(rows,), (paths, rows)]
    named = {} if inputs is None else inputs
    return {name: _read_input(name, given, shapes) for name, given in named.items()}


def _read_input(name: str, given: Any, shapes: list[tuple[int, ...]]) -> Any:
    """Check one input. A shape that fits both a scalar and a vector is read as a scalar's."""
    if isinstance(given, VectorInput):
        return VectorInput(tuple(_read_input(name, entry, shapes) for entry in given.entries))
    value = floats(given, f"inputs[{name!r}]")
    if value.shape not in shapes and value.shape[:-1] in shapes and value.size:
        return _read_input(name, VectorInput(jnp.unstack(value, axis=-1)), shapes)
    if value.shape not in shapes:
        raise ValueError(
            f"Input {name!r} has shape {value.shape}. Give one value per time: "
            f"{' or '.join(map(str, shapes))}, with one more axis at the end for a vector."
        )
    if not is_traced(value) and (bad := ~np.isfinite(value)).any():
        raise ValueError(
            f"Input {name!r} is not finite at {_place(bad)}. Inputs are known: fill the gap."
        )
    return value


def _read(
    ts: Any, given: Any, name: str, inputs: Any, hold: str
) -> tuple[Time, Array, dict[str, Any], bool | None]:
    times = read_times(ts)
    rows = times.value.shape[-1]
    wanted = rows - (name in ("dY", "totals"))
    values = floats(given, name)
    shape = values.shape
    if values.ndim == 1:
        values = values[:, None]
    if values.ndim == 2 and times.value.shape[1:] == (1,):
        raise ValueError(f"`ts` is a column of shape {times.value.shape}. Give a vector, (T,).")
    if values.ndim not in (2, 3) or values.shape[-2] != wanted or not values.size:
        raise ValueError(
            f"`{name}` has shape {shape}, but {rows} times need {wanted} rows: ({wanted},), "
            f"({wanted}, p), or (B, {wanted}, p) for a batch."
            + (" For Y itself use `Increments.from_path`." if name == "dY" else "")
            + (" `ts` begins where the first total starts." if name == "totals" else "")
        )
    paths = values.shape[0] if values.ndim == 3 else None
    if times.value.shape[:-1] not in ((), (paths,)):
        raise ValueError(
            f"`ts` has shape {times.value.shape}, one row per path, but `{name}` has shape "
            f"{shape}. Give shared times ({rows},), or values with as many paths."
        )
    aligned = True if paths is None else None
    if not is_traced(values) and values.is_fully_addressable:
        aligned = _check_values(np.asarray(values), times.value, name)
    return times, values, read_inputs(inputs, hold, rows, paths), aligned


def _read_censored(given: Any, values: Array) -> Array | None:
    if given is None:
        return None
    if not is_traced(given) and np.asarray(given).dtype == bool:
        raise ValueError(
            '`censored` is true or false, which names no side. Give −1 for "at most", 1 for "at '
            'least" and 0 elsewhere.'
        )
    sides = floats(given, "censored")
    if (sides.shape + (1,) * (sides.ndim == 1)) != values.shape:
        raise ValueError(
            f"`censored` has shape {sides.shape}, but the values have {values.shape}. Give one "
            "entry for each value."
        )
    sides = sides.reshape(values.shape)
    if not is_traced(sides) and (bad := ~np.isin(sides, (-1, 0, 1)).all(-1)).any():
        raise ValueError(
            f'`censored` is not −1, 0 or 1 at {_place(bad)}. Give −1 for "at most", 1 for "at '
            'least" and 0 elsewhere.'
        )
    return sides


def _check_values(values: np.ndarray, ts: Any, name: str) -> bool:
    """Returns whether every path misses the same values."""
    seen = np.isfinite(values)
    complete = bool(seen.all())
    if not complete and (bad := np.isinf(values).any(-1)).any():
        raise ValueError(f"`{name}` is infinite at {_place(bad)}. Write NaN for a missing value.")
    if name in ("dY", "totals") and not is_traced(ts):
        instant = np.diff(ts) == 0
        if instant.any() and (bad := instant & (seen & (values != 0)).any(-1)).any():
            raise ValueError(
                f"`{name}` has {'an increment' if name == 'dY' else 'a total'} over no time at "
                f"{_place(bad)}. Drop the repeated time, or use `Samples` for separate "
                "measurements."
            )
    return complete or values.ndim == 2 or bool((seen == seen[0]).all())


def _place(bad: Any) -> str:
    *path, row = np.argwhere(bad)[0]
    return f"row {row}" + (f" of path {path[0]}" if path else "") + " (counting from 0)"
