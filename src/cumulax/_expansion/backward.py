"""One step back: from the smoothed law at a row to that at the row before.

Given the later state, the earlier one is independent of the later data. So its smoothed law is
its conditional law, averaged over the later state's smoothed one. With a conditional mean that is
linear this is Rauch, Tung and Striebel's recursion. The joint cumulants of rank 3 and 4 bend it.

Below, v is the earlier state and u the later one, both standardised before the later data, and
e = v − gain·u is what u leaves unexplained.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import held
from .._closure.system import System
from .._closure.terms import Template
from .._interval import Interval
from .._linalg import diagonal, matmul
from .._method import Failure, Outcome, Request
from .._model import Model
from .._tensors.einsum import einsum, on_alike_legs, on_legs, symmetrise
from .._tensors.evaluate import Tensors
from . import guard
from .factor import factor, gram, reciprocal
from .joint import after_jump, begin, cross, start_root

# Where the limits on the corrections set in: on the later state's shift and on a correction, in
# standard deviations, and on the relative change of the unexplained covariance.
_SHIFT, _CORRECTION, _CHANGE = 2.0, 0.4, 0.45
# Where the corrections begin to fade out. A fixed reference's cumulants go wrong much sooner.
_FADE, _FADE_FIXED = 1.0, 0.2
# A direction whose variance is below this share of its state's takes no part in the corrections.
_THIN = 1e-6


class Moments(NamedTuple):
    """Cumulants from rank 1 on, in the working coordinates, and the mean's estimated error."""

    cumulants: tuple[Array, ...]
    error: Array


class Filtered(NamedTuple):
    """A row before and after its sample. `anchor` is where to linearise, if not at the mean."""

    predicted: Moments
    updated: Moments
    anchor: Array | None


class Smoothed(NamedTuple):
    """A row given all the data, and before its sample. `blurred` if rounding has spoilt it."""

    moments: Moments
    predicted: Moments
    blurred: Array


def step_back(
    model: Model,
    request: Request,
    interval: Interval,
    system: System,
    row: Filtered,
    later: Smoothed,
    fixed: bool,
) -> Outcome:
    """`interval` leads from `row` to `later`. `system` is a moving one, of order 3 at most.

    `fixed` says that the filter ran on a fixed reference instead.
    """
    mean, cov = row.updated.cumulants[:2]
    end_mean, end_cov, *end_higher = later.moments.cumulants
    expected, scatter = later.predicted.cumulants
    eps = float(jnp.finfo(cov.dtype).eps)
    faint, gaussian = eps**0.8, all(template.rank < 3 for template in system.templates)
    start = factor(cov, 0.0 if gaussian else faint * jnp.abs(diagonal(cov)))
    joint = begin(
        system, row.updated.cumulants, start, row.anchor, request.increments, bool(end_higher)
    )
    if (jumps := interval.jumps) is not None:

        def jump(u: Array) -> Array:
            return jnp.where(jumps, interval.at_start(model).jump(u), u)

        joint = after_jump(jump, joint, row.updated.cumulants, start, system.order)
    joint, solved = cross(model, request, interval, system, joint, diagonal(end_cov))
    joint = joint.symmetric()
    root = start_root(joint)
    slope, back = matmul(joint.slope, root), matmul(start.root, root)
    if fixed and request.increments and joint.higher:
        # That filter weighed the increment otherwise, and the gap would add up as a random walk.
        expected, scatter = joint.reference, gram(slope) + joint.rest

    # A direction that is lost in rounding gets a floor in all three covariances, and so tells
    # nothing. The later data are measured against the filter's own prediction, so that the two
    # solvers' errors are not taken for news, which a stable model would amplify on the way back.
    faint += (factor(scatter).added * reciprocal(jnp.abs(diagonal(scatter)))).max()
    floor = held(faint * jnp.abs(diagonal(end_cov)) + (100 * eps * end_mean) ** 2 * (eps < 1e-10))
    known = factor(scatter, floor)
    shift = matmul(known.whiten, end_mean - expected)
    spread = _on_all(known.whiten, end_cov + jnp.diag(known.added))

    end = factor(gram(slope) + joint.rest, floor)
    gain = matmul(end.whiten, slope).T
    regression = matmul(gain, end.whiten)
    # Joseph's form, a sum of squares.
    unexplained = gram(jnp.eye(len(cov)) - matmul(regression, slope))
    unexplained += gram(matmul(regression, factor(joint.rest, jnp.abs(end.added)).root))

    move = matmul(gain, shift)
    news = _finite(later.moments.error) - _finite(later.predicted.error)
    error = matmul(gain, matmul(known.whiten, news))
    higher = [_on_all(known.whiten, tensor) for tensor in end_higher]
    skewness = jnp.zeros(())
    if joint.higher:
        tensors = joint.higher
        if joint.precision is not None:
            to_v = matmul(root.T, joint.precision)
            tensors = {t: on_legs(to_v, x, range(t.xi, t.rank)) for t, x in tensors.items()}
        thinness = _THIN * jnp.abs(diagonal(scatter)) * diagonal(end.whiten) ** 2
        bend = _Bend.of(tensors, regression, end.whiten / (1 + thinness[:, None]))
        second, third, tilt, change, weight = bend.averaged(
            shift, spread, unexplained, _FADE_FIXED if fixed else _FADE
        )
        move, error = move + second + third, error + (second if bend.cubic is None else third)
        gain, unexplained = gain + tilt, unexplained + change
        if higher:
            skewness = bend.skewness(matmul(gain, spread), weight)
    if joint.shift is not None:
        mean += matmul(start.root, joint.shift)
    higher = [_on_all(gain, tensor) for tensor in higher]
    found = [_on_all(gain, spread) + unexplained, *(x + skewness for x in higher[:1])]
    cov, *higher = (_on_all(back, tensor) for tensor in found + higher[1:])
    # What made the start definite is no news either. The summary mends the result again.
    cumulants = mean + matmul(back, move), (cov + cov.T) / 2 - jnp.diag(start.added), *higher

    # A predicted variance has an error of eps times its size. Along a thin direction it counts.
    rounding = eps * diagonal(scatter)
    thin = rounding * diagonal(known.whiten) ** 2 > 1e-4
    blurred = (thin & (rounding > 3e-3 * diagonal(end_cov))).any()
    moments = Moments(cumulants, held(row.updated.error + matmul(back, error)))
    failure = jnp.where(solved, Failure.NONE, Failure.TOO_STIFF)
    return Outcome(Smoothed(moments, row.predicted, blurred), failure)


