"""The paper's smoothed Gaussian fields, from the order-1 filter on a larger state.

That state is (X, V) with two copies of itself. One copy is frozen at s and the other at u, so
filtering up to t smooths them.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._common.arrays import Time, is_double, is_traced
from ..._common.compile import jit
from ..._common.errors import FilterError
from ..._common.signatures import checks_arguments
from ..._math.closure.system import KALMAN
from ..._math.closure.terms import GAMMA, MU
from ..._math.tensors.templates import Templates
from ..._methods.expansion.evolve import evolve
from ..._methods.expansion.update import update
from ..._methods.protocol import Request
from ..._problem.data import AbstractData
from ..._problem.dynamics import Coefficients
from ..._problem.interval import Interval, Moment
from ..._problem.lowering import lower
from ..._problem.model import Model
from ..._problem.noise.sensors import is_gaussian
from ..._problem.problem import Problem
from ..._problem.record import Record
from ..._problem.validation import require, validate
from ..filter import DEFAULT, check_arguments


class GaussianFields(eqx.Module):
    """The law of X̄ = (X⁽¹⁾, V) given the data up to t, linearised on the noiseless path.

    X⁽¹⁾ takes the first d entries and V the other m. With `coordinates`, X is the working state.
    Times may lie anywhere from `t0` to the end of the data, and arrays of them broadcast. Results
    have the path axis, if any, then the times' axes. Each value costs one pass over the data.
    """

    model: Model
    data: AbstractData

    def mu(self, s: Any, t: Any) -> Array:
        """μ(s;t), the mean of X̄ at s."""
        return self._at(_mu, s, t)

    def Gamma(self, s: Any, u: Any, t: Any) -> Array:
        """Γ(s,u;t), the covariance of X̄ at s (rows) with X̄ at u (columns)."""
        return self._at(_Gamma, s, u, t)

    def Phi(self, s: Any, t: Any) -> Array:
        """Φ(s,t), the (d, d) transition of the linearised drift from s to t."""
        return self._at(_Phi, s, t)

    def _at(self, field: Callable, *given: Any) -> Array:
        times = [Time.of(time, "time") for time in given]
        first = self.data.ts[..., 0] if self.model.t0 is None else self.model.t0
        if not is_traced((times, first, self.data.ts)):
            low, high = np.max(first), np.min(self.data.ts[..., -1])
            if not all(((low <= t.value) & (t.value <= high)).all() for t in times):
                raise ValueError(
                    f"The fields exist from t = {low:.10g} to {high:.10g}. Give times in between."
                )
        values = _evaluate(field, self.model, self.data, times)
        if not is_traced(values) and not np.isfinite(values).all():
            raise FilterError(
                "The fields are not finite. Check that the model is finite on its noiseless path."
            )
        return values


@checks_arguments
def gaussian_fields(model: Model, data: AbstractData) -> GaussianFields:
    """The paper's μ, Γ and Φ, as `.mu(s, t)`, `.Gamma(s, u, t)` and `.Phi(s, t)`."""
    require("model", model, Model, "`cx.Model(...)`")
    check_arguments(model, data, DEFAULT)
    validate(model, data, "the paper's fields")
    beyond = not is_gaussian(model.noise) or any(
        map(callable, (model.jump, model.x0, model.x0_cov))
    )
    if beyond or data.kind == "totals" or data.censored is not None:
        raise ValueError(
            "The paper's fields are not defined for noise laws, censored values, totals, jumps or "
            "a start that is a function. Use `cx.filter`."
        )
    if not is_traced(model.eps) and model.eps == 0:
        raise ValueError("X⁽¹⁾ is the state's deviation divided by `eps`. Give an `eps` above 0.")
    return GaussianFields(model, data)


@jit
def _evaluate(field: Callable, model: Model, data: AbstractData, times: list[Time]) -> Array:
    def one_path(record: Record) -> Array:
        record.check_sensors(_lowered(model, record).sensors)
        origin = record.origin(model).time
        elapsed = jnp.broadcast_arrays(*(time.since(origin) for time in times))
        last = record.stamp(record.rows - 1).time.since(origin)

        def at(*elapsed: Array) -> Array:
            inside = (jnp.stack(elapsed).min() >= 0) & (jnp.stack(elapsed).max() <= last)
            return jnp.where(inside, field(model, record, *elapsed), jnp.nan)

        values = jax.vmap(at)(*(time.ravel() for time in elapsed))
        return values.reshape(elapsed[0].shape + values.shape[1:])

    return Record.of(data).map(one_path)


