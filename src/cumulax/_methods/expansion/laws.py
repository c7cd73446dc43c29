"""The measurement update and the prediction for a sensor with a noise law.

The likelihood is integrated over the plane in which it varies, along a line for each of a few
nodes across it. The other directions follow by conditioning.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._common.arrays import stop_gradient
from ..._common.errors import Failure
from ..._math.closure.terms import GAMMA, LIKELIHOOD, MU, leading
from ..._math.distributions.series import hermite_table
from ..._math.linalg import matmul
from ..._math.solve.sweep import summed
from ..._math.tensors.templates import Templates
from ..._problem.blocks.base import Sensor, Value
from ..._problem.interval import Interval
from ..protocol import Outcome
from . import guard, line
from .conditioning import condition, hermite_degree, prior_series
from .plane import Plane, plane_of

# Quadrature nodes: the fewest across the lines, and the number along a line in a prediction.
_ACROSS, _ALONG = 7, 48
# An Edgeworth density can turn negative, so a prediction keeps it above this share of the Gaussian.
_FLOOR = 0.03


def take_in(interval: Interval, outcome: Outcome, sensor: Sensor) -> tuple[Outcome, None]:
    """Update by one sensor's value, as a step of `LikelihoodBlock.scan`, on a moving reference."""
    value, before = sensor.value_in(interval), outcome.belief.symmetric()
    after = jax.lax.cond(
        value.seen,
        lambda: _updated(sensor, *value, before),
        lambda: Outcome(before, jnp.int32(0), jnp.bool_(False)),
    )
    failure = jnp.where(outcome.failure == 0, after.failure, outcome.failure)
    return Outcome(after.belief, failure, outcome.guarded | after.guarded), None


def _higher(templates: Templates) -> list[Array]:
    top = max(template.rank for template in templates.tensors)
    return [templates.cumulant(rank) for rank in range(2, top + 1)]


def _updated(
    sensor: Sensor, y: Array, side: Array | None, wanted: Array, templates: Templates
) -> Outcome:
    mean, higher = templates.reference, _higher(templates)
    top = len(higher) + 1
    degree = top + hermite_degree(top)

    @jax.jit
    def log_likelihood(u: Array, bias: Any = 0.0) -> Array:
        return sensor.reading(u, bias).log_probability(y, side)

    plane = plane_of(sensor, y, mean, higher[0], log_likelihood)
    first, along = stop_gradient(plane.across[0]), plane.along[0]
    spread = jnp.abs(sensor.h(mean + 3 * along) - sensor.h(mean - 3 * along)) / 6
    of_mode, other_modes = sensor.law.single_mode(y, side, spread, *sensor.reading(mean).given)
    on_plane = jax.jit(lambda u, bias: of_mode(sensor.reading(u, bias)))
    stretch = jnp.where(first.any(), (first * along).sum(), 1.0)

    def on_line(base: Array, about: tuple, wanted: Array) -> line.Powers:
        still = (first * (base - stop_gradient(base))).sum(), stretch
        return line.integrate(
            lambda s: on_plane(base + s * along, plane.bias), degree, about, still, wanted
        )

    nodes, weights = plane.outer_rule(max(_ACROSS, top + 2) | 1)
    start = line.Powers(jnp.zeros(degree + 1), jnp.zeros(()), jnp.zeros(()), jnp.bool_(True))
    lines = _across(
        plane,
        nodes,
        lambda base, last, later, new: on_line(base, (later, last.about), wanted & new),
        start,
    )
    scale = stop_gradient(lines.log_scale).max()
    shares = jnp.where(jnp.isfinite(lines.log_scale), weights * jnp.exp(lines.log_scale - scale), 0)
    outer = np.vander(nodes, degree + 1 if len(nodes) > 1 else 1, increasing=True)
    moments = matmul((shares[:, None] * lines.sums).T, jnp.asarray(outer))
    full, gaussian, weight = condition(plane, higher, moments / moments[0, 0], lines.about[0])

    keys = [MU, *map(leading, range(2, top + 1))]
    posterior, acting = dict(zip(keys, full[1:], strict=True)), 1 - weight
    if top > 2:
        plain = dict(zip(keys, gaussian[1:], strict=True))
        # A law may widen the posterior, so only the size of the correction is limited.
        posterior, limited = guard.guarded_update(posterior, plain, 4 * plain[GAMMA])
        acting += limited
    gain = scale + jnp.log(moments[0, 0]) + full[0] + other_modes
    if LIKELIHOOD in templates.tensors:
        posterior[LIKELIHOOD] = templates.tensors[LIKELIHOOD] + gain
    updated = templates.replace(mean + posterior[MU], {t: posterior[t] for t in templates.tensors})
    updated, lack = guard.definite(updated.symmetric())
    sound = jnp.isfinite(stop_gradient(mean)).all() & jnp.isfinite(stop_gradient(sensor.h(mean)))
    failure = jnp.where(sound & ~jnp.isfinite(scale), Failure.IMPOSSIBLE, 0)
    failure = jnp.where(sound & ~sensor.reading(mean).valid, Failure.BAD_LAW, failure)
    guarded = (acting != 0) | (lack != 0) | ~lines.resolved[0]
    return Outcome(updated, failure.astype(jnp.int32), guarded)


