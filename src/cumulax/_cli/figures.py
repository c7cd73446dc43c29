"""The figures of the commands. Matplotlib is slow to import, so import this late."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from .. import plot
from .._common.files import atomic_write
from .._config.settings import Config
from .._problem.data import AbstractData
from .._problem.labels.frame import quantile_name
from .._problem.labels.labels import Labels
from .._tables.dataset import Dataset
from .._tasks.fit.profile import Profile
from .._tasks.paths import Paths
from .._tasks.posterior import Posterior
from .scores import Scoreboard

# The probabilities at the ends of the bands.
BAND = (0.05, 0.95)
_MOST_PANELS = 10
_COLORS = [*(f"C{index}" for index in range(10)), "navy", "gold"]
# Users' names stay text, even with a `$` in them.
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "date.converter": "concise",
    "agg.path.chunksize": 10_000,
}


@contextlib.contextmanager
def _figure(path: Path, heights: Sequence[float], columns: int = 1) -> Iterator[np.ndarray]:
    """Yield a new figure's axes, row by row, and then save it. One column shares its time axis."""
    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=(10, sum(heights) + 0.6), layout="constrained")
        yield figure.subplots(
            len(heights), columns, sharex=columns == 1, squeeze=False, height_ratios=heights
        ).ravel()
        with atomic_write(path) as draft:
            figure.savefig(draft, dpi=150, format=path.suffix[1:].lower())


