"""The figures of `compare` and `filter`. Matplotlib is slow to import, so import this late."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from .._config.settings import Config
from .._files import atomic_write
from .._tables.dataset import Dataset
from .moments import Track
from .scores import Scoreboard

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
def _figure(path: Path, heights: Sequence[float]) -> Iterator[np.ndarray]:
    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=(10, sum(heights) + 0.6), layout="constrained")
        yield figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
        with atomic_write(path) as draft:
            figure.savefig(draft, dpi=150, format=path.suffix[1:].lower())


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


def draw_tracks(
    path: Path, config: Config, dataset: Dataset, states: Sequence[str], tracks: Sequence[Track]
) -> None:
    """A panel per state, with the samples that measure it directly, and one per other sensor."""
    sensors = config.model.equations.get("observation")
    direct = config.data.kind == "samples" and sensors is not None
    panels = list(states)
    homes = []
    for index, text in enumerate(config.data.observed):
        measured: Any = sensors.entries[index].tree if direct and sensors else None
        homes.append(panels.index(measured) if measured in states else len(panels))
        panels += [] if measured in states else [text]
    panels = panels[:_MOST_PANELS]
    count = min(len(dataset.rows.lengths), len(_COLORS))
    with _figure(path, [max(2.2, 4.0 / len(panels))] * len(panels)) as axes:
        for series in range(count):
            color = _COLORS[series]
            for index, axis in enumerate(axes[: len(states)]):
                _draw_state(axis, tracks, series, index, color)
            own, size = dataset.rows.of(series), 3 if len(dataset.values) < 500 else 1
            for home, values in zip(homes, dataset.values[own].T, strict=True):
                if home < len(axes):
                    dots = {"color": color if count > 1 else "black", "markersize": size}
                    axes[home].plot(dataset.rows.stamps[own], values, ".", **dots)
        for axis, name in zip(axes, panels, strict=True):
            axis.set_ylabel(name)
        title = f"{' and '.join(track.name for track in tracks)} mean ± 2 sd; dots are the data"
        if count < len(dataset.rows.lengths):
            title += f" (the first {count} series)"
        axes[0].set_title(title.capitalize(), loc="left")
        axes[-1].set_xlabel(dataset.time_name)
        if dataset.rows.stamps.dtype.kind == "i":
            axes[-1].locator_params(axis="x", integer=True)
        if dataset.labels is not None and count > 1:
            handles = [axes[0].plot([], [], color=color)[0] for color in _COLORS[:count]]
            names = [str(label) for label in dataset.labels[:count]]
            axes[0].figure.legend(handles, names, title=config.data.series, loc="outside right")


def _draw_state(axis: Any, tracks: Sequence[Track], series: int, state: int, color: str) -> None:
    """A forecast is dashed, and sets out from the last row before it."""
    earlier = None
    for track in tracks:
        own = track.rows.of(series)
        columns = {"mean": track.mean[own, state], "sd": track.sd[own, state]}
        part = pd.concat([earlier, pd.DataFrame(columns, track.rows.stamps[own])])
        band = part["mean"] - 2 * part["sd"], part["mean"] + 2 * part["sd"]
        axis.fill_between(part.index, *band, color=color, alpha=0.2, linewidth=0)
        axis.plot(part.index, part["mean"], "-" if earlier is None else "--", color=color)
        earlier = part.iloc[-1:]
