"""Drawing signals and their observations."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from .._common.arrays import Time, floats, is_traced, whole_number
from .._common.errors import Cause, Failure, FilterError, Finding, Remedy, Term, Words
from .._common.signatures import Inputs, Values, checks_arguments
from .._math.draws import key_data
from .._methods.paths.step_sizes import check_substeps
from .._methods.protocol import refuse_steps
from .._problem.data import AbstractData, Increments, Samples, Totals, read_inputs, read_times
from .._problem.model import AbstractModel, DiscreteModel
from .._problem.noise.law import BAD_LAW
from .._problem.noise.sensors import is_gaussian
from .._problem.validation import check_steps, require
from .diagnostics.advice import remedies_for
from .driver.drawing import draw_paths
from .driver.result import OFF_STEP

_REASONS = {
    Failure.NOT_FINITE: "the state or its observation is no longer finite",
    Failure.TOO_STIFF: (
        "the steps shrank to nothing, so the state explodes or leaves its range, or the model is "
        "very stiff"
    ),
    Failure.TIME_GOES_BACK: "time goes back",
    Failure.OFF_STEP: OFF_STEP,
    Failure.BAD_LAW: BAD_LAW,
}
_KINDS: dict[str, Any] = {"increments": Increments, "samples": Samples, "totals": Totals}


class _Stop(Finding):
    """A simulated path fails somewhere between two times."""

    def place(self) -> str:
        return f"by time {self.time:.12g} ({self.count} of {self.paths} paths failed)"


@checks_arguments
def simulate(
    model: AbstractModel,
    ts: Values,
    *,
    key: Array,
    paths: int | None = None,
    kind: str | None = None,
    substeps: int | None = None,
    inputs: Inputs | None = None,
    hold: str = "linear",
    throw: bool = True,
) -> tuple[Array, AbstractData]:
    """Draw the state from the model's prior and dynamics, and observe it.

    Args:
        ts: the times, (T,), or (B, T) with a row for each path.
        key: a JAX random key. A path's draws do not depend on how many others there are.
        paths: the size of the batch. None gives one series, or one for each row of `ts`. If `ts`
            or `inputs` have rows for B subjects, it is a multiple of B, and path k replicates
            subject k mod B.
        kind: "increments", "samples" or "totals". A noise law needs one of the last two. By
            default it is increments, or samples for a discrete model.
        substeps: steps per interval. By default each path's steps follow the model's rates.
        inputs, hold: known inputs, as for `cx.Samples`.
        throw: whether a path that fails raises `cx.FilterError`. If not, it is NaN from there on.

    Returns:
        The signal in the user's coordinates, (T, d) or (B, T, d), and the data. At each row
        the signal is the state before that row's jump.
    """
    require("model", model, AbstractModel, "`cx.Model(...)` or `cx.DiscreteModel(...)`")
    discrete = isinstance(model, DiscreteModel)
    kind = ("samples" if discrete else "increments") if kind is None else kind
    if kind not in tuple(_KINDS):
        raise ValueError(f'`kind` must be "increments", "samples" or "totals", not {kind!r}.')
    if kind == "increments" and not is_gaussian(model.noise):
        raise ValueError(
            Words("Increments have Gaussian noise, and `noise` is a law. ", Term.GIVE_KIND, ".")
        )
    substeps = None if substeps is None else whole_number(substeps, "substeps")
    check_substeps(substeps)
    times = read_times(ts)
    check_steps(model, kind, times.value)
    if discrete:
        refuse_steps(substeps)
    rows = times.value.shape[-1]
    if paths is not None:
        paths = whole_number(paths, "paths")
        times, inputs = _replicated(times, inputs, hold, paths)
    elif times.value.ndim == 2:
        paths = len(times.value)
    if kind != "samples" and rows < 2:
        raise ValueError(
            f'{kind.title()} need at least two times. Add one, or use `kind="samples"`.'
        )
    known = read_inputs(inputs, hold, rows, paths)
    if model.t0 is not None and not is_traced((model.t0, times)) and np.min(times.value) < model.t0:
        raise ValueError(
            f"The model's `t0` is {model.t0}, after the first time, {np.min(times.value)}. Start "
            "`ts` no earlier than `t0`."
        )
    options = paths or 1, kind, substeps, hold
    signal, values, failures = draw_paths(model, times, known, key_data(key), *options)
    if throw:
        signal, values = raise_failures((signal, values), failures, times.value, model, substeps)
    if kind != "samples":
        values = values[:, 1:]
    if paths is None:
        signal, values = signal[0], values[0]
    return signal, _KINDS[kind](times.value, values, inputs=known, hold=hold)


def _replicated(times: Time, inputs: Any, hold: str, paths: int) -> tuple[Time, dict[str, Any]]:
    """With the subjects' rows repeated, all subjects at a time, until there are `paths` of them."""
    rows = times.value.shape[-1]
    # `read_inputs` refuses what is not a mapping.
    given = inputs.items() if hasattr(inputs, "items") else ()
    shapes = [times.value.shape, *(floats(x, f"inputs[{name!r}]").shape for name, x in given)]
    subjects = next((shape[0] for shape in shapes if shape[1:2] == (rows,)), 0) or paths
    known = read_inputs(inputs, hold, rows, subjects)
    if paths % subjects:
        raise ValueError(
            f"`ts` or `inputs` have rows for {subjects} paths, and `paths` is {paths}. For "
            f"replicates of each, give a multiple of {subjects}, such as "
            f"{paths + -paths % subjects}."
        )

    def repeated(value: Any) -> Any:
        return value[np.arange(paths) % subjects] if value.ndim == 2 else value

    return jax.tree.map(repeated, (times, known))


def raise_failures(
    result: Any, failures: Array, ts: Any, model: AbstractModel, substeps: int | None
) -> Any:
    def remedies(failure: Failure) -> tuple[Remedy, ...]:
        if failure is Failure.TIME_GOES_BACK:
            return (Remedy.SORT_TIMES,)
        if failure is Failure.OFF_STEP:
            return (Remedy.WHOLE_STEPS,)
        if failure is Failure.BAD_LAW:
            return (Remedy.KEEP_IN_RANGE,)
        return remedies_for(Cause[failure.name], model, substeps)

    if is_traced((failures, ts)):
        for code, reason in _REASONS.items():
            finding = Finding(Cause[code.name], "A simulated path failed", reason, remedies(code))
            message = f"{finding} Outside `jit` this names path and time."
            result = eqx.error_if(result, (failures == code).any(), message)
        return result
    codes = np.asarray(failures)
    if codes.any():
        path, row = np.argwhere(codes)[0]
        failure = Failure(codes[path, row])
        finding = _Stop(
            Cause[failure.name],
            f"Path {path} failed",
            _REASONS[failure],
            (*remedies(failure), Remedy.KEEP_FAILED),
            path=int(path),
            count=int(codes.any(1).sum()),
            paths=len(codes),
            time=float(np.broadcast_to(ts, codes.shape)[path, row]),
        )
        raise FilterError(finding)
    return result