def draw_profiles(path: Path, profiles: Sequence[Profile], level: float) -> None:
    columns = min(len(profiles), 2)
    with _figure(path, [3.2] * -(-len(profiles) // columns), columns) as axes:
        for axis, profile in zip(axes, profiles, strict=False):
            plot.profile(profile, level=level, ax=axis).set_xlabel(profile.name)
        for axis in axes[len(profiles) :]:
            axis.remove()


def draw_densities(path: Path, post: Posterior, states: Sequence[str], labels: Labels) -> None:
    """A panel per state, for the first series."""
    shown = states[:_MOST_PANELS]
    with _figure(path, [max(2.4, 4.0 / len(shown))] * len(shown)) as axes:
        for index, (axis, name) in enumerate(zip(axes, shown, strict=True)):
            plot.density_over_time(post, state=index, path=0, ax=axis)
            axis.set(title="", xlabel="", ylabel=name)
        of = "" if labels.series is None else f", in {labels.series.name} {labels.series[0]}"
        axes[0].set_title(f"Filtered density{of}", loc="left")
        axes[-1].set_xlabel(labels.time_name)


def draw_comparison(path: Path, ts: np.ndarray, board: Scoreboard, state: str) -> None:
    """The first state on a typical path: each method's mean, and its error from the reference."""
    reference, shown = board.reference, (board.typical_path(), slice(None), 0)
    signal = board.signal[shown]
    target = reference.mean[shown] if reference else signal
    with _figure(path, (4.0, 2.4)) as (top, bottom):
        lines = top.plot(ts, signal, color="0.7", linewidth=0.9)
        labels = ["Signal"]
        for index, entry in enumerate(board.entries):
            style = {"color": f"C{index}", "linewidth": 1.1}
            if entry is reference:
                style = {"color": "black", "linewidth": 1.3, "linestyle": "--"}
            else:
                bottom.plot(ts, entry.mean[shown] - target, **style)
            lines += top.plot(ts, entry.mean[shown], **style)
            errors = [
                each[shown[0]]
                for each in (entry.from_signal, entry.from_reference)
                if each is not None
            ]
            scores = "failed" if np.isnan(errors[0]) else ", ".join(f"{e:.4f}" for e in errors)
            labels.append(f"{entry.label}: {scores}")
        title = "This path's RMSE from signal" + (", from reference" if reference else "")
        top.legend(lines, labels, title=title, fontsize=8, title_fontsize=8, loc="upper left")
        # A series that diverges must not flatten the rest, and the legend needs room.
        span = np.ptp(signal) or 1.0
        low, high = np.clip(top.get_ylim(), signal.min() - span, signal.max() + span)
        top.set_ylim(low, high + 0.08 * len(labels) * (high - low))
        bottom.set_ylim(*np.clip(bottom.get_ylim(), -2 * span, 2 * span))
        bottom.axhline(0, color="black", linewidth=0.6)
        top.set_title("(a) Signal and posterior means", loc="left")
        choice = f"Path {shown[0]}, which has the median error of: {board.methods[-1].label}"
        top.set_title(choice, loc="right", fontsize=9, color="0.4")
        bottom.set_title(
            f"(b) Difference from the {'reference' if reference else 'signal'}", loc="left"
        )
        top.set_ylabel(state)
        bottom.set(xlabel="t", ylabel=f"error in {state}")


def draw_states(
    path: Path,
    config: Config,
    dataset: Dataset,
    states: Sequence[str],
    table: pd.DataFrame,
    title: str,
) -> None:
    """A panel per state, with the samples that measure it directly, and one per other sensor.

    `table` is the command's output with the quantiles `BAND`, and an index that counts the series.
    """
    sensors = config.model.equations.get("observation")
    direct = config.data.kind == "samples" and sensors is not None
    panels = list(states)
    homes = []
    for index, text in enumerate(dataset.labels.sensors or ()):
        measured: Any = sensors.entries[index].tree if direct and sensors else None
        if config.model.laws and config.model.laws[index].name == "Binomial":
            measured = None  # The state is a probability, and the data are counts.
        homes.append(panels.index(measured) if measured in states else len(panels))
        panels += [] if measured in states else [text]
    panels = panels[:_MOST_PANELS]
    count = min(len(dataset.rows.lengths), len(_COLORS))
    with _figure(path, [max(2.2, 4.0 / len(panels))] * len(panels)) as axes:
        for series in range(count):
            color = _COLORS[series]
            for axis, state in zip(axes, states, strict=False):
                _draw_state(axis, table.loc[[series]], state, dataset.rows.lengths[series], color)
            for sensor, home in enumerate(homes):
                if home < len(axes):
                    _draw_data(axes[home], dataset, series, sensor, color if count > 1 else "black")
                if len(states) <= home < len(axes):
                    ahead = table.loc[[series]].iloc[dataset.rows.lengths[series] :]
                    _draw_band(axes[home], ahead, f"{panels[home]}_forecast", "--", color)
        for axis, name in zip(axes, panels, strict=True):
            axis.set_ylabel(name)
        title += " mean and 90% band; dots are the data"
        title += "" if dataset.censored is None else ", and triangles their limits"
        if count < len(dataset.rows.lengths):
            title += f" (the first {count} series)"
        axes[0].set_title(title.capitalize(), loc="left")
        axes[-1].set_xlabel(dataset.labels.time_name)
        if dataset.rows.stamps.dtype.kind == "i":
            axes[-1].locator_params(axis="x", integer=True)
        if dataset.labels.series is not None and count > 1:
            handles = [axes[0].plot([], [], color=color)[0] for color in _COLORS[:count]]
            names = [str(label) for label in dataset.labels.series[:count]]
            heading = dataset.labels.series.name
            axes[0].figure.legend(handles, names, title=heading, loc="outside right")


def _draw_state(axis: Any, rows: pd.DataFrame, state: str, known: Any, color: str) -> None:
    """Draw one state. Rows after the first `known` are a forecast, and are dashed."""
    _draw_band(axis, rows.iloc[:known], state, "-", color)
    _draw_band(axis, rows.iloc[known - 1 :], state, "--", color)


def _draw_band(axis: Any, rows: pd.DataFrame, name: str, style: str, color: str) -> None:
    if len(rows) > 1:
        when, mean = rows.iloc[:, 0], rows[name]
        low, high = (rows[quantile_name(name, level)] for level in BAND)
        axis.fill_between(when, low, high, color=color, alpha=0.2, linewidth=0)
        axis.plot(when, mean, style, color=color)


def _draw_data(axis: Any, dataset: Dataset, series: int, sensor: int, color: str) -> None:
    span, size = dataset.rows.of(series), 3 if len(dataset.values) < 500 else 1.5
    when, values = dataset.rows.stamps[span], dataset.values[span, sensor]
    sides = np.zeros(len(when)) if dataset.censored is None else dataset.censored[span, sensor]
    for side, marker in ((0, "."), (-1, "v"), (1, "^")):
        axis.plot(when[sides == side], values[sides == side], marker, color=color, markersize=size)


def draw_check(path: Path, drawn: Paths, data: AbstractData) -> None:
    with _figure(path, [3.2] * min(data.values.shape[-1], 10)) as axes:
        for sensor, axis in enumerate(axes):
            plot.population_check(drawn, data, sensor=sensor, ax=axis)