def _across(plane: Plane, nodes: np.ndarray, on_line: Callable, start: Any) -> Any:
    """Call `on_line(base, last result, whether there is one, whether needed)` at each node."""
    if len(nodes) == 1:
        sums = on_line(plane.mean, start, jnp.bool_(False), jnp.bool_(True))
        return jax.tree.map(lambda x: x[None], sums)

    def one(last: Any, row: tuple) -> tuple:
        node, later = row
        new = plane.felt | ~later
        sums = jax.lax.cond(new, lambda: on_line(plane.base(node), last, later, new), lambda: last)
        return sums, sums

    return jax.lax.scan(one, start, (jnp.asarray(nodes), jnp.arange(len(nodes)) > 0))[1]


def average(
    sensor: Sensor,
    templates: Templates,
    function: Callable[[Any], Array],
    value: Value | None = None,
) -> Float[Array, " n"]:
    """As `AbstractPredictive.average`."""
    mean, higher = templates.cumulant(1), _higher(templates.symmetric())
    y, side, wanted = value or (sensor.typical(mean), None, None)

    @jax.jit
    def log_likelihood(u: Array, bias: Any = 0.0) -> Array:
        return sensor.reading(u, bias).log_probability(y, side)

    plane = plane_of(sensor, y, mean, higher[0], value and log_likelihood)
    terms = prior_series(plane, higher, with_rest=False)
    along, shape = plane.along[0], jax.eval_shape(lambda: function(sensor.reading(mean))).shape

    def on_line(base: Array, _: Any, later: Array, new: Array) -> Array:
        located = None
        if wanted is not None:
            located = line.search(
                lambda s: log_likelihood(base + s * along, plane.bias), wanted & new
            )
        node = line.prior_window(located).rule(_ALONG)

        def term(index: Array) -> Array:
            s, weight = node(index)
            hermite = hermite_table(s, max((j for j, _ in terms), default=1))
            ratio = 1 + sum(p.coefficients[0, 0] * hermite[j] for (j, _), p in terms.items())
            weight *= jnp.exp(-(s**2) / 2) * jnp.maximum(ratio, _FLOOR)
            reading = sensor.reading(base + s * along, plane.bias)
            values = function(reading)
            counts = reading.valid & ~jnp.isnan(values) & (weight > 0)
            return weight * jnp.where(counts[None], jnp.stack([values**0, values]), 0.0)

        return summed(term, jnp.arange(float(_ALONG)))

    nodes, weights = plane.outer_rule(_ACROSS)
    lines = _across(plane, nodes, on_line, jnp.zeros((2, *shape)))
    total, sums = (weights[:, None, None] * lines).sum(0)
    return sums / total
