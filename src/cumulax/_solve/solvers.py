"""The default Diffrax solvers, and fitting a stock one to this library's loop."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np


def _tableau(stages: Sequence, weights: Sequence, embedded: Sequence) -> np.ndarray:
    """A row of weights on the slopes for each stage, then for the step, then for its error."""
    rows = [*stages, weights, np.subtract(weights, embedded)]
    return np.array([np.pad(np.array(row, float), (0, len(weights) - len(row))) for row in rows])


HEUN = _tableau(((), (1,)), (1 / 2, 1 / 2), (1, 0))
SHU_OSHER = _tableau(((), (1,), (1 / 4, 1 / 4)), (1 / 6, 1 / 6, 2 / 3), (1 / 2, 1 / 2, 0))
# Heun's step in the shape of Shu and Osher's, with no error to report.
HEUN_IN_THREE = _tableau(((), (1,), (1 / 4, 1 / 4)), (1 / 2, 1 / 2, 0), (1 / 2, 1 / 2, 0))
CASH_KARP = _tableau(
    (
        (),
        (1 / 5,),
        (3 / 40, 9 / 40),
        (3 / 10, -9 / 10, 6 / 5),
        (-11 / 54, 5 / 2, -70 / 27, 35 / 27),
        (1631 / 55296, 175 / 512, 575 / 13824, 44275 / 110592, 253 / 4096),
    ),
    (37 / 378, 0.0, 250 / 621, 125 / 594, 0.0, 512 / 1771),
    (2825 / 27648, 0.0, 18575 / 48384, 13525 / 55296, 277 / 14336, 1 / 4),
)


class RungeKutta(diffrax.AbstractAdaptiveSolver):
    """An explicit embedded Runge–Kutta method, for a Stratonovich equation on a smooth path.

    Unlike Diffrax's own, it keeps each leaf of the state apart, so `vmap` does not copy what a
    batch shares. With `unroll` the stages fuse; without it the vector field compiles once.
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable] = diffrax.LocalLinearInterpolation

    tableau: Any
    accuracy: int = eqx.field(static=True)
    unroll: bool = eqx.field(static=True, default=False)

    def order(self, terms: Any) -> int:
        return self.accuracy

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple:
        control, matrix = terms.contr(t0, t1), self.tableau

        def slope(share: Any, change: Any) -> Any:
            y = jax.tree.map(jnp.add, y0, change)
            return terms.vf_prod(t0 + share * (t1 - t0), y, args, control)

        if self.unroll:
            slopes: list[Any] = []
            for row in matrix[:-2]:
                slopes.append(slope(float(row.sum()), _combine(row.tolist(), slopes, y0)))
        else:
            slopes = _scanned(slope, jnp.asarray(matrix[:-2]), y0)
        last = matrix[-2:].tolist() if isinstance(matrix, np.ndarray) else matrix[-2:]
        change, error = (_combine(row, slopes, y0) for row in last)
        y1 = jax.tree.map(jnp.add, y0, change)
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


def _scanned(slope: Callable, stages: Any, y0: Any) -> list[Any]:
    count = len(stages)
    # Writing into a stack moves less memory, but a batch of scalars would not vectorise.
    stacked = count > 3 or any(leaf.size > 1 for leaf in jax.tree.leaves(y0))

    def apart(kept: Any) -> list[Any]:
        return (
            [jax.tree.map(operator.itemgetter(j), kept) for j in range(count)] if stacked else kept
        )

    def stage(kept: Any, given: tuple) -> tuple[Any, None]:
        index, share, row = given
        found = slope(share, _combine(row, apart(kept)[:-1], y0))
        if stacked:
            place = functools.partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0)
            return jax.tree.map(place, kept, found), None
        choices = (functools.partial(jnp.where, index == j) for j in range(count - 1))
        return [
            *(jax.tree.map(c, found, old) for c, old in zip(choices, kept, strict=False)),
            found,
        ], None

    zeros = [jax.tree.map(jnp.zeros_like, y0)] * count
    if stacked:
        zeros = jax.tree.map(lambda y: jnp.zeros((count, *y.shape), y.dtype), y0)
    indices = jnp.arange(count, dtype=jnp.uint32)
    return apart(jax.lax.scan(stage, zeros, (indices, stages.sum(1), stages))[0])


def _combine(row: Any, slopes: list[Any], like: Any) -> Any:
    weights = [row[index] for index in range(len(slopes))]

    def leaf(y: Any, *ks: Any) -> Any:
        used = [a * k for a, k in zip(weights, ks, strict=True) if not isinstance(a, float) or a]
        return sum(used[1:], used[0]) if used else jnp.zeros_like(y)

    return jax.tree.map(leaf, like, *slopes)


def adopt(solver: Any, adaptive: bool, tolerance: float) -> Any:
    """A stock solver, set up to differentiate both ways and to estimate its error."""
    if not isinstance(solver, diffrax.AbstractSolver):
        raise ValueError(
            f"`solver` must be a Diffrax solver such as `diffrax.Tsit5()`: {solver!r}."
        )
    if isinstance(solver, diffrax.AbstractRungeKutta) and solver.scan_kind is None:
        solver = dataclasses.replace(solver, scan_kind="bounded")
    if hasattr(solver, "root_finder"):
        solver = dataclasses.replace(
            solver, root_finder=_root_finder(solver.root_finder, tolerance)
        )
    if adaptive and not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        solver = diffrax.HalfSolver(solver)
    return solver


def _root_finder(finder: Any, tolerance: float) -> Any:
    """Diffrax leaves these settings to a step size controller, which is not used here."""
    settings = {"rtol": tolerance, "atol": tolerance, "norm": _largest}
    unset = {
        name: value
        for name, value in settings.items()
        if not isinstance(given := getattr(finder, name), float) and not callable(given)
    }
    return dataclasses.replace(finder, **unset)


def _largest(tree: Any) -> Any:
    return jnp.stack([jnp.abs(leaf).max() for leaf in jax.tree.leaves(tree)]).max()
