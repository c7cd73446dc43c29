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


@checks_arguments
def population_check(
    drawn: Paths,
    data: AbstractData,
    *,
    sensor: int | str = 0,
    quantiles: Sequence[float] = (0.05, 0.5, 0.95),
    bins: int = 8,
    level: float = 0.9,
    time_name: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The visual predictive check: quantiles of all the series' values, in `bins` of time.

    Each line is the data's. Its band holds the same quantile in a share `level` of the replicates
    that `fit.simulate` has `drawn`. The bins hold about equal numbers of values.
    """
    _require_paths(drawn)
    ax, labels, rows = new_axes(ax), labels_of(drawn), data.values.shape[-2]
    index, name = column(sensor, labels and labels.sensors, data.values.shape[-1], "sensor")
    values = np.asarray(data.values)[..., index]
    copies = np.moveaxis(np.asarray(drawn.observations)[..., -rows:, index], -2, -1)
    if copies.shape[:-1] != values.shape or not (seen := ~np.isnan(values)).any():
        raise ValueError(
            "`drawn` is not of these data, or they have no values. Give the fit's own."
        )
    if not all(0 <= each <= 1 for each in quantiles):
        raise ValueError(f"`quantiles` must lie between 0 and 1, not {quantiles}.")
    ts, values, copies = (
        np.broadcast_to(data.ts[..., -rows:], seen.shape)[seen],
        values[seen],
        copies[seen],
    )
    if data.censored is not None:
        # A replicate beyond a limit would have been reported as that limit.
        sides = np.asarray(data.censored)[..., index][seen, None]
        copies = np.where(sides * (copies - values[:, None]) > 0, values[:, None], copies)
    edges = np.quantile(ts, np.linspace(0, 1, whole_number(bins, "bins") + 1)[1:-1])
    groups = [np.searchsorted(edges, ts) == k for k in np.unique(np.searchsorted(edges, ts))]
    when = np.array([np.median(ts[each]) for each in groups])
    own = np.stack([np.quantile(values[each], quantiles) for each in groups], -1)
    simulated = np.stack([np.quantile(copies[each], quantiles, 0) for each in groups], -1)
    ax.plot(ts, values, ".", color="0.7", markersize=3, label="data")
    for k, share in enumerate(quantiles):
        low, high = np.quantile(simulated[k], tails_of([level])[0], 0)
        ax.fill_between(when, low, high, color=f"C{k}", alpha=0.25, linewidth=0)
        ax.plot(when, own[k], "o-", color=f"C{k}", markersize=3, label=f"{100 * share:g}% quantile")
    return finish(ax, time_name or (labels.time_name if labels else "time"), name)


def _require_paths(drawn: Any) -> None:
    if not isinstance(drawn, Paths):
        raise ValueError(
            f"`drawn` is a {type(drawn).__name__}. Give what `cx.sample_posterior`, a forecast's "
            "`sample` or a fit's `simulate` returns."
        )


def _begin(drawn: Any, path: Any, ax: Any) -> tuple[Any, Any]:
    _require_paths(drawn)
    (path, title), ax = series_of(drawn, path), new_axes(ax)
    if title:
        ax.set_title(plain(title))
    return path, ax
