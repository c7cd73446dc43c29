"""Running a contraction plan on arrays."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..closure.plan import INNOVATION, Contraction, Plan, Sum
from ..closure.terms import Template
from .derivatives import Derivatives
from .einsum import einsum, symmetrise

Tensors = dict[Template, Array]


def rates(plan: Plan, derivatives: Derivatives, tensors: Mapping[Template, Array]) -> Tensors:
    """The right-hand side of each template's equation. A template that is left out is zero."""
    run = _Run(plan, derivatives, tensors)
    return {target: rate for target in plan.rates if (rate := run.rate(target)) is not None}


def flow(plan: Plan, derivatives: Derivatives, tensors: Mapping[Template, Array]) -> Tensors:
    """The exact solution, one unit of time on, of a triangular system.

    That solution is a polynomial in time, so Gauss collocation with enough nodes has no error,
    and solving it for one template after another needs no iteration.
    """
    order, degree = plan.sweep()
    if not order:
        return dict(tensors)
    integrals, weights = _collocation((degree + 1) // 2)

    def at_node(row: Array) -> Tensors:
        inside, after = dict(tensors), dict(tensors)
        run = _Run(plan, derivatives, inside)
        for target in order:
            if (rate := run.rate(target)) is None:
                continue
            slopes = [rate] if len(weights) == 1 else jnp.unstack(jax.lax.all_gather(rate, "node"))
            start = tensors.get(target, jnp.zeros(()))
            inside[target] = start + sum(row[node] * slope for node, slope in enumerate(slopes))
            after[target] = start + sum(w * s for w, s in zip(weights, slopes, strict=True))
        return after

    if len(weights) == 1:
        return at_node(jnp.asarray(integrals[0]))
    return jax.vmap(at_node, out_axes=None, axis_name="node")(jnp.asarray(integrals))


def _collocation(count: int) -> tuple[np.ndarray, list[float]]:
    """The integrals of the Lagrange polynomials from 0 to each Gauss node, and to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    basis = np.linalg.inv(np.polynomial.legendre.legvander(nodes, count - 1))
    integrals = np.polynomial.legendre.legval(nodes, np.polynomial.legendre.legint(basis, lbnd=-1))
    return integrals.T / 2, (weights / 2).tolist()


class _Run:
    """Evaluates each step at most once. None stands for zero, and a scalar for any one entry."""

    def __init__(
        self, plan: Plan, derivatives: Derivatives, tensors: Mapping[Template, Array]
    ) -> None:
        self.plan, self.derivatives, self.tensors = plan, derivatives, tensors
        self.values: dict[int, Array | None] = {}
        self.blocks: dict[Template, Array] = {}

    def rate(self, target: Template) -> Array | None:
        weight, index = self.plan.rates[target]
        if (value := self.value(index)) is None:
            return None
        value = _with_axes(_scaled(float(weight), value), target.rank)
        return symmetrise(symmetrise(value, 0, target.xi), target.xi, target.zeta)

    def value(self, index: int) -> Array | None:
        if index not in self.values:
            step = self.plan.steps[index]
            if isinstance(step, Contraction):
                self.values[index] = self._contract(step)
            elif isinstance(step, Sum):
                summands = [(float(weight), self.value(part)) for weight, part in step.parts]
                parts = [_scaled(weight, value) for weight, value in summands if value is not None]
                self.values[index] = sum(parts[1:], parts[0]) if parts else None
            else:
                self.values[index] = _bare(self.derivatives.vertex(step))
        return self.values[index]

    def _contract(self, step: Contraction) -> Array | None:
        innovation = step.block == INNOVATION
        block = self.derivatives.innovation if innovation else self.tensors.get(step.block.template)
        if block is None or (operand := self.value(step.operand)) is None:
            return None
        if step.block.template not in self.blocks:
            self.blocks[step.block.template] = _bare(block)
        if self.blocks[step.block.template].ndim == operand.ndim == 0:
            return jax.lax.mul(self.blocks[step.block.template], operand)

        def labels(name: str, legs: tuple[int, int]) -> list[list]:
            return [[(name, kind, leg) for leg in range(legs[kind])] for kind in (0, 1)]

        new, old = labels("new", step.block.open), labels("old", step.open)
        waiting = labels("waiting", step.waiting)
        # Waiting legs are alike, and the last ones need no transpose.
        taken = [
            waiting[kind][step.waiting[kind] - step.block.contracted[kind] :] for kind in (0, 1)
        ]
        block_axes = ["sensor"] if innovation else new[0] + taken[0] + new[1] + taken[1]
        rest = waiting[0] + waiting[1] + ["sensor"] * step.sensor
        out = new[0] + old[0] + new[1] + old[1] + [axis for axis in rest if axis not in block_axes]
        axes = old[0] + old[1] + rest
        return _bare(einsum(block, block_axes, _with_axes(operand, len(axes)), axes, out))


def _bare(tensor: Array) -> Array:
    return tensor.reshape(()) if tensor.size == 1 else tensor


def _with_axes(tensor: Array, count: int) -> Array:
    return tensor if tensor.ndim else tensor.reshape((1,) * count)


def _scaled(weight: float, value: Array) -> Array:
    return value if weight == 1 else weight * value
