"""Refusing values that a law cannot give, before anything is filtered."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import is_traced
from .._compile import is_eager, jit
from .._data import AbstractData
from .._errors import BadValue, Cause, Finding, Remedy
from .._model import Model
from .._noise.continuous import Angle
from .._noise.counts import Binomial, is_count
from .._noise.law import AbstractLaw, Place
from .._noise.sensors import has_laws, listed
from .._sde.rates import depends_on


def check_values(model: Model, data: AbstractData) -> None:
    """What a transformation hides is left to the filter, which then fails at that row."""
    if not has_laws(model.noise):
        return
    if data.kind == "increments" and model.has_laws:
        raise ValueError(
            "Increments have Gaussian noise, and `noise` is a law. For what adds up over each "
            "interval, such as weekly counts, use `cx.Totals(ts, totals)`."
        )
    sensors = data.values.shape[-1]
    if isinstance(model.noise, tuple) and len(model.noise) != sensors:
        return  # The check of shapes says which of the three is the odd one.
    if is_traced(data) or not data.values.is_fully_addressable:
        return
    values = np.asarray(data.values)
    sides = None if data.censored is None else np.asarray(data.censored)
    for sensor, law in enumerate(listed(model.noise, sensors)):
        column, name = values[..., sensor], f"`{type(law).__name__}`"
        if law.discrete:
            detail = f"{name} gives whole numbers of at least 0"
            _refuse(data, sensor, ~is_count(column), detail, Remedy.COUNTS, Remedy.MARK_MISSING)
        if isinstance(law, Binomial) and (trials := _trials(model, law, data, sensor)) is not None:
            detail = f"its `trials` are not a whole number of at least 0, as {name} needs"
            _refuse(data, sensor, ~is_count(trials), detail, Remedy.CHECK_TRIALS)
            detail = "that is more successes than `trials`"
            _refuse(data, sensor, column > trials, detail, Remedy.CHECK_TRIALS, Remedy.MARK_MISSING)
        if isinstance(law, Angle) and sides is not None:
            detail = 'it is censored, and on a circle there is no "at most" or "at least"'
            _refuse(data, sensor, sides[..., sensor] != 0, detail, Remedy.MARK_MISSING)


def _refuse(data: AbstractData, sensor: int, bad: Any, detail: str, *remedies: Remedy) -> None:
    column = np.asarray(data.values)[..., sensor]
    if not (bad := bad & ~np.isnan(column)).any():
        return
    *path, row = np.argwhere(bad)[0].tolist()
    ts = np.broadcast_to(data.ts, (*column.shape[:-1], data.rows))[..., -column.shape[-1] :]
    place: Any = {"path": path[0] if path else None, "row": row, "time": float(ts[bad][0])}
    place["sensor"] = sensor if data.values.shape[-1] > 1 else None
    detail = f"it is {column[bad][0]:.12g}, but {detail}"
    raise BadValue(Finding(Cause.BAD_VALUE, "A value is impossible", detail, remedies, **place))


def _trials(model: Model, law: Binomial, data: AbstractData, sensor: int) -> np.ndarray | None:
    """At each value, unless they depend on the state."""
    if not is_eager((law, model.args)):
        return None
    ts, sensors = jnp.asarray(data.ts, float), data.values.shape[-1]
    found = _arguments(model, law, ts, data.inputs, sensor, sensors)
    return None if found is None else np.asarray(found)[..., -data.values.shape[-2] :]


@jit
def _arguments(
    model: Model, law: AbstractLaw, ts: Array, inputs: dict, sensor: int, sensors: int
) -> Array | None:
    """The law's first argument at each row."""
    x, shape = jnp.ones(model.states), jnp.broadcast_shapes(*map(jnp.shape, [ts, *inputs.values()]))
    rows = jax.tree.map(lambda column: jnp.broadcast_to(column, shape).ravel(), (ts, inputs))

    def at(x: Array) -> Array:
        def one(t: Array, known: dict) -> Array:
            return law.arguments(t, Place(t, x, model.at(t, known).args, sensor, sensors))[0]

        return jax.vmap(one)(*rows).reshape(shape)

    return None if depends_on(at, x) else at(x)
