"""`cx.filter` and `cx.log_likelihood`: checking the arguments, and assembling the result."""

from collections.abc import Sequence
from typing import Any, Literal

import diffrax
import jax
from jaxtyping import Array, Float

from .._common.arrays import whole_number
from .._common.signatures import checks_arguments
from .._methods.expansion.methods import Tracking
from .._methods.protocol import AbstractMethod, Request, needs_density
from .._problem.data import AbstractData
from .._problem.model import AbstractModel
from .._problem.validation import require, validate
from .._runtime.backend import Backend
from .diagnostics.report import findings, gather, warn, warn_if_times_blur
from .driver.job import Job, stepping
from .driver.launch import launch
from .driver.result import outcome
from .driver.state import State
from .driver.streams import lined_up
from .posterior import Posterior, kept

DEFAULT = Tracking(order=3)


@checks_arguments
def filter(
    model: AbstractModel,
    data: AbstractData,
    method: AbstractMethod = DEFAULT,
    *,
    cumulants: int | Literal["all"] = 2,
    log_likelihood: bool = True,
    save: int | Literal["all", "final"] = "all",
    solver: diffrax.AbstractSolver | None = None,
    substeps: int | None = None,
    rtol: float | None = None,
    start: State | None = None,
    throw: bool = True,
    progress: bool = False,
    devices: Sequence[jax.Device] | None = None,
    backend: Backend = "auto",
    fitted: bool = False,
) -> Posterior:
    """The distribution of the state at each time, given the data up to that time.

    Args:
        model: the equations and the prior.
        data: `cx.Samples`, `cx.Totals` or `cx.Increments`, for one series or a batch.
        method: an expansion such as `cx.Tracking(3)`, `cx.Mixture`, `cx.Grid` or `cx.Particles`.
        cumulants: the highest rank kept, or "all", which `distribution` needs. 1 is the mean alone,
            which is fastest, and has no error estimate, residuals or checks.
        log_likelihood: whether to compute it.
        save: "all", "final", or a stride s that keeps the rows `ts[::s]`. Only they are checked.
        solver: any Diffrax solver, in place of the default.
        substeps: a fixed number of steps per interval.
        rtol: the error allowed per interval, in posterior standard deviations.
        start: `post.state` of an earlier call with the same settings, to go on from. Data from
            `cx.read` go on by its dates and its series' names.
        throw: whether a failed path raises. If not, see `post.result` and `post.flagged`; nothing
            is warned of, and nothing calls the host.
        progress: whether a large batch shows a progress bar.
        devices: JAX devices, such as `jax.devices()`, to share the paths among.
        backend: "kernel" or "xla" forces one. `post.backend` says which ran.
        fitted: whether to keep `observation_mean` and `observation_cov`, one step ahead.

    Returns:
        A `Posterior` with one row per saved time, and the path axis first in a batch.

    Raises:
        FilterError: if a path fails. Under `jit` it comes as a `jax.errors.JaxRuntimeError` with
            the same message.

    Warns:
        AccuracyWarning: outside JAX's transformations, if the method's diagnostics flag its result
            or the model does not fit the data.
    """
    check_arguments(model, data, method)
    can = method.capabilities
    ranks = can.rank if cumulants == "all" else whole_number(cumulants, "cumulants")
    if ranks > (most := can.rank_limit or can.rank):
        raise ValueError(f"`cumulants` is {ranks}. With {method.label()}, ask for at most {most}.")
    if save not in ("all", "final") and isinstance(save, str):
        raise ValueError(f'`save` must be "all", "final" or a stride, not {save!r}.')
    stride: int | str = "final"
    if save != "final":
        stride = 1 if save == "all" else whole_number(save, "save")
    if not isinstance(start, State | None):
        raise ValueError("`start` must be `post.state`, or what `cx.load_state` returns.")
    whole = cumulants == "all" or (save == "final" and can.final_distribution)
    request = Request(ranks, bool(log_likelihood), whole, **stepping(solver, substeps, rtol))
    job = Job(model, method, request, data.kind, stride, backend, fitted=bool(fitted))
    data, start, context = lined_up(data, start)
    rows, total, state, choice, cornered = launch(job, data, start, devices, progress)
    state.context.value = context  # The state is new, so no one else holds it.
    result = outcome(job, state, throw, data)
    if throw:
        run = gather(model, data, state, rows, stride, total.error, cornered)
        warn(findings(model, data, method, run))
    ts = data.ts[..., -1:] if save == "final" else data.ts[..., :: int(stride)]
    private: Any = (
        rows,
        total,
        cornered,
        state,
        method,
        request,
        data.labels,
        kept(model.coordinates),
    )
    return Posterior(ts, result, state.arrays["guarded"], *choice, *private)


@checks_arguments
def log_likelihood(
    model: AbstractModel,
    data: AbstractData,
    method: AbstractMethod = DEFAULT,
    *,
    solver: diffrax.AbstractSolver | None = None,
    substeps: int | None = None,
    rtol: float | None = None,
    throw: bool = True,
    devices: Sequence[jax.Device] | None = None,
    backend: Backend = "auto",
) -> Float[Array, ""]:
    """The log marginal likelihood, summed over paths, to differentiate by anything in the model.

    It keeps no rows, so it checks neither the series nor the residuals. `cx.filter` does.

    Args:
        model, data, method, solver, substeps, rtol, devices, backend: as for `cx.filter`.
        throw: whether a failed path raises `cx.FilterError`. If not, the result is NaN.
    """
    check_arguments(model, data, method)
    request = Request(0, True, **stepping(solver, substeps, rtol))
    job = Job(model, method, request, data.kind, "final", backend)
    _, total, state, _, cornered = launch(job, data, None, devices)
    outcome(job, state, throw, data)
    if throw:
        warn(findings(model, data, method, gather(model, data, state, cornered=cornered)))
    return total.log_likelihood.sum()


def check_arguments(model: Any, data: Any, method: Any) -> None:
    require("method", method, AbstractMethod, "a method such as `cx.Tracking(order=3)`")
    validate(model, data, needs_density(method))
    warn_if_times_blur(data.times)
