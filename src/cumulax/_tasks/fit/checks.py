"""The checks of `cx.filter`, at a fit's estimates. The search itself runs without them."""

from typing import Any

import numpy as np

from ..._common.compile import jit
from ..._common.errors import Finding
from ..._problem.model import AbstractModel
from ..diagnostics.report import findings, gather
from ..filter import filter
from ..posterior import Posterior
from .apart import Scores
from .objective import Problem


def diagnostics(problem: Problem, model: AbstractModel, post: Posterior) -> list[Finding]:
    """What `cx.filter` would warn of, given its result for this model."""
    if failure := post.result.finding():
        return [failure]
    run = gather(model, problem.data, post.state, post._rows, 1, post._total.error, post._cornered)
    return findings(model, problem.data, problem.method, run)


@jit
def filtered(problem: Problem, x: np.ndarray | Any) -> Posterior:
    """Filter at `x`. The model is built under `jit`, since a new one passed in would recompile."""
    options = {"throw": False, "devices": problem.devices, **problem.options}
    return filter(problem.model(x), problem.data, problem.method, **options)


def scores(problem: Problem, x: np.ndarray) -> Scores:
    post = filtered(problem, x)
    values, errors = np.array(post._total, float).reshape(2, -1)
    return Scores(values, errors, np.mean(post.flagged, -1))
