"""Axes, and the text on them."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np

GUIDE: dict[str, Any] = {"color": "0.4", "linewidth": 0.8, "linestyle": "--"}


def new_axes(ax: Any, count: int = 1) -> Any:
    if ax is not None:
        return ax
    # Importing pyplot takes time and picks a backend, so it waits until a figure is wanted.
    from matplotlib import pyplot

    return pyplot.subplots(1, count, figsize=(5 + 2.5 * count, 3.8), layout="constrained")[1]


def plain(text: Any) -> str:
    """Matplotlib reads what lies between two dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def finish(ax: Any, across: str, up: str, when: Any = None) -> Any:
    ax.set_xlabel(plain(across))
    ax.set_ylabel(plain(up))
    if when is not None and when.dtype.kind == "M":
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", loc="best")
    return ax


def normal(levels: Any) -> np.ndarray:
    return np.vectorize(NormalDist().inv_cdf)(levels)


def tails_of(levels: Sequence[float | int]) -> np.ndarray:
    """The probabilities at the two ends of each central band, (levels, 2)."""
    if not all(0 < level < 1 for level in levels):
        raise ValueError(f"`levels` must lie between 0 and 1, as in (0.5, 0.9), not {levels}.")
    return (1 + np.outer(sorted(levels), [-1, 1])) / 2


def draw_bands(
    ax: Any, when: Any, limits: Any, levels: Sequence[float], color: Any, kind: str = "band"
) -> None:
    """`limits` are the quantiles at `tails_of(levels)`, with the rows last."""
    for (low, high), level in zip(limits, sorted(levels), strict=True):
        shade = {"color": color, "alpha": 0.15 + 0.25 * (1 - level), "linewidth": 0}
        ax.fill_between(when, low, high, label=f"{100 * level:g}% {kind}", **shade)
