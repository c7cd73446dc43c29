"""What decides the steps across an interval: the error allowed, its norm, and the model's rates.

Errors are measured in posterior standard deviations, so no choice depends on units.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._math.closure.system import System
from ..._math.closure.terms import Template
from ..._math.closure.vertices import LINEAR
from ..._math.linalg import diagonal, matmul, reciprocal, soft_whitener
from ..._math.tensors.einsum import on_legs
from ..._math.tensors.packed import powers, unpack
from ..._math.tensors.templates import Templates
from ..._problem.interval import Interval
from ..._problem.problem import Problem
from .curvature import added_mean
from .field import Point, derivatives_during
from .maps import is_affine

# The solver may err by this share of the series' own error, but by no more than `_LOOSEST`.
_SHARE, _LOOSEST = 0.05, 0.02
# The variance, over ε², below which the series says nothing of a direction, and the most that this
# may be as a share of the states' variances.
_BLUR, _THIN = 0.1, 1e-3


def suited_tolerance(
    problem: Problem, interval: Interval, templates: Templates, tightest: float
) -> Array | float:
    """A solver tolerance to match the series, which at order n errs by about εⁿ deviations.

    Order 1 has no higher cumulants to read ε from, and takes the term of the mean that it lacks.
    """
    if (skew := _skew(templates.system, Point.of(templates))) is not None:
        error = skew ** (templates.system.order / 2)
    elif templates.system.moving and not is_affine(
        (now := problem.during(interval, 0.0)).drift, templates.reference
    ):
        shift, x = interval.length * added_mean(now.drift, templates), templates.reference
        variance = diagonal(templates.Gamma) + interval.length * (now.diffusion(x) ** 2).sum(1)
        error = jnp.nan_to_num(jnp.sqrt((shift**2 * reciprocal(variance)).max()))
    else:
        return tightest
    return jnp.clip(_SHARE * error, tightest, _LOOSEST)


def _skew(system: System, point: Point) -> Array | None:
    """Estimate ε² from the standardised cumulants of ranks 3 and 4, which are about ε and ε²."""
    higher = [template for template in point.tensors if template.rank in (3, 4)]
    if not higher or not system.moving:
        return None
    variance = diagonal(point.cov)
    scale = jnp.where(variance > 0, jax.lax.rsqrt(variance), 0.0)
    sizes = [jnp.abs(scaled(point.tensors[t], t, scale)).max() ** (5 - t.rank) for t in higher]
    return functools.reduce(jnp.maximum, sizes)


def first_step(problem: Problem, interval: Interval, templates: Templates) -> Array:
    """The first trial step, as a share of the interval. Rank j changes j times as fast as x̄.

    A longer attempt would be rejected, or worse, be kept on an estimate that does not hold there.
    """
    slopes = jax.jacfwd(problem.during(interval, 0.0).drift)(templates.reference)
    rank = max(template.rank for template in templates.tensors)
    pieces = rank / 2 * interval.length * jnp.sqrt(jnp.abs(slopes * slopes.T).sum())
    return jnp.where((pieces > 1) & (pieces < 1e12), 1 / pieces, 1.0)


def fastest_rate(problem: Problem, interval: Interval, share: Array, point: Point) -> Array:
    """About the spectral radius of |A| + |ΓCᵀR⁻¹C|, per interval. Units do not change it."""
    x = point.reference
    derivatives, _ = derivatives_during(problem, interval, share, x, LINEAR)
    rates = jnp.abs(derivatives.drift[1])
    for sensor in derivatives.observation[1:]:
        rates += jnp.abs(matmul(point.cov, matmul(sensor.T, sensor)))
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


def error_norm(
    start: Templates,
    watched: list[Template],
    tolerance: Array | float,
    thin: float,
    rtol: float | None = None,
) -> Callable:
    """Return the norm of a step's estimated error, relative to the error allowed.

    A direction with less than `thin` of the states' variances counts as that wide. So does one that
    is thinner than the series can resolve, unless `rtol` asks for more.
    """
    rounding = 4 * float(jnp.finfo(start.reference.dtype).eps)
    # The share of its movement by which a mean may err, however well it is known.
    forgiven = 1e-5 if start.system.degrees[:2] == (1, 0) and thin < 1e-6 else 1e-3
    least = jnp.maximum(max(thin, 100 * rounding), rounding / tolerance)

    def norm(estimate: Point, point: Point, t0: Array, t1: Array) -> Array:
        now = point.whole(start)
        variance = jnp.abs(diagonal(now.Gamma))
        skew = _skew(start.system, point) if variance.size > 1 else None
        blur = 0.0 if skew is None else jnp.minimum(_BLUR * skew, min(rtol or _THIN, _THIN))
        # A variance that grows from 0 is judged by what it will be at the interval's end.
        fresh = diagonal(start.Gamma) <= rounding * variance
        floor = variance * (blur + jnp.where(fresh, 1 / t1 - 1, 0.0))
        # Far down a chain of states, one step may give a covariance but no variance yet.
        cov = jnp.where(jnp.outer(variance > 0, variance > 0), now.Gamma, 0.0)
        whiten = fine = soft_whitener(cov, floor + least * variance)
        turned = []
        if estimate.transition is not None:
            # Only what the noise adds can err in Γ, so its error is judged by its own size.
            floor += least * jnp.abs(diagonal(point.cov))
            fine = soft_whitener(cov, floor + 10 * rounding * variance)
            whiten = soft_whitener(cov, floor + least / 30 * variance)
            turn = matmul(whiten, estimate.transition)
            turned = [2 * jnp.sqrt(jnp.abs((matmul(turn, start.Gamma) * turn).sum(1)).max())]
        moved = jnp.abs(now.reference - start.reference) / t1
        allowed = tolerance * jnp.maximum(t1 - t0, 0.004)
        slack = rounding * jnp.abs(now.reference) + forgiven * allowed * moved
        shift = estimate.reference - jnp.clip(estimate.reference, -slack, slack)
        # A state that is known exactly has no standard deviation, so its movement stands in.
        certain = jnp.where((variance > 0) | (shift == 0), 0.0, shift / (1e-2 * moved))
        sizes = [matmul(whiten, shift), certain, *turned]
        scale = jnp.where(variance > 0, jax.lax.rsqrt(variance + floor), 0.0)
        for template in watched:
            error = estimate.tensors[template]
            if template.rank > 2:
                sizes.append(scaled(error, template, scale) / template.rank)
            else:
                error = unpack(error, len(scale), template.xi, template.zeta)
                sizes.append(on_legs(fine, error, range(template.rank)))
        largest = functools.reduce(jnp.maximum, [jnp.abs(size).max() for size in sizes])
        return largest / allowed

    return norm


def scaled(entries: Array, template: Template, xi: Array, zeta: Array | None = None) -> Array:
    """A packed tensor, with each leg multiplied by the scale of its kind, or else by `xi`."""
    factors = powers(xi, template.xi), powers(xi if zeta is None else zeta, template.zeta)
    return entries * jnp.outer(*factors).ravel()
