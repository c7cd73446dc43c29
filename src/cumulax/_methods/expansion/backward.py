"""One step of the backward pass: from the smoothed law at a row to that at the row before.

Given the later state, the earlier one is independent of the later data. So its smoothed law is
its conditional law, averaged over the later state's smoothed one. With a conditional mean that is
linear this is the Rauch–Tung–Striebel smoother. Joint cumulants of rank 3 and 4 add nonlinearity.

Below, v is the earlier state and u the later one, both standardised before the later data, and
e = v − gain·u is what u leaves unexplained.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..._common.arrays import stop_gradient
from ..._common.errors import Failure
from ..._math.closure.system import System
from ..._math.closure.terms import Template
from ..._math.joint_draws import Draws, Link
from ..._math.linalg import Factor, diagonal, factor, gram, matmul, reciprocal, square_root
from ..._math.tensors.einsum import einsum, on_alike_legs, on_legs, symmetrise
from ..._math.tensors.evaluate import Tensors
from ..._problem.interval import Interval
from ..._problem.pieces import Steps
from ..._problem.problem import Problem
from ..protocol import AbstractConditional, AbstractSmoothed, Outcome, Request, Summary
from . import guard
from .joint import after_motion, begin, cross, start_root
from .maps import Motion
from .transform import carry_back

# Where the limits on the corrections set in: on the later state's shift and on a correction, in
# standard deviations, and on the relative change of the unexplained covariance.
_SHIFT, _CORRECTION, _CHANGE = 2.0, 0.4, 0.45
# Where the corrections begin to fade out. A fixed reference's cumulants go wrong much sooner.
_FADE, _FADE_FIXED = 1.0, 0.2
# A direction whose variance is below this share of its state's takes no part in the corrections.
_THIN = 1e-6
# A variance below eps to this power, as a share of its state's, is lost in rounding.
_FAINT = 0.8


class Moments(NamedTuple):
    """Cumulants from rank 1 on, in the working coordinates, and the mean's estimated error."""

    cumulants: tuple[Array, ...]
    error: Array


class Filtered(NamedTuple):
    """A row's moments before and after its sample. `anchor`, if any, is where to linearise."""

    predicted: Moments
    updated: Moments
    anchor: Array | None


class Smoothed(AbstractSmoothed):
    """A row's smoothed and predicted moments. `blurred` says that rounding has spoilt them."""

    moments: Moments
    predicted: Moments
    blurred: Array
    order: int = eqx.field(static=True)
    draws: Draws | None = None

    def summary(self, problem: Problem) -> tuple[Summary, Array]:
        (cumulants, error), coordinates = self.moments, problem.coordinates
        if coordinates is not None:
            centre = stop_gradient(cumulants[0])
            error = coordinates.inverse(centre) - coordinates.inverse(centre - error)
            cumulants = carry_back(coordinates, cumulants, self.order, 2)
        estimate = jnp.where(jnp.isnan(error), jnp.inf, jnp.abs(error))
        return Summary((cumulants[0], semidefinite(cumulants[1])), None, estimate), self.blurred


def semidefinite(cov: Array) -> Array:
    return cov + jnp.diag(stop_gradient(factor(cov).added))


