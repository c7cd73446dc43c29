"""`cx.Grid`: the exact filter for one or two states, also known as the point-mass filter."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._common.arrays import host_floats, is_traced, whole_number
from ..._common.errors import Term, Words
from ..._common.signatures import Values, checks_arguments
from ..._math.distributions.interpolation import HALF_WIDTH
from ..._problem.dynamics import Coefficients, shocks_only_add
from ..._problem.problem import Problem
from ..paths.step_sizes import check_substeps
from ..protocol import AbstractFilter, AbstractMethod, Capabilities, Request, refusal
from .filter import GridFilter
from .mesh import Mesh


class Grid(AbstractMethod):
    """The exact filter for one or two states, up to differences of order 15 in space and 4 in time.

    A path fails when its density reaches the edge, or when the grid cannot resolve it. Reach
    6 standard deviations beyond every posterior mean, with cells of at most half of one. A start
    that is narrower than a cell is fine.

    Args:
        bounds: (low, high) in the user's coordinates, or one such pair for each state. The grid
            is even in the model's working coordinates.
        points: the number of nodes, or one such number for each state.
        substeps: steps per interval. By default they follow the model's rates.
    """

    bounds: tuple[tuple[float, float], ...] = eqx.field(static=True)
    points: tuple[int, ...] = eqx.field(static=True)
    substeps: int | None = eqx.field(static=True)

    @checks_arguments
    def __init__(
        self, bounds: Values, points: int | Sequence[int], *, substeps: int | None = None
    ) -> None:
        if is_traced(bounds):
            raise ValueError("`bounds` must be plain numbers. Make the `Grid` outside `jit`.")
        given = np.atleast_2d(host_floats(bounds, "bounds"))
        if given.shape not in ((1, 2), (2, 2)):
            raise ValueError(
                Words(
                    f"`bounds` has shape {np.shape(bounds)}. Give (low, high) for each of one or "
                    "two states. For more states, use ",
                    Term.PARTICLES,
                    ".",
                )
            )
        if not (np.isfinite(given).all() and (given[:, 0] < given[:, 1]).all()):
            raise ValueError(f"`bounds` is {given.tolist()}. Give finite pairs (low, high).")
        self.bounds = tuple((low, high) for low, high in given.tolist())
        counts = (
            np.asarray(points, object).tolist() if np.ndim(points) else [points] * len(self.bounds)
        )
        if len(counts) != len(self.bounds):
            raise ValueError(
                f"`points` has {len(counts)} entries, but `bounds` is for {len(self.bounds)} "
                "states. Give one number, or one for each state."
            )
        self.points = tuple(whole_number(n, "points", least=2 * HALF_WIDTH) for n in counts)
        self.substeps = None if substeps is None else whole_number(substeps, "substeps")

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(
            rank=4,
            laws=True,
            totals=False,
            final_distribution=True,
            small_tensors=False,
            shares_work=True,
        )

    @property
    def settings(self) -> dict[str, Any]:
        return {"bounds": self.bounds, "points": self.points}

    def prepare(self, problem: Problem, now: Coefficients, request: Request) -> AbstractFilter:
        check_substeps(self.substeps or request.substeps)
        if problem.states != len(self.points):
            remedy = (
                ["Give (low, high) for each"] if problem.states < 3 else ["Use ", Term.PARTICLES]
            )
            counts = f"for {len(self.points)} states, but the model has {problem.states}"
            raise ValueError(
                Words(f"`bounds` is {counts}. ", *remedy, ": `Grid` supports one or two.")
            )
        several = now.is_map and problem.states + now.shocks > 2
        if several and not shocks_only_add(now.moved, problem.prior.mean, now.shocks):
            raise refusal(self, "shocks that do more than add, beyond one state with one shock")
        with jax.ensure_compile_time_eval():
            # The smallest box in the working coordinates that holds the corners of `bounds`.
            corners = jnp.stack(jnp.meshgrid(*jnp.array(self.bounds)), -1)
            corners = jax.vmap(now.working)(corners.reshape(-1, problem.states))
            mesh = Mesh(corners.min(0), corners.max(0), self.points)
            if not is_traced(cell := mesh.cell) and not np.isfinite(cell).all():
                raise ValueError(
                    f"`bounds` {self.bounds} reach outside the model's `coordinates`. Under `Log`, "
                    "give a lower bound above 0."
                )
        return GridFilter(mesh, self.substeps or request.substeps)
