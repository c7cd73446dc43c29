"""The default Diffrax solvers, and fitting a stock one to this library's loop."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

# With more numbers than this in one leaf, moving a state costs more than starting an operation.
_LARGE = 2000


class RungeKutta(diffrax.AbstractAdaptiveSolver):
    """An explicit embedded Runge–Kutta method, for a Stratonovich equation on a smooth path.

    Unlike Diffrax's own, it keeps each leaf of the state apart, so `vmap` does not copy what a
    batch shares.

    Attributes:
        stages: for each stage but the first, its weights on the earlier slopes.
        weights, embedded: those of the step, and of the step of one order less.
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable] = diffrax.LocalLinearInterpolation

    accuracy: int = eqx.field(static=True)
    stages: tuple[tuple[float, ...], ...] = eqx.field(static=True)
    weights: tuple[float, ...] = eqx.field(static=True)
    embedded: tuple[float, ...] = eqx.field(static=True)

    def order(self, terms: Any) -> int:
        return self.accuracy

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple:
        def field(fraction: Any, y: Any) -> Any:
            return terms.vf(t0 + fraction * (t1 - t0), y, args)

        large = max(leaf.size for leaf in jax.tree.leaves(y0)) > _LARGE
        change, error = (self._stored if large else self._queued)(field, terms.contr(t0, t1), y0)
        y1 = jax.tree.map(jnp.add, y0, change)
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful

    def _stored(self, field: Callable, control: Any, y0: Any) -> tuple[Any, Any]:
        """The step and its error. The slopes are kept, which moves the least memory."""
        count = len(self.weights)

        def summed(weights: Any, slopes: list) -> Any:
            def leaf(*stages: Any) -> Any:
                return sum(control * weights[k] * slope for k, slope in enumerate(stages))

            return jax.tree.map(leaf, *slopes)

        def slope(weights: Any, slopes: list) -> Any:
            return field(weights.sum(), jax.tree.map(jnp.add, y0, summed(weights, slopes)))

        def rows(stack: Any) -> list:
            return [jax.tree.map(operator.itemgetter(k), stack) for k in range(count)]

        def stage(stack: Any, given: tuple) -> tuple[Any, None]:
            index, weights = given
            latest = slope(weights, rows(stack)[:-1])
            return jax.tree.map(lambda old, new: old.at[index].set(new), stack, latest), None

        table = np.array([np.pad(row, (0, count - len(row))) for row in ((), *self.stages)])
        if count == 2:
            slopes = [field(0.0, y0)]
            slopes.append(slope(jnp.asarray(table[1], float), slopes))
        else:
            empty = jax.tree.map(lambda y: jnp.zeros((count, *y.shape), y.dtype), y0)
            slopes = rows(jax.lax.scan(stage, empty, (np.arange(count), table))[0])
        errors = np.subtract(self.weights, self.embedded).tolist()
        return summed(self.weights, slopes), summed(errors, slopes)

    def _queued(self, field: Callable, control: Any, y0: Any) -> tuple[Any, Any]:
        """The same, but each slope goes at once into the sums that wait for it, in few operations.

        Each leaf has a queue: the states of the stages to come, then the step, then its error.
        """
        count = len(self.stages)

        def stage(queues: Any, given: tuple) -> tuple[Any, None]:
            fraction, weights = given
            slope = field(fraction, jax.tree.map(lambda q: q[0], queues))

            def advance(queue: Any, y: Any, k: Any) -> Any:
                moved = jnp.concatenate([queue[1:count], y[None], queue[count:]])
                return (
                    moved + jax.lax.broadcast_in_dim(control * weights, queue.shape, [0]) * k[None]
                )

            return jax.tree.map(advance, queues, y0, slope), None

        fractions, table = np.array([0.0, *map(sum, self.stages)]), np.zeros((count + 1, count + 2))
        for later, row in enumerate(self.stages):
            for earlier, weight in enumerate(row):
                table[earlier, later - earlier] = weight
        table[:, count:] = np.c_[self.weights, np.subtract(self.weights, self.embedded)]
        start = jax.tree.map(lambda y: jnp.stack([y] * count + [jnp.zeros_like(y)] * 2), y0)
        queues = jax.lax.scan(stage, start, (fractions, table))[0]
        change, error = (jax.tree.map(operator.itemgetter(row), queues) for row in (-2, -1))
        return change, error


HEUN = RungeKutta(2, ((1.0,),), (1 / 2, 1 / 2), (1.0, 0.0))
SHU_OSHER = RungeKutta(3, ((1.0,), (1 / 4, 1 / 4)), (1 / 6, 1 / 6, 2 / 3), (1 / 2, 1 / 2, 0.0))
CASH_KARP = RungeKutta(
    5,
    (
        (1 / 5,),
        (3 / 40, 9 / 40),
        (3 / 10, -9 / 10, 6 / 5),
        (-11 / 54, 5 / 2, -70 / 27, 35 / 27),
        (1631 / 55296, 175 / 512, 575 / 13824, 44275 / 110592, 253 / 4096),
    ),
    (37 / 378, 0.0, 250 / 621, 125 / 594, 0.0, 512 / 1771),
    (2825 / 27648, 0.0, 18575 / 48384, 13525 / 55296, 277 / 14336, 1 / 4),
)


def adopt(solver: Any, adaptive: bool, tolerance: float) -> Any:
    """A stock solver, set up to differentiate both ways and to estimate its error."""
    if not isinstance(solver, diffrax.AbstractSolver):
        raise ValueError(
            f"`solver` must be a Diffrax solver such as `diffrax.Tsit5()`: {solver!r}."
        )
    if isinstance(solver, diffrax.HalfSolver):
        return diffrax.HalfSolver(adopt(solver.solver, False, tolerance))
    several_terms = solver.term_structure not in (diffrax.AbstractTerm, diffrax.ODETerm)
    if several_terms or isinstance(solver, diffrax.LeapfrogMidpoint):
        needs = "a vector field in several parts" if several_terms else "its earlier steps"
        raise ValueError(
            f"`solver` cannot be {type(solver).__name__}, which needs {needs}. Use "
            "`diffrax.Tsit5()`, or `diffrax.Kvaerno5()` for a stiff model."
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
