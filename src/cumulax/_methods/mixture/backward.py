"""The mixture's backward pass: through an interval's substeps and splits, the last one first.

Each component goes back through a substep as `Tracking` does, and keeps its smoothed weight. At a
split, each window's smoothing correction is passed on to the pieces that were merged in it.

The substeps are not stored, since their number has no bound. The interval is crossed again to find
each one, from its start or from a checkpoint.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._common.arrays import all_finite
from ..._common.errors import Failure
from ..._common.trees import either
from ..._math.closure.vertices import Degrees
from ..._math.joint_draws import Draws
from ..._math.linalg import diagonal, factor, gram, matmul, reciprocal, whitener
from ..._math.solve.loop import loop
from ..._math.solve.sweep import mapped, summed
from ..._math.tensors.einsum import on_alike_legs
from ..._math.tensors.packed import pack, powers, unpack
from ..._problem.interval import Interval, Part
from ..._problem.problem import Problem
from ..expansion.backward import Filtered, Moments, Smoothed, semidefinite
from ..expansion.smoother import SeriesSmoother
from ..protocol import (
    AbstractConditional,
    AbstractSmoothed,
    AbstractSmoother,
    Outcome,
    Request,
    Summary,
)
from .components import NEGLIGIBLE, Components
from .crossing import Crossing, Pass, Progress
from .draws import placed, taken_back
from .split import gaussian_pieces
from .stepping import MOST_LOST, jump_each

# Passes between checkpoints, so that most replays need not begin at the interval's start.
_STRIDE = 32


class SmoothedComponents(AbstractSmoothed):
    components: Components
    draws: Draws | None = None

    def summary(self, problem: Problem) -> tuple[Summary, Array]:
        mean, cov = self.components.summary(problem, Request(2, False)).cumulants
        return Summary((mean, semidefinite(cov))), jnp.bool_(False)


class Retraced(AbstractConditional):
    """A mixture's backward conditional, represented by the crossing that starts from `row`."""

    crossing: Crossing
    row: Components

    def marginalise(self, later: SmoothedComponents) -> Outcome:
        components, draws, failure = _go_back(
            self.crossing, self.row, later.components, later.draws
        )
        return Outcome(SmoothedComponents(components, draws), failure)


class MixtureSmoother(AbstractSmoother):
    request: Request = eqx.field(static=True)
    degrees: Degrees = eqx.field(static=True)

    def keep(self, problem: Problem, predicted: Components, updated: Components) -> Components:
        return updated

    def last(self, problem: Problem, row: Components, draws: Draws | None) -> SmoothedComponents:
        # Only the inverse transform from other coordinates needs more than the covariance.
        cumulants = row.cumulants[: 2 if problem.coordinates is None else None]
        smoothed = row.replace(cumulants=cumulants, passes=jnp.int32(0))
        return SmoothedComponents(smoothed, draws and placed(row, draws))

    def predictive(self, smoothed: SmoothedComponents) -> Components:
        return smoothed.components

    def conditional(
        self, problem: Problem, interval: Interval, row: Components, later: SmoothedComponents
    ) -> Retraced:
        sampled = bool(problem.samples)
        return Retraced(Crossing(problem, self.request, interval, self.degrees, sampled), row)


