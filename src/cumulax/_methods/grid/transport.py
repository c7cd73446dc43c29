"""The Fokker-Planck equation on a grid, by finite differences of high order.

The masses move by the transpose of the generator α·∂ + ½ ε²ββᵀ:∂². So the expectation of a smooth
function is accurate even while the density is narrower than a cell, as it is after a point start.
The drift's differences lean upwind, which damps ripples where there is no diffusion. Towards the
edges the stencils narrow, and the edges reflect.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._common.arrays import cached_table
from ..._math.distributions.interpolation import HALF_WIDTH, along
from ..._math.solve.repeat import repeat
from ..._problem.interval import Interval
from ..._problem.problem import Problem
from .mesh import Mesh
from .soundness import edge_share

# A move that needs more Runge-Kutta steps than this fails as too stiff.
MOST_STEPS = 2**18
# The most that a Runge-Kutta step may be, times the bound on the generator's eigenvalues.
_STABLE = 2.5
# Gauss points in a step, and how a fourth-order Magnus method mixes the generators there.
_GAUSS = (0.5 - math.sqrt(3) / 6, 0.5 + math.sqrt(3) / 6)
_MIX = 0.25 + math.sqrt(3) / 6


@cached_table
def _stencils(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The transposes of the first difference, the second, and what upwinding adds."""
    first, second, damping = np.zeros((3, size, size))
    for row in range(size):
        half = max(min(HALF_WIDTH, row, size - 1 - row), 1)
        for k in range(1, half + 1):
            share = (-1) ** (k + 1) * math.comb(2 * half, half + k) / math.comb(2 * half, half)
            for side in (-1, 1):
                column = min(max(row + side * k, 0), size - 1)
                weights = (side * share / k, 2 * share / k**2, share / half)
                for matrix, weight in zip((first, second, damping), weights, strict=True):
                    matrix[column, row] += weight
                    matrix[row, row] -= weight
    return first, second, damping


class Field(NamedTuple):
    """The drift (d, *shape) and half the diffusion's covariance (d, d, *shape), in cells."""

    drift: Array
    spread: Array

    @classmethod
    def at(cls, problem: Problem, interval: Interval, mesh: Mesh, elapsed: Array) -> "Field":
        now = problem.during(interval, elapsed)
        drift = mesh.tabulate(now.drift) / mesh.cell[:, None]
        factor = mesh.tabulate(now.diffusion) / mesh.cell[:, None, None]
        spread = (factor[:, None] * factor[None]).sum(2) / 2
        return cls(*(part.reshape(part.shape[:-1] + mesh.shape) for part in (drift, spread)))

    def bound(self) -> Array:
        """A bound on the generator's eigenvalues."""
        diagonal = jnp.trace(self.spread)
        crossed = jnp.abs(self.spread).sum((0, 1)) - diagonal
        return jax.lax.stop_gradient(
            (2.3 * jnp.abs(self.drift).sum(0) + 7.5 * diagonal + 5 * crossed).max()
        )

    def leaning(self) -> Array:
        """The upwind damping at each node. It fades where diffusion damps the ripples already."""
        diagonal = jnp.stack([self.spread[axis, axis] for axis in range(len(self.drift))])
        square = self.drift**2
        total = square + diagonal**2
        return square * jax.lax.rsqrt(jnp.where(total > 0, total, 1.0))


def mover(field: Callable, steady: bool, step: Array, shape: tuple[int, ...]) -> Callable:
    """A function of (elapsed, masses) that moves the masses on by `step`.

    It also returns the largest `edge_share` on the way, which is infinite if the step needs
    more than `MOST_STEPS`. `field(elapsed)` is a `Field`, the same at all times if `steady`.
    """
    if len(shape) == 2:
        return functools.partial(_march, field, steady, step)
    matrix = _exponential(step * _generator(field(jnp.zeros(())))) if steady else None

    def move(elapsed: Array, weights: Array) -> tuple[Array, Array]:
        if matrix is not None:
            weights = along(matrix, weights, 0)
        else:
            early, late = (step * _generator(field(elapsed + at * step)) for at in _GAUSS)
            for share in (_MIX, 0.5 - _MIX):
                weights = along(_exponential(share * early + (0.5 - share) * late), weights, 0)
        return weights, edge_share(weights)

    return move


