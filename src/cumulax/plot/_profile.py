"""A profile likelihood."""

from typing import TYPE_CHECKING

import numpy as np

from .._common.signatures import checks_arguments
from .._tasks.fit.profile import Profile, fall_at
from ._axes import GUIDE, finish, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@checks_arguments
def profile(profile: Profile, *, level: float = 0.95, ax: "Axes | None" = None) -> "Axes":
    """A profile likelihood, from `fit.profile`, with its interval at `level`."""
    if not isinstance(profile, Profile):
        raise ValueError(f"`profile` is a {type(profile).__name__}. Give `fit.profile(name)`.")
    ends, fall = profile.interval(level), fall_at(level)
    ax = new_axes(ax)
    ax.plot(profile.values, profile.log_likelihood - profile.maximum, ".-", label="profile")
    ax.axhline(-fall, **GUIDE)
    ax.axvline(profile.estimate, color="0.4", linewidth=0.5)
    low, high = np.where(np.isfinite(ends), ends, profile.values[[0, -1]])
    label = f"{100 * level:g}%: {ends[0]:.4g} to {ends[1]:.4g}"
    ax.axvspan(low, high, alpha=0.15, linewidth=0, label=label)
    return finish(ax, profile.name, "log-likelihood less its maximum")
