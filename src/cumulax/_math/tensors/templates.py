"""The unknowns of an expansion."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..closure.system import System
from ..closure.terms import GAMMA, MU, Template
from .einsum import on_alike_legs, symmetrise
from .symmetry import symmetric


class Templates(eqx.Module):
    """The posterior as a series: a reference point x̄, and graded cumulants of X − x̄.

    It is the state of `cx.augmented`, a PyTree. Everything is in the working coordinates.

    Attributes:
        reference: x̄, the noiseless path. One that follows the mean has no tensor of rank 1.
        tensors: `mu`, `Gamma` and the terms of higher grade, which `cx.equations` lists.
    """

    reference: Float[Array, " d"]
    tensors: dict[Template, Array]
    system: System = eqx.field(static=True)

    @classmethod
    def gaussian(cls, system: System, mean: Array, cov: Array) -> "Templates":
        kept = [t for t in system.templates if not (system.moving and t == MU)]
        zeros = {template: jnp.zeros(mean.shape * template.rank) for template in kept}
        return cls(mean, {**zeros, GAMMA: cov}, system)

    def replace(self, reference: Array, tensors: dict[Template, Array]) -> "Templates":
        return Templates(reference, tensors, self.system)

    def symmetric(self) -> "Templates":
        """The same, marked as symmetric in each kind of leg. Each reader in a loop starts here."""
        tensors = {t: symmetric(x, (0, t.xi), (t.xi, t.zeta)) for t, x in self.tensors.items()}
        return self.replace(self.reference, tensors)

    @property
    def mu(self) -> Float[Array, "... d"]:
        """The paper's εμ(t;t): the Gaussian filter's mean, less x̄."""
        return self.tensors.get(MU, jnp.zeros_like(self.reference))

    @property
    def Gamma(self) -> Array:
        """The paper's ε²Γ(t,t;t): the Gaussian filter's covariance."""
        return self.tensors[GAMMA]

    def term(self, rank: int, grade: int) -> Array | None:
        """One grade of a cumulant of ξ + ζ; None where it vanishes."""
        parts = [
            (math.comb(rank, template.xi), template, tensor)
            for template, tensor in self.tensors.items()
            if (template.rank, template.grade) == (rank, grade)
        ]
        if not parts:
            return None
        first, *rest = (ways * tensor for ways, _, tensor in parts)
        mixed = any(template.xi and template.zeta for _, template, _ in parts)
        return symmetrise(sum(rest, first), 0, rank if mixed else 0)

    def cumulant(self, rank: int, order: int | None = None) -> Array:
        """A cumulant of X, summed over the grades below `order`."""
        total = self.reference if rank == 1 else jnp.zeros(self.reference.shape * rank)
        for grade in range(order or self.system.order):
            if (term := self.term(rank, grade)) is not None:
                total = total + term
        return total


def apply_Phi_r(Phi: Float[Array, "d d"], template: Template, tensor: Array) -> Array:
    """The paper's Φ_r across a sample: the Gaussian filter's transition Φ on each ξ leg.

    In continuous time the plan holds its generator: A − ΓCᵀR⁻¹C on each ξ leg, A on each ζ leg.
    """
    return on_alike_legs(Phi, tensor, 0, template.xi)
