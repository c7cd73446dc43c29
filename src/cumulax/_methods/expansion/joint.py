"""The joint law of the state at the two ends of an interval, given the data through it.

The start is written as its mean plus root·w, with w standardised. The end is its mean plus
`slope`·(w − `shift`) plus a rest that is uncorrelated with w. The rest's covariance has an equation
of its own, so it is never the difference of two large numbers, however wide the prior is.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._common.arrays import all_finite, stop_gradient
from ..._math.closure.joint import CROSS, START_COV, START_MEAN, corrections, higher_templates
from ..._math.closure.system import System
from ..._math.closure.terms import GAMMA, MU
from ..._math.linalg import Factor, diagonal, factor, gram, matmul, reciprocal
from ..._math.solve.solvers import CASH_KARP, SHU_OSHER, adopt
from ..._math.solve.stepping import Control, Flow, adaptive_steps, even_steps
from ..._math.tensors.derivatives import Derivatives
from ..._math.tensors.einsum import einsum, on_alike_legs
from ..._math.tensors.evaluate import Tensors, packed, rates, unpacked
from ..._math.tensors.symmetry import symmetric
from ..._math.tensors.templates import Templates
from ..._problem.interval import Interval
from ..._problem.pieces import in_pieces
from ..._problem.problem import Problem
from ..protocol import Request
from . import guard
from .field import derivatives_during
from .maps import Motion
from .steps import first_step, scaled

# The estimated error allowed per interval: on a linear model, which has no other, and otherwise.
_EXACT, _ROUGH = 1e-7, 2e-3
# The series has broken down once a variance's rest is negative by this share of the whole.
_CANCELLED = 0.4


class Joint(NamedTuple):
    """What the solver steps.

    Attributes:
        reference, offset: where the model is expanded, and the mean's distance from there. That
            is None unless the reference is the noiseless path.
        shift, precision: of w. They are None between samples, where w stays standard.
        higher: cumulants above rank 2, with the state as ξ and w as ζ. The solver has them packed.
    """

    reference: Float[Array, " d"]
    offset: Float[Array, " d"] | None
    slope: Float[Array, "d d"]
    rest: Float[Array, "d d"]
    shift: Any
    precision: Any
    higher: Tensors

    def symmetric(self) -> "Joint":
        """The same, with its symmetries marked. Each reader in or after a loop starts here."""
        return self._replace(
            rest=symmetric(self.rest, (0, 2)),
            precision=None if self.precision is None else symmetric(self.precision, (0, 2)),
        )


def begin(
    system: System,
    cumulants: tuple[Array, ...],
    start: Factor,
    anchor: Array | None,
    observed: bool,
    skewed: bool,
) -> Joint:
    """The joint law at the interval's start. `anchor`, if any, replaces the mean as reference."""
    mean, cov = cumulants[:2]
    higher = {
        t: on_alike_legs(start.whiten, symmetric(cumulants[t.rank - 1], (0, t.rank)), t.xi, t.zeta)
        for t in higher_templates(system, skewed, observed)
    }
    reference, offset = (mean, None) if anchor is None else (anchor, mean - anchor)
    shift, precision = (jnp.zeros_like(mean), jnp.eye(len(cov))) if observed else (None, None)
    return Joint(reference, offset, start.root, jnp.zeros_like(cov), shift, precision, higher)


def after_motion(
    motion: Motion, joint: Joint, cumulants: tuple[Array, ...], start: Factor, order: int
) -> Joint:
    """Carry the result of `begin` through a jump, a map's step, or both."""
    if not joint.higher or motion.is_affine(joint.reference):
        value, slope, added = motion.linearised(joint.reference)
        return joint._replace(
            reference=value,
            offset=None if joint.offset is None else matmul(slope, joint.offset),
            slope=matmul(slope, joint.slope),
            rest=added,
            higher={t: on_alike_legs(slope, x, 0, t.xi) for t, x in joint.higher.items()},
        )
    expanded = motion.expanded(joint.reference, cumulants[1 : order + 1], order)
    transformed = expanded.cumulants(mixed=True)

    def standardised(state: int, frozen: int) -> Array:
        tensor = on_alike_legs(start.whiten, transformed[frozen, state], 0, frozen)
        return tensor.transpose(*range(frozen, tensor.ndim), *range(frozen))

    return joint._replace(
        reference=expanded.of_states(expanded.slopes[0]) + transformed[0, 1],
        slope=standardised(1, 1),
        rest=expanded.unexplained(),
        higher={t: standardised(t.xi, t.zeta) for t in joint.higher},
    )


