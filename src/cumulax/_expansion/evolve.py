"""Crossing an interval: which solver, and how its steps are chosen.

Errors are measured in posterior standard deviations, so no choice depends on units. On a fixed
reference the default looks only at x̄, Γ and the model's rates, so a batch shares its steps.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import all_finite, held
from .._closure.system import KALMAN
from .._closure.terms import GAMMA, Template
from .._closure.vertices import LINEAR
from .._interval import Interval
from .._linalg import diagonal, matmul, soft_whitener
from .._method import Failure, Outcome, Request
from .._model import Model
from .._solve.solvers import CASH_KARP, HEUN, SHU_OSHER, adopt
from .._solve.stepping import Control, adaptive_steps, even_steps, step
from .._tensors.einsum import on_legs
from .._tensors.templates import Templates
from .field import Point, derivatives_during, vector_field

# By the solver's order: the estimated error allowed per interval, the variance below which a
# direction counts as certain (relative to the states' own), and the longest step times the rate.
_ACCURACY = {3: (2e-3, 1e-4, 0.15), 5: (2e-4, 1e-8, 0.4)}
# One Heun step serves where the interval times the model's rate is at most this.
_SHORT = 0.04


def evolve(model: Model, request: Request, interval: Interval, templates: Templates) -> Outcome:
    field = jax.jit(vector_field(model, interval, request.increments), inline=True)
    templates = templates.symmetric()
    start = Point(templates, jnp.zeros(()))
    coarse = request.increments and request.rtol is None and request.solver is None
    solver = SHU_OSHER if coarse else CASH_KARP
    tolerance, thin, longest = _ACCURACY[solver.accuracy]
    if not coarse and templates.system.degrees[:2] == (1, 0):
        # Steps are cheap here, and on a linear model the solver's error is the only one.
        tolerance /= 10
    if request.solver is not None:
        solver = adopt(request.solver, request.substeps is None, 0.01 * (request.rtol or tolerance))
    wanted = interval.length > 0
    if request.substeps is not None:
        point, solved = even_steps(solver, field, start, request.substeps, wanted)
    elif templates.system.moving or request.rtol or request.solver is not None:
        watched = [template for template in templates.tensors if template.rank or request.rtol]
        error = _error_norm(held(templates), watched, request.rtol or tolerance, thin)
        wanted &= all_finite(templates)
        point, solved = adaptive_steps(solver, field, start, Control(error), wanted)
    else:
        rate = functools.partial(_rate, held(model), held(interval), request.increments)
        # Rank j decays j times as fast as the mean, and must stay stable too.
        longest = min(longest, 2 / (templates.system.order + 1))
        error = _error_norm(held(templates), [GAMMA], tolerance, thin)
        control = Control(error, lambda t, point: longest / rate(t, point))
        wanted &= all_finite((templates.reference, templates.Gamma))
        adaptive = functools.partial(adaptive_steps, solver, field, start, control, wanted)
        if coarse:
            easy = _is_easy(held(model), held(interval), held(templates), rate, error)
            one_step = functools.partial(even_steps, HEUN, field, start, 1, wanted)
            point, solved = jax.lax.cond(easy, one_step, adaptive)
        else:
            point, solved = adaptive()
    reference = jnp.where(solved, point.templates.reference, jnp.nan)
    return Outcome(
        point.templates.replace(reference, point.templates.tensors).symmetric(),
        jnp.where(solved, Failure.NONE, Failure.TOO_STIFF),
        point.guarded != 0 if templates.system.moving else 0,
    )


def _is_easy(
    model: Model, interval: Interval, templates: Templates, rate: Callable, error: Callable
) -> Array:
    """Whether one Heun step is accurate, as it is on dense increments."""
    zero, one = jnp.zeros(()), jnp.ones(())
    start = Point(Templates.gaussian(KALMAN, templates.reference, templates.Gamma), zero)
    end, estimate, _ = step(HEUN, vector_field(model, interval, True), zero, one, start)
    return (rate(zero, start) <= _SHORT) & (error(estimate, end, zero, one) <= 1)


def _rate(model: Model, interval: Interval, observed: bool, share: Array, point: Point) -> Array:
    """About the spectral radius of |A| + |ΓCᵀR⁻¹C|, per interval. Units do not change it."""
    x = point.templates.reference
    found, _ = derivatives_during(model, interval, share, x, LINEAR, observed)
    rates = jnp.abs(found.drift[1])
    if observed:
        sensor = found.observation[1]
        rates += jnp.abs(matmul(point.templates.Gamma, matmul(sensor.T, sensor)))
    rates *= interval.length
    if x.size == 1:
        return rates[0, 0]
    # Only closed loops of the matrix count, and powers up to the 12th find them.
    square = matmul(rates, rates)
    cube = matmul(square, rates)
    loops = [diagonal(m).max() ** (1 / k) for k, m in enumerate((rates, square, cube), 1)]
    scale = 1 + functools.reduce(jnp.maximum, loops)
    sixth = matmul(cube / scale**3, cube / scale**3)
    return jnp.maximum(scale - 1, scale * (sixth * sixth.T).sum(1).max() ** (1 / 12))


def _error_norm(
    start: Templates, watched: list[Template], tolerance: float, thin: float
) -> Callable:
    rounding = 4 * float(jnp.finfo(start.reference.dtype).eps)
    fresh = diagonal(start.Gamma) <= 0
    thin = max(thin, 100 * rounding, rounding / tolerance)

    def norm(estimate: Point, point: Point, t0: Array, t1: Array) -> Array:
        errors, now = estimate.templates.symmetric(), point.templates.symmetric()
        variance = jnp.abs(diagonal(now.Gamma))
        # A variance that grows from 0 is judged by what it will be at the interval's end.
        floor = variance * (thin + jnp.where(fresh, 1 / t1 - 1, 0.0))
        whiten = soft_whitener(now.Gamma, floor)
        moved = jnp.abs(now.reference - start.reference) / t1
        allowed = tolerance * jnp.maximum(t1 - t0, 0.004)
        slack = rounding * jnp.abs(now.reference) + 1e-3 * allowed * moved
        shift = errors.reference - jnp.clip(errors.reference, -slack, slack)
        # A state that is known exactly has no standard deviation, so its movement stands in.
        certain = jnp.where((variance > 0) | (shift == 0), 0.0, shift / (1e-2 * moved))
        sizes = [matmul(whiten, shift), certain]
        scale = jnp.where(variance > 0, jax.lax.rsqrt(variance + floor), 0.0)
        for template in watched:
            tensor = errors.tensors[template]
            if template.rank <= 2:
                sizes.append(on_legs(whiten, tensor, range(template.rank)))
                continue
            for leg in range(template.rank):
                tensor *= jax.lax.broadcast_in_dim(scale, tensor.shape, (leg,))
            sizes.append(tensor / template.rank)
        largest = functools.reduce(jnp.maximum, [jnp.abs(size).max() for size in sizes])
        return largest / allowed

    return norm
