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

from .._arrays import Time, is_double, is_traced
from .._closure.system import KALMAN
from .._closure.terms import GAMMA, MU
from .._compile import jit
from .._data import AbstractData
from .._errors import FilterError
from .._expansion.evolve import evolve
from .._expansion.update import update
from .._filter.api import DEFAULT, check_arguments
from .._filter.record import Record, check_shapes
from .._interval import Interval
from .._method import Request
from .._model import Coefficients, Model
from .._signatures import checks_arguments
from .._tensors.templates import Templates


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
        found = _evaluate(field, self.model, self.data, times)
        if not is_traced(found) and not np.isfinite(found).all():
            raise FilterError(
                "The fields are not finite. Check that the model is finite on its noiseless path."
            )
        return found


@checks_arguments
def gaussian_fields(model: Model, data: AbstractData) -> GaussianFields:
    """The paper's μ, Γ and Φ, as `.mu(s, t)`, `.Gamma(s, u, t)` and `.Phi(s, t)`."""
    check_arguments(model, data, DEFAULT)
    beyond = model.has_laws or model.jumps or callable(model.x0) or callable(model.x0_cov)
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
        check_shapes(model, record)
        origin = record.origin(model)[0]
        elapsed = jnp.broadcast_arrays(*(time.since(origin) for time in times))
        last = record.moment(record.rows - 1)[0].since(origin)

        def at(*elapsed: Array) -> Array:
            inside = (jnp.stack(elapsed).min() >= 0) & (jnp.stack(elapsed).max() <= last)
            return jnp.where(inside, field(model, record, *elapsed), jnp.nan)

        found = jax.vmap(at)(*(time.ravel() for time in elapsed))
        return found.reshape(elapsed[0].shape + found.shape[1:])

    record = Record.of(data)
    if data.paths is None:
        return one_path(record)
    own, shared = eqx.partition(record, record.own())
    return jax.vmap(lambda own: one_path(eqx.combine(own, shared)))(own)


def _mu(model: Model, record: Record, s: Array, t: Array) -> Array:
    return _copies(model, record, s, s, t)[0]


def _Gamma(model: Model, record: Record, s: Array, u: Array, t: Array) -> Array:
    return _copies(model, record, s, u, t)[1]


def _copies(model: Model, record: Record, s: Array, u: Array, t: Array) -> tuple[Array, Array]:
    """μ(s;t) and Γ(s,u;t)."""
    (mean, cov), states = model.prior(), model.states
    time, inputs = record.origin(model)
    noises = model.at(time.value, inputs).diffusion(mean).shape[1]
    size, more = states + noises, 3 * (states + noises) - states

    def at(time: Array, inputs: Any) -> Coefficients:
        return model.at(time, inputs or {})

    def diffusion(time: Array, z: Array, inputs: Any) -> Array:
        own = at(time, inputs).diffusion(z[:states])
        return jnp.concatenate([own, jnp.eye(more, noises)])

    larger = Model(
        lambda time, z, inputs: jnp.pad(at(time, inputs).drift(z[:states]), (0, more)),
        diffusion,
        lambda time, z, inputs: at(time, inputs).observation(z[:states]),
        lambda time, inputs: at(time, inputs).noise(record.values.shape[-1]),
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

    start = Templates.gaussian(KALMAN, *larger.prior()), jnp.full((), -jnp.inf, float)
    (found, _), _ = jax.lax.scan(stage, start, jnp.sort(jnp.stack([s, u, t])))
    scale = jnp.where(live < states, 1 / model.eps, 1.0)
    return found.mu[first] * scale, found.Gamma[first][:, second] * jnp.outer(scale, scale)


def _Phi(model: Model, record: Record, s: Array, t: Array) -> Array:
    def path(x: Array, start: Array, end: Array) -> Array:
        # A covariance that follows Φ makes the solver's steps resolve it.
        templates = Templates.gaussian(KALMAN, x, jnp.eye(x.size))
        return _advance(model, record, templates, start, end, -jnp.inf).reference

    early, late = jnp.minimum(s, t), jnp.maximum(s, t)
    forward = jax.jacfwd(path)(path(model.prior()[0], jnp.zeros(()), early), early, late)
    return jnp.where(s <= t, forward, jnp.linalg.inv(forward))


def _advance(
    model: Model, record: Record, templates: Templates, start: Array, end: Array, known: Any
) -> Templates:
    """Filter from just after `start` to `end`, with the data up to `known`. Times count from t0."""
    origin = record.origin(model)
    precision = 1e-9 if is_double() else 1e-4
    request = Request(2, False, False, record.spans, rtol=precision)

    def one(templates: Templates, row: Array) -> tuple[Templates, None]:
        whole, time = record.interval(row, origin), record.moment(row)[0].since(origin[0])
        low, high = (jnp.clip(whole.length + (cut - time), 0, whole.length) for cut in (start, end))
        seen = whole.seen & (end <= known)
        templates = evolve(model, request, _part(whole, low, high, seen), templates).belief
        if not record.spans:
            seen &= (start < time) & (time <= end)
            sample = dataclasses.replace(whole, seen=seen, value=jnp.where(seen, whole.value, 0.0))
            templates = update(model, sample, templates).belief
        return templates, None

    return jax.lax.scan(one, templates, jnp.arange(record.rows))[0]


def _part(whole: Interval, low: Array, high: Array, seen: Array) -> Interval:
    seen &= high > low
    value = jnp.where(seen, whole.value * (high - low) / whole.divisor, 0.0)
    ends = whole.inputs_after(low), whole.inputs_after(high)
    return Interval(
        whole.start + low, whole.start + high, high - low, value, seen, *ends, whole.hold
    )
