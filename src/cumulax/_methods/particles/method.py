"""The bootstrap particle filter."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._common.arrays import whole_number
from ..._common.errors import Cause, Failure, Finding, Remedy
from ..._common.signatures import checks_arguments
from ..._math import draws
from ..._math.coordinates import to_user
from ..._math.distributions.cloud import Cloud
from ..._math.linalg import matmul, square_root
from ..._math.solve.repeat import once, repeat
from ..._problem.blocks.base import Sensor, Value
from ..._problem.blocks.measurement import squared
from ..._problem.dynamics import Coefficients
from ..._problem.interval import Interval
from ..._problem.pieces import in_pieces
from ..._problem.problem import Problem
from .. import weighted
from ..diagnostics import FinishedRun
from ..paths import edges
from ..paths.step_sizes import Pace, Progress, check_substeps
from ..protocol import (
    AbstractBelief,
    AbstractFilter,
    AbstractMethod,
    Capabilities,
    Outcome,
    Request,
    Summary,
)
from .resampling import effective_size, resampled

# An interval that needs more steps than this fails as too stiff.
_MOST_STEPS = 2**16
# How many particles the model's rates are measured on.
_PROBES = 8
# How many are searched for one that is on no edge: enough if 1% are, and cheap beside a step.
_SEARCHED = 512
# The weight that may stop being finite in one interval before the path counts as failed.
_TOLERATED_LOSS = 1e-3
# Below this effective sample size, a mean is off by about half a standard deviation or more.
_COLLAPSED = 5


class Swarm(AbstractBelief):
    """Particles in the working coordinates, (d, count), with weights that sum to 1.

    `fewest` is the lowest that the effective sample size has been.
    """

    particles: Array
    weights: Array
    stream: draws.Stream
    log_likelihood: Array
    fewest: Array

    def summary(self, problem: Problem, request: Request) -> Summary:
        states = to_user(problem.coordinates, self.particles.T)
        cloud = Cloud(states, self.weights, problem.coordinates) if request.distribution else None
        cumulants = weighted.cumulants(states.T, self.weights, request.cumulants)
        return Summary(cumulants, distribution=cloud)

    def observed(self, now: Coefficients) -> tuple[Array, Array]:
        return weighted.observed(now, self.particles, self.weights)

    def centre(self) -> Float[Array, " d"]:
        return weighted.cumulants(self.particles, self.weights, 1)[0]

    def average(self, sensor: Sensor, function: Callable, value: Value | None = None) -> Array:
        return weighted.average(sensor, function, self.particles, self.weights)

    def saved(self) -> dict[str, Any]:
        return {
            "particles": self.particles,
            "weights": self.weights,
            "stream/key": self.stream.key,
            "stream/drawn": self.stream.drawn,
            "log_likelihood": self.log_likelihood,
            "fewest": self.fewest,
        }


class _Walk(NamedTuple):
    particles: Array
    score: Array
    constant: Array
    last: Array
    progress: Progress


class Particles(AbstractMethod):
    """The bootstrap filter, a reference in any dimension. Its error falls as 1/√count.

    It resamples systematically once the effective sample size is under half of `count`.
    A few particles that stop being finite are dropped, and `guarded` counts those intervals.

    Args:
        count: the number of particles on each path.
        key: a JAX random key. Each path of a batch gets its own stream.
        substeps: steps per interval. By default they follow the model's rates, and shorten as
            `count` grows.
    """

    count: int = eqx.field(static=True)
    key: Array
    substeps: int | None = eqx.field(static=True)

    @checks_arguments
    def __init__(self, count: int, *, key: Array, substeps: int | None = None) -> None:
        self.count = whole_number(count, "count", least=2)
        self.key = draws.key_data(key)
        self.substeps = None if substeps is None else whole_number(substeps, "substeps")

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(4, laws=True, random=True, final_distribution=True, small_tensors=False)

    @property
    def settings(self) -> dict[str, Any]:
        return {"count": self.count}

    def prepare(self, problem: Problem, now: Coefficients, request: Request) -> AbstractFilter:
        check_substeps(self.substeps or request.substeps)
        return Bootstrap(self.count, self.key, self.substeps or request.substeps)

    def diagnose(self, run: FinishedRun) -> list[Finding]:
        fewest = np.where(run.ok, run.belief["fewest"], np.inf)
        if not (collapsed := fewest < _COLLAPSED).any():
            return []
        detail = (
            f"at some time their effective number fell to {fewest.min():.1f}, so the estimates "
            "near it and the log-likelihood are rough"
        )
        words = Cause.PARTICLES_COLLAPSED, "The particles collapsed", detail
        return [run.finding(collapsed, *words, Remedy.MORE_PARTICLES, Remedy.PRECISE_SENSORS)]


class Bootstrap(AbstractFilter[Swarm]):
    count: int = eqx.field(static=True)
    key: Array
    substeps: int | None = eqx.field(static=True)

    def init(self, problem: Problem, path: Int[Array, ""]) -> Swarm:
        (mean, cov), stream = problem.prior, draws.Stream.of(self.key, path)
        particles = mean[:, None] + matmul(square_root(cov), stream.normal((mean.size, self.count)))
        weights = jnp.ones(self.count) / self.count
        return Swarm(particles, weights, stream.after(1), jnp.zeros(()), effective_size(weights))

    def predict(self, problem: Problem, interval: Interval, belief: Swarm) -> Outcome:
        moving = interval.length > 0
        start, weights = resampled(belief.particles, belief.weights, belief.stream, moving)

        def advance(piece: Interval, state: tuple) -> tuple:
            particles, score, constant, steps = state
            walk = self._walk(problem, piece, particles, belief.stream.after(1 + steps))
            sums = score + walk.score, constant + walk.constant, steps + walk.progress.steps
            return (walk.particles, *sums), walk.progress.done

        state = start, jnp.zeros(self.count), belief.log_likelihood, jnp.array(0)
        (particles, score, total, steps), solved = in_pieces(problem, interval, advance, state)
        swarm = Swarm(particles, weights, belief.stream.after(steps + moving), total, belief.fewest)
        outcome = _weighed(swarm, score, interval.seen.any() & moving & bool(problem.increments))
        return outcome._replace(failure=jnp.where(solved, outcome.failure, Failure.TOO_STIFF))

    def _walk(
        self, problem: Problem, interval: Interval, start: Array, stream: draws.Stream
    ) -> _Walk:
        """Move the particles across the interval, and integrate each one's log-likelihood."""
        # The steps' bias has to stay under the sampling error.
        reach = min(0.5, 1.2 * self.count ** (-1 / 6))
        typical = _off_the_edges(problem.during(interval, 0.0), start)
        pace = Pace(problem, interval, typical, reach, self.substeps)

        def going(walk: _Walk) -> Array:
            return walk.progress.going(self.substeps or _MOST_STEPS)

        def move(walk: _Walk) -> _Walk:
            now = walk.progress
            step, progress = pace.step(now, walk.particles[:, :: -(-self.count // _PROBES)].T)
            noise = stream.after(now.steps)
            shocks = once(lambda: noise.shocks((pace.noises, self.count)), going(walk))
            moved = jax.vmap(
                lambda u, shock: edges.advance(problem, interval, now.elapsed, step, u, shock)[0],
                in_axes=1,
                out_axes=1,
            )(walk.particles, shocks)
            walk = scored(walk, (walk.last + step) / 2)
            return walk._replace(particles=moved, last=step, progress=progress)

        def scored(walk: _Walk, span: Array) -> _Walk:
            """One node of the trapezoidal rule."""
            for block in problem.increments:
                slope = block.measurement(problem.during(interval, walk.progress.elapsed), interval)
                errors, log_det = slope.errors(walk.particles)
                constant = slope.log_constant(log_det, interval.divisor) / interval.divisor
                walk = walk._replace(
                    score=walk.score - span / 2 * squared(errors),
                    constant=walk.constant + span * constant,
                )
            return walk

        zero = jnp.zeros(())
        walk = repeat(going, move, _Walk(start, jnp.zeros(self.count), zero, zero, pace.begin()))
        return scored(walk, walk.last / 2)

    def update(self, problem: Problem, interval: Interval, belief: Swarm) -> Outcome:
        points = belief.particles, belief.weights
        score, constant, failure = weighted.sample_score(problem, interval, *points)
        swarm = dataclasses.replace(belief, log_likelihood=belief.log_likelihood + constant)
        return Outcome(swarm, failure).then(_weighed(swarm, score, interval.seen.any()))

    def jump(self, now: Coefficients, belief: Swarm) -> Outcome:
        moved = jax.vmap(lambda u: edges.jump(now, u), in_axes=1, out_axes=1)(belief.particles)
        swarm = dataclasses.replace(belief, particles=moved)
        return _weighed(swarm, jnp.zeros(self.count), jnp.bool_(False))


def _off_the_edges(now: Coefficients, particles: Float[Array, "d n"]) -> Float[Array, " d"]:
    """The first particle that is on no edge. One that has died out shows no forcing in time."""
    if now.is_map or not (limits := edges.Edges(now, particles[:, 0])).roots.count:
        return particles[:, 0]
    some = particles[:, :_SEARCHED]
    return some[:, jnp.argmin(jax.vmap(lambda u: limits.reached(now.state(u)), 1)(some))]


def _weighed(swarm: Swarm, score: Array, informed: Array) -> Outcome:
    """Multiply the weights by exp(score), and drop the particles that are not finite."""
    finite = jnp.isfinite(swarm.particles).all(0) & ~jnp.isnan(score)
    lost = jnp.where(finite, 0.0, swarm.weights).sum()

    def mended() -> Array:
        # A weight of 0 does not keep NaN out of a sum, so a sound particle takes its place.
        sound = swarm.particles[:, jnp.argmax(finite)]
        return jnp.where(finite[None], swarm.particles, sound[:, None])

    particles = jax.lax.cond(eqxi.unvmap_any(~finite.all()), mended, lambda: swarm.particles)
    score = jnp.where(finite & (swarm.weights > 0), score, -jnp.inf)
    peak = jax.lax.stop_gradient(score.max())
    weights = swarm.weights * jnp.exp(score - peak)
    total = weights.sum()
    weights = jnp.where(informed | (lost > 0), weights / total, swarm.weights)
    gain = jnp.where(informed, peak + jnp.log(total), 0.0)
    failure = jnp.where((lost > _TOLERATED_LOSS) | ~jnp.isfinite(gain), Failure.NOT_FINITE, 0)
    fewest = jnp.minimum(swarm.fewest, effective_size(weights))
    belief = Swarm(particles, weights, swarm.stream, swarm.log_likelihood + gain, fewest)
    return Outcome(belief, failure, (lost > 0).astype(int))
