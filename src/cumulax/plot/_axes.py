"""Axes, and the text on them."""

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
