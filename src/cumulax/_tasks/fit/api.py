"""`cx.fit`: checking the arguments and running a search."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import diffrax
import jax
import numpy as np
import optax
from jaxtyping import PRNGKeyArray, PyTree

from ..._common.arrays import is_traced, whole_number
from ..._common.calls import call
from ..._common.compile import is_eager
from ..._common.errors import AccuracyWarning, FilterError, Finding, Remedy, Term, Words
from ..._common.signatures import checks_arguments
from ..._methods.protocol import AbstractMethod
from ..._problem.data import AbstractData, stack
from ..._problem.model import AbstractModel
from ..._runtime.backend import Backend
from ..driver.launch import devices_for
from ..filter import DEFAULT, check_arguments
from . import parameters
from .curvature import Curvature, examine
from .effects import Effects
from .ending import flagged_names, record_of
from .first_order import optimise
from .gradient_check import Disagreement, disagreements
from .nodes import FINEST
from .objective import FEW, Objective, Point, Problem
from .opinion import Estimates
from .parameters import Layout
from .piloted import final_hessian, maximum, take_off
from .population import Population
from .progress import Trail, progress_bar
from .quadrature_check import change
from .quasi_newton import ENOUGH, End, descend
from .reliability import Assessment, assess
from .result import Fit, Origin
from .space import Space
from .summary import listed


@checks_arguments
def fit(
    make_model: Callable[[Any], AbstractModel],
    params: PyTree,
    data: AbstractData | Sequence[AbstractData],
    method: AbstractMethod = DEFAULT,
    optimizer: optax.GradientTransformation | optax.MultiSteps | None = None,
    *,
    correlated: Sequence[Sequence[str]] = (),
    log_prior: Callable[[Any], Any] | None = None,
    steps: int = 1000,
    batch_size: int | None = None,
    key: PRNGKeyArray | None = None,
    hessian: bool | None = None,
    solver: diffrax.AbstractSolver | None = None,
    substeps: int | None = None,
    rtol: float | None = None,
    progress: bool | None = None,
    devices: Sequence[jax.Device] | None = None,
    backend: Backend = "auto",
) -> Fit:
    """Maximise the filter's likelihood. Ctrl-C returns the best fit so far.

    The first gradient is compared with finite differences. If they disagree the search still runs,
    but the fit has not converged, and a warning names the parameter.

    At the estimates, the model gets the checks of `cx.filter`, and the likelihood is compared with
    a better one, which sets `reliable`. What they find is warned of, and kept in `notes`.

    Args:
        make_model: from parameters to a `cx.Model`. It is traced, as under `jax.jit`, and a second
            fit with the same function and shapes does not compile again.
        params: a PyTree of starting values. A leaf may be `cx.positive`, `cx.bounded` or
            `cx.random_effect`.
        data: one series, a batch, or a list of series. They share all but the random effects.
        method: an expansion, `cx.Mixture` or `cx.Grid`.
        optimizer: any optax optimiser, in place of L-BFGS.
        correlated: groups of random effects, by name, whose correlations are fitted.
        log_prior: a function of the parameters to add to the log-likelihood, so that the estimates
            are the posterior's mode. It sees a random effect's typical value.
        steps: the most steps to take.
        batch_size: how many paths each step of `optimizer` sees. None is all of them.
        key: shuffles the paths into minibatches.
        hessian: whether to take it, for standard errors and to rescale the default search.
            By default it is taken for up to 40 parameters.
        progress: whether to show a progress bar. By default, in a terminal or a notebook.
        solver, substeps, rtol, devices: as for `cx.filter`.
        backend: "kernel" or "xla" forces one for the likelihood and its gradient.
    """
    require_eager(make_model, params, data)
    layout, space, names = parameters.read(params)
    options = {"solver": solver, "substeps": substeps, "rtol": rtol, "backend": backend}
    problem = pose(make_model, layout, space, data, method, options, devices, log_prior)
    steps = whole_number(steps, "steps", least=0)
    if isinstance(optimizer, optax.MultiSteps):
        optimizer = optimizer.gradient_transformation()
    batch_size = _check_optimizer(optimizer, batch_size, problem.data)
    sds = parameters.effect_sds(params)
    effects = Effects.of(names, space, sds, correlated)
    if not effects.scales:
        objective = Objective(problem, space, batch_size)
    elif optimizer is None:
        names, space = effects.names, effects.extended(space, sds)
        objective = Population(problem, space, effects=effects)
    else:
        raise ValueError("Random effects need the default search. Leave `optimizer` out.")
    with_hessian = len(names) <= FEW if hessian is None else hessian
    with progress_bar(progress, None if optimizer is None else steps) as bar:
        trail = Trail(_start(objective, names), steps, bar)
        bar.set_description_str("fitting")
        wrong: list[Disagreement] = []
        coarse = None
        try:
            wrong = disagreements(objective, trail.best)
            curvature, gain = _search(objective, trail, optimizer, key, with_hessian)
            while isinstance(objective, Population):
                finer = objective.finer()
                point = finer(trail.best.x)
                matters, coarse = change(objective, trail.best, point, curvature)
                if not (matters and point.ok and trail.steps_left) or objective.level == FINEST:
                    break
                objective, trail.best = finer, point
                curvature, gain = _search(objective, trail, optimizer, key, with_hessian)
        except KeyboardInterrupt:
            curvature, gain = None, None
        model = make_model(layout.whole(trail.best.x))
        bar.set_description_str("checking")
        checked = Assessment()
        if gain is not None:
            covariance = curvature.covariance if curvature and gain < ENOUGH else None
            estimates = Estimates(
                trail.best.x, covariance, names, space, lambda x: problem.prior_at(x)[0]
            )
            checked = Assessment(coarse) if coarse else assess(objective, model, estimates)
    record = record_of(objective, trail, names, curvature, gain, wrong, checked)
    doubts = [checked.doubt] if checked.doubt else []
    notes: tuple[str | Finding, ...] = (*doubts, *record.notes, *checked.findings)
    origin = Origin(record._replace(notes=tuple(map(str, notes))), lambda: objective, notes)
    # The lack of a Hessian that was not asked for is worth a note, but no warning.
    if doubts or checked.findings or (record.notes and (with_hessian or not record.converged)):
        # The filter's own finding comes first, and so gives the warning its `cause`.
        warnings.warn(AccuracyWarning(*record.notes, *checked.findings, *doubts), stacklevel=2)
    return Fit.of(origin, layout, model)


def require_eager(make_model: Any, params: Any, data: Any) -> None:
    if not is_eager((params, data)) or is_traced(make_model):
        raise ValueError(
            "`cx.fit` takes its decisions in Python, so it cannot run under `jit`, `vmap` or "
            "`grad`. Call it in a loop, or write the training step with `cx.log_likelihood`."
        )


def pose(
    make_model: Any,
    layout: Layout,
    space: Space,
    data: Any,
    method: Any,
    options: dict[str, Any],
    devices: Any,
    log_prior: Any = None,
) -> Problem:
    """The likelihood to maximise, with its parts checked."""
    data = stack(data) if isinstance(data, list | tuple) else data
    _check_method(built_model(make_model, layout.whole(space.start)), data, method)
    if not (log_prior is None or callable(log_prior)):
        raise ValueError("`log_prior` must be a function that takes the parameters.")
    problem = Problem(
        make_model, layout, data, method, options, devices_for(data, devices), log_prior
    )
    if not np.isfinite(problem.prior_at(space.start)[0]):
        raise ValueError("`log_prior` is not finite at the starting values. Start where it is.")
    return problem


def built_model(make_model: Any, params: Any) -> AbstractModel:
    if not callable(make_model):
        raise ValueError(
            f"`make_model` is a {type(make_model).__name__}. Give a function that takes the "
            "parameters and returns a `cx.Model`."
        )
    model = call("make_model", make_model, params=params)
    if not isinstance(model, AbstractModel):
        raise ValueError(f"`make_model` gave a {type(model).__name__}. Return a `cx.Model`.")
    return model


def _check_method(model: AbstractModel, data: Any, method: Any) -> None:
    if isinstance(method, optax.GradientTransformation | optax.MultiSteps):
        raise ValueError("An optimiser is in the place of `method`. Pass it as `optimizer=`.")
    check_arguments(model, data, method)
    if method.capabilities.random:
        raise ValueError(
            Words(
                "Resampling makes a particle filter's likelihood jump, so its gradient cannot "
                "guide a fit. Fit with ",
                Term.TRACKING,
                ", then check the estimates with ",
                Term.PARTICLES,
                ".",
            )
        )


def _check_optimizer(optimizer: Any, batch_size: Any, data: AbstractData) -> int | None:
    """Returns the size of a minibatch, or None if one would hold every path."""
    if not isinstance(optimizer, optax.GradientTransformation | None):
        raise ValueError(
            f"`optimizer` must be an optax optimiser such as `optax.adam(1e-2)`, not {optimizer!r}."
        )
    if batch_size is None:
        return None
    if data.paths is None:
        raise ValueError("`batch_size` counts paths, but the data are one series. Leave it out.")
    if optimizer is None:
        raise ValueError(
            "L-BFGS needs the same data at every step. With `batch_size`, give an optimiser such "
            "as `optimizer=optax.adam(1e-2)`."
        )
    size = whole_number(batch_size, "batch_size")
    return size if size < data.paths else None


def _start(objective: Objective, names: tuple[str, ...]) -> Point:
    """The point at the starting values. Raises, with the reason, unless it is finite."""
    point = objective.begin(objective.space.start)
    if point.ok:
        objective.check_kernel(point.x)
        return point
    if np.isfinite(point.loss):
        raise FilterError(
            f"The gradient by {listed(flagged_names(names, ~np.isfinite(point.gradient)))} is not "
            "finite at the starting values. Start where the model's functions are "
            "differentiable: `sqrt` and powers are not, at 0."
        )
    causes: Sequence[str | Finding] = ["The log-likelihood is not finite."]
    try:
        objective.problem.loss(point.x, throw=True)
    except FilterError as error:
        causes = [_without_throw(finding) for finding in error.findings] or error.args
    raise FilterError("The fit cannot begin at the starting values; try others.", *causes)


def _without_throw(finding: Finding) -> Finding:
    """The finding without its advice on `throw=False`, an option that `cx.fit` does not have."""
    remedies = tuple(remedy for remedy in finding.remedies if remedy is not Remedy.NO_THROW)
    return dataclasses.replace(finding, remedies=remedies)


def _search(
    objective: Objective, trail: Trail, optimizer: Any, key: Any, with_hessian: bool
) -> tuple[Curvature | None, float]:
    """Run the search. Returns the curvature at its best point, and the log-likelihood to gain."""
    if optimizer is None and with_hessian:
        take_off(objective, trail)
        curvature = maximum(objective, trail)
        return curvature, curvature.gain
    if optimizer is not None:
        optimise(objective, trail, optimizer, key)
    else:
        descend(objective, trail.best, trail.steps_left, trail.advance)
    if with_hessian:
        curvature = examine(objective, trail.best, final_hessian(objective, trail.best))
        return curvature, curvature.gain
    # With no Hessian, the test is whether a fresh L-BFGS finds anything better.
    trials = [trail.best]
    end = descend(objective, trail.best, 10, trials.append)
    height = objective.height(trail.best, trials[-1])
    return None, np.inf if end is End.BLOCKED else trail.best.loss - height
