"""Solving the filtering equation on a grid: the Fokker–Planck equation, and Bayes' rule."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._common.errors import Failure
from ..._common.programs import depends_on
from ..._common.trees import either
from ..._math.coordinates import to_user
from ..._math.distributions.lattice import Lattice
from ..._math.linalg import matmul, square_root, whitener
from ..._math.solve.repeat import repeat
from ..._problem.blocks.base import Sensor, Value
from ..._problem.blocks.measurement import Measurement, squared
from ..._problem.dynamics import Coefficients
from ..._problem.interval import Interval
from ..._problem.pieces import in_pieces
from ..._problem.problem import Prior, Problem
from .. import weighted
from ..paths import rates
from ..protocol import AbstractBelief, AbstractFilter, Outcome, Request, Summary
from . import soundness, transport
from .maps import jumped, stepped
from .mesh import Mesh

# An interval that needs more steps than this fails as too stiff.
_MOST_STEPS = 2**16
# The most that a step times the model's mean rate over the grid may be.
_REACH = 0.3


class Masses(AbstractBelief):
    """The mass at each node, and the `information` that `soundness.judge` keeps."""

    weights: Array
    information: Array
    log_likelihood: Array
    alive: Array
    mesh: Mesh
    prior: Prior

    def replace(self, **changes: Any) -> "Masses":
        return dataclasses.replace(self, **changes)

    def summary(self, problem: Problem, request: Request) -> Summary:
        mesh, weights = self.mesh, self.weights / self.weights.sum()
        states = to_user(problem.coordinates, mesh.nodes.T).T
        lattice = Lattice(weights, mesh.low, mesh.high, problem.coordinates)
        cumulants = weighted.cumulants(states, weights.ravel(), request.cumulants)
        return Summary(cumulants, distribution=lattice if request.distribution else None)

    def observed(self, now: Coefficients) -> tuple[Array, Array]:
        weights = self.weights.ravel()
        on_grid = weighted.observed(now, self.mesh.nodes, weights / weights.sum())
        # Only the prior can reach beyond the grid and not fail.
        beyond = jnp.abs(weights.sum() - 1) > soundness.EDGE
        return either(beyond, _observed_prior(now, *self.prior), on_grid)

    def centre(self) -> Float[Array, " d"]:
        weights = self.weights.ravel()
        return weighted.cumulants(self.mesh.nodes, weights / weights.sum(), 1)[0]

    def average(self, sensor: Sensor, function: Callable, value: Value | None = None) -> Array:
        return weighted.average(sensor, function, self.mesh.nodes, self.weights.ravel())

    def saved(self) -> dict[str, Any]:
        return {
            "weights": self.weights,
            "information": self.information,
            "log_likelihood": self.log_likelihood,
            "alive": self.alive,
        }


class GridFilter(AbstractFilter[Masses]):
    mesh: Mesh
    substeps: int | None = eqx.field(static=True)

    def init(self, problem: Problem, path: Int[Array, ""]) -> Masses:
        weights = self.mesh.gaussian(*problem.prior)
        _, information = soundness.judge(weights, jnp.zeros(()))
        return Masses(
            weights, information, jnp.zeros(()), jnp.array(True), self.mesh, problem.prior
        )

    def predict(self, problem: Problem, interval: Interval, belief: Masses) -> Outcome:
        alive = eqxi.unvmap_any(belief.alive)

        def advance(piece: Interval, state: _Crossed) -> tuple[_Crossed, Array]:
            if problem.is_map:
                weights = stepped(self.mesh, problem.during(piece, 0.0), state.weights)
                edge = jnp.maximum(state.edge, soundness.edge_share(weights))
                return _Crossed(weights, jnp.zeros(()), state.log_likelihood, edge), jnp.bool_(True)
            needed = self.substeps or _steps(problem, piece, self.mesh)
            count = jnp.where((piece.length > 0) & alive, needed, 0.0)
            solved = ~(count > _MOST_STEPS)
            return _cross(problem, piece, self.mesh, state, jnp.where(solved, count, 0.0)), solved

        edge = soundness.edge_share(belief.weights)
        start = _Crossed(belief.weights, belief.information, belief.log_likelihood, edge)
        (weights, information, total, edge), solved = in_pieces(problem, interval, advance, start)
        crossed = belief.replace(weights=weights, information=information, log_likelihood=total)
        crossed, failure = _judged(crossed, edge < soundness.EDGE)
        # A sample may yet bring a prior that is wider than the grid inside it.
        failure = jnp.where((interval.length > 0) | (not problem.samples), failure, 0)
        return _ended(crossed, jnp.where(~solved | (edge == jnp.inf), Failure.TOO_STIFF, failure))

    def update(self, problem: Problem, interval: Interval, belief: Masses) -> Outcome:
        points = self.mesh.nodes, belief.weights.ravel()
        score, constant, failure = weighted.sample_score(problem, interval, *points)
        weights, gain = _weighed(belief.weights, score)
        updated = belief.replace(
            weights=weights,
            information=belief.information
            + _curvature(score.reshape(weights.shape), belief.weights),
            log_likelihood=belief.log_likelihood + gain + constant,
        )
        sound = soundness.bears(belief.weights, score, weights)
        updated, unsound = _judged(either(interval.seen.any(), updated, belief), sound)
        return _ended(updated, jnp.where(failure == 0, unsound, failure))

    def jump(self, now: Coefficients, belief: Masses) -> Outcome:
        weights = jumped(self.mesh, now.jump, belief.weights)
        # The jump may have left a point, as a start may be.
        moved = belief.replace(weights=weights, information=jnp.zeros(()))
        return _ended(*_judged(moved, jnp.array(True)))


class _Crossed(NamedTuple):
    """What changes within an interval. `edge` is the largest `edge_share` on the way."""

    weights: Array
    information: Array
    log_likelihood: Array
    edge: Array


def _observed_prior(now: Coefficients, mean: Array, cov: Array) -> tuple[Array, Array]:
    normal, shares = np.polynomial.hermite_e.hermegauss(12)
    index = np.indices((normal.size,) * mean.size).reshape(mean.size, -1)
    nodes = mean[:, None] + square_root(cov) @ normal[index]
    return weighted.observed(now, nodes, jnp.asarray((shares / shares.sum())[index].prod(0)))


def _steps(problem: Problem, interval: Interval, mesh: Mesh) -> Array:
    """Count the interval's steps. They ignore the values, so a batch shares its matrices."""
    few = mesh.nodes[:, :: math.prod(mesh.shape) // 7 + 1]
    all_seen = dataclasses.replace(interval, seen=jnp.ones(interval.seen.shape, bool))

    def values(elapsed: Array) -> list:
        now = problem.during(interval, elapsed)
        dynamics = [jax.vmap(function, in_axes=1)(few) for function in (now.drift, now.diffusion)]
        h = jax.vmap(now.observation, in_axes=1)
        return dynamics + [(h(few), block.factor(now)) for block in problem.increments]

    def rate(u: Array) -> Array:
        now = problem.during(interval, interval.length / 2)
        return rates.state_rate(now, u) + rates.sensor_rate(problem, now, all_seen, u)

    angle = rates.turning(interval, values)
    # One state's steady dynamics are exact in one step, of any length.
    if problem.increments or len(mesh.shape) == 2 or depends_on(values, interval.length):
        table = mesh.tabulate(rate)
        angle = jnp.fmax(angle, interval.length * table.mean(where=jnp.isfinite(table)))
    return jnp.maximum(jnp.ceil(jax.lax.stop_gradient(angle) / _REACH - 1e-3), 1.0)


def _cross(
    problem: Problem, interval: Interval, mesh: Mesh, start: _Crossed, count: Array
) -> _Crossed:
    """Take `count` steps.

    An increment enters by Chin's splitting: weigh, move, weigh, move, weigh. Its one correction
    term makes it of order 4 with no step back in time, which diffusion would not allow.
    """
    step = interval.length / jnp.maximum(count, 1.0)

    def field(elapsed: Array) -> transport.Field:
        return transport.Field.at(problem, interval, mesh, elapsed)

    starts = (0.0, 0.5) if problem.increments else (0.0,)
    move = transport.mover(field, not depends_on(field, step), step / len(starts), mesh.shape)

    def weighed(state: _Crossed, steps: Array, middle: bool) -> _Crossed:
        weights, information, total, edge = state
        now, span = problem.during(interval, steps * step), step * (2 / 3 if middle else 1 / 6)
        for block in problem.increments:
            slope = block.measurement(now, interval)
            errors, log_det = slope.errors(mesh.nodes)
            score = -0.5 * squared(errors)
            if middle:
                gradients = _gradients(slope, mesh)
                response = (gradients[:, :, None] * mesh.tabulate(now.diffusion)[None]).sum(1)
                pull = sum(e[None] * row for e, row in zip(errors, response, strict=True))
                score -= step**2 / 48 * squared(jnp.asarray(pull))
                information += step * _information(gradients, mesh, weights)
            weights, gain = _weighed(weights, span * score)
            constant = slope.log_constant(log_det, interval.divisor) / interval.divisor
            total += jnp.where(slope.seen.any(), gain + span * constant, 0.0)
        return _Crossed(weights, information, total, edge)

    def one_step(carry: tuple[_Crossed, Array]) -> tuple[_Crossed, Array]:
        state, index = carry
        for share in starts:
            state = weighed(state, index + share, share > 0)
            weights, reached = move((index + share) * step, state.weights)
            state = state._replace(weights=weights, edge=jnp.maximum(state.edge, reached))
        return weighed(state, index + 1, False), index + 1

    return repeat(lambda carry: carry[1] < count, one_step, (start, jnp.zeros(())))[0]


def _gradients(slope: Measurement, mesh: Mesh) -> Float[Array, "p d n"]:
    """σ⁻¹ ∂h at every node."""
    table = mesh.tabulate(jax.jacfwd(slope.h))
    return matmul(whitener(slope.cov)[0], table.reshape(len(table), -1)).reshape(table.shape)


def _information(gradients: Array, mesh: Mesh, weights: Array) -> Array:
    """The precision that the data add per unit of time, in cells, along the worst axis."""
    each = ((gradients * mesh.cell[None, :, None]) ** 2).sum(0).max(0)
    sizes = jnp.abs(weights).ravel()
    return jax.lax.stop_gradient(sizes @ each / sizes.sum())


def _curvature(score: Array, weights: Array) -> Array:
    """As `_information`, from the second differences of a log-likelihood."""
    axes = []
    for axis in range(score.ndim):
        differences = jnp.abs(jnp.diff(score, 2, axis))
        sizes = jnp.abs(jax.lax.slice_in_dim(weights, 1, weights.shape[axis] - 1, axis=axis))
        axes.append(
            (sizes * jnp.where(jnp.isfinite(differences), differences, 0.0)).sum() / sizes.sum()
        )
    return jax.lax.stop_gradient(jnp.stack(axes).max())


def _weighed(weights: Array, score: Array) -> tuple[Array, Array]:
    """Masses times exp(score), scaled to sum to 1, and the log of what they summed to."""
    score = score.reshape(weights.shape)
    peak = jax.lax.stop_gradient(score.max())
    weights = weights * jnp.exp(score - peak)
    total = weights.sum()
    return weights / jnp.where(total > 0, total, 1.0), peak + jnp.log(total)


def _judged(belief: Masses, sound: Array) -> tuple[Masses, Array]:
    """Fail a posterior that was not `sound` on its way here, or that the grid cannot hold."""
    resolved, information = soundness.judge(belief.weights, belief.information)
    sound &= resolved & jnp.isfinite(belief.log_likelihood)
    cause = jnp.where(jnp.isnan(belief.weights.sum()), Failure.NOT_FINITE, Failure.LEFT_GRID)
    return belief.replace(information=information), jnp.where(sound, 0, cause)


def _ended(belief: Masses, failure: Array) -> Outcome:
    return Outcome(belief.replace(alive=belief.alive & (failure == 0)), failure)
