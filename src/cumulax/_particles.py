"""The bootstrap particle filter."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ._arrays import whole_number
from ._coordinates import to_user
from ._distributions.cloud import Cloud
from ._errors import Cause, Finding, Remedy
from ._evidence import Evidence
from ._interval import Interval
from ._linalg import matmul, square_root
from ._method import AbstractMethod, Failure, Outcome, Request, Summary
from ._model import Coefficients, Model, Sensor
from ._sde import draws, scheme, weighted
from ._sde.step_sizes import Pace, Progress
from ._signatures import checks_arguments
from ._solve.repeat import once, repeat

_MOST_STEPS = 2**16
# How many particles the model's rates are measured on.
_PROBES = 8
# The weight that may stop being finite in one interval before the path counts as failed.
_TOLERATED_LOSS = 1e-3
# With fewer effective particles, a mean is off by about half a standard deviation or more.
_COLLAPSED = 5


class Swarm(NamedTuple):
    """Particles in the working coordinates, (d, count), with weights that sum to 1.

    `fewest` is the lowest that the effective number of particles has been.
    """

    particles: Array
    weights: Array
    stream: draws.Stream
    log_likelihood: Array
    fewest: Array


class _Walk(NamedTuple):
    particles: Array
    score: Array
    log_det: Array
    last: Array
    progress: Progress


class Particles(AbstractMethod):
    """The bootstrap filter, a reference in any dimension. Its error falls as 1/√count.

    It resamples systematically once the effective number of particles is under half of `count`.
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

    def is_scalar(self) -> bool:
        return False

    def highest_rank(self) -> int:
        return 4

    def label(self) -> str:
        return f"Particles(count={self.count})"

    def check(self, model: Model, request: Request) -> None:
        weighted.check_request("Particles", request)

    def begin(
        self, model: Model, request: Request, interval: Interval, path: Int[Array, ""]
    ) -> Swarm:
        mean, cov = model.prior()
        stream = draws.Stream.of(self.key, path)
        normal = stream.normal((mean.size, self.count))
        particles = mean[:, None] + matmul(square_root(cov), normal)
        weights = jnp.ones(self.count) / self.count
        return Swarm(particles, weights, stream.after(1), jnp.zeros(()), _effective(weights))

    def evolve(self, model: Model, request: Request, interval: Interval, belief: Any) -> Outcome:
        moving = interval.length > 0
        start, weights = _resampled(belief.particles, belief.weights, belief.stream, moving)
        walk = self._walk(model, request, interval, start, belief.stream.after(1))
        stream = belief.stream.after(walk.progress.steps + moving)
        constant = jnp.zeros(())
        if request.increments:
            constant = jnp.where(moving, weighted.normaliser(interval, walk.log_det, True), 0.0)
        total = belief.log_likelihood + constant
        swarm = Swarm(walk.particles, weights, stream, total, belief.fewest)
        outcome = _weighed(swarm, walk.score, interval.seen.any() & moving & request.increments)
        failure = jnp.where(walk.progress.done, outcome.failure, Failure.TOO_STIFF)
        return outcome._replace(failure=failure)

    def _walk(
        self, model: Model, request: Request, interval: Interval, start: Array, stream: draws.Stream
    ) -> _Walk:
        """Move the particles across the interval, and integrate each one's log-likelihood."""
        substeps = self.substeps or request.substeps
        # The steps' bias has to stay under the sampling error.
        reach = min(0.5, 1.2 * self.count ** (-1 / 6))
        pace = Pace(model, interval, start[:, 0], reach, request.increments, substeps)

        def going(walk: _Walk) -> Array:
            return walk.progress.going(substeps or _MOST_STEPS)

        def move(walk: _Walk) -> _Walk:
            now = walk.progress
            step, progress = pace.step(now, walk.particles[:, :: -(-self.count // _PROBES)].T)
            own = stream.after(now.steps)
            shocks = once(lambda: own.shocks((pace.noises, self.count)), going(walk))
            moved = jax.vmap(
                lambda u, shock: scheme.advance(model, interval, now.elapsed, step, u, shock)[0],
                in_axes=1,
                out_axes=1,
            )(walk.particles, shocks)
            walk = scored(walk, (walk.last + step) / 2)
            return walk._replace(particles=moved, last=step, progress=progress)

        def scored(walk: _Walk, span: Array) -> _Walk:
            """One node of the trapezoidal rule."""
            if not request.increments:
                return walk
            now = interval.during(model, walk.progress.elapsed)
            slope = interval.value / interval.divisor
            errors, log_det = weighted.misfit(interval, now, slope, walk.particles)
            return walk._replace(
                score=walk.score - span / 2 * weighted.squared(errors),
                log_det=walk.log_det + span / interval.divisor * log_det,
            )

        zero = jnp.zeros(())
        walk = repeat(going, move, _Walk(start, jnp.zeros(self.count), zero, zero, pace.begin()))
        return scored(walk, walk.last / 2)

    def update(self, model: Model, request: Request, interval: Interval, belief: Any) -> Outcome:
        now = interval.at_end(model)
        score, constant, failure = weighted.sample_score(
            interval, now, belief.particles, belief.weights
        )
        total = belief.log_likelihood + constant
        found = _weighed(belief._replace(log_likelihood=total), score, interval.seen.any())
        return found._replace(failure=jnp.where(failure == 0, found.failure, failure))

    def jump(self, now: Coefficients, belief: Any) -> Outcome:
        moved = jax.vmap(now.jump, in_axes=1, out_axes=1)(belief.particles)
        return _weighed(belief._replace(particles=moved), jnp.zeros(self.count), jnp.bool_(False))

    def centre(self, model: Model, belief: Any) -> Float[Array, " d"]:
        return weighted.cumulants(belief.particles, belief.weights, 1)[0]

    def average(
        self, sensor: Sensor, belief: Any, function: Callable, value: tuple | None = None
    ) -> Float[Array, " n"]:
        return weighted.average(sensor, function, belief.particles, belief.weights)

    def draws_paths(self) -> bool:
        return True

    def summary(self, model: Model, request: Request, belief: Any) -> Summary:
        states = to_user(model.coordinates, belief.particles.T)
        law = Cloud(states, belief.weights, model.coordinates) if request.law else None
        return Summary(weighted.cumulants(states.T, belief.weights, request.cumulants), law=law)

    def log_likelihood(self, belief: Any) -> Float[Array, ""]:
        return belief.log_likelihood

    def observed(
        self, coefficients: Coefficients, belief: Any
    ) -> tuple[Float[Array, " p"], Float[Array, "p p"]]:
        return weighted.observed(coefficients, belief.particles, belief.weights)

    def doubts(self, evidence: Evidence) -> list[Finding]:
        fewest = np.where(evidence.ok, evidence.belief["fewest"], np.inf)
        if not (collapsed := fewest < _COLLAPSED).any():
            return []
        detail = (
            f"at some time their effective number fell to {fewest.min():.1f}, so the estimates "
            "near it and the log-likelihood are rough"
        )
        words = Cause.PARTICLES_COLLAPSED, "The particles collapsed", detail
        return [evidence.finding(collapsed, *words, Remedy.MORE_PARTICLES, Remedy.PRECISE_SENSORS)]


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
    fewest = jnp.minimum(swarm.fewest, _effective(weights))
    belief = Swarm(particles, weights, swarm.stream, swarm.log_likelihood + gain, fewest)
    return Outcome(belief, failure, (lost > 0).astype(int))


def _effective(weights: Array) -> Array:
    """How many equal weights would give a mean as precise."""
    return jax.lax.stop_gradient(1 / (weights**2).sum())


def _resampled(
    particles: Array, weights: Array, stream: draws.Stream, allowed: Array
) -> tuple[Array, Array]:
    """Systematic resampling, where the weights have grown uneven."""
    count = weights.size
    due = allowed & (_effective(weights) < count / 2)

    offset = stream.uniform(())

    def resample() -> tuple[Array, Array]:
        running = _running_sum(weights)
        # Where each particle's copies end. Counting the ends passed needs no search.
        ends = (running / running[-1] * count + offset).astype(jnp.int32)
        passed = jnp.zeros(count).at[ends[:-1]].add(1.0, mode="drop")
        parents = _running_sum(passed).astype(jnp.int32)
        # These are all 1, but carry the derivative of the chance of being picked.
        picked = weights[parents]
        ones = picked / jax.lax.stop_gradient(picked)
        ones = jnp.where(picked > 0, ones, 1.0)
        return (
            jnp.where(due, particles[:, parents], particles),
            jnp.where(due, ones / ones.sum(), weights),
        )

    return jax.lax.cond(eqxi.unvmap_any(due), resample, lambda: (particles, weights))


def _running_sum(values: Array, block: int = 16) -> Array:
    """`cumsum` by small matrix products, which a CPU does several times as fast."""
    rows = jnp.pad(values, (0, -values.size % block)).reshape(-1, block)
    within = jnp.matmul(rows, jnp.triu(jnp.ones((block, block))), precision="highest")
    if len(rows) > 1:
        within += jnp.pad(_running_sum(within[:-1, -1]), (1, 0))[:, None]
    return within.ravel()[: values.size]
