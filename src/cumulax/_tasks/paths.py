"""Drawn paths: what `cx.sample_posterior` and a forecast's `sample` return."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._common.arrays import outline
from .._common.compile import jit
from .._common.signatures import checks_arguments
from .._common.untraced import Untraced
from .._methods.particles.method import Particles
from .._methods.protocol import Request
from .._problem.data import AbstractData
from .._problem.record import Record, Stamp
from .driver.completing import Given, completed
from .driver.job import Job
from .driver.rows import Driver
from .simulate import raise_failures

if TYPE_CHECKING:
    import pandas


class Paths(eqx.Module):
    """Joint draws, with the series' axis first in a batch.

    Attributes:
        states: (count, rows, d), in the user's coordinates.
        observations: (count, rows, p), drawn anew from each path. A total or an increment is that
            of the interval before its row, and is NaN where there is none.
    """

    ts: Any
    states: Array
    observations: Array
    _labels: Untraced

    @checks_arguments
    def to_frame(self, names: Sequence[str] | None = None) -> "pandas.DataFrame":
        """A column for each state, and COLUMN_drawn for each sensor.

        The index is the series in a batch, then the `draw`, then the time.
        """
        from .._problem.labels.frame import draws_frame

        return draws_frame(self._labels.value, self.ts, names, self.states, self.observations)

    def __repr__(self) -> str:
        return outline(
            self, {name: getattr(self, name) for name in ("ts", "states", "observations")}
        )


def whole_paths(
    job: Job, data: AbstractData, given: Given, key: Array, throw: bool, origin: Any = None
) -> tuple[Array, Array]:
    """Complete the `given` draws of each series. They begin at `origin`, if not at t0."""
    simulates = isinstance(given.last, jax.core.Tracer) or np.any(
        np.asarray(given.last) < data.rows - 1
    )
    *paths, failures = _completed(job, data, given, key, origin, bool(simulates))
    if throw:
        rows = failures.reshape(-1, *failures.shape[-2:]).max(1)
        return raise_failures(tuple(paths), rows, data.ts, job.model, job.request.substeps)
    return paths[0], paths[1]


@jit
def _completed(
    job: Job, data: AbstractData, given: Given, key: Array, origin: Stamp | None, simulates: bool
) -> tuple[Array, ...]:
    # The problem is lowered as for any method that draws paths.
    request = Request(0, False, substeps=job.request.substeps)
    job = Job(
        job.model, Particles(2, key=jax.random.key(0)), request, job.kind, censored=job.censored
    )

    def one(record: Record) -> tuple[Array, ...]:
        def own(tree: Any) -> Any:
            return tree if data.paths is None else jax.tree.map(lambda x: x[record.path], tree)

        driver = Driver.of(job, record)
        if origin is not None:
            driver = dataclasses.replace(driver, origin=own(origin))
        return completed(driver, own(given), key, simulates)

    return Record.of(data, jumps=job.has_events).map(one)


def last_value(values: Array, spans: bool) -> Array:
    """The row of a series' last value, or 0 if it has none."""
    rows = jnp.arange(spans, values.shape[-2] + spans, dtype=jnp.int32)
    seen = ~jnp.isnan(values).all(-1)
    return jnp.where(seen, jnp.broadcast_to(rows, seen.shape), 0).max(-1)
