"""Means over time: a state's with its bands or by order, and a sensor's forecast."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._common.signatures import Values, checks_arguments
from .._math.distributions.marginals import marginal_quantiles
from .._problem.data import AbstractData
from .._tasks.forecast import Forecast
from .._tasks.posterior import Posterior
from ._axes import GUIDE, draw_bands, finish, new_axes, plain, tails_of
from ._choices import axis_times, column, filtered, labels_of, of_path, series, time_label
from ._known import draw_data, draw_known

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType


@checks_arguments
def bands(
    post: Posterior | Forecast,
    data: AbstractData | None = None,
    *,
    state: int | str = 0,
    sensor: int | str | None = None,
    signal: Values | None = None,
    levels: Sequence[float] = (0.5, 0.9),
    path: int | str | None = None,
    names: Sequence[str] | None = None,
    times: Values | None = None,
    time_name: str | None = None,
    label: str = "mean",
    color: "ColorType" = "C0",
    ax: "Axes | None" = None,
) -> "Axes":
    """One state's mean, with central bands of the probabilities `levels`.

    The bands are quantiles: the distribution's own for a forecast or after `cumulants="all"`, and
    otherwise those of a Gaussian in the working coordinates. The legend says which.

    Args:
        data: observations to draw underneath: samples as they are, and totals and increments per
            unit of time. They share the state's axis, so give them where a sensor measures it.
        state: an index, or one of `names`.
        sensor: the data's column, by index or name. By default the only one, or the state's own.
        signal: the true states, as `cx.simulate` returns them.
    """
    tails = tails_of(levels)
    path, title = series(post, path)
    mean = of_path(post.mean, 2, path)
    index, name = column(state, names, mean.shape[1], "state")
    when = axis_times(post, times, path)
    ax = new_axes(ax)
    if title:
        ax.set_title(plain(title))
    draw_known(ax, post, data, signal, index, sensor, times, path)
    ax.plot(when, mean[:, index], color=color, label=plain(label))
    if len(levels) and hasattr(post, "cov"):
        limits, kind = _limits(post, tails, path)
        draw_bands(ax, when, limits[..., index], levels, color, kind)
    return finish(ax, time_label(post, time_name), name, when)


@checks_arguments
def forecast(
    ahead: Forecast,
    data: AbstractData | None = None,
    *,
    sensor: int | str = 0,
    path: int | str | None = None,
    names: Sequence[str] | None = None,
    times: Values | None = None,
    time_name: str | None = None,
    color: "ColorType" = "C0",
    ax: "Axes | None" = None,
    levels: Sequence[float] = (0.5, 0.9),
) -> "Axes":
    """What one sensor is expected to give, with central bands, after the `data` that it gave.

    `ahead` is what `cx.forecast` returns. For its states, use `bands`.
    """
    if not isinstance(ahead, Forecast):
        raise ValueError(f"`ahead` is a {type(ahead).__name__}. Give what `cx.forecast` returns.")
    path, title = series(ahead, path)
    means, covs = of_path(ahead.observation_mean, 2, path), of_path(ahead.observation_cov, 3, path)
    if names is None and labels_of(ahead) is not None:
        names = labels_of(ahead).sensors
    index, name = column(sensor, names, means.shape[1], "sensor")
    when, mean = axis_times(ahead, times, path), means[:, index]
    ax = new_axes(ax)
    if title:
        ax.set_title(plain(title))
    if data is not None:
        draw_data(ax, ahead, data, index, times, path, "0.45", rates=False)
    ax.plot(when, mean, ".-" if len(mean) == 1 else "-", color=color, label="forecast")
    limits: Any
    if ahead._source.value is None:
        limits, kind = (
            marginal_quantiles(tails_of(levels), means, covs, None, None),
            "Gaussian band",
        )
    else:
        limits, kind = _of_path(ahead.observation_quantile(tails_of(levels)), path), "band"
    draw_bands(ax, when, np.asarray(limits)[..., index], levels, color, kind)
    return finish(ax, time_label(ahead, time_name), name, when)


@checks_arguments
def terms(
    post: Posterior,
    *,
    state: int | str = 0,
    path: int | str | None = None,
    names: Sequence[str] | None = None,
    times: Values | None = None,
    time_name: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Each order's term in one state's mean. The series is reliable while they keep shrinking."""
    path, _ = series(post, path)
    by_order = of_path(filtered(post, "terms").terms, 3, path)
    index, name = column(state, names, by_order.shape[2], "state")
    when = axis_times(post, times, path)
    ax = new_axes(ax)
    ax.axhline(0, **GUIDE)
    for order, term in enumerate(by_order[..., index].T, 1):
        ax.plot(when, term, linewidth=1, label=f"order {order}")
    return finish(ax, time_label(post, time_name), f"share of the mean of {name}", when)


def _limits(post: Any, tails: np.ndarray, path: Any) -> tuple[np.ndarray, str]:
    """The bands' ends, (levels, 2, rows, d), and what they are."""
    if isinstance(post, Forecast) and post._source.value is not None:
        return _of_path(post.quantile(tails), path), "band"
    coordinates, whole = post._shape() if isinstance(post, Posterior) else (None, None)
    mean, cov = of_path(post.mean, 2, path), of_path(post.cov, 3, path)
    if post.mean.ndim > 2:
        whole = jax.tree.map(lambda leaf: leaf[path or 0], whole)
    kind = "Gaussian band" if coordinates is None else "approximate band"
    return np.asarray(
        marginal_quantiles(tails, mean, cov, coordinates, whole)
    ), "band" if whole else kind


def _of_path(quantiles: Any, path: Any) -> np.ndarray:
    return (
        np.asarray(quantiles)
        if quantiles.ndim == 4
        else of_path(np.moveaxis(quantiles, 2, 0), 4, path)
    )