class Conditional(AbstractConditional):
    """The earlier state is `mean` + `root`·v, and the later one is `expected` + `later.root`·u.

    Given u, v has the mean `gain`·u and the covariance `unexplained`, before any `corrections`.

    Attributes:
        row: the filter's results at the earlier row.
        added: what was added to that row's variances to factor its covariance.
        predicted_variance, fresh: of the later state, and what the interval adds to it.
        fade: where the corrections begin to fade out.
    """

    row: Filtered
    mean: Array
    root: Array
    added: Array
    expected: Array
    later: Factor
    predicted_variance: Array
    fresh: Array
    gain: Array
    unexplained: Array
    corrections: Any
    solved: Array
    fade: float = eqx.field(static=True)

    def marginalise(self, later: Smoothed) -> Outcome:
        outcome, link = self.linked(later)
        if later.draws is None:
            return outcome
        draws = later.draws.moved(link().draw)
        return outcome._replace(belief=dataclasses.replace(outcome.belief, draws=draws))

    def linked(self, later: Smoothed) -> tuple[Outcome, Callable[[], Link]]:
        """The smoothed moments, and the Gaussian conditional that leads to them from the later."""
        end_mean, end_cov, *end_higher = later.moments.cumulants
        whiten, gain, unexplained = self.later.whiten, self.gain, self.unexplained
        shift = matmul(whiten, end_mean - self.expected)
        spread = _on_all(whiten, end_cov + jnp.diag(self.later.added))
        # A change that rounding can explain is none. It would not fade on the way back.
        eps, unit = jnp.finfo(spread.dtype).eps, jnp.eye(len(spread))
        reach = matmul(jnp.abs(whiten), jnp.sqrt(jnp.abs(self.predicted_variance)))
        spread -= _lost(spread - unit, 4 * eps * jnp.outer(reach, reach))
        shift -= _lost(shift, eps * matmul(jnp.abs(whiten), jnp.abs(end_mean)))
        move = matmul(gain, shift)
        later_error = _finite(later.moments.error) - _finite(later.predicted.error)
        error = matmul(gain, matmul(whiten, later_error))
        higher, skewness = [_on_all(whiten, tensor) for tensor in end_higher], jnp.zeros(())
        if (corrections := self.corrections) is not None:
            second, third, tilt, change, weight = corrections.averaged(
                shift, spread, unexplained, self.fade
            )
            move += second + third
            error += second if corrections.cubic is None else third
            gain, unexplained = gain + tilt, unexplained + change
            if higher:
                skewness = corrections.skewness(matmul(gain, spread), weight)
        higher = [_on_all(gain, tensor) for tensor in higher]
        of_v = [
            _on_all(gain, spread) + unexplained,
            *(x + skewness for x in higher[:1]),
            *higher[1:],
        ]
        cov, *higher = (_on_all(self.root, tensor) for tensor in of_v)
        # Remove the jitter that made the start definite. The summary adds its own if need be.
        cov = (cov + cov.T) / 2 - jnp.diag(self.added)
        cumulants = self.mean + matmul(self.root, move), cov, *higher
        error = stop_gradient(self.row.updated.error + matmul(self.root, error))

        # A predicted variance has an error of eps times its size. Along a thin direction it counts.
        rounding = eps * self.predicted_variance
        thin = rounding * diagonal(whiten) ** 2 > 1e-4
        # A state that is seen exactly has no smoothed variance to measure it by.
        blurred = (thin & (rounding > 3e-3 * (diagonal(end_cov) + 1e-3 * self.fresh))).any()
        smoothed = Smoothed(Moments(cumulants, error), self.row.predicted, blurred, later.order)

        def link() -> Link:
            # `whiten` would do, but for the floor and the rounding by which `spread` was mended.
            own, wanted = (factor(x, eps**_FAINT * jnp.abs(diagonal(x))) for x in (end_cov, spread))
            slope = matmul(gain, matmul(wanted.root, own.whiten))
            noise = square_root(unexplained + matmul(slope * own.added[None], slope.T))
            return Link(cumulants[0], end_mean, matmul(self.root, slope), matmul(self.root, noise))

        return Outcome(smoothed, jnp.where(self.solved, Failure.NONE, Failure.TOO_STIFF)), link