def cross(
    problem: Problem,
    request: Request,
    interval: Interval,
    system: System,
    joint: Joint,
    fine: Array,
) -> tuple[Joint, Array]:
    """The law at the end, and whether the solver got there. `fine` has the smoothed variances."""
    counted = guard.counted_states(gram(joint.slope) + joint.rest, joint.higher.values())

    def advance(piece: Interval, joint: Joint) -> tuple[Joint, Array]:
        return _across(problem, request, piece, system, joint, fine, counted)

    end, solved = in_pieces(problem, interval, advance, joint._replace(higher=packed(joint.higher)))
    return end._replace(higher=unpacked(end.higher, len(fine))), solved


def _across(
    problem: Problem,
    request: Request,
    interval: Interval,
    system: System,
    joint: Joint,
    fine: Array,
    counted: Array,
) -> tuple[Joint, Array]:
    field = jax.jit(_field(problem, interval, system), inline=True)
    flow = Flow(field, functools.partial(_bounded, counted))
    linear = system.degrees[:2] == (1, 0) and not joint.higher
    tolerance = request.rtol or (_EXACT if linear else _ROUGH)
    tolerance = max(tolerance, 30 * float(jnp.finfo(fine.dtype).eps))
    coarse = bool(problem.increments) and not linear and request.rtol is None
    solver = SHU_OSHER if coarse else CASH_KARP
    if request.solver is not None:
        solver = adopt(request.solver, request.substeps is None, 0.01 * tolerance)
    wanted = interval.length > 0
    if request.substeps is not None:
        return even_steps(solver, flow, joint, request.substeps, wanted)
    error = _error_norm(stop_gradient(joint.reference), stop_gradient(fine), tolerance)
    outline = Templates.gaussian(system, joint.reference, joint.rest)
    control = Control(error, first=stop_gradient(first_step(problem, interval, outline)))
    wanted &= all_finite((joint, fine))
    end, solved = adaptive_steps(solver, flow, joint, control, wanted)
    if not joint.higher:
        return end, solved
    # Where the series breaks down, the linearised model still ties the two ends together.
    plain, rescued = adaptive_steps(solver, flow, joint._replace(higher={}), control, ~solved)
    plain = plain._replace(higher=jax.tree.map(jnp.zeros_like, joint.higher))
    return jax.tree.map(functools.partial(jnp.where, solved), end, plain), rescued


def start_root(joint: Joint) -> Float[Array, "d d"]:
    """A root of the covariance of w."""
    if joint.precision is None:
        return jnp.eye(len(joint.slope))
    return factor(joint.precision).whiten.T


def _bounded(counted: Array, joint: Joint) -> Joint:
    """One divisor for a whole rank, so that a state that stands still stays equal to its start."""
    cov = gram(matmul(joint.slope, start_root(joint))) + joint.symmetric().rest
    divisors = guard.excesses(joint.higher, cov, counted)
    return joint._replace(higher=guard.bounded(joint.higher, divisors)[0])


def _field(problem: Problem, interval: Interval, system: System) -> Callable:
    degrees = system.degrees._replace(observation=min(system.degrees.observation, system.order))

    def field(share: Array, joint: Joint) -> Joint:
        joint = joint.symmetric()
        observed, slope, rest = joint.precision is not None, joint.slope, joint.rest
        derivatives, _ = derivatives_during(problem, interval, share, joint.reference, degrees)
        link = matmul(slope, gram(start_root(joint))) if observed else slope
        cov = symmetric(matmul(link, slope.T) + rest, (0, 2))
        motion, jacobian = derivatives.drift[:2]
        spread = matmul(jacobian, rest)
        rate = Joint(
            motion,
            None if joint.offset is None else matmul(jacobian, joint.offset),
            matmul(jacobian, slope),
            spread + spread.T + gram(derivatives.diffusion[0]),
            None,
            None,
            {},
        )
        if observed:
            rate = _observing(rate, joint, derivatives, link, cov)
        if joint.higher:
            rate = _corrected(rate, joint, system, derivatives, link, cov, interval.divisor)
        return jax.tree.map(lambda value: interval.length * value, rate)

    return field


