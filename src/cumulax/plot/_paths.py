"""Drawn paths, and the data beside what those paths would give."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._common.arrays import whole_number
from .._common.signatures import Values, checks_arguments
from .._problem.data import AbstractData
from .._tasks.paths import Paths
from ._axes import draw_bands, finish, new_axes, plain, tails_of
from ._choices import axis_times, column, labels_of, of_path, series_of, time_label
from ._known import draw_data

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType


@checks_arguments
def paths(
    drawn: Paths,
    data: AbstractData | None = None,
    *,
    state: int | str = 0,
    sensor: int | str | None = None,
    count: int = 50,
    path: int | str | None = None,
    names: Sequence[str] | None = None,
    times: Values | None = None,
    time_name: str | None = None,
    color: "ColorType" = "C0",
    ax: "Axes | None" = None,
) -> "Axes":
    """One state along the first `count` of the `drawn` paths. The rest is as for `bands`."""
    path, ax = _begin(drawn, path, ax)
    states = of_path(drawn.states, 3, path)[: whole_number(count, "count")]
    index, name = column(state, names, states.shape[-1], "state")
    when, style = axis_times(drawn, times, path), {"color": color, "linewidth": 0.7}
    first, *_ = ax.plot(when, states[..., index].T, alpha=min(1, 2.5 / len(states) ** 0.5), **style)
    first.set_label(f"{len(states)} drawn path{'s' * (len(states) > 1)}")
    if data is not None:
        own = 0 if data.values.shape[-1] == 1 else index
        draw_data(ax, drawn, data, own if sensor is None else sensor, times, path, "black", True)
    return finish(ax, time_label(drawn, time_name), name, when)


@checks_arguments
def predictive_check(
    drawn: Paths,
    data: AbstractData,
    *,
    sensor: int | str = 0,
    levels: Sequence[float] = (0.5, 0.9),
    path: int | str | None = None,
    names: Sequence[str] | None = None,
    times: Values | None = None,
    time_name: str | None = None,
    color: "ColorType" = "C0",
    ax: "Axes | None" = None,
) -> "Axes":
    """One sensor's data, over central bands of the observations that were `drawn` anew.

    Where the model fits, the data look like one more draw. Those that it was fitted to lie nearer
    the middle than the `levels` say.
    """
    path, ax = _begin(drawn, path, ax)
    values = of_path(drawn.observations, 3, path)
    if names is None and labels_of(drawn) is not None:
        names = labels_of(drawn).sensors
    index, name = column(sensor, names, values.shape[-1], "sensor")
    when, values = axis_times(drawn, times, path), values[..., index]
    if data.kind == "increments":
        values = values / np.diff(of_path(drawn.ts, 1, path), prepend=np.nan)
    ax.plot(when, np.median(values, 0), color=color, label="median of the drawn values")
    limits = np.quantile(values, tails_of(levels), 0, method="inverted_cdf")
    draw_bands(ax, when, limits, levels, color)
    draw_data(ax, drawn, data, index, times, path, "black", rates=False)
    return finish(ax, time_label(drawn, time_name), name, when)


def _begin(drawn: Any, path: Any, ax: Any) -> tuple[Any, Any]:
    if not isinstance(drawn, Paths):
        raise ValueError(
            f"`drawn` is a {type(drawn).__name__}. Give what `cx.sample_posterior` or a forecast's "
            "`sample` returns."
        )
    (path, title), ax = series_of(drawn, path), new_axes(ax)
    if title:
        ax.set_title(plain(title))
    return path, ax
