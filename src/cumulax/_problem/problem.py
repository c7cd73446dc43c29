"""The lowered problem: all that a method knows of the user's model and data."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._common.errors import Failure
from .._math.coordinates import AbstractCoordinates
from .blocks.base import AbstractBlock, AbstractSampleBlock
from .blocks.gaussian import GaussianBlock, IncrementBlock
from .blocks.likelihood import LikelihoodBlock
from .data import VectorInput
from .dynamics import SDE, Coefficients, Event, Map
from .interval import Interval, Moment
from .totals import RunningTotals, part_way


class Prior(NamedTuple):
    """The Gaussian start, in the working coordinates."""

    mean: Float[Array, " d"]
    cov: Float[Array, "d d"]


class Problem(eqx.Module):
    """One path's state-space model. `lowering.lower` makes it.

    Attributes:
        h, coordinates, states: as in `Coefficients`.
        gaussian, likelihoods: the blocks of samples, which a filter takes in at each row.
        increments: the blocks that it takes in between rows. There is at most one.
        args: the parameters. They are ordinary leaves, so each path may have its own.
        totals: how the states beyond the user's add up h, where the data are totals.
    """

    prior: Prior
    transition: SDE | Map
    events: tuple[Event, ...]
    h: Callable
    gaussian: tuple[GaussianBlock, ...]
    likelihoods: tuple[LikelihoodBlock, ...]
    increments: tuple[IncrementBlock, ...]
    coordinates: AbstractCoordinates | None
    states: int = eqx.field(static=True)
    args: Any
    totals: RunningTotals | None = None

    @property
    def samples(self) -> tuple[AbstractSampleBlock, ...]:
        return *self.gaussian, *self.likelihoods

    @property
    def blocks(self) -> tuple[AbstractBlock, ...]:
        return *self.samples, *self.increments

    @property
    def sensors(self) -> int:
        return self.blocks[0].count

    @property
    def is_map(self) -> bool:
        return isinstance(self.transition, Map)

    def failure_in(self, interval: Interval) -> Array:
        """The `Failure` code of an interval that cannot be crossed."""
        off: Any = False
        if isinstance(self.transition, Map) and self.transition.dt is not None:
            off = is_between_steps(interval.length / self.transition.dt)
        return jnp.where(interval.length < 0, Failure.TIME_GOES_BACK, off * Failure.OFF_STEP.value)

    def at(self, moment: Moment) -> Coefficients:
        t, args = jnp.asarray(moment.t), with_inputs(self.args, moment.inputs)
        return Coefficients(
            self.transition, self.events, self.h, self.coordinates, self.states, t, args
        )

    def during(self, interval: Interval, elapsed: Any) -> Coefficients:
        elapsed = jnp.asarray(elapsed, float)
        now = self.at(interval.after(elapsed))
        if self.totals is None or self.totals.scale is None:
            return now
        transition = part_way(self.transition, interval.share(elapsed))
        return dataclasses.replace(now, transition=transition)

    def over(self, interval: Interval) -> "Problem":
        """The problem with any running totals scaled for this row's interval."""
        if self.totals is None or self.totals.scale is None:
            return self
        inner = self.totals.inner

        def during(elapsed: Array) -> Coefficients:
            now = self.at(interval.after(elapsed))
            return dataclasses.replace(inner, t=now.t, args=now.args)

        return dataclasses.replace(self, **self.totals.over(during, interval.length).functions())

    def assemble(self, parts: Sequence[Array]) -> Array:
        """One entry for each sensor, from the entries of each of the `blocks`."""
        if len(parts) == 1:
            return parts[0]
        order = np.argsort([sensor for block in self.blocks for sensor in block.sensors])
        return jnp.concatenate(parts)[order]


def is_between_steps(steps: Any) -> Any:
    """Whether a number of a map's steps is further from a whole one than rounding explains."""
    return abs(steps - steps.round()) > 1e-3 + 1e-6 * steps


def with_inputs(args: Any, inputs: dict[str, Any]) -> Any:
    """What the user's functions get as `args`."""
    if not inputs:
        return args
    if not isinstance(args, dict | None):
        raise ValueError(
            f"With `inputs`, `args` must be None or a dict, not {type(args).__name__}. "
            "Wrap it: `args={'name': ...}`."
        )
    if both := sorted(set(inputs) & set(args or {})):
        raise ValueError(f"{both} is in both `args` and `inputs`. Rename one of them.")
    arrays = {name: x.stacked() if isinstance(x, VectorInput) else x for name, x in inputs.items()}
    return {**(args or {}), **arrays}
