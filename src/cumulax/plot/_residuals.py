"""Checks of a sensor's residuals, the standardised innovations."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._common.signatures import Values, checks_arguments
from .._tasks.posterior import Posterior
from ._axes import GUIDE, finish, new_axes, normal
from ._choices import axis_times, column, filtered, labels_of, of_path, series, time_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@checks_arguments
def residuals(
    post: Posterior,
    *,
    sensor: int | str = 0,
    path: int | str | None = None,
    names: Sequence[str] | None = None,
    times: Values | None = None,
    time_name: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """One sensor's standardised innovations over time, with the lines that hold 95%."""
    path, _ = series(post, path)
    errors, name = _errors(post, sensor, names, path)
    when = axis_times(post, times, path)
    ax = new_axes(ax)
    ax.plot(when, errors, ".", markersize=4)
    for limit in normal([0.025, 0.975]):
        ax.axhline(limit, **GUIDE)
    return finish(ax, time_label(post, time_name), f"residual of {name}", when)


@checks_arguments
def autocorrelation(
    post: Posterior,
    *,
    sensor: int | str = 0,
    lags: int = 20,
    path: int | str | None = None,
    names: Sequence[str] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The residuals' correlation by lag in rows, with the lines that hold 95% of white noise."""
    path, _ = series(post, path)
    errors, name = _errors(post, sensor, names, path)
    seen = np.isfinite(errors)
    centred = np.where(seen, errors - errors[seen].mean(), 0.0)
    steps = np.arange(1, min(lags, errors.size - 1) + 1)
    pairs = np.array([np.count_nonzero(seen[k:] & seen[:-k]) for k in steps])
    values = np.array([centred[k:] @ centred[:-k] for k in steps]) / (centred @ centred)
    ax = new_axes(ax)
    ax.bar(steps, values, width=0.4)
    ax.axhline(0, color="0.4", linewidth=0.5)
    for limit in normal([0.025, 0.975]):
        ax.plot(steps, limit * np.sqrt(pairs) / seen.sum(), **GUIDE)
    ax.locator_params(axis="x", integer=True)
    return finish(ax, "lag in rows", f"autocorrelation of {name}'s residuals")


@checks_arguments
def normal_quantiles(
    post: Posterior,
    *,
    sensor: int | str = 0,
    path: int | str | None = None,
    names: Sequence[str] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """A Q-Q plot: the sorted residuals against the standard normal's quantiles."""
    path, _ = series(post, path)
    errors, name = _errors(post, sensor, names, path)
    ordered = np.sort(errors[np.isfinite(errors)])
    ax = new_axes(ax)
    ax.plot(normal((np.arange(ordered.size) + 0.5) / ordered.size), ordered, ".", markersize=4)
    ax.axline((0, 0), slope=1, **GUIDE)
    return finish(ax, "standard normal quantile", f"sorted residual of {name}")


@checks_arguments
def residual_checks(
    post: Posterior,
    *,
    sensor: int | str = 0,
    path: int | str | None = None,
    names: Sequence[str] | None = None,
    times: Values | None = None,
    time_name: str | None = None,
    axes: "Sequence[Axes] | np.ndarray | None" = None,
) -> "Sequence[Axes] | np.ndarray":
    """`residuals`, `autocorrelation` and `normal_quantiles`, on three axes."""
    chosen: Any = new_axes(None, 3) if axes is None else axes
    if np.size(chosen) != 3:
        raise ValueError(f"`axes` holds {np.size(chosen)} axes. Give three: `plt.subplots(1, 3)`.")
    first, second, third = np.ravel(chosen)
    common: dict[str, Any] = {"sensor": sensor, "path": path, "names": names}
    residuals(post, times=times, time_name=time_name, ax=first, **common)
    autocorrelation(post, ax=second, **common)
    normal_quantiles(post, ax=third, **common)
    return chosen


def _errors(post: Any, sensor: Any, names: Any, path: Any) -> tuple[np.ndarray, str]:
    table = of_path(filtered(post, "residuals").residuals, 2, path)
    if names is None and labels_of(post) is not None:
        names = labels_of(post).sensors
    index, name = column(sensor, names, table.shape[1], "sensor")
    if np.isfinite(table[:, index]).sum() < 2:
        raise ValueError(f"{name} has under two residuals. Choose a sensor that was observed.")
    return table[:, index], name
