"""The data as the driver reads it: one row at a time, for one path."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._common.arrays import Time
from .._common.trees import either
from .data import AbstractData
from .interval import Interval, Moment
from .model import AbstractModel


class Stamp(NamedTuple):
    """A `Moment` whose time keeps the digits that rounding would take."""

    time: Time
    inputs: dict[str, Any]

    @property
    def moment(self) -> Moment:
        return Moment(self.time.value, self.inputs)


class Record(eqx.Module):
    """Observations with their times and inputs. In a batch, some leaves are `per_path`.

    Attributes:
        pattern: values whose NaNs mark what is missing, where all paths miss the same; else None.
        path: the index in the batch.
        censored, padding: as the data have them.
        spans: whether each value belongs to an interval, so that the first row has none.
    """

    times: Time
    values: Array
    pattern: Array | None
    inputs: dict[str, Any]
    path: Any
    censored: Array | None
    padding: Array | None
    hold: str = eqx.field(static=True)
    spans: bool = eqx.field(static=True)

    @classmethod
    def of(cls, data: AbstractData, aligned: bool = False, jumps: bool = False) -> "Record":
        """Padding is kept only if the problem `jumps`. Otherwise it acts as missing values do."""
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

    def per_path(self) -> Any:
        """For each leaf, whether it has a path axis."""

        def beyond(ndim: int, tree: Any) -> Any:
            return jax.tree.map(lambda leaf: leaf.ndim > ndim, tree)

        flags = [beyond(1, self.times), beyond(2, self.values), beyond(2, self.pattern)]
        flags += beyond(1, self.inputs), beyond(0, self.path)
        flags += beyond(2, self.censored), beyond(1, self.padding)
        return jax.tree.unflatten(jax.tree.structure(self), jax.tree.leaves(flags))

    def first_path(self) -> "Record":
        return jax.tree.map(lambda x, batched: x[0] if batched else x, self, self.per_path())

    def map(self, function: Callable[["Record"], Any], out_axes: Any = 0) -> Any:
        """Apply a function of one path to each path, or to the single series."""
        if self.path.ndim == 0:
            return function(self)
        batched, shared = eqx.partition(self, self.per_path())
        return jax.vmap(lambda one: function(eqx.combine(one, shared)), out_axes=out_axes)(batched)

    @property
    def rows(self) -> int:
        return self.times.value.shape[-1]

    def stamp(self, row: Any) -> Stamp:
        return jax.tree.map(lambda column: _entry(column, row), Stamp(self.times, self.inputs))

    def is_real(self, row: Any) -> Array:
        return jnp.bool_(True) if self.padding is None else ~_entry(self.padding, row)

    def origin(self, model: AbstractModel) -> Stamp:
        """When the prior holds. Before the first row, the inputs are those of that row."""
        if model.start_time is None:
            return self.stamp(0)
        time = jax.tree.map(lambda part: jnp.asarray(part, float), model.start_time)
        return self.stamp(0)._replace(time=time)

    def interval(self, row: Any, origin: Stamp) -> Interval:
        """What leads up to a row. The first row's interval starts at `origin`."""
        earlier, end = jnp.maximum(row - 1, 0), self.stamp(row)
        start = either(row == 0, origin, self.stamp(earlier))
        place = earlier if self.spans else row
        value = _entry(self.values, place)
        seen = ~jnp.isnan(value if self.pattern is None else _entry(self.pattern, place))
        length = end.time.since(start.time)
        if self.spans:
            seen &= (row > 0) & (length > 0)
        value = jnp.where(seen, value, 0.0)
        sides = None if self.censored is None else jnp.where(seen, _entry(self.censored, place), 0)
        return Interval(start.moment, end.moment, length, value, seen, self.hold, censored=sides)

    def check_sensors(self, sensors: int) -> None:
        if sensors != (columns := self.values.shape[-1]):
            raise ValueError(
                f"`observation` returns {sensors} values, but the data have {columns} per time. "
                f"Give values of shape (T, {sensors}), or (B, T, {sensors}) for a batch."
            )


def _entry(column: Any, row: Any) -> Array:
    return jax.lax.dynamic_index_in_dim(column, row, keepdims=False, allow_negative_indices=False)
