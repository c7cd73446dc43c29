"""The time update across an interval: which solver is used, and how its steps are chosen.

On a fixed reference the default looks only at x̄, Γ and the model's rates, so a batch shares its
steps.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._common.arrays import all_finite, stop_gradient
from ..._common.errors import Failure
from ..._math.closure.system import KALMAN
from ..._math.closure.terms import GAMMA
from ..._math.solve.solvers import CASH_KARP, HEUN, SHU_OSHER, adopt
from ..._math.solve.stepping import Control, Flow, adaptive_steps, even_steps, raveled_steps, step
from ..._math.tensors.templates import Templates
from ..._problem.interval import Interval
from ..._problem.pieces import in_pieces
from ..._problem.problem import Problem
from ..protocol import Outcome, Request
from . import guard, maps
from .field import Point, vector_field
from .steps import error_norm, fastest_rate, first_step, suited_tolerance

# By the solver's order: the estimated error allowed per interval, the variance below which a
# direction counts as certain (relative to the states' own), and the longest step times the rate.
_ACCURACY = {3: (2e-3, 1e-4, 0.15), 5: (2e-4, 1e-8, 0.4)}
# One Heun step is enough where the interval times the model's rate is at most this.
_SHORT = 0.04


def evolve(problem: Problem, request: Request, interval: Interval, templates: Templates) -> Outcome:
    higher = (tensor for template, tensor in templates.tensors.items() if template.rank > 2)
    counted = guard.counted_states(templates.Gamma, higher)

    def advance(piece: Interval, state: tuple) -> tuple:
        if problem.is_map:
            moved, _, guarded, _ = maps.step(problem.during(piece, 0.0), state[0])
            return (moved, state[1] | guarded), jnp.bool_(True)
        moved, solved, guarded = _across(problem, request, piece, state[0], counted)
        return (moved, state[1] | guarded), solved

    start = templates, jnp.bool_(False)
    (moved, guarded), solved = in_pieces(problem, interval, advance, start)
    return Outcome(moved.symmetric(), jnp.where(solved, Failure.NONE, Failure.TOO_STIFF), guarded)


def _across(
    problem: Problem, request: Request, interval: Interval, templates: Templates, counted: Array
) -> tuple[Templates, Array, Array | bool]:
    """The templates after a smooth piece, whether it was solved, and whether the guard acted."""
    flow = Flow(jax.jit(vector_field(problem, interval, templates.system), inline=True))
    if templates.system.moving:
        flow = flow._replace(settle=lambda point: point.bounded(counted))
    templates = templates.symmetric()
    start = Point.of(templates)
    predicting = not problem.increments and not any(t.grade for t in templates.tensors)
    if predicting and templates.reference.size > 1 and request.solver is request.substeps is None:
        start = start.apart()
    coarse = bool(problem.increments) and request.rtol is None and request.solver is None
    solver = SHU_OSHER if coarse else CASH_KARP
    tolerance, thin, longest = _ACCURACY[solver.accuracy]
    if not coarse and templates.system.degrees[:2] == (1, 0):
        # Steps are cheap here, and on a linear model the solver's error is the only one.
        tolerance /= 10
    if request.solver is not None:
        solver = adopt(request.solver, request.substeps is None, 0.01 * (request.rtol or tolerance))
    wanted = interval.length > 0
    if request.substeps is not None:
        point, solved = even_steps(solver, flow, start, request.substeps, wanted)
    elif templates.system.moving or request.rtol or request.solver is not None:
        watched = [template for template in templates.tensors if template.rank or request.rtol]
        fixed: tuple[Problem, Interval, Templates] = stop_gradient((problem, interval, templates))
        # The model's closures may hold parameters too.
        allowed = request.rtol or stop_gradient(suited_tolerance(*fixed, tolerance))
        error = error_norm(fixed[2], watched, allowed, thin, request.rtol)
        wanted &= all_finite(templates)
        control = Control(error, first=stop_gradient(first_step(problem, interval, templates)))
        point, solved = raveled_steps(solver, flow, start, control, wanted)
    else:
        rate = functools.partial(fastest_rate, stop_gradient(problem), stop_gradient(interval))
        # Rank j decays j times as fast as the mean, and must stay stable too.
        longest = min(longest, 2 / (templates.system.order + 1))
        error = error_norm(stop_gradient(templates), [GAMMA], tolerance, thin)
        control = Control(error, lambda t, point: longest / rate(t, point))
        wanted &= all_finite((templates.reference, templates.Gamma))
        adaptive = functools.partial(adaptive_steps, solver, flow, start, control, wanted)
        if coarse:
            easy = _is_easy(
                stop_gradient(problem),
                stop_gradient(interval),
                stop_gradient(templates),
                rate,
                error,
            )
            one_step = functools.partial(even_steps, HEUN, flow, start, 1, wanted)
            point, solved = jax.lax.cond(easy, one_step, adaptive)
        else:
            point, solved = adaptive()
    reference = jnp.where(solved, point.reference, jnp.nan)
    evolved, lack = guard.definite(templates.replace(reference, point.whole(templates).tensors))
    guarded = (point.guarded != 0) | (lack != 0) if templates.system.moving else False
    return evolved, solved, guarded


def _is_easy(
    problem: Problem, interval: Interval, templates: Templates, rate: Callable, error: Callable
) -> Array:
    """Whether one Heun step is accurate, as it is on dense increments."""
    zero, one = jnp.zeros(()), jnp.ones(())
    start = Point.of(Templates.gaussian(KALMAN, templates.reference, templates.Gamma))
    end, estimate, _ = step(HEUN, vector_field(problem, interval, KALMAN), zero, one, start)
    return (rate(zero, start) <= _SHORT) & (error(estimate, end, zero, one) <= 1)
