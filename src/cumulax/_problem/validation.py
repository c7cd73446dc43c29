"""Refusing a model and data that do not fit together, before anything is filtered.

It runs on the host. What a JAX transformation hides is left to the filter, which fails at that row.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._common.arrays import Time, is_traced
from .._common.compile import is_eager, jit
from .._common.errors import BadValue, Cause, Finding, Remedy, Term, Words
from .._common.programs import depends_on
from .data import AbstractData
from .interval import Moment
from .lowering import lower, start_of
from .model import AbstractModel, DiscreteModel
from .noise.law import AbstractLaw, Objection, Place
from .noise.sensors import are_independent, is_gaussian, laws_in, noise_factor
from .problem import is_between_steps, with_inputs
from .start import Stationary, check_coordinates, read_cov, read_mean


def validate(model: Any, data: Any, needs_density: str | None = None) -> None:
    """`needs_density` names a method that cannot take in an exact observation."""
    require("model", model, AbstractModel, "`cx.Model(...)` or `cx.DiscreteModel(...)`")
    require("data", data, AbstractData, "`cx.Samples(ts, ys)` or `cx.Increments(ts, dY)`")
    _check_precision(data.times, model.start_time)
    check_steps(model, data.kind, data.ts)
    if data.kind == "increments" and not is_gaussian(model.noise):
        raise ValueError(
            Words(
                "Increments have Gaussian noise, and `noise` is a law. For what adds up over each "
                "interval, such as weekly counts, ",
                Term.USE_TOTALS,
                ".",
            )
        )
    if laws_in(model.noise):
        _check_values(model, data)
    else:
        _check_noise(model, data, needs_density)
    _check_starts(model, data)


def require(name: str, value: Any, kind: type, remedy: str) -> None:
    if not isinstance(value, kind):
        raise ValueError(f"`{name}` must be {remedy}, not a {type(value).__name__}.")


def check_steps(model: AbstractModel, kind: str, ts: Any) -> None:
    """A discrete model has samples alone, which lie whole steps apart."""
    if not isinstance(model, DiscreteModel):
        return
    if kind != "samples":
        raise ValueError(
            f"A discrete model has no {kind}, only samples. To observe a sum over steps, carry it "
            "as a state, and reset it with `jump`."
        )
    if model.dt is None or is_traced((model.dt, model.t0, ts)):
        return
    ts, dt = np.asarray(ts), float(model.dt)
    steps = np.diff(ts, prepend=ts[..., :1] if model.t0 is None else float(model.t0)) / dt
    if (off := (steps > 0) & is_between_steps(steps)).any():
        *path, row = np.argwhere(off)[0].tolist()
        detail = f"it is {steps[off][0]:.6g} steps of {dt:.6g} after the time before"
        place: Any = {"path": path[0] if path else None, "row": row, "time": float(ts[off][0])}
        words = Cause.OFF_STEP, "A time lies between two steps", detail, (Remedy.WHOLE_STEPS,)
        raise BadValue(Finding(*words, **place))


def _check_precision(times: Time, start: Time | None) -> None:
    """Refuse times that were read in another precision, if that would move them noticeably."""
    for name, given in (("data", times), ("model", start)):
        if given is None or not isinstance(given.value, np.ndarray) or is_traced(times):
            continue
        if error := np.abs(Time.of(given.value, name).remainder - given.remainder).max():
            gaps = np.diff(np.asarray(times.value))
            if (gaps > 0).any() and error > 0.01 * np.median(gaps[gaps > 0]):
                raise ValueError(
                    f"`jax_enable_x64` has changed since `{name}` was made, which would move its "
                    f"times by up to {error:.3g}. Set the precision first, and make `{name}` again."
                )


def _check_noise(model: AbstractModel, data: AbstractData, needs_density: str | None) -> None:
    """Refuse singular noise where a density is needed, and correlated noise under censoring."""
    if data.kind == "increments" or data.censored is not None:
        needs_density = "increments" if data.censored is None else "censored values"
    if needs_density and not callable(model.noise) and not is_traced(model.noise):
        factor = np.asarray(model.noise)
        norms = np.linalg.norm(factor, axis=1) if factor.ndim == 2 else np.abs(factor)
        singular = not norms.all()
        if not singular and factor.ndim == 2:
            singular = np.linalg.matrix_rank(factor / norms[:, None]) < len(factor)
        if singular:
            raise ValueError(
                "`noise` is 0 for a sensor, or for a combination of sensors, so the data have no "
                f"density. For {needs_density}, give each a small standard deviation of its own."
            )
    if data.censored is None or (not callable(model.noise) and model.noise.ndim < 2):
        return
    with jax.ensure_compile_time_eval():
        t, inputs = jax.tree.map(lambda column: jnp.ravel(column)[0], (data.ts, data.inputs))
        args = with_inputs(model.args, inputs)
        independent = are_independent(noise_factor(model.noise, data.values.shape[-1], t, args))
    if not is_traced(independent) and not independent:
        raise ValueError(
            "Censored values need independent sensors, and `noise` makes them correlated. Give "
            "one standard deviation for each sensor."
        )


def _check_values(model: AbstractModel, data: AbstractData) -> None:
    """Each law says which values it cannot give."""
    sensors = data.values.shape[-1]
    laws = model.noise if isinstance(model.noise, tuple) else (model.noise,) * sensors
    # If the counts differ, the lowering says which of the three is the odd one.
    if len(laws) != sensors or is_traced(data) or not data.values.is_fully_addressable:
        return
    values = np.asarray(data.values)
    sides = np.zeros(values.shape) if data.censored is None else np.asarray(data.censored)
    for sensor, law in enumerate(laws):
        argument = functools.partial(_known_argument, model, law, data, sensor)
        for objection in law.objections(values[..., sensor], sides[..., sensor], argument):
            _refuse(data, sensor, objection)


def _refuse(data: AbstractData, sensor: int, objection: Objection) -> None:
    column = np.asarray(data.values)[..., sensor]
    if not (bad := objection.rows & ~np.isnan(column)).any():
        return
    *path, row = np.argwhere(bad)[0].tolist()
    ts = np.broadcast_to(data.ts, (*column.shape[:-1], data.rows))[..., -column.shape[-1] :]
    place: Any = {"path": path[0] if path else None, "row": row, "time": float(ts[bad][0])}
    place["sensor"] = sensor if data.values.shape[-1] > 1 else None
    words = "A value is impossible", f"it is {column[bad][0]:.12g}, but {objection.reason}"
    raise BadValue(Finding(Cause.BAD_VALUE, *words, objection.remedies, **place))


def _known_argument(
    model: AbstractModel, law: AbstractLaw, data: AbstractData, sensor: int, index: int
) -> np.ndarray | None:
    """One of the law's arguments at each value; None if it is traced or depends on the state."""
    if not is_eager((law, model.args)):
        return None
    moments = Moment(jnp.asarray(data.ts, float), data.inputs)
    column = _argument(model, law, moments, np.int32(sensor), data.values.shape[-1], index)
    return None if column is None else np.asarray(column)[..., -data.values.shape[-2] :]


