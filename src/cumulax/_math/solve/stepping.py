"""Stepping a Diffrax solver across one interval, whose time runs from 0 to 1."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from .implicit import softly
from .loop import loop

# A stiff or exploding model must fail in the end, since nothing else bounds the loop.
MAX_STEPS = 2**21


class Control(NamedTuple):
    """How steps are chosen. Neither function may close over a value that is differentiated.

    Attributes:
        error: of (error estimate, new state, start, end); a step is kept where it is at most 1.
        longest: of (time, state), the longest step allowed from there.
        first: the length of the first attempt.
    """

    error: Callable
    longest: Callable | None = None
    first: Any = 1.0


class Flow(NamedTuple):
    """The vector `field(t, y)`, and a projection `settle(y)` that follows each step."""

    field: Callable
    settle: Callable = lambda y: y


def step(solver: Any, field: Callable, t0: Any, t1: Any, y: Any) -> tuple[Any, Any, Any]:
    """The new state, its error estimate, and whether the solver succeeded."""
    t0, t1 = jnp.asarray(t0, float), jnp.asarray(t1, float)

    def attempt(field: Callable, y: Any) -> tuple[Any, Any, Any]:
        term = diffrax.ODETerm(lambda t, y, _: field(t, y))
        memory = solver.init(term, t0, t1, y, None)
        y1, error, _, _, result = solver.step(term, t0, t1, y, None, memory, False)
        return y1, error, result == diffrax.RESULTS.successful

    implicit = isinstance(getattr(solver, "solver", solver), diffrax.AbstractImplicitSolver)
    return softly(attempt, field, t0, y) if implicit else attempt(field, y)


def even_steps(solver: Any, flow: Flow, y: Any, count: int, wanted: Any) -> tuple[Any, Array]:
    """The state at time 1, and whether the solver got there. Unless `wanted`, it stays as it is."""
    size = jnp.where(wanted, 1 / count, 0.0)

    def one(state: tuple, index: Any) -> tuple[tuple, None]:
        y, _, solved = step(solver, flow.field, index * size, (index + 1) * size, state[0])
        return (flow.settle(y), state[1] & solved), None

    start = y, jnp.bool_(True)
    if count == 1:
        return one(start, 0)[0]
    return jax.lax.scan(jax.checkpoint(one), start, jnp.arange(count, dtype=float))[0]


def raveled_steps(
    solver: Any, flow: Flow, y: Any, control: Control, wanted: Any
) -> tuple[Any, Array]:
    """As `adaptive_steps`, on the state as one vector, which a GPU moves in one launch.

    A batch then shares no part of it.
    """
    vector, unravel = ravel_pytree(y)

    def error(estimate: Array, end: Array, t0: Array, t1: Array) -> Array:
        return control.error(unravel(estimate), unravel(end), t0, t1)

    def slope(t: Array, vector: Array) -> Array:
        return ravel_pytree(flow.field(t, unravel(vector)))[0]

    flat = Flow(slope, lambda vector: ravel_pytree(flow.settle(unravel(vector)))[0])
    end, solved = adaptive_steps(solver, flat, vector, Control(error, None, control.first), wanted)
    return unravel(end), solved


def adaptive_steps(
    solver: Any, flow: Flow, y: Any, control: Control, wanted: Any
) -> tuple[Any, Array]:
    """As `even_steps`, with steps that meet the tolerance.

    What is left of the interval is always divided into equal steps. So the steps are piecewise
    constant in the model's parameters, and the derivative is that of the value returned.
    """
    exponent = -1 / solver.error_order(diffrax.ODETerm(lambda t, y, _: y))

    # A shorter step, relative to the time, would lose most of its digits to rounding.
    shortest = float(jnp.finfo(jnp.result_type(float)).eps) ** 0.75

    def attempt(keep: Any, state: tuple) -> tuple:
        t, size, count = jax.lax.stop_gradient(state[1:])
        y = state[0]
        if control.longest is not None:
            size = jnp.minimum(size, control.longest(t, jax.lax.stop_gradient(y)))
        # This is often a whole number, which rounding must not tip either way.
        substeps = jnp.ceil((1 - t) / size * (1 - 1e-5))
        reach = jnp.where(substeps > 1, t + (1 - t) / substeps, 1.0)
        y1, estimate, solved = step(solver, flow.field, t, jnp.where(keep, reach, t), y)
        error = control.error(*jax.lax.stop_gradient((estimate, y1)), t, reach)
        error = jnp.where(solved & ~jnp.isnan(error), error, jnp.inf)
        kept = keep & (error <= 1)
        y = jax.tree.map(lambda new, old: jnp.where(kept, new, old), flow.settle(y1), y)
        # The textbook controller: a safety factor, and limits on the change from one estimate.
        growth = jnp.clip(0.9 * jnp.exp(exponent * jnp.log(error)), 0.1, 5.0)
        size, t = (reach - t) * growth, jnp.where(kept, reach, t)
        going = (t < 1) & (size > 1e-30 + shortest * t) & (count < MAX_STEPS)
        return going, kept, (y, t, size, count + 1)

    y, t, _, _ = loop(
        attempt, wanted, (y, jnp.zeros(()), control.first * jnp.ones(()), jnp.int32(0))
    )
    return y, (t == 1) | ~wanted
