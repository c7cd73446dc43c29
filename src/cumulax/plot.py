"""Plots of a posterior or a profile. Each function draws on Matplotlib axes, and returns them.

`ax` is a new figure's by default. `path` picks one path of a batch: a number is its position, and
text is its series' name. Data from `cx.read` bring their dates and their columns' names.
`names` are the states' names, or the sensors' for residuals, and are shown as plain text.
`times` replaces the posterior's own times on the axis.
"""

from collections.abc import Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from ._data import AbstractData
from ._filter.posterior import Posterior
from ._fit.profile import Profile, fall_at
from ._forecast import Forecast
from ._signatures import Values, checks_arguments
from ._text.spelling import suggest

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

__all__ = [
    "autocorrelation",
    "bands",
    "density",
    "normal_quantiles",
    "profile",
    "residual_checks",
    "residuals",
    "terms",
]

_GUIDE: dict[str, Any] = {"color": "0.4", "linewidth": 0.8, "linestyle": "--"}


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
        data: observations to draw underneath: samples as they are, and increments per unit of
            time. They share the state's axis, so give them where a sensor measures the state.
        state: an index, or one of `names`.
        sensor: the data's column, by index or name. By default the only one, or the state's own.
        signal: the true states, as `cx.simulate` returns them.
    """
    if not all(0 < level < 1 for level in levels):
        raise ValueError(f"`levels` must lie between 0 and 1, as in (0.5, 0.9), not {levels}.")
    path, title = _series(post, path)
    mean = _of_path(post.mean, 2, path)
    index, name = _column(state, names, mean.shape[1], "state")
    when = _times(post, times, path)
    ax = _axes(ax)
    if title:
        ax.set_title(_plain(title))
    if data is not None:
        _draw_data(ax, post, data, index if sensor is None else sensor, sensor is None, times, path)
    if signal is not None:
        truth = _of_path(signal, 2, path)
        if truth.shape != mean.shape:
            raise ValueError(f"`signal` has shape {truth.shape}; give one like {mean.shape}.")
        ax.plot(when, truth[:, index], color="black", linewidth=0.7, label="signal")
    ax.plot(when, mean[:, index], color=color, label=_plain(label))
    if len(levels) and hasattr(post, "cov"):
        levels = sorted(levels)
        tails = np.array([[(1 - level) / 2, (1 + level) / 2] for level in levels])
        limits, kind = _limits(post, index, tails, path)
        for k, level in enumerate(levels):
            shade = {"color": color, "alpha": 0.15 + 0.25 * (1 - level), "linewidth": 0}
            ax.fill_between(when, *limits[:, k].T, label=f"{100 * level:g}% {kind}", **shade)
    return _finish(ax, _time_name(post, time_name), name, when)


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
    path, _ = _series(post, path)
    index, name = _column(state, names, post.mean.shape[-1], "state")
    laws = [_marginal(post, row, index, path)]
    if reference is not None:
        time = _of_path(post.ts, 1, path)[row]
        rows = np.flatnonzero(_of_path(reference.ts, 1, path) == time)
        if not rows.size:
            raise ValueError(f"`reference` has no row at time {time}. Save the same rows of both.")
        same = np.array_equal(post.ts, reference.ts)
        laws.append(_marginal(reference, row if same else int(rows[-1]), index, path))
    ends = np.array([law.quantile([1e-3, 1 - 1e-3]) for law in laws])
    margin = 0.1 * np.ptp(ends)
    x = np.linspace(ends.min() - margin, ends.max() + margin, 400)
    ax = _axes(ax)
    ax.axhline(0, color="0.4", linewidth=0.5)
    for k, law in enumerate(laws):
        style = {"color": "black", "linestyle": "--", "linewidth": 1} if k else {}
        ax.plot(x, law.density(x[:, None]), label=_plain(labels[k]), **style)
    moment = _times(post, times, path)[row]
    if isinstance(moment, np.datetime64):
        moment = np.datetime_as_string(moment, unit="auto")
    ax.set_title(
        _plain(
            f"{_time_name(post, time_name)} {moment:{'.10g' if isinstance(moment, float) else ''}}"
        )
    )
    return _finish(ax, name, "density")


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
    """Each order's share of one state's mean. The series serves while they keep shrinking."""
    path, _ = _series(post, path)
    shares = _of_path(post.terms, 3, path)
    index, name = _column(state, names, shares.shape[2], "state")
    when = _times(post, times, path)
    ax = _axes(ax)
    ax.axhline(0, **_GUIDE)
    for order, share in enumerate(shares[..., index].T, 1):
        ax.plot(when, share, linewidth=1, label=f"order {order}")
    return _finish(ax, _time_name(post, time_name), f"share of the mean of {name}", when)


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
    """One sensor's standardised prediction errors over time, with the lines that hold 95%."""
    path, _ = _series(post, path)
    errors, name = _errors(post, sensor, names, path)
    when = _times(post, times, path)
    ax = _axes(ax)
    ax.plot(when, errors, ".", markersize=4)
    for limit in _normal([0.025, 0.975]):
        ax.axhline(limit, **_GUIDE)
    return _finish(ax, _time_name(post, time_name), f"residual of {name}", when)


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
    path, _ = _series(post, path)
    errors, name = _errors(post, sensor, names, path)
    seen = np.isfinite(errors)
    centred = np.where(seen, errors - errors[seen].mean(), 0.0)
    steps = np.arange(1, min(lags, errors.size - 1) + 1)
    pairs = np.array([np.count_nonzero(seen[k:] & seen[:-k]) for k in steps])
    values = np.array([centred[k:] @ centred[:-k] for k in steps]) / (centred @ centred)
    ax = _axes(ax)
    ax.bar(steps, values, width=0.4)
    ax.axhline(0, color="0.4", linewidth=0.5)
    for limit in _normal([0.025, 0.975]):
        ax.plot(steps, limit * np.sqrt(pairs) / seen.sum(), **_GUIDE)
    ax.locator_params(axis="x", integer=True)
    return _finish(ax, "lag in rows", f"autocorrelation of {name}'s residuals")