def _generator(field: Field) -> Array:
    first, second, damping = _stencils(field.drift.size)
    return first * field.drift + second * field.spread[0] + damping * field.leaning()


def _exponential(matrix: Array) -> Array:
    """Return the exponential of a generator, by a Taylor series with scaling and squaring.

    It keeps each column's sum at 1, so no mass is lost. JAX's `expm` does not, is slower for its
    linear solve, and gives NaN beyond a fixed number of squarings.
    """
    product = functools.partial(jnp.matmul, precision="highest")
    norm = jax.lax.stop_gradient(jnp.abs(matrix).sum(0).max())
    halvings = jnp.ceil(jnp.log2(jnp.maximum(2 * norm, 1.0)))
    halvings = jnp.where(jnp.isfinite(halvings), halvings, 0.0)
    small = matrix * 0.5**halvings
    powers = [jnp.eye(len(matrix)), small, product(small, small)]
    cube = product(powers[2], small)

    def terms(start: int) -> Any:
        return sum(power / math.factorial(start + k) for k, power in enumerate(powers))

    series = terms(0) + product(cube, terms(3) + product(cube, terms(6) + cube / math.factorial(9)))

    def square(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        squared = product(carry[0], carry[0])
        # Each column sums to 1, and squaring would double its rounding error every time.
        return squared / squared.sum(0, keepdims=True), carry[1] - 1

    return repeat(lambda carry: carry[1] > 0, square, (series, halvings))[0]


def _change(field: Field, weights: Array) -> Array:
    """The masses' rate of change, for two states."""
    stencils = [_stencils(size) for size in weights.shape]
    crossed = along(stencils[1][0], 2 * field.spread[0, 1] * weights, 1)
    total = jnp.zeros_like(weights)
    for axis, (matrices, leaning) in enumerate(zip(stencils, field.leaning(), strict=True)):
        flux = field.drift[axis] * weights + (crossed if axis == 0 else 0.0)
        parts = (flux, field.spread[axis, axis] * weights, leaning * weights)
        for matrix, part in zip(matrices, parts, strict=True):
            total += along(matrix, part, axis)
    return total


def _march(
    field: Callable, steady: bool, length: Array, start: Array, weights: Array
) -> tuple[Array, Array]:
    """Classical Runge-Kutta steps, as long as stability allows."""
    fixed = field(start)

    def at(elapsed: Array) -> Field:
        return fixed if steady else field(elapsed)

    bounds = jnp.stack([at(start + share * length).bound() for share in (0.0, 0.5, 1.0)])
    needed = jnp.ceil(jax.lax.stop_gradient(length) * bounds.max() / _STABLE)
    count = jnp.where(needed <= MOST_STEPS, jnp.maximum(needed, 1.0), 1.0)
    step = length / count

    def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        weights, edge, index = carry

        def stage(sums: Any, rule: Any) -> Any:
            time, share = rule
            now = at(start + (index + time) * step)
            slope = _change(now, weights + time * step * sums[0])
            return (slope, sums[1] + share * step * slope), None

        rules = (jnp.array([0.0, 0.5, 0.5, 1.0]), jnp.array([1.0, 2.0, 2.0, 1.0]) / 6)
        moved = jax.lax.scan(stage, (jnp.zeros_like(weights), weights), rules)[0][1]
        return moved, jnp.maximum(edge, edge_share(moved)), index + 1

    carry = (weights, jnp.zeros(()), jnp.zeros(()))
    weights, edge, _ = repeat(lambda carry: carry[2] < count, advance, carry)
    return weights, jnp.where(needed > MOST_STEPS, jnp.inf, edge)
