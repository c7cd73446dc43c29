"""The data as the driver reads it: one row at a time, for one path."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import Time
from .._data import AbstractData
from .._interval import Interval
from .._model import Model


class Record(eqx.Module):
    """Observations with their times and inputs. In a batch, `own` tells which leaves are per path.

    Attributes:
        pattern: values whose NaNs mark what is missing, where all paths miss the same; else None.
        path: the index in the batch.
        censored, padding: as the data have them.
        spans: whether each value belongs to an interval, so that the first row has none.
    """

    times: Time
    values: Array
    pattern: Array | None
    inputs: dict[str, Array]
    path: Any
    censored: Array | None
    padding: Array | None
    hold: str = eqx.field(static=True)
    spans: bool = eqx.field(static=True)

    @classmethod
    def of(cls, data: AbstractData, aligned: bool = False, jumps: bool = False) -> "Record":
        """Only a model that `jumps` can tell padding from missing values."""
        shared = data.paths is not None and (aligned or data.aligned)
        return cls(
            data.times,
            data.values,
            data.values[0] if shared else None,
            data.inputs,
            jnp.int32(0) if data.paths is None else jnp.arange(data.paths, dtype=jnp.int32),
            data.censored,
            data.padding if jumps else None,
            data.hold,
            data.kind != "samples",
        )

    def own(self) -> Any:
        def beyond(ndim: int, tree: Any) -> Any:
            return jax.tree.map(lambda leaf: leaf.ndim > ndim, tree)

        flags = [beyond(1, self.times), beyond(2, self.values), beyond(2, self.pattern)]
        flags += beyond(1, self.inputs), beyond(0, self.path)
        flags += beyond(2, self.censored), beyond(1, self.padding)
        return jax.tree.unflatten(jax.tree.structure(self), jax.tree.leaves(flags))

    @property
    def rows(self) -> int:
        return self.times.value.shape[-1]

    def moment(self, row: Any) -> tuple[Time, dict[str, Array]]:
        """The time and the inputs at a row."""
        return jax.tree.map(lambda column: _entry(column, row), (self.times, self.inputs))

    def is_real(self, row: Any) -> Array:
        return jnp.bool_(True) if self.padding is None else ~_entry(self.padding, row)

    def origin(self, model: Model) -> tuple[Time, dict[str, Array]]:
        """When the prior holds. Before the first row, the inputs are those of that row."""
        time, inputs = self.moment(0)
        if model.start_time is not None:
            time = jax.tree.map(lambda part: jnp.asarray(part, float), model.start_time)
        return time, inputs

    def interval(self, row: Any, origin: tuple[Time, dict[str, Array]]) -> Interval:
        """What leads up to a row. The first row's interval starts at `origin`."""
        earlier = jnp.maximum(row - 1, 0)
        start, before = jax.tree.map(
            lambda first, later: jnp.where(row == 0, first, later), origin, self.moment(earlier)
        )
        end, after = self.moment(row)
        place = earlier if self.spans else row
        value = _entry(self.values, place)
        seen = ~jnp.isnan(value if self.pattern is None else _entry(self.pattern, place))
        length = end.since(start)
        if self.spans:
            seen &= (row > 0) & (length > 0)
        value = jnp.where(seen, value, 0.0)
        sides = None if self.censored is None else jnp.where(seen, _entry(self.censored, place), 0)
        parts = start.value, end.value, length, value, seen, before, after, self.hold
        return Interval(*parts, censored=sides)


def check_shapes(model: Model, record: Record) -> None:
    """Raise unless the model's functions fit each other and one path's data."""
    time, inputs = record.moment(0)
    sensors, columns = model.at(time.value, inputs).count_sensors(), record.values.shape[-1]
    if sensors != columns:
        raise ValueError(
            f"`observation` returns {sensors} values, but the data have {columns} per time. Give "
            f"values of shape (T, {sensors}), or (B, T, {sensors}) for a batch."
        )


def _entry(column: Any, row: Any) -> Array:
    return jax.lax.dynamic_index_in_dim(column, row, keepdims=False, allow_negative_indices=False)