class _Bend(NamedTuple):
    """Joint cumulants, with the legs in u first: κ[uuu], κ[uue], κ[uee], κ[eee] and κ[uuue]."""

    skew: Array
    square: Array
    varying: Array
    own: Array | None
    cubic: Array | None

    @classmethod
    def of(cls, tensors: Tensors, regression: Array, whiten: Array) -> "_Bend":
        """From those of the later state and v, by putting e for v in one leg after another."""

        def with_e(rank: int, count: int) -> Array | None:
            if (wanted := Template(rank - count, count, rank - 2)) not in tensors:
                return None
            # Entry k has k legs in v, before those that are already in e.
            found = [tensors[Template(rank - k, k, rank - 2)] for k in range(count + 1)]
            for done in range(count):
                found = [
                    more - jnp.moveaxis(on_legs(regression, fewer, [0]), 0, rank - 1 - done)
                    for fewer, more in zip(found, found[1:], strict=False)
                ]
            return on_alike_legs(whiten, found[0], 0, wanted.xi)

        skew, square, varying, own = (with_e(3, count) for count in range(4))
        assert skew is not None and square is not None and varying is not None
        return cls(skew, square, varying, own, with_e(4, 1))

    def averaged(
        self, shift: Array, spread: Array, unexplained: Array, fade: float
    ) -> tuple[Array, ...]:
        """Over u of that mean and covariance: the mean of e at orders 2 and 3, the changes to the
        gain and to the covariance of e, and the weight that the guard left them."""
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
        assert self.own is not None
        mixed = on_legs(link, self.square, [0, 1]) + on_legs(link, self.varying, [0])
        return weight * (3 * symmetrise(mixed, 0, 3) + self.own)


def _on_all(matrix: Array, tensor: Array) -> Array:
    return on_alike_legs(matrix, tensor, 0, tensor.ndim)


def _norm(*tensors: Array) -> Array:
    return guard.root(sum((tensor**2).sum() for tensor in tensors))


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0.0)