def _observing(
    rate: Joint, joint: Joint, derivatives: Derivatives, link: Array, cov: Array
) -> Joint:
    """Add the Kalman–Bucy terms of an increment. `link` is the covariance of the state with w."""
    sensor, innovation = derivatives.observation[1], derivatives.innovation
    assert innovation is not None
    if joint.offset is not None:
        innovation -= matmul(sensor, joint.offset)
    pull = matmul(sensor.T, innovation)
    seen_rest, seen_slope = matmul(sensor, joint.rest), matmul(sensor, joint.slope)
    mean = "reference" if joint.offset is None else "offset"
    return rate._replace(
        slope=rate.slope - matmul(seen_rest.T, seen_slope),
        rest=rate.rest - gram(seen_rest.T),
        shift=matmul(link.T, pull),
        precision=gram(seen_slope.T),
        **{mean: getattr(rate, mean) + matmul(cov, pull)},
    )


def _corrected(
    rate: Joint,
    joint: Joint,
    system: System,
    derivatives: Derivatives,
    link: Array,
    cov: Array,
    length: Array,
) -> Joint:
    """Add the terms above grade 0, under the filter's guard."""
    skewed = any(template.zeta > 2 for template in joint.higher)
    plan = corrections(system, skewed, joint.precision is not None)
    mild, _ = guard.milder(derivatives, cov)
    terms = rates(plan, mild, packed({GAMMA: cov, CROSS: link}) | joint.higher)
    lower = unpacked({t: x for t, x in terms.items() if t.rank == 2}, len(cov))
    motion = rate.reference + terms.get(MU, 0.0)
    if len(derivatives.drift) > 2:
        motion += 0.5 * einsum(derivatives.drift[2] - mild.drift[2], "ijk", cov, "jk", "i")
    of_end, shared, start = (lower.get(t, jnp.zeros_like(cov)) for t in (GAMMA, CROSS, START_COV))
    slope_rate = shared
    if joint.precision is not None:
        # The start's variance may shrink fast, but must not reach 0 within the interval.
        change = matmul(joint.precision, start)
        learning = (
            matmul(derivatives.observation[1], link)
            * matmul(derivatives.observation[1], joint.slope)
        ).sum()
        start *= guard.saturate(guard.root((change * change.T).sum()), learning + 1 / length)
        shared = shared - matmul(joint.slope, start) / 2
        slope_rate = matmul(slope_rate - matmul(joint.slope, start), joint.precision)
        rate = rate._replace(
            shift=rate.shift + terms.get(START_MEAN, jnp.zeros(())),
            precision=rate.precision - on_alike_legs(joint.precision, start, 0, 2),
        )
    explained = matmul(shared, joint.slope.T)
    return rate._replace(
        reference=motion,
        slope=rate.slope + slope_rate,
        rest=rate.rest + of_end - explained - explained.T,
        higher={t: terms.get(t, jnp.zeros_like(x)) for t, x in joint.higher.items()},
    )


def _error_norm(origin: Array, fine: Array, tolerance: float) -> Callable:
    """Measure errors per state, in standard deviations, so no thin direction stalls the solver."""
    rounding = 4 * float(jnp.finfo(fine.dtype).eps)

    def norm(errors: Joint, now: Joint, t0: Array, t1: Array) -> Array:
        errors, now = errors.symmetric(), now.symmetric()
        root = start_root(now)
        small = jnp.abs(diagonal(now.rest)) + jnp.abs(fine)
        variance = small + (matmul(now.slope, root) ** 2).sum(1)
        broken = jnp.bool_(False)
        if now.higher:
            # A rest that cancels most of what the start explains is no covariance any more.
            broken = (diagonal(now.rest) < -_CANCELLED * variance).any()
            small += 1e-2 * variance
        scale, sharp = jnp.sqrt(reciprocal(variance)), jnp.sqrt(reciprocal(small))
        allowed = tolerance * jnp.maximum(t1 - t0, 0.004)
        reach = jnp.sqrt(variance) + 1e-2 * jnp.abs(now.reference - origin) / t1
        reach += rounding / allowed * jnp.abs(now.reference)
        sizes = [
            errors.reference * reciprocal(reach),
            scale[:, None] * matmul(errors.slope, root),
            jnp.outer(sharp, sharp) * errors.rest,
        ]
        units = jnp.ones_like(scale)
        if now.precision is not None:
            units = jnp.sqrt(jnp.abs(diagonal(now.precision)))
            sizes += [units * errors.shift, errors.precision / jnp.outer(units, units)]
        sizes += [scaled(x, t, scale, units) / t.rank**2 for t, x in errors.higher.items()]
        largest = functools.reduce(jnp.maximum, [jnp.abs(size).max() for size in sizes])
        return jnp.where(broken, jnp.inf, largest / allowed)

    return norm
