"""The checks of `cx.filter`, at a fit's estimates. The search itself runs without them."""

from typing import Any

import numpy as np

from .._compile import jit
from .._data import AbstractData
from .._errors import Cause, Finding, Remedy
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
        found = doubts(model, problem.data, problem.method, evidence)
        return [*found, *guarded_totals(problem.data, post.guarded)]
    except MemoryError:
        return [f"{unchecked}, for lack of memory. To check it, filter a part of the data."]
    except KeyboardInterrupt:
        return [f"{unchecked}, because of an interrupt. To check it, filter the data."]


def guarded_totals(data: AbstractData, guarded: Any) -> list[Finding]:
    """A search climbs the likelihood's errors too, and a total's are large where the guard acts."""
    steps, rows = int(np.sum(guarded)), int(np.isfinite(data.values).any(-1).sum())
    if data.kind != "totals" or 2 * steps <= rows:
        return []
    detail = (
        f"the guard changed {steps:,} steps on {rows:,} totals, as it does when h spreads widely "
        "within an interval"
    )
    return [
        Finding(Cause.ORDERS_DISAGREE, "The likelihood is in doubt", detail, (Remedy.PARTICLES,))
    ]


@jit
def _filtered(problem: Problem, x: Any) -> Posterior:
    """The model is made inside, since each new one would compile again."""
    model = problem.make_model(problem.layout.whole(x))
    options = {"log_likelihood": False, "throw": False, **problem.options}
    return filter(model, problem.data, problem.method, devices=problem.devices, **options)