@jit
def _argument(
    model: AbstractModel, law: AbstractLaw, moments: Moment, sensor: Any, sensors: int, index: int
) -> Array | None:
    shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(moments)))
    rows = jax.tree.map(lambda column: jnp.broadcast_to(column, shape).ravel(), moments)

    def at(x: Array) -> Array:
        def one(moment: Moment) -> Array:
            place = Place(moment.t, x, with_inputs(model.args, moment.inputs), sensor, sensors)
            return law.arguments(moment.t, place)[index]

        return jax.vmap(one)(rows).reshape(shape)

    x = jnp.ones(model.states)
    return None if depends_on(at, x) else at(x)


def _check_starts(model: AbstractModel, data: AbstractData) -> None:
    """Check a start that depends on each series' inputs, as `Model` checks a fixed one."""
    stationary = isinstance(model.x0_cov, Stationary)
    varies = stationary or callable(model.x0) or callable(model.x0_cov)
    if not varies or not is_eager((model, data)):
        return
    t0 = np.asarray(np.ravel(data.ts)[0] if model.t0 is None else model.t0)
    means, covs, sound = starts = _starts(model, t0, data.inputs)
    if is_traced(starts):
        return
    for path in np.flatnonzero(~np.asarray(sound)).tolist():
        if stationary and np.isfinite(means[path]).all() and np.isnan(covs[path]).any():
            raise ValueError(
                'The dynamics are not stable at `x0`, so `x0_cov="stationary"` has no value. Start '
                "at a stable equilibrium, or give a matrix, with a wide variance for a state that "
                "wanders."
            )
        try:
            check_coordinates(model.coordinates, read_mean(means[path]))
            read_cov(covs[path], model.states)
        except ValueError as error:
            series = f" of path {path}" if len(sound) > 1 else ""
            raise ValueError(Words(f"With the inputs at row 0{series}: ", *error.args)) from None


@jit
def _starts(model: AbstractModel, t0: Any, inputs: dict[str, Any]) -> tuple[Array, Array, Array]:
    """Each path's `x0` and `x0_cov`, and whether they are certainly in order."""

    def one(known: dict[str, Any]) -> tuple[Array, Array, Array]:
        mean, cov = lower(model, Moment(t0, known)).prior
        variance = jnp.diagonal(cov)
        root = jnp.linalg.cholesky(cov + jnp.diag(jnp.where(variance == 0, 1e-30, 1e-6 * variance)))
        sound = jnp.isfinite(mean).all() & jnp.isfinite(root).all()
        return *start_of(model, with_inputs(model.args, known), t0), sound

    first = jax.tree.map(lambda column: jnp.atleast_1d(column[..., 0]), inputs)
    paths = max(map(len, jax.tree.leaves(first)), default=1)
    first = jax.tree.map(lambda value: jnp.broadcast_to(value, (paths,)), first)
    return jax.vmap(one, axis_size=paths)(first)
