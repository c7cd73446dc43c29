"""How long each step of the state equation is, for the simulator and the particles."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._interval import Interval
from .._model import Model
from .rates import sensor_rate, state_rate, turning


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
    """Cuts an interval into `substeps`, or else into steps that follow the model's rates.

    Attributes:
        start: a state at the interval's start.
        reach: the most that the product of a step and the model's rate may be.
        sensors: whether increments are observed on the way, so that their rates count too.
    """

    model: Model
    interval: Interval
    start: Array
    reach: float
    sensors: bool
    substeps: int | None

    def __post_init__(self) -> None:
        """No step outruns the functions' own dependence on time."""

        def values(elapsed: Array) -> list[Array]:
            now, u = self.interval.during(self.model, elapsed), self.start
            seen = [now.observation(u), now.noise(self.interval.seen.size)] if self.sensors else []
            return [now.drift(u), now.diffusion(u), *seen]

        count = jnp.maximum(turning(self.interval, values) / self.reach, 1.0)
        if self.model.totals:
            # No rate of the state says how fast h changes along its path.
            count = jnp.maximum(count, 2 / self.reach)
        self.longest = jax.lax.stop_gradient(self.interval.length / count)

    @property
    def noises(self) -> int:
        now = self.interval.during(self.model, jnp.zeros(()))
        return jax.eval_shape(lambda: now.diffusion(self.start)).shape[1]

    def begin(self) -> Progress:
        return Progress(jnp.zeros(()), self.longest, jnp.array(0), self.interval.length <= 0)

    def step(self, now: Progress, probes: Float[Array, "n d"]) -> tuple[Array, Progress]:
        """The next step from states like `probes`, and the progress after it."""
        if self.substeps is None:
            left = self.interval.length - now.elapsed
            count = jnp.ceil(jax.lax.stop_gradient(left / self._fitting(now, probes)) - 1e-3)
            step, done = left / jnp.maximum(count, 1.0), count <= 1
        else:
            step, done = self.interval.length / self.substeps, now.steps + 1 >= self.substeps
        trial = jnp.minimum(2 * step, self.longest)
        return step, Progress(now.elapsed + step, trial, now.steps + 1, done)

    def _fitting(self, progress: Progress, probes: Float[Array, "n d"]) -> Float[Array, ""]:
        """A step of at most the trial, within `reach` of the model's rate.

        The rate is a root mean square over `probes` and over where a step might take them, since
        a drift such as -x³ has no rate at the point that it starts from. It does not depend on
        the step's own noise, which would bias the path.
        """
        now = self.interval.during(self.model, progress.elapsed)
        trial, reach = progress.trial, self.reach

        def rate(u: Array) -> Array:
            if not self.sensors:
                return state_rate(now, u)
            # A sensor with no noise has no rate of its own.
            revealed = sensor_rate(now, self.interval.noise_cov(now), u)
            return state_rate(now, u) + jnp.where(jnp.isfinite(revealed), revealed, 0.0)

        def around(u: Array) -> Array:
            ahead = u + trial * now.drift(u)
            aside = jnp.sqrt(trial * (now.diffusion(u) ** 2).sum(1))
            return jax.vmap(rate)(jnp.stack([u, ahead + aside, ahead - aside]))

        rates = jax.lax.stop_gradient(jax.vmap(around)(probes))
        here, nearby = (jnp.sqrt(jnp.nanmean(part**2)) for part in (rates[:, 0], rates))
        # A long trial overshoots into rates that a shorter step never meets.
        step = jnp.fmin(jnp.maximum(reach / nearby, trial * reach / 1024), reach / here)
        return jax.lax.stop_gradient(jnp.fmin(trial, step))