def _go_back(
    crossing: Crossing, row: Components, later: Components, draws: Draws | None
) -> tuple[Components, Draws | None, Array]:
    """The components of `row` given all the data, the draws there, and a `Failure` code."""
    interval, jumped = crossing.interval, row
    if interval.jumps is not None:
        moved = jump_each(crossing.problem.at(interval.start), row).belief
        jumped = either(interval.jumps, moved, row)
    origin = crossing.start(jumped)

    def undo(_: Any, state: tuple) -> tuple:
        smoothed, draws, passes, checkpoint, failure = state
        start = either(checkpoint.components.passes < passes, checkpoint, origin)
        end, last, checkpoint = _replay(crossing, start, passes)
        smoothed, draws, lost = jax.lax.cond(
            last.substep.length > 0,
            lambda: _undo_substep(
                crossing, last.substep, last.refined, end.components, smoothed, draws
            ),
            lambda: (smoothed, draws, jnp.bool_(False)),
        )
        smoothed = jax.lax.cond(last.was_split, _undo_split, lambda _, same: same, last, smoothed)
        failure = jnp.where(lost, Failure.NOT_FINITE, failure).astype(jnp.int32)
        return (passes > 1) & ~lost, True, (smoothed, draws, passes - 1, checkpoint, failure)

    start = later.replace(cumulants=later.cumulants[:2]), draws, later.passes, origin, jnp.int32(0)
    smoothed, draws, _, _, failure = loop(undo, later.passes > 0, start)
    if interval.jumps is not None:
        zero = jnp.zeros(())
        instant = dataclasses.replace(interval.part(zero, zero), jumps=interval.jumps)
        smoothed, draws, lost = jax.lax.cond(
            interval.jumps,
            lambda: _undo_substep(crossing, instant, row, jumped, smoothed, draws),
            lambda: (smoothed, draws, jnp.bool_(False)),
        )
        failure = jnp.where(lost, Failure.NOT_FINITE, failure).astype(jnp.int32)
    rows = smoothed.cumulants
    if len(later.cumulants) > 2:
        rows += mapped(lambda given: _reshaped(*given), (row.cumulants, rows[1]))
    return row.replace(weights=smoothed.weights, cumulants=rows), draws, failure


def _replay(crossing: Crossing, start: Progress, passes: Array) -> tuple[Progress, Pass, Progress]:
    """Repeat the crossing up to `passes`. Return the progress, last pass and last checkpoint."""

    def again(keep: Any, state: tuple) -> tuple:
        progress, _, checkpoint = state
        checkpoint = either(progress.components.passes % _STRIDE == 0, progress, checkpoint)
        going, _, progress, last = crossing.attempt(keep, progress)
        return going & (progress.components.passes < passes), True, (progress, last, checkpoint)

    like = jax.eval_shape(lambda: crossing.attempt(jnp.bool_(True), start)[3])
    return loop(again, True, (start, jax.tree.map(jnp.zeros_like, like), start))


def _undo_substep(
    crossing: Crossing,
    substep: Part,
    start: Components,
    evolved: Components,
    smoothed: Components,
    draws: Draws | None,
) -> tuple[Components, Draws | None, Array]:
    """The smoothed components and the draws at the substep's start, and whether too many failed."""
    problem, order = crossing.problem, evolved.system.order
    single = SeriesSmoother(evolved.system, order, crossing.request)

    def moments(row: tuple) -> Moments:
        return Moments((row[0], unpack(row[1], len(row[0]), 2)), jnp.zeros_like(row[0]))

    def one(given: tuple) -> tuple:
        weight, row, predicted, later = given
        filtered = single.moments(single.ranks(problem), start.templates(row))
        later = Smoothed(moments(later), moments(predicted), jnp.bool_(False), order)
        span, kept = substep.if_wanted(weight > NEGLIGIBLE), Filtered(moments(row), filtered, None)
        outcome, link = single.at_once(problem, span, kept, later).linked(later)
        mean, cov = outcome.belief.moments.cumulants
        sound = (weight > NEGLIGIBLE) & (outcome.failure == 0) & all_finite((mean, cov))
        return (
            either(sound, (mean, pack(cov)), row[:2]),
            jnp.where(sound, weight, 0.0),
            draws and link(),
        )

    given = smoothed.weights, start.cumulants, evolved.cumulants[:2], smoothed.cumulants
    rows, weights, links = mapped(one, given)
    total, draws = (
        weights.sum(),
        draws and taken_back(smoothed.replace(weights=weights), links, draws),
    )
    return (
        smoothed.replace(weights=weights / total, cumulants=rows),
        draws,
        ~(total > 1 - MOST_LOST),
    )