def conditional(
    problem: Problem,
    request: Request,
    interval: Interval,
    system: System,
    row: Filtered,
    later: Smoothed,
    fixed: bool,
) -> Conditional:
    """`interval` leads from `row` to `later`. `system` is a moving one, of order 3 at most.

    `fixed` says that the filter ran on a fixed reference instead.
    """
    mean, cov = row.updated.cumulants[:2]
    end_mean, end_cov, *end_higher = later.moments.cumulants
    expected, scatter = later.predicted.cumulants
    eps = float(jnp.finfo(cov.dtype).eps)
    faint, gaussian = eps**_FAINT, all(template.rank < 3 for template in system.templates)
    start = factor(cov, 0.0 if gaussian else faint * jnp.abs(diagonal(cov)))
    joint = begin(
        system, row.updated.cumulants, start, row.anchor, bool(problem.increments), bool(end_higher)
    )
    if problem.is_map or interval.jumps is not None:
        motion = _motion(problem, interval)
        joint = after_motion(motion, joint, row.updated.cumulants, start, system.order)
    solved = jnp.bool_(True)
    if not problem.is_map:
        joint, solved = cross(problem, request, interval, system, joint, diagonal(end_cov))
    joint = joint.symmetric()
    root = start_root(joint)
    slope, back = matmul(joint.slope, root), matmul(start.root, root)
    if fixed and problem.increments and joint.higher:
        # That filter weighed the increment otherwise, and the gap would add up as a random walk.
        expected, scatter = joint.reference, gram(slope) + joint.rest

    # A direction that is lost in rounding gets a floor in all three covariances, and so tells
    # nothing. The later data are measured against the filter's own prediction, so that the two
    # solvers' errors stay out of the smoothing correction, which a stable model would amplify.
    faint += (factor(scatter).added * reciprocal(jnp.abs(diagonal(scatter)))).max()
    fresh = jnp.abs(diagonal(joint.rest))
    floor = faint * jnp.abs(diagonal(end_cov)) + 4 * eps * fresh
    floor = stop_gradient(floor + (100 * eps * end_mean) ** 2 * (eps < 1e-10))
    known = factor(scatter, floor)
    whiten, gain, unexplained = _regression(slope, factor(joint.rest, floor).root)

    corrections = None
    if joint.higher:
        tensors = joint.higher
        if joint.precision is not None:
            to_v = matmul(root.T, joint.precision)
            tensors = {t: on_legs(to_v, x, range(t.xi, t.rank)) for t, x in tensors.items()}
        thinness = _THIN * jnp.abs(diagonal(scatter)) * diagonal(whiten) ** 2
        corrections = _Corrections.of(
            tensors, matmul(gain, whiten), whiten / (1 + thinness[:, None])
        )
    if joint.shift is not None:
        mean += matmul(start.root, joint.shift)
    earlier = row, mean, back, start.added
    after = expected, known, diagonal(scatter), fresh
    fade = _FADE_FIXED if fixed else _FADE
    return Conditional(*earlier, *after, gain, unexplained, corrections, solved, fade)


def _regression(slope: Array, noise: Array) -> tuple[Array, Array, Array]:
    """Regress v on `slope`·v + `noise`·w, where w is standard too.

    Returns the matrix that whitens that sum, the gain and the unexplained covariance. The last two
    must add up to v's covariance along thin directions too, or the gap grows from row to row. One
    whitening leaves a gap of eps times the condition number, and a second closes it (CholeskyQR2).
    """
    whiten = unit = jnp.eye(len(slope))
    for _ in range(2):
        step = factor(gram(slope) + gram(noise)).whiten
        whiten, slope, noise = (matmul(step, x) for x in (whiten, slope, noise))
    gain = slope.T
    # Joseph's form, a sum of squares.
    return whiten, gain, gram(unit - gram(gain)) + gram(matmul(gain, noise))


def _motion(problem: Problem, interval: Interval) -> Motion:
    """The jump at the interval's start if it is due, and then a map's one step if it has any."""
    now = problem.during(Steps.of(problem, interval).part(0), 0.0) if problem.is_map else None

    def function(u: Array, w: Array) -> Array:
        if interval.jumps is not None:
            u = jnp.where(interval.jumps, problem.at(interval.start).jump(u), u)
        return u if now is None else jnp.where(interval.length > 0, now.moved(u, w), u)

    return Motion(function, 0 if now is None else now.shocks)


