"""How a search ended, as a record with its notes."""

import numpy as np

from ..._common.errors import Term, Words
from ..._methods.registry import described
from .curvature import Curvature
from .gradient_check import Disagreement
from .objective import Objective
from .population import Population
from .progress import Trail
from .quasi_newton import ENOUGH
from .reliability import Assessment
from .stored import Entry, Stored, StoredEffects
from .summary import listed


def record_of(
    objective: Objective,
    trail: Trail,
    names: tuple[str, ...],
    curvature: Curvature | None,
    gain: float | None,
    wrong: list[Disagreement],
    checked: Assessment,
) -> Stored:
    """The fit as its file holds it. `gain` is what is left to gain, or None after an interrupt."""
    problem, space, best = objective.problem, objective.space, trail.best
    converged = gain is not None and bool(gain < ENOUGH) and not wrong
    errors, correlation = np.full(len(names), np.nan), None
    on_bound: tuple[str, ...] = ()
    unidentified: tuple[str, ...] = ()
    if curvature is not None and converged:
        errors = np.sqrt(np.diag(curvature.covariance))
        correlation = curvature.covariance / np.outer(errors, errors)
        on_bound = flagged_names(names, curvature.on_bound)
        unidentified = flagged_names(names, curvature.unidentified)
    notes = [_wrong_gradient(wrong, names)] if wrong else []
    if gain is None or not (converged or wrong):
        notes.append(_why_not(gain, trail))
    if converged and curvature is None:
        notes.append("There are no standard errors without the Hessian. Pass `hessian=True`.")
    if on_bound:
        notes.append(
            f"On a bound, and so with no standard error: {listed(on_bound)}. Fix the value in the "
            "model, or widen the bounds if it makes sense beyond them."
        )
    if checked.strained and set(unidentified) & set(flagged_names(names, best.gradient != 0)):
        # The approximation's own roughness looks like a direction in which nothing changes.
        notes.append(
            f"There are no standard errors for {listed(unidentified)}: the likelihood is flat "
            "there, or the filter's approximation has made it rough."
        )
        unidentified = ()
    elif len(unidentified) == 1:
        notes.append(
            f"The likelihood does not depend on {unidentified[0]}, so its estimate means nothing. "
            "Fix it in the model, or check that `make_model` uses it."
        )
    elif unidentified:
        notes.append(
            f"These cannot be told apart: {listed(unidentified)}. Other values of them fit as "
            "well, so they have no standard errors. Fix one of them in the model."
        )
    steps = {key: problem.options[key] for key in ("substeps", "rtol", "solver")}
    steps["solver"] = None if steps["solver"] is None else type(steps["solver"]).__name__
    entries = {
        name: Entry(x, error, name in on_bound, name not in unidentified, low, high)
        for name, x, error, low, high in zip(
            names, best.x, errors, space.low, space.high, strict=True
        )
    }
    log_prior, effects = problem.prior_at(best.x)[0], None
    if isinstance(objective, Population) and (individuals := objective.individuals(best.x)):
        given = objective.effects
        effects = StoredEffects(given.scales, given.pairs, objective.level, individuals)
    return Stored(
        flat=problem.layout.is_flat,
        method=problem.method.label(),
        method_settings=described(problem.method),
        steps=steps,
        log_likelihood=-best.loss - log_prior,
        converged=converged,
        reliable=checked.doubt is None and gain is not None,
        parameters=entries,
        fixed={},
        correlation=correlation,
        notes=tuple(notes),
        history=np.array(trail.history),
        evaluations=objective.evaluations,
        interrupted=gain is None,
        effects=effects,
        log_prior=None if problem.log_prior is None else log_prior,
    )


def _wrong_gradient(wrong: list[Disagreement], names: tuple[str, ...]) -> str:
    slopes = [
        f"{names[index]} ({derivative:.4g} against {difference:.4g})"
        for index, derivative, difference in wrong
    ]
    return (
        "At the starting values, the log-likelihood's gradient disagrees with a finite difference "
        f"for {listed(slopes)}. So the estimates may not be a maximum, and have no standard "
        "errors. Look for rounding, a comparison, `stop_gradient` or a custom derivative between "
        "the parameter and the model. Make that smooth, or fix the value in the model."
    )


def _why_not(gain: float | None, trail: Trail) -> str:
    if gain is None:
        return "The fit was interrupted. These are the best values so far; start again from them."
    left = f" The log-likelihood could rise by about {gain:.2g}." if np.isfinite(gain) else ""
    if not trail.steps_left:
        return Words(
            f"The fit did not converge in the steps allowed, so it has no standard errors.{left} "
            "Raise ",
            Term.STEPS,
            ", or go on from these values.",
        )
    return (
        "The fit did not converge, so it has no standard errors: the search stopped short of a "
        f"maximum.{left} The filter may fail nearby. Try other starting values, bounds that keep "
        "the model valid, or a smaller `rtol`."
    )


def flagged_names(names: tuple[str, ...], flags: np.ndarray) -> tuple[str, ...]:
    return tuple(name for name, flag in zip(names, flags, strict=True) if flag)
