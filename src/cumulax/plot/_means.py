"""Means over time: a state's with its bands or by order, and a sensor's forecast."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._common.signatures import Values, checks_arguments
from .._problem.data import AbstractData
from .._tasks.forecast import Forecast
from .._tasks.posterior import Posterior
from ._axes import GUIDE, finish, new_axes, normal, plain
from ._choices import axis_times, column, filtered, labels_of, marginal, of_path, series, time_label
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

    The bands are the distribution's own quantiles if the filter ran with `cumulants="all"`, and
    otherwise Gaussian. The legend says which.

    Args:
        data: observations to draw underneath: samples as they are, and totals and increments per
            unit of time. They share the state's axis, so give them where a sensor measures it.
        state: an index, or one of `names`.
        sensor: the data's column, by index or name. By default the only one, or the state's own.
        signal: the true states, as `cx.simulate` returns them.
    """
    if not all(0 < level < 1 for level in levels):
        raise ValueError(f"`levels` must lie between 0 and 1, as in (0.5, 0.9), not {levels}.")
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
        levels = sorted(levels)
        tails = np.array([[(1 - level) / 2, (1 + level) / 2] for level in levels])
        limits, kind = _limits(post, index, tails, path)
        for k, level in enumerate(levels):
            shade = {"color": color, "alpha": 0.15 + 0.25 * (1 - level), "linewidth": 0}
            ax.fill_between(when, *limits[:, k].T, label=f"{100 * level:g}% {kind}", **shade)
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
) -> "Axes":
    """What one sensor is expected to give, ± 2 standard deviations, after the `data` that it gave.

    `ahead` is what `cx.forecast` returns. For its states, use `bands`. After counts, the band
    stops at 0.
    """
    if not isinstance(ahead, Forecast):
        raise ValueError(f"`ahead` is a {type(ahead).__name__}. Give what `cx.forecast` returns.")
    path, title = series(ahead, path)
    means, covs = of_path(ahead.observation_mean, 2, path), of_path(ahead.observation_cov, 3, path)
    if names is None and labels_of(ahead) is not None:
        names = labels_of(ahead).sensors
    index, name = column(sensor, names, means.shape[1], "sensor")
    when, mean = axis_times(ahead, times, path), means[:, index]
    reach = 2 * np.sqrt(np.maximum(covs[:, index, index], 0.0))
    ax = new_axes(ax)
    if title:
        ax.set_title(plain(title))
    low = mean - reach
    if data is not None:
        draw_data(ax, ahead, data, index, times, path, "0.45", rates=False)
        seen = np.nan_to_num(of_path(data.values, 2, path)[:, index])
        if (seen == np.abs(seen.round())).all() and (mean >= 0).all():
            low = low.clip(0)
    ax.plot(when, mean, ".-" if len(mean) == 1 else "-", color=color, label="forecast")
    shade = {"color": color, "alpha": 0.2, "linewidth": 0}
    ax.fill_between(when, low, mean + reach, label="± 2 sd", **shade)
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


def _limits(post: Any, index: int, tails: np.ndarray, path: Any) -> tuple[np.ndarray, str]:
    """The bands' ends, (rows, levels, 2), and what they are."""
    mean, variance = of_path(post.mean, 2, path), of_path(post.cov, 3, path)[:, index, index]
    # Rounding may leave a point start's variance just under 0.
    spread = np.sqrt(np.maximum(variance, 0.0))
    limits = mean[:, index, None, None] + spread[:, None, None] * normal(tails)
    exact = False
    for row in np.flatnonzero(spread > 0).tolist() if isinstance(post, Posterior) else ():
        try:
            limits[row], exact = marginal(post, row, index, path).quantile(tails), True
        except AttributeError:
            break
        except ValueError:
            # Just after a point start there may be no quantiles, and hardly any width either.
            continue
    return limits, "band" if exact else "Gaussian band"
