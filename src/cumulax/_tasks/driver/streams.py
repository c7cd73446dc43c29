"""Going on from a stored state with a new table, which has its own dates and series' names."""

import warnings
from typing import Any

import numpy as np

from ..._common.arrays import is_traced
from ..._problem.data import AbstractData, DefaultOrigin, on_clock
from .state import State


def lined_up(data: AbstractData, start: State | None) -> tuple[AbstractData, State | None, Any]:
    """The data on the clock of `start`, `start` in the order of their series, and the context."""
    labels, context = data.labels.value, start and start.context.value
    if labels is not None:
        from ..._problem.labels import stream

        if start is not None:
            default_origin = isinstance(data.labels, DefaultOrigin)
            data = on_clock(data, stream.stream_clock(context or {}, labels, default_origin))
            if (order := stream.series_order(context or {}, labels)) is not None:
                arrays = {n: a if n in start.shared else a[order] for n, a in start.arrays.items()}
                start = State(arrays, start.shared, start.settings)
            if not is_traced(start):
                samples = np.asarray(data.values) if data.kind == "samples" else None
                stream.check_join(data.labels.value, start.times, samples)
        context = stream.context_of(data.labels.value)
    if start is not None and isinstance(data.labels, DefaultOrigin):
        warnings.warn(
            "These dates count from the table's own first row, and cannot be lined up with "
            "`start`, which is under `jit` or knows no dates. Give `cx.read` the date at which "
            "the stream's time is 0, as `origin`.",
            stacklevel=3,
        )
        context = None
    return data, start, context
