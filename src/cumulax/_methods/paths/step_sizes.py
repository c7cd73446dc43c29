"""How long each step of the state equation is, for the simulator and the particles."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._common.arrays import stop_gradient
from ..._math.solve.repeat import MOST_STEPS
from ..._problem.dynamics import Coefficients, Map
from ..._problem.interval import Interval
from ..._problem.problem import Problem
from .edges import NEAR, Edges
from .rates import sensor_rate, state_rate, turning

# The error of steps at an edge is of first order, so they are this much shorter than the model's
# other rates ask.
_FINER = 4
# A path is absorbed about half a step late. With this many steps in an interval, the probability of
# absorption is off by less than 0.01.
_EDGE_STEPS = 16


class Progress(NamedTuple):
    """How far into its interval a walk is, and the longest step that it may try next."""

    elapsed: Array
    trial: Array
    steps: Array
    done: Array

    def going(self, most_steps: int) -> Array:
        """False also once a step is too short to move the clock."""
        stalled = self.trial <= jnp.finfo(self.trial.dtype).eps * self.elapsed
        return ~self.done & (self.steps < most_steps) & ~stalled


@dataclasses.dataclass
class Pace:
    """Divides an interval into `substeps`, or else into steps that follow the model's rates.

    Attributes:
        start: a state at the interval's start.
        reach: the most that the product of a step and the model's rate may be.
    """

    problem: Problem
    interval: Interval
    start: Array
    reach: float
    substeps: int | None

    def __post_init__(self) -> None:
        """Set the longest step, so that steps resolve the functions' dependence on time."""
        if isinstance(self.problem.transition, Map):  # The interval is one of its steps.
            self.substeps, self.longest = 1, self.interval.length
            return
        first = self.problem.during(self.interval, 0.0)
        edges, x = Edges(first, self.start), first.state(self.start)

        def values(elapsed: Array) -> list:
            now, u = self.problem.during(self.interval, elapsed), self.start
            seen = [(now.observation(u), block.factor(now)) for block in self.problem.increments]
            motion = [now.drift(u), now.diffusion(u)]
            if edges.roots.count and self.problem.coordinates is not None:
                # In working coordinates such as logs, nothing is finite on an edge.
                plain = now.plain()
                pairs = zip([plain.drift(x), plain.diffusion(x)], motion, strict=True)
                motion = [jnp.where(edges.reached(x), *pair) for pair in pairs]
            return [*motion, *seen]

        count = jnp.maximum(turning(self.interval, values) / self.reach, 1.0)
        if self.problem.transition.has_integrals:
            # No rate of the state says how fast h changes along its path.
            count = jnp.maximum(count, 2 / self.reach)
        self.longest = jax.lax.stop_gradient(self.interval.length / count)

    @property
    def noises(self) -> int:
        now = self.problem.during(self.interval, 0.0)
        return jax.eval_shape(lambda: now.diffusion(self.start)).shape[1]

    def begin(self) -> Progress:
        return Progress(jnp.zeros(()), self.longest, jnp.array(0), self.interval.length <= 0)

    def step(self, now: Progress, probes: Float[Array, "n d"]) -> tuple[Array, Progress]:
        """The next step from states like `probes`, and the progress after it."""
        if self.substeps is None:
            left = self.interval.length - now.elapsed
            count = jnp.ceil(jax.lax.stop_gradient(left / self.fitting(now, probes)) - 1e-3)
            step, done = left / jnp.maximum(count, 1.0), count <= 1
        else:
            step, done = self.interval.length / self.substeps, now.steps + 1 >= self.substeps
        trial = jnp.minimum(2 * step, self.longest)
        return step, Progress(now.elapsed + step, trial, now.steps + 1, done)

    def fitting(self, progress: Progress, probes: Float[Array, "n d"]) -> Float[Array, ""]:
        """A step of at most the trial, within `reach` of the model's rate.

        The rate is a root mean square over `probes` and over where a step might take them, since
        a drift such as -x³ has no rate at the point that it starts from. It does not depend on
        the step's own noise, which would bias the path.
        """
        now, trial = self.problem.during(self.interval, progress.elapsed), progress.trial
        now, trial, probes = stop_gradient((now, trial, probes))
        rates = jax.vmap(lambda u: self._rates(now, partial(state_rate, now), trial, u))(probes)
        edges = Edges(now, self.start)
        if edges.roots.count:
            rates, trial = self._beside_edges(edges, jax.vmap(now.state)(probes), rates, trial)
        return jax.lax.stop_gradient(self._within_reach(rates, trial))

    def _rates(self, now: Coefficients, rate: Callable, trial: Array, u: Array) -> Array:
        """At u, and on either side of where a step of length `trial` would take it."""

        def with_sensors(u: Array) -> Array:
            return rate(u) + sensor_rate(self.problem, now, self.interval, u)

        ahead = u + trial * now.drift(u)
        aside = jnp.sqrt(trial * (now.diffusion(u) ** 2).sum(1))
        return jax.vmap(with_sensors)(jnp.stack([u, ahead + aside, ahead - aside]))

    def _within_reach(self, rates: Float[Array, "n 3"], trial: Array) -> Float[Array, ""]:
        reach = self.reach
        here, nearby = (jnp.sqrt(jnp.nanmean(part**2)) for part in (rates[:, 0], rates))
        # A long trial overshoots into rates that a shorter step never meets.
        step = jnp.fmin(jnp.maximum(reach / nearby, trial * reach / 1024), reach / here)
        return jnp.fmin(trial, step)

    def _beside_edges(
        self, edges: Edges, states: Float[Array, "n d"], rates: Float[Array, "n 3"], trial: Array
    ) -> tuple[Array, Array]:
        """The rates and the trial, changed for the probes that will take a step at an edge.

        The model's rate grows without bound towards an edge, so steps that followed it would never
        arrive. The step at an edge needs to follow only the other rates.
        """
        longest = self.longest / _EDGE_STEPS
        # Twice `NEAR`, since dividing an interval evenly can halve a step.
        shortest = 2 * NEAR / jax.vmap(edges.closeness)(states)

        def edge_step(x: Array) -> Array:
            others = _FINER * self._rates(edges.plain, edges.rate, longest, x)
            # A drift with a root in it has an infinite rate on the edge itself.
            return self._within_reach(jnp.where(jnp.isinf(others), jnp.nan, others)[None], longest)

        def changed() -> tuple[Array, Array]:
            steps = jax.vmap(edge_step)(states)
            beside = steps > shortest
            return (
                jnp.where(beside[:, None], self.reach / steps[:, None], rates),
                jnp.maximum(trial, jnp.where(beside, steps, 0.0).max()),
            )

        return jax.lax.cond(eqxi.unvmap_any(longest > shortest), changed, lambda: (rates, trial))


def check_substeps(substeps: int | None) -> None:
    if (substeps or 0) > MOST_STEPS:
        raise ValueError(f"`substeps` can be at most {MOST_STEPS}. Add times in between.")
