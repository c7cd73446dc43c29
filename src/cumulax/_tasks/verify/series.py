"""One series of the user's data, with a model that is built from parameters under `jit`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..._common.arrays import as_tree
from ..._methods.guided.moves import AbstractSeries
from ..._methods.particles.method import Particles
from ..._methods.protocol import Request
from ..._problem.data import AbstractData
from ..._problem.interval import Interval
from ..._problem.problem import Problem
from ..._problem.record import Record
from ..driver.job import Job
from ..driver.rows import Driver


class Series(AbstractSeries):
    """`build(x)` is the model. Series of one batch, and any `x`, share their compiled code."""

    build: Callable
    x: Any
    record: Record
    kind: str

    @classmethod
    def each(cls, build: Callable, x: Any, data: AbstractData) -> list["Series"]:
        record = jax.tree.map(np.asarray, Record.of(data, jumps=True))

        def of_path(path: int) -> Record:
            return jax.tree.map(lambda a, own: a[path] if own else a, record, record.per_path())

        return [cls(as_tree(build), x, of_path(k), data.kind) for k in range(data.paths or 1)]

    @property
    def rows(self) -> int:
        return self.record.rows

    def lowered(self) -> tuple[Problem, Callable[[Any], Interval]]:
        """As the driver lowers it for any method that draws paths."""
        method, censored = Particles(2, key=jax.random.key(0)), self.record.censored is not None
        job = Job(self.build(self.x), method, Request(0, True), self.kind, censored=censored)
        driver = Driver.of(job, self.record)
        return driver.problem, driver.interval
