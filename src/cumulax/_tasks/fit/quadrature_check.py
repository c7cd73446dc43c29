"""Whether a population's quadrature is fine enough, by a finer one at the estimates."""

import numpy as np

from ..._common.errors import Finding
from .curvature import Curvature
from .objective import Point
from .population import Population
from .reliability import unreliable

# A fit goes on with the finer rule if that would move an estimate by this many standard errors,
# or the log-likelihood by this much. A finer rule's own change is far smaller.
_SHIFT, _GAP = 0.05, 0.03
# Beyond these the last rule is not reliable.
_LARGE_SHIFT, _LARGE_GAP = 0.5, 1.0
# The filter may fail at nodes that have this share of the rule's weight.
_FAILED = 0.01


def change(
    coarse: Population, before: Point, after: Point, curvature: Curvature | None
) -> tuple[bool, Finding | None]:
    """Whether the finer rule's point `after` calls for more search, and any doubt without it."""
    shift, gap = 0.0, abs(after.loss - before.loss)
    if curvature is not None:
        cov = np.nan_to_num(curvature.covariance)
        moves = np.abs(cov @ (after.gradient - before.gradient))
        shift = (moves / np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1.0))).max()
    # Sampling errors of many series add up, and say little about the estimates.
    matters = shift > _SHIFT or gap > max(_GAP, 20 * coarse.jitter(before))
    if not (shift <= _LARGE_SHIFT and gap <= _LARGE_GAP):
        return matters, unreliable(
            f"a finer quadrature moves the log-likelihood by {gap:.2g} and an estimate by "
            f"{shift:.2g} standard errors. Some series' effects are far from Gaussian given its "
            "data. Use fewer effects, or bounds that leave one mode"
        )
    return matters, _failed_nodes(coarse)


def _failed_nodes(objective: Population) -> Finding | None:
    assert objective.last is not None
    lost = ~np.isfinite(objective.last.values) @ np.exp(objective.rule.log_weights)
    if lost.max() <= _FAILED:
        return None
    return unreliable(
        f"the filter fails on {lost.max():.0%} of the likely effects of series {lost.argmax()} "
        "(counting from 0). Bound those parameters to where the model is valid"
    )
