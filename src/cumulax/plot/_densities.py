"""A state's density, at one time and over time."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._common.signatures import Values, checks_arguments
from .._problem.data import AbstractData
from .._tasks.posterior import Posterior
from ._axes import finish, new_axes, plain
from ._choices import axis_times, column, marginal, of_path, series, time_label
from ._known import draw_known

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The most times drawn, and the cells up the state's axis: about what a figure can resolve.
_COLUMNS, _CELLS = 500, 200
# A time with no heavier cell lies outside the limits. Scaling it to its peak would show a tail.
_NEGLIGIBLE = 1e-4


@checks_arguments
def density(
    post: Posterior,
    row: int = -1,
    reference: Posterior | None = None,
    *,
    state: int | str = 0,
    labels: Sequence[str] = ("posterior", "reference"),
    path: int | str | None = None,
    names: Sequence[str] | None = None,
    times: Values | None = None,
    time_name: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """One state's density at one row, beside that of the posterior `reference` at the same time.

    Both need `cumulants="all"`. A series that dips below 0 is drawn as it is.
    """
    path, _ = series(post, path)
    index, name = column(state, names, post.mean.shape[-1], "state")
    laws = [marginal(post, row, index, path)]
    if reference is not None:
        time = of_path(post.ts, 1, path)[row]
        rows = np.flatnonzero(of_path(reference.ts, 1, path) == time)
        if not rows.size:
            raise ValueError(f"`reference` has no row at time {time}. Save the same rows of both.")
        same = np.array_equal(post.ts, reference.ts)
        laws.append(marginal(reference, row if same else int(rows[-1]), index, path))
    ends = np.array([law.quantile([1e-3, 1 - 1e-3]) for law in laws])
    margin = 0.1 * np.ptp(ends)
    x = np.linspace(ends.min() - margin, ends.max() + margin, 400)
    ax = new_axes(ax)
    ax.axhline(0, color="0.4", linewidth=0.5)
    for k, law in enumerate(laws):
        style = {"color": "black", "linestyle": "--", "linewidth": 1} if k else {}
        ax.plot(x, law.density(x[:, None]), label=plain(labels[k]), **style)
    moment = axis_times(post, times, path)[row]
    if isinstance(moment, np.datetime64):
        moment = np.datetime_as_string(moment, unit="auto")
    ax.set_title(
        plain(
            f"{time_label(post, time_name)} {moment:{'.10g' if isinstance(moment, float) else ''}}"
        )
    )
    return finish(ax, name, "density")


@checks_arguments
def density_over_time(
    post: Posterior,
    data: AbstractData | None = None,
    *,
    state: int | str = 0,
    sensor: int | str | None = None,
    signal: Values | None = None,
    limits: tuple[float, float] | None = None,
    path: int | str | None = None,
    names: Sequence[str] | None = None,
    times: Values | None = None,
    time_name: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """One state's density as a shade over time, which shows modes split and merge.

    It needs `cumulants="all"`. Each time is scaled to its own peak, so that a wide posterior shows
    beside a narrow one. Times with no distribution, as after a failure, stay blank.

    Args:
        data, state, sensor, signal: as for `bands`.
        limits: the lowest and highest state shown. By default, all but a vague start.
    """
    if limits is not None and not (np.shape(limits) == (2,) and 0 < np.diff(limits)[0] < np.inf):
        raise ValueError(f"`limits` must be a pair (low, high) with low below high, not {limits}.")
    path, title = series(post, path)
    index, name = column(state, names, of_path(post.mean, 2, path).shape[1], "state")
    when, ts = axis_times(post, times, path), of_path(post.ts, 1, path)
    rows = np.flatnonzero(np.diff(ts, append=np.inf) > 0)
    if len(rows) < 2:
        raise ValueError("This result has one time. Save more rows, or use `cx.plot.density`.")
    rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), _COLUMNS)).round().astype(int)]
    laws = [marginal(post, row, index, path) for row in rows.tolist()]
    edges = np.linspace(*(_range(laws) if limits is None else limits), _CELLS + 1)
    # The mass in a cell shows even where a density would fall between the points, or not exist.
    masses = np.diff(_each(laws, "cdf", edges))
    peaks = masses.max(1, keepdims=True)
    shade = masses / np.where(peaks > _NEGLIGIBLE, peaks, np.nan)

    ax = new_axes(ax)
    borders = when[rows][:-1] + np.diff(when[rows]) / 2
    borders = np.concatenate([when[rows[:1]], borders, when[rows[-1:]]])
    mesh = ax.pcolormesh(borders, edges, shade.T, cmap="Blues", vmin=0, vmax=1, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="density, over its peak", pad=0.01)
    draw_known(ax, post, data, signal, index, sensor, times, path, "C1")
    ax.set_ylim(edges[0], edges[-1])
    if title:
        ax.set_title(plain(title))
    return finish(ax, time_label(post, time_name), name, when)


def _each(laws: Sequence[Any], function: str, at: np.ndarray) -> np.ndarray:
    """A row for each law, of NaN where it is narrower than its grid or has no such function."""
    values, refusals = np.full((len(laws), len(at)), np.nan), []
    for row, law in enumerate(laws):
        try:
            values[row] = getattr(law, function)(at)
        except ValueError as refusal:
            refusals.append(refusal)
    if len(refusals) == len(laws):
        raise refusals[-1]
    return values


def _range(laws: Sequence[Any]) -> tuple[float, float]:
    ends = _each(laws, "quantile", np.array([0.005, 0.5, 0.995]))
    ends = ends[np.isfinite(ends).all(1)]
    if not len(ends):
        raise ValueError("No row of this path has a finite distribution. See `post.result`.")
    widths = ends[:, 2] - ends[:, 0]
    # A diffuse prior would set the scale for all times, so unusually wide rows are left out.
    usual = widths <= 5 * np.quantile(widths, 0.8, method="lower")
    low, high = ends[usual].min(), ends[usual].max()
    margin = 0.05 * (high - low) or 1.0
    return low - margin, high + margin