class _Corrections(NamedTuple):
    """Joint cumulants, with the legs in u first: κ[uuu], κ[uue], κ[uee], κ[eee] and κ[uuue]."""

    skew: Array
    square: Array
    varying: Array
    residual_skew: Array | None
    cubic: Array | None

    @classmethod
    def of(cls, tensors: Tensors, regression: Array, whiten: Array) -> "_Corrections":
        """Build them from the joint cumulants of the later state and v, replacing v by e."""

        def with_e(rank: int, count: int) -> Array | None:
            if (wanted := Template(rank - count, count, rank - 2)) not in tensors:
                return None
            # Entry k has k legs in v, before those that are already in e.
            mixed = [tensors[Template(rank - k, k, rank - 2)] for k in range(count + 1)]
            for done in range(count):
                mixed = [
                    more - jnp.moveaxis(on_legs(regression, fewer, [0]), 0, rank - 1 - done)
                    for fewer, more in zip(mixed, mixed[1:], strict=False)
                ]
            return on_alike_legs(whiten, mixed[0], 0, wanted.xi)

        skew, square, varying, residual_skew = (with_e(3, count) for count in range(4))
        assert skew is not None and square is not None and varying is not None
        return cls(skew, square, varying, residual_skew, with_e(4, 1))

    def averaged(
        self, shift: Array, spread: Array, unexplained: Array, fade: float
    ) -> tuple[Array, ...]:
        """Average the corrections over u, which has the mean `shift` and covariance `spread`.

        Returns the mean of e at orders 2 and 3, the changes to the gain and to the covariance of e,
        and the factor by which the guard damped them.
        """
        size = len(shift)
        shift *= guard.saturate(_norm(shift), _SHIFT + size**0.5)
        excess = spread - jnp.eye(size)
        tilt = einsum(self.square, "ija", shift, "i", "aj")
        hermite = jnp.outer(shift, shift) + excess
        second = einsum(self.square, "ija", hermite, "ij", "a") / 2
        third = jnp.zeros_like(second)
        if self.cubic is not None:
            cube = symmetrise(shift[:, None, None] * (hermite + 2 * excess)[None], 0, 3)
            pulled = einsum(self.skew, "jkl", cube, "ikl", "ij")
            pulled += einsum(self.skew, "ijk", shift, "k", "ij")
            third = einsum(self.cubic, "ijka", cube, "ijk", "a") / 6
            third -= einsum(self.square, "ija", pulled, "ij", "a") / 2
        weight = guard.saturate(_norm(second, third, matmul(tilt, spread)), _CORRECTION)
        # Where the skewness times the reach passes 1, the series' log-density is no longer concave.
        reach = jnp.sqrt(1 + (shift**2).sum() + (excess**2).sum())
        weight *= 1 - guard.ramp(_norm(self.skew) * reach / fade - 1)
        change = weight * einsum(self.varying, "iab", shift, "i", "ab")
        whiten = factor(unexplained, 1e-4 * diagonal(unexplained).sum()).whiten
        change *= guard.saturate(_norm(_on_all(whiten, change)), _CHANGE)
        return weight * second, weight * third, weight * tilt, change, weight

    def skewness(self, link: Array, weight: Array) -> Array:
        """What e adds to the third cumulant of v, whose covariance with u is `link`."""
        assert self.residual_skew is not None
        mixed = on_legs(link, self.square, [0, 1]) + on_legs(link, self.varying, [0])
        return weight * (3 * symmetrise(mixed, 0, 3) + self.residual_skew)


def _on_all(matrix: Array, tensor: Array) -> Array:
    return on_alike_legs(matrix, tensor, 0, tensor.ndim)


def _lost(change: Array, rounding: Array) -> Array:
    return stop_gradient(jnp.where(jnp.abs(change) < rounding, change, 0.0))


def _norm(*tensors: Array) -> Array:
    return guard.root(sum((tensor**2).sum() for tensor in tensors))


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0.0)
