"""`cx.fit_each`: a separate fit of every series in a batch."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..._common.arrays import outline, whole_number
from ..._common.errors import AccuracyWarning
from ..._common.signatures import checks_arguments
from ..._common.untraced import Untraced
from ..._methods.protocol import AbstractMethod
from ..._problem.data import AbstractData
from ..._problem.model import AbstractModel
from ..._runtime.backend import Backend
from ..filter import DEFAULT
from . import apart, parameters
from .api import pose, require_eager
from .batched_search import Found, search
from .objective import Objective, Problem, select
from .piloted import maximum
from .progress import Trail, progress_bar
from .quasi_newton import ENOUGH
from .space import Space

if TYPE_CHECKING:
    import pandas

# A series is flagged if its log-likelihood is this far from its check's, as `cx.filter` warns.
_DOUBTFUL = 0.7


class Fits(eqx.Module):
    """Separate fits, with the series' axis first.

    Attributes:
        params, std_errors: as for `cx.fit`. A series that could not be filtered has NaN.
        flagged: whether the filter's checks doubt the series at its estimates.
        names: one for each fitted number.
    """

    params: Any
    std_errors: Any
    log_likelihood: np.ndarray
    converged: np.ndarray
    flagged: np.ndarray
    names: tuple[str, ...] = eqx.field(static=True)
    _labels: Untraced
    _table: np.ndarray

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each series: NAME and NAME_se for each parameter, and how its fit ended."""
        import pandas

        from ..._problem.labels.frame import make_frame

        titles = [title for name in self.names for title in (name, f"{name}_se")]
        columns = [*zip(titles, self._table.reshape(len(self._table), -1).T, strict=True)]
        columns += [(key, getattr(self, key)) for key in ("log_likelihood", "converged", "flagged")]
        labels, numbered = self._labels.value, pandas.RangeIndex(len(self._table), name="path")
        return make_frame(columns).set_axis(numbered if labels is None else labels.series)

    def __repr__(self) -> str:
        return outline(self, {"log_likelihood": self.log_likelihood, "converged": self.converged})


@checks_arguments
def fit_each(
    make_model: Callable[[Any], AbstractModel],
    params: PyTree,
    data: AbstractData | Sequence[AbstractData],
    method: AbstractMethod = DEFAULT,
    *,
    steps: int = 1000,
    solver: diffrax.AbstractSolver | None = None,
    substeps: int | None = None,
    rtol: float | None = None,
    progress: bool | None = None,
    devices: Sequence[jax.Device] | None = None,
    backend: Backend = "auto",
) -> Fits:
    """Fit each series of a batch by itself, all in one search. The arguments are as for `cx.fit`.

    Ctrl-C returns the best values so far. A series that fails does not stop the others.

    Warns:
        AccuracyWarning: with the numbers of series that did not converge, lack a standard error,
            or are flagged.
    """
    require_eager(make_model, params, data)
    layout, space, names = parameters.read(params)
    if parameters.effect_sds(params).any():
        raise ValueError("Separate fits share no random effects. Use `cx.fit`, or plain values.")
    options = {"solver": solver, "substeps": substeps, "rtol": rtol, "backend": backend}
    problem = pose(make_model, layout, space, data, method, options, devices)
    if (count := problem.data.paths) is None:
        raise ValueError("The data are one series. Give a batch or a list, or use `cx.fit`.")
    steps, found = whole_number(steps, "steps", least=0), Found.at(space.start, count)
    flagged = np.zeros(count, bool)

    def evaluate(xs: np.ndarray, series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return apart.slopes(problem, xs, series, tuple(range(len(names))), count)

    with progress_bar(progress, None) as bar:
        try:
            search(evaluate, space, found, steps, bar)
            for index in np.flatnonzero(~found.converged & np.isfinite(found.log_likelihood)):
                _finish_alone(problem, space, found, index, steps)
                bar.update()
            _, errors, shares = apart.scores(problem, found.x, np.arange(count))
            flagged = (shares > 0) | (np.abs(errors) > _DOUBTFUL)
        except KeyboardInterrupt:
            warnings.warn(
                AccuracyWarning("The fits were interrupted, and not checked."), stacklevel=2
            )
    found.x[~np.isfinite(found.log_likelihood)] = np.nan
    _warn(found, flagged)
    estimates, errors = (
        jax.vmap(layout.fitted)(jnp.asarray(x, float)) for x in (found.x, found.errors)
    )
    estimates = eqx.combine(estimates, layout.plain(space.start, fill=True))
    ends = found.log_likelihood, found.converged, flagged
    return Fits(
        estimates, errors, *ends, names, problem.data.labels, np.stack([found.x, found.errors], -1)
    )


def _finish_alone(problem: Problem, space: Space, found: Found, index: Any, steps: int) -> None:
    """The search of `cx.fit`, which can tell a bound or a flat direction from a saddle."""
    data = select(problem.data, index)
    objective = Objective(dataclasses.replace(problem, data=data, devices=None), space)
    if not (start := objective.begin(found.x[index].copy())).ok:
        return
    trail = Trail(start, steps - int(found.steps[index]), progress_bar(False, None))
    curvature = maximum(objective, trail)
    found.x[index], found.log_likelihood[index] = trail.best.x, -trail.best.loss
    if curvature.gain < ENOUGH:
        found.converged[index], found.errors[index] = True, np.sqrt(np.diag(curvature.covariance))


def _warn(found: Found, flagged: np.ndarray) -> None:
    failed = ~np.isfinite(found.log_likelihood)
    groups = {
        "could not be filtered at the starting values; try others": failed,
        "did not converge; try other starts, or more `steps`": ~found.converged & ~failed,
        "lack a standard error, on a bound or where the likelihood is flat": (
            found.converged & np.isnan(found.errors).any(1)
        ),
        "are flagged by the filter's checks; use `cx.Mixture` for those": flagged & ~failed,
    }
    notes = [
        f"{which.sum()} of {len(which)} series, first number {which.argmax()}, {words}."
        for words, which in groups.items()
        if which.any()
    ]
    if notes:
        warnings.warn(AccuracyWarning(*notes), stacklevel=3)
