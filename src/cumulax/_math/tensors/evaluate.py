"""Running a contraction plan on packed tensors."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..closure.plan import INNOVATION, Contraction, Plan, Sum
from ..closure.terms import Template
from .derivatives import Derivatives
from .einsum import einsum
from .packed import count, merge, pack, split, unpack, ways, weighted

Tensors = dict[Template, Array]


def packed(tensors: Mapping[Template, Array]) -> Tensors:
    return {t: pack(tensor, t.xi, t.zeta) for t, tensor in tensors.items()}


def unpacked(tensors: Mapping[Template, Array], size: int) -> Tensors:
    return {t: unpack(entries, size, t.xi, t.zeta) for t, entries in tensors.items()}


def rates(plan: Plan, derivatives: Derivatives, tensors: Mapping[Template, Array]) -> Tensors:
    """Each template's rate of change. All are packed, and one that is left out is zero."""
    run = _Run(plan, derivatives, tensors)
    return {target: rate for target in plan.rates if (rate := run.rate(target)) is not None}


def flow(plan: Plan, derivatives: Derivatives, tensors: Mapping[Template, Array]) -> Tensors:
    """The exact solution, one unit of time on, of a triangular system of full tensors.

    That solution is a polynomial in time, so Gauss collocation with enough nodes has no error,
    and solving it for one template after another needs no iteration.
    """
    order, degree = plan.sweep()
    if not order:
        return dict(tensors)
    integrals, weights = _collocation((degree + 1) // 2)
    tensors = packed(tensors)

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
        return unpacked(after, derivatives.states)

    if len(weights) == 1:
        return at_node(jnp.asarray(integrals[0]))
    return jax.vmap(at_node, out_axes=None, axis_name="node")(jnp.asarray(integrals))


def _collocation(count: int) -> tuple[np.ndarray, list[float]]:
    """The integrals of the Lagrange polynomials from 0 to each Gauss node, and to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    basis = np.linalg.inv(np.polynomial.legendre.legvander(nodes, count - 1))
    integrals = np.polynomial.legendre.legval(nodes, np.polynomial.legendre.legint(basis, lbnd=-1))
    return integrals.T / 2, (weights / 2).tolist()


class _Value(NamedTuple):
    """A step's value is `weight` times `entries`, which is flat.

    It has three axes: the packed open legs, the packed waiting legs, and any sensor leg.
    """

    weight: float
    entries: Array

    def scaled(self, factor: float) -> Array:
        return self.entries if factor * self.weight == 1 else factor * self.weight * self.entries


class _Run:
    """Evaluates each step at most once. None stands for zero."""

    def __init__(
        self, plan: Plan, derivatives: Derivatives, tensors: Mapping[Template, Array]
    ) -> None:
        self.plan, self.derivatives, self.tensors = plan, derivatives, tensors
        self.values: dict[int, _Value | None] = {}

    def rate(self, target: Template) -> Array | None:
        weight, index = self.plan.rates[target]
        return None if (value := self.value(index)) is None else value.scaled(float(weight))

    def value(self, index: int) -> _Value | None:
        if index not in self.values:
            step = self.plan.steps[index]
            if isinstance(step, Contraction):
                self.values[index] = self._contract(step)
            elif isinstance(step, Sum):
                self.values[index] = self._sum(step)
            else:
                self.values[index] = _Value(1.0, self.derivatives.vertex(step))
        return self.values[index]

    def _sum(self, step: Sum) -> _Value | None:
        parts = [(float(w), value) for w, part in step.parts if (value := self.value(part))]
        if not parts:
            return None
        (weight, first), *rest = parts
        lead = weight * first.weight
        return _Value(lead, sum((value.scaled(w / lead) for w, value in rest), first.entries))

    def _contract(self, step: Contraction) -> _Value | None:
        innovation, size = step.block == INNOVATION, self.derivatives.states
        block = self.derivatives.innovation if innovation else self.tensors.get(step.block.template)
        if block is None or (value := self.value(step.operand)) is None:
            return None
        weight, operand = value
        if block.size == 1 and (size == 1 or innovation):
            return _Value(weight, block * operand)
        if innovation:
            return _Value(weight, einsum(operand.reshape(-1, block.size), "as", block, "s", "a"))
        new, taken = step.block.open, step.block.contracted
        rest = step.waiting[0] - taken[0], step.waiting[1] - taken[1]
        operand = operand.reshape(count(size, *step.open), count(size, *step.waiting), -1)
        operand = weighted(split(operand, size, rest, taken, axis=1), size, taken, axis=2)
        product = einsum(split(block, size, new, taken), "nt", operand, "orts", "nors")
        return _Value(weight / ways(new, step.open), merge(product, size, new, step.open).ravel())
