"""A series as a chain of moves x′ = F(x, z), each of which scores the state that it arrives at.

z is standard normal. The first moves draw the start, and the others are steps of the state
equation. So singular noise, no noise and a known start need no care of their own.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._math.coordinates import to_user
from ..._math.draws import Shocks
from ..._math.linalg import matmul, square_root
from ..._problem.blocks.measurement import squared
from ..._problem.interval import Interval, Part
from ..._problem.problem import Problem
from .. import weighted
from ..paths import edges


class AbstractSeries(eqx.Module):
    """One series with its model. Each compiled program lowers it for itself."""

    @property
    @abc.abstractmethod
    def rows(self) -> int: ...

    @abc.abstractmethod
    def lowered(self) -> tuple[Problem, Callable[[Any], Interval]]:
        """The problem, and a function that gives the interval up to a row."""


class Chain(NamedTuple):
    """A series, and whether its steps are `plain`: in the user's coordinates, not the working ones.

    Those suit a step only if they make the noise additive. Otherwise they would break what the
    model conserves, such as a population's total, and differently on the most likely path.
    """

    series: AbstractSeries
    plain: bool


class Piece(NamedTuple):
    """A stretch of a row's interval with no switch in it. The times are those of a `Part`."""

    row: Any
    offset: Any
    length: Any
    earliest: Any
    latest: Any


class Step(NamedTuple):
    """When a move happens, and what it does. A schedule holds an array for each field.

    Attributes:
        elapsed, length: where it begins in its piece, and how long it is.
        span: the weight of its end in the trapezoidal rule for increments.
        column: if not negative, it draws the start from this column of the prior's factor on.
        opens, closes: whether the last row's events come before it, and its row's samples after.
    """

    piece: Piece
    elapsed: Any
    length: Any
    span: Any
    column: Any
    opens: Any
    closes: Any


def count_shocks(problem: Problem, interval: Interval) -> int:
    """The size of z: an increment and a bridge for each noise."""
    now = problem.at(interval.end)
    return 2 * jax.eval_shape(lambda: now.diffusion(problem.prior.mean)).shape[1]


def has_additive_noise(problem: Problem, interval: Interval) -> Array:
    """Whether the working diffusion is the same at the start as at an arbitrary state near it."""
    now, start = problem.at(interval.end), problem.prior.mean
    here, near = now.diffusion(start), now.diffusion(start + 0.1 / (2 + jnp.arange(start.size)))
    return jnp.allclose(here, near, rtol=1e-4, atol=0.0)


@dataclasses.dataclass
class Move:
    """One step of a problem, in the interval of its row. States are columns."""

    problem: Problem
    interval: Interval
    step: Step
    plain: bool

    @classmethod
    def of(cls, chain: Chain, step: Step) -> "Move":
        problem, interval = chain.series.lowered()
        return cls(problem, interval(step.piece.row), step, chain.plain)

    @property
    def piece(self) -> Part:
        _, offset, length, *inside = self.step.piece
        return self.interval.part(offset, length, tuple(inside))

    @property
    def stepped(self) -> Problem:
        """The problem in the coordinates in which steps are taken."""
        return dataclasses.replace(self.problem, coordinates=None) if self.plain else self.problem

    def as_stepped(self, u: Array) -> Array:
        return to_user(self.problem.coordinates, u) if self.plain else u

    def advance(
        self, states: Float[Array, "d n"], z: Float[Array, "q n"], signs: Float[Array, "m n"]
    ) -> Float[Array, "d n"]:
        """F. The `signs` stand in for Lévy areas. They are ±1 at random, and are never guided.

        The step has Milstein's term, so at z = 0 it follows Stratonovich's drift. With Itô's, the
        most likely path would lack the quadratic variation that every real path has.
        """
        problem, step = self.problem, self.step

        def draw_start(states: Array) -> Array:
            factor = jnp.pad(square_root(problem.prior.cov), ((0, 0), (0, len(z))))
            return states + matmul(jax.lax.dynamic_slice_in_dim(factor, step.column, len(z), 1), z)

        def jump(states: Array) -> Array:
            now = problem.at(self.interval.start)
            return jax.vmap(lambda u: edges.jump(now, u), 1, 1)(states)

        def diffuse(states: Array) -> Array:
            def one(u: Array, shocks: Shocks) -> Array:
                when = self.piece, step.elapsed, step.length
                moved, _ = edges.advance(self.stepped, *when, self.as_stepped(u), shocks)
                return edges.working(problem, moved) if self.plain else moved

            return jax.vmap(one, 1, 1)(states, Shocks(z[: len(signs)], z[len(signs) :], signs))

        if self.interval.jumps is not None:
            states = jax.lax.cond(step.opens & self.interval.jumps, jump, lambda x: x, states)
        kind = jnp.where(step.column >= 0, 0, 1 + (step.length > 0))
        return jax.lax.switch(kind, [draw_start, lambda x: x, diffuse], states)

    def score(self, states: Float[Array, "d n"]) -> Float[Array, " n"]:
        """The log-likelihood of what is observed where the move ends."""
        problem, interval, step = self.problem, self.interval, self.step
        total = jnp.zeros(states.shape[1])

        def of_samples() -> Array:
            values, constant, _ = weighted.sample_score(problem, interval, states, total + 1)
            return values + constant

        if problem.samples:
            total = jax.lax.cond(step.closes & interval.seen.any(), of_samples, lambda: total)
        for block in problem.increments:
            now = problem.during(self.piece, step.elapsed + step.length)
            slope = block.measurement(now, interval)
            errors, log_det = slope.errors(states)
            constant = slope.log_constant(log_det, interval.divisor) / interval.divisor
            total += jnp.where(step.span > 0, step.span * (constant - squared(errors) / 2), 0.0)
        return total
