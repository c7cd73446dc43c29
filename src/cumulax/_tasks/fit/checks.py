"""The checks of `cx.filter`, at a fit's estimates. The search itself runs without them."""

from typing import Any

import numpy as np

from ..._common.compile import jit
from ..._common.errors import Finding
from ..._problem.model import Model
from ..diagnostics.report import findings, gather
from ..filter import filter
from ..posterior import Posterior
from .objective import Problem


def diagnostics_at(problem: Problem, model: Model, x: np.ndarray) -> list[Finding | str]:
    """What `cx.filter` would warn of at the parameters `x`. `model` is the model at `x`."""
    unchecked = "The model was not checked against the data at the estimates"
    try:
        post = _filtered(problem, x)
        if failure := post.result.finding():
            return [f"{unchecked}.", failure]
        run = gather(model, problem.data, post.state, post._rows, cornered=post._cornered)
        return [*findings(model, problem.data, problem.method, run)]
    except MemoryError:
        return [f"{unchecked}, for lack of memory. To check it, filter a part of the data."]
    except KeyboardInterrupt:
        return [f"{unchecked}, because of an interrupt. To check it, filter the data."]


@jit
def _filtered(problem: Problem, x: Any) -> Posterior:
    """Filter at `x`. The model is built under `jit`, since a new one passed in would recompile."""
    model = problem.make_model(problem.layout.whole(x))
    options = {"log_likelihood": False, "throw": False, **problem.options}
    return filter(model, problem.data, problem.method, devices=problem.devices, **options)