@checks_arguments
def normal_quantiles(
    post: Posterior,
    *,
    sensor: int | str = 0,
    path: int | str | None = None,
    names: Sequence[str] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The sorted residuals against the standard normal's quantiles."""
    path, _ = _series(post, path)
    errors, name = _errors(post, sensor, names, path)
    found = np.sort(errors[np.isfinite(errors)])
    ax = _axes(ax)
    ax.plot(_normal((np.arange(found.size) + 0.5) / found.size), found, ".", markersize=4)
    ax.axline((0, 0), slope=1, **_GUIDE)
    return _finish(ax, "standard normal quantile", f"sorted residual of {name}")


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
    chosen: Any = _axes(None, 3) if axes is None else axes
    if np.size(chosen) != 3:
        raise ValueError(f"`axes` holds {np.size(chosen)} axes. Give three: `plt.subplots(1, 3)`.")
    first, second, third = np.ravel(chosen)
    common: dict[str, Any] = {"sensor": sensor, "path": path, "names": names}
    residuals(post, times=times, time_name=time_name, ax=first, **common)
    autocorrelation(post, ax=second, **common)
    normal_quantiles(post, ax=third, **common)
    return chosen


@checks_arguments
def profile(profile: Profile, *, level: float = 0.95, ax: "Axes | None" = None) -> "Axes":
    """A profile likelihood, from `fit.profile`, with its interval at `level`."""
    if not isinstance(profile, Profile):
        raise ValueError(f"`profile` is a {type(profile).__name__}. Give `fit.profile(name)`.")
    ends, fall = profile.interval(level), fall_at(level)
    ax = _axes(ax)
    ax.plot(profile.values, profile.log_likelihood - profile.maximum, ".-", label="profile")
    ax.axhline(-fall, **_GUIDE)
    ax.axvline(profile.estimate, color="0.4", linewidth=0.5)
    low, high = np.where(np.isfinite(ends), ends, profile.values[[0, -1]])
    label = f"{100 * level:g}%: {ends[0]:.4g} to {ends[1]:.4g}"
    ax.axvspan(low, high, alpha=0.15, linewidth=0, label=label)
    return _finish(ax, profile.name, "log-likelihood less its maximum")


def _axes(ax: Any, count: int = 1) -> Any:
    if ax is not None:
        return ax
    # Importing pyplot takes time and picks a backend, so it waits until a figure is wanted.
    from matplotlib import pyplot

    return pyplot.subplots(1, count, figsize=(5 + 2.5 * count, 3.8), layout="constrained")[1]


def _plain(text: Any) -> str:
    """Matplotlib reads what lies between two dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def _finish(ax: Any, across: str, up: str, when: Any = None) -> Any:
    ax.set_xlabel(_plain(across))
    ax.set_ylabel(_plain(up))
    if when is not None and when.dtype.kind == "M":
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", loc="best")
    return ax


def _normal(levels: Any) -> np.ndarray:
    return np.vectorize(NormalDist().inv_cdf)(levels)


def _of_path(values: Any, rank: int, path: Any) -> np.ndarray:
    """One path's array of `rank` axes. What has no path axis is the same for all."""
    if np.ndim(values) <= rank:
        return np.asarray(values)
    if path is None and len(values) == 1:
        path = 0
    if not isinstance(path, int | np.integer) or not -len(values) <= path < len(values):
        raise ValueError(f"This is a batch. Give `path` from 0 to {len(values) - 1}, not {path}.")
    return np.asarray(values[path])


def _column(choice: Any, names: Any, count: int, kind: str) -> tuple[int, str]:
    """The index and the name of a state or a sensor."""
    letter = "x" if kind == "state" else "y"
    if names is None:
        names = [letter] if count == 1 else [f"{letter}[{k}]" for k in range(count)]
    names = [names] if isinstance(names, str) else list(names)
    if len(names) != count:
        raise ValueError(f"`names` has {len(names)} entries. Give one for each {kind}: {count}.")
    if isinstance(choice, str) and choice in names:
        return names.index(choice), choice
    if not isinstance(choice, int | np.integer) or not -count <= choice < count:
        raise ValueError(f"`{kind}` must be from 0 to {count - 1} or in {names}, not {choice!r}.")
    return int(choice) % count, str(names[choice])


def _labels(post: Any) -> Any:
    return post._labels.value


def _series(post: Any, path: Any) -> tuple[Any, str | None]:
    """The path's position, and what its table calls it."""
    names = None if _labels(post) is None else _labels(post).series
    if names is None:
        return path, None
    if isinstance(path, str):
        known = list(map(str, names))
        if path not in known:
            raise ValueError(f"There is no series {path!r}. {suggest(path, known)}")
        path = known.index(path)
    return path, f"{names.name} {_of_path(names, 0, path)}"


def _time_name(post: Any, given: str | None) -> str:
    if given is not None:
        return given
    return "time" if _labels(post) is None else _labels(post).time_name


def _times(post: Any, times: Any, path: Any) -> np.ndarray:
    own = _of_path(post.ts, 1, path)
    if times is None:
        return _dated(post, own)
    given = _of_path(times, 1, path)
    if given.shape != own.shape:
        raise ValueError(f"`times` has shape {given.shape}. Give one for each row: {own.shape}.")
    if given.dtype.kind in "OSU":
        import pandas

        return pandas.to_datetime(given).tz_localize(None).to_numpy()
    return given


def _dated(post: Any, ts: np.ndarray) -> np.ndarray:
    """The model's times as the table's own clock shows them, if it had dates."""
    if _labels(post) is None or _labels(post).clock is None:
        return ts.astype(float)
    return _labels(post).clock.dates(ts.astype(float)).tz_localize(None).to_numpy()


def _marginal(post: Any, row: int, index: int, path: Any) -> Any:
    return post.distribution(row if post.mean.ndim == 2 else (path or 0, row)).marginal(index)


def _limits(post: Any, index: int, tails: np.ndarray, path: Any) -> tuple[np.ndarray, str]:
    """The bands' ends, (rows, levels, 2), and what they are."""
    mean, variance = _of_path(post.mean, 2, path), _of_path(post.cov, 3, path)[:, index, index]
    # Rounding may leave a point start's variance just under 0.
    spread = np.sqrt(np.maximum(variance, 0.0))
    limits = mean[:, index, None, None] + spread[:, None, None] * _normal(tails)
    exact = False
    for row in np.flatnonzero(spread > 0).tolist():
        try:
            limits[row], exact = _marginal(post, row, index, path).quantile(tails), True
        except AttributeError:
            break
        except ValueError:
            # Just after a point start there may be no quantiles, and hardly any width either.
            continue
    return limits, "band" if exact else "Gaussian band"


def _draw_data(
    ax: Any, post: Any, data: Any, sensor: Any, guessed: bool, times: Any, path: Any
) -> None:
    values, ts = _of_path(data.values, 2, path), _of_path(data.ts, 1, path)
    column = 0 if guessed and values.shape[1] == 1 else sensor
    names = data.labels.value and data.labels.value.sensors
    values, label = values[:, _column(column, names, values.shape[1], "sensor")[0]], "data"
    if data.kind == "increments":
        gaps = np.diff(ts)
        values, label = np.r_[np.nan, values / np.where(gaps > 0, gaps, np.nan)], "data, dY / dt"
    if times is None:
        when = _dated(post, ts)
    else:
        when = _carried(ts, _of_path(post.ts, 1, path), _times(post, times, path))
    ax.plot(when, values, ".", color="0.45", markersize=3, label=label)


def _carried(ts: np.ndarray, own: np.ndarray, when: np.ndarray) -> np.ndarray:
    """The data's times on the axis, where the posterior has other rows, as a forecast has."""
    if np.array_equal(ts, own):
        return when
    if np.array_equal(own, when):
        return ts
    if own[-1] == own[0]:
        raise ValueError("`times` at a single row cannot place the data. Save more rows.")
    span = when[-1] - when[0]
    if when.dtype.kind == "M":
        span = span.astype("timedelta64[us]")
    return when[0] + (ts - own[0]) / (own[-1] - own[0]) * span


def _errors(post: Any, sensor: Any, names: Any, path: Any) -> tuple[np.ndarray, str]:
    table = _of_path(post.residuals, 2, path)
    if names is None and _labels(post) is not None:
        names = _labels(post).sensors
    index, name = _column(sensor, names, table.shape[1], "sensor")
    if np.isfinite(table[:, index]).sum() < 2:
        raise ValueError(f"{name} has under two residuals. Choose a sensor that was observed.")
    return table[:, index], name
