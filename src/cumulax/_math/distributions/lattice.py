"""The distribution that a grid holds."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._common.compile import jit
from ..coordinates import AbstractCoordinates
from ..draws import Stream
from . import points
from .cloud import Cloud
from .continuous import AbstractSmooth
from .interpolation import HALF_WIDTH, ROUGHEST, along, kernel, roughness


class Lattice(AbstractSmooth):
    """Masses on an even grid from `low` to `high` in the working coordinates, with one axis for
    each state. Polynomials interpolate between the nodes."""

    weights: Array
    low: Array
    high: Array
    coordinates: AbstractCoordinates | None

    @property
    def states(self) -> int:
        return self.low.shape[-1]

    @property
    def _cell(self) -> Array:
        return (self.high - self.low) / (np.array(self.weights.shape) - 1)

    @jit
    def _atom(self) -> tuple[Array, Array]:
        """For one state: whether all the mass is at one point, and the mean, in cells."""
        nodes = jnp.arange(self.weights.size)
        mean = self.weights @ nodes
        # An interpolated point mass has a variance of 0, but for rounding over the stencil.
        rounding = 100 * HALF_WIDTH**2 * jnp.finfo(self.weights.dtype).eps
        return jnp.abs(self.weights @ (nodes - mean) ** 2) < rounding, mean

    def _checked(self, value: Any, needs: str) -> Any:
        if needs == "rule":
            return value
        sound = _roughness(self.weights) < ROUGHEST
        if needs == "cdf":
            sound |= self._atom()[0]
        return points.refuse(
            value,
            ~sound,
            f"The distribution is narrower than the grid's cells here, so its {needs} is not "
            "known. Use `.expect(f)`, take a later time, or raise `points`.",
        )

    def _sampler(self) -> Callable[[Stream], Array]:
        """The nodes themselves, which have the distribution's moments."""
        index = np.indices(self.weights.shape).reshape(self.states, -1).T
        nodes = self.low[None] + self._cell[None] * index
        return Cloud(nodes, jnp.maximum(self.weights, 0.0).ravel(), None)._sampler()

    def _working_density(self, u: Array) -> Array:
        value = self.weights
        for axis, size in enumerate(self.weights.shape):
            value = kernel((u[axis] - self.low[axis]) / self._cell[axis], size) @ value
        return value / self._cell.prod()

    def _density(self, rows: Array) -> Array:
        return points.each(
            lambda x: points.carried_density(self.coordinates, self._working_density, x),
            rows,
            sum(self.weights.shape),
        )

    def _integral(self) -> tuple[Callable, Array, Array]:
        size = self.weights.size
        nodes, gauss_weights = np.polynomial.legendre.leggauss(HALF_WIDTH)

        def part(start: Array, length: Array) -> Array:
            rows = jax.vmap(lambda at: kernel(at, size))(start + length * (nodes + 1) / 2)
            return length / 2 * (gauss_weights @ (rows @ self.weights))

        cells = jax.vmap(lambda start: part(start, jnp.ones(())))(jnp.arange(size - 1.0))
        below = jnp.pad(jnp.cumsum(cells), (1, 0))

        def integral(fraction: Array) -> Array:
            position = fraction * (size - 1)
            cell = jnp.clip(jnp.floor(position), 0, size - 2)
            return (below[cell.astype(int)] + part(cell, position - cell)) / below[-1]

        atom, mean = self._atom()
        at = self.low[0] + mean * self._cell[0]
        return integral, jnp.where(atom, at, self.low[0]), jnp.where(atom, at, self.high[0])

    def _rule(self) -> tuple[Array, Array]:
        # A finer grid has the same moments, and follows a step or a fast wave better.
        finer = 16 if self.states == 1 else 4
        weights, axes = self.weights, []
        for axis, size in enumerate(self.weights.shape):
            positions = jnp.arange((size - 1) * finer + 1) / finer
            weights = along(jax.vmap(kernel, (0, None))(positions, size), weights, axis)
            axes.append(self.low[axis] + positions * self._cell[axis])
        return jnp.stack(jnp.meshgrid(*axes, indexing="ij"), -1), weights / weights.sum()

    @jit
    def _scatter(self) -> tuple[Array, Array]:
        # A Fibonacci lattice: the evenest set of points in a square.
        index = np.arange(121393)
        fractions = (np.stack([index, index * 75025 % index.size], 1) + 0.5) / index.size
        nodes = self.low[None] + fractions * (self.high - self.low)[None]
        weights = points.each(self._working_density, nodes, sum(self.weights.shape))
        return nodes, weights / weights.sum()

    def _probes(self) -> Array:
        fractions = np.array([[0.5, 0.5], [0.13, 0.71], [0.83, 0.37], [0.29, 0.19], [0.61, 0.89]])
        return self.low[None] + fractions * (self.high - self.low)[None]

    def _component(self, index: int, coordinates: AbstractCoordinates | None) -> "Lattice":
        low, high = self.low[index, None], self.high[index, None]
        return Lattice(self.weights.sum(1 - index), low, high, coordinates)


_roughness = jit(roughness)
