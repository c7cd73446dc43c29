"""The checks of `cx.filter`, at a fit's estimates. The search itself runs without them."""

from typing import Any

import numpy as np

from .._compile import jit
from .._errors import Finding
from .._filter.api import filter
from .._filter.doubts import doubts, gather
from .._filter.posterior import Posterior
from .._model import Model
from .objective import Problem


def doubts_at(problem: Problem, model: Model, x: np.ndarray) -> list[Finding | str]:
    """`model` is the one at `x`."""
    unchecked = "The model was not checked against the data at the estimates"
    try:
        post = _filtered(problem, x)
        if failure := post.result.finding():
            return [f"{unchecked}.", failure]
        evidence = gather(model, problem.data, post.state, post._summary, post.residuals)
        return [*doubts(model, problem.data, problem.method, evidence)]
    except MemoryError:
        return [f"{unchecked}, for lack of memory. To check it, filter a part of the data."]
    except KeyboardInterrupt:
        return [f"{unchecked}, because of an interrupt. To check it, filter the data."]


@jit
def _filtered(problem: Problem, x: Any) -> Posterior:
    """The model is made inside, since each new one would compile again."""
    model = problem.make_model(problem.layout.whole(x))
    options = {"log_likelihood": False, "throw": False, **problem.options}
    return filter(model, problem.data, problem.method, devices=problem.devices, **options)