def _undo_split(last: Pass, smoothed: Components) -> Components:
    """The smoothed components before the split."""
    before = last.before
    means, states = before.cumulants[0], before.cumulants[0].shape[1]
    # Each of these is indexed by window, entry and component.
    shares, shifts, covs = (
        jnp.moveaxis(x, (0, -1), (-1, 0))
        for x in before.each(lambda templates: gaussian_pieces(templates, last.windows))
    )

    def passed_on(given: tuple) -> tuple:
        weight, (mean, cov), share, shift, within = given
        mass = share * before.weights + NEGLIGIBLE**2
        places = means.T - mean[:, None] + shift
        mass, places, within = _informed(mass / mass.sum(), places, within, unpack(cov, states, 2))
        shift, mass = places + (mean[:, None] - means.T), weight * mass
        return mass, mass[None] * shift, mass[None] * (within + powers(shift, 2))

    given = smoothed.weights, smoothed.cumulants, shares, shifts, covs
    weights, first, second = summed(passed_on, given)
    scale = reciprocal(jnp.where(weights > NEGLIGIBLE, weights, 0.0))[None]
    shift = scale * first
    rows = means + shift.T, (scale * second - powers(shift, 2)).T
    return smoothed.replace(weights=weights, cumulants=rows)


def _informed(mass: Array, places: Array, covs: Array, wanted: Array) -> tuple[Array, Array, Array]:
    """One window's pieces, changed so that together they have mean 0 and the covariance `wanted`.

    It applies Bayes' rule with the Gaussian likelihood that gives their pooled law those moments,
    as if each piece had their average covariance. Any mismatch that remains is shared evenly.
    """
    size = len(wanted)
    eye = jnp.eye(size)

    def centred(mass: Array, places: Array, covs: Array) -> tuple[Array, Array, Array]:
        mean = matmul(places, mass)
        places -= mean[:, None]
        return mean, places, unpack(matmul(covs + powers(places, 2), mass), size, 2)

    mean, places, cov = centred(mass, places, covs)
    known = factor(cov, 100 * jnp.finfo(cov.dtype).eps ** 0.75 * jnp.abs(diagonal(cov)))
    white = matmul(known.whiten, places)
    # In units of the pooled law: the variance between pieces, and what the later data take away.
    between = 0.99 * matmul(white * mass[None], white.T)
    taken = eye - gram(factor(eye - on_alike_legs(known.whiten, cov - wanted, 0, 2)).root)
    system = eye - matmul(taken, between)
    inverse = matmul(gram(whitener(gram(system.T))[0].T), system.T)
    pull, stiffness = -matmul(inverse, matmul(known.whiten, mean)), matmul(inverse, taken)
    logs = jnp.log(mass) + ((pull[:, None] - matmul(stiffness, white) / 2) * white).sum(0)
    mass = jax.nn.softmax(logs)
    shrink = eye - matmul(known.root, matmul(matmul(eye - between, stiffness), known.whiten))
    shrunk = jax.vmap(lambda x: pack(on_alike_legs(shrink, unpack(x, size, 2), 0, 2)), 1, 1)(covs)
    _, places, cov = centred(mass, matmul(shrink, places), shrunk)
    return mass, places, shrunk + pack(wanted - cov)[:, None]


def _reshaped(row: tuple, cov: Array) -> tuple[Array, ...]:
    """A component's higher cumulants, as they would be if it were squeezed to this covariance."""
    _, old_cov, *higher = (unpack(x, len(row[0]), rank) for rank, x in enumerate(row, 1))
    thin = 1e-6 * jnp.abs(diagonal(old_cov))
    squeeze = matmul(factor(unpack(cov, len(old_cov), 2), thin).root, factor(old_cov, thin).whiten)
    return tuple(pack(on_alike_legs(squeeze, tensor, 0, tensor.ndim)) for tensor in higher)