def _lowered(model: Model, record: Record) -> Problem:
    return lower(model, record.origin(model).moment, "increments" if record.spans else "samples")


def _mu(model: Model, record: Record, s: Array, t: Array) -> Array:
    return _copies(model, record, s, s, t)[0]


def _Gamma(model: Model, record: Record, s: Array, u: Array, t: Array) -> Array:
    return _copies(model, record, s, u, t)[1]


def _copies(model: Model, record: Record, s: Array, u: Array, t: Array) -> tuple[Array, Array]:
    """μ(s;t) and Γ(s,u;t)."""
    problem = _lowered(model, record)
    (mean, cov), states, (block,) = (
        problem.prior,
        problem.states,
        problem.gaussian + problem.increments,
    )
    noises = problem.at(record.origin(model).moment).diffusion(mean).shape[1]
    size, more = states + noises, 3 * (states + noises) - states

    def at(time: Array, inputs: Any) -> Coefficients:
        return problem.at(Moment(time, inputs or {}))

    def diffusion(time: Array, z: Array, inputs: Any) -> Array:
        of_state = at(time, inputs).diffusion(z[:states])
        return jnp.concatenate([of_state, jnp.eye(more, noises)])

    larger = Model(
        lambda time, z, inputs: jnp.pad(at(time, inputs).drift(z[:states]), (0, more)),
        diffusion,
        lambda time, z, inputs: at(time, inputs).observation(z[:states]),
        lambda time, inputs: block.factor(at(time, inputs)),
        jnp.pad(mean, (0, more)),
        jnp.pad(cov, (0, more)),
        t0=model.t0,
    )
    live, first, second = np.arange(3 * size).reshape(3, size)

    def stage(state: tuple, end: Array) -> tuple[tuple, None]:
        templates = _advance(larger, record, state[0], state[1], end, t)
        source: list[Any] = [
            live,
            jnp.where(end == s, live, first),
            jnp.where(end == u, live, second),
        ]
        index = jnp.concatenate(source)
        copied = {MU: templates.mu[index], GAMMA: templates.Gamma[index][:, index]}
        return (templates.replace(templates.reference, copied), end), None

    start = Templates.gaussian(KALMAN, larger.x0, larger.x0_cov), jnp.full((), -jnp.inf, float)
    (last, _), _ = jax.lax.scan(stage, start, jnp.sort(jnp.stack([s, u, t])))
    scale = jnp.where(live < states, 1 / model.eps, 1.0)
    return last.mu[first] * scale, last.Gamma[first][:, second] * jnp.outer(scale, scale)


def _Phi(model: Model, record: Record, s: Array, t: Array) -> Array:
    def path(x: Array, start: Array, end: Array) -> Array:
        # A covariance that follows Φ makes the solver's steps resolve it.
        templates = Templates.gaussian(KALMAN, x, jnp.eye(x.size))
        return _advance(model, record, templates, start, end, -jnp.inf).reference

    early, late = jnp.minimum(s, t), jnp.maximum(s, t)
    forward = jax.jacfwd(path)(
        path(_lowered(model, record).prior.mean, jnp.zeros(()), early), early, late
    )
    return jnp.where(s <= t, forward, jnp.linalg.inv(forward))


def _advance(
    model: Model, record: Record, templates: Templates, start: Array, end: Array, known: Any
) -> Templates:
    """Filter from just after `start` to `end`, with the data up to `known`. Times count from t0."""
    origin, problem = record.origin(model), _lowered(model, record)
    request = Request(2, False, rtol=1e-9 if is_double() else 1e-4)

    def one(templates: Templates, row: Array) -> tuple[Templates, None]:
        whole, time = record.interval(row, origin), record.stamp(row).time.since(origin.time)
        low, high = (jnp.clip(whole.length + (cut - time), 0, whole.length) for cut in (start, end))
        whole = _seen_if(whole, end <= known)
        templates = evolve(problem, request, whole.part(low, high - low), templates).belief
        sample = _seen_if(whole, (start < time) & (time <= end))
        return update(problem, sample, templates).belief, None

    return jax.lax.scan(one, templates, jnp.arange(record.rows))[0]


def _seen_if(interval: Interval, condition: Array) -> Interval:
    seen = interval.seen & condition
    return dataclasses.replace(interval, seen=seen, value=jnp.where(seen, interval.value, 0.0))
