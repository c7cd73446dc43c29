"""Carrying the series through a function: a discrete model's step, or a jump.

An affine one is exact. Shocks that only add to the state add their covariance. Any others count
as further states.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._math.closure.system import mapping
from ..._math.closure.terms import GAMMA, MU, leading
from ..._math.linalg import gram, matmul
from ..._math.tensors.derivatives import Derivatives, degree_of, taylor
from ..._math.tensors.einsum import einsum, on_alike_legs, on_legs
from ..._math.tensors.evaluate import flow
from ..._math.tensors.templates import Templates
from ..._problem.dynamics import Coefficients, shocks_only_add
from ..protocol import Outcome
from . import guard


def is_affine(function: Callable, u: Array) -> bool:
    return degree_of(function, u, 2) < 2


class Motion(NamedTuple):
    """The state u becomes `function(u, w)`, where w holds `shocks` standard normal numbers."""

    function: Callable
    shocks: int

    def _joined(self, u: Array) -> tuple[Callable, Array]:
        """As a function from z = (u, w) to as many numbers, and the mean of z."""

        def of_both(z: Array) -> Array:
            return jnp.pad(self.function(z[: len(u)], z[len(u) :]), (0, self.shocks))

        return of_both, jnp.pad(u, (0, self.shocks))

    def is_affine(self, u: Array) -> bool:
        return is_affine(*self._joined(u))

    def linearised(self, u: Array) -> tuple[Array, Float[Array, "d d"], Float[Array, "d d"]]:
        """The value, the slope, and the covariance that the shocks add."""
        calm = jnp.zeros(self.shocks)
        value, slope = taylor(lambda u: self.function(u, calm), u, 1)
        if not self.shocks:
            return value, slope, jnp.zeros_like(slope)
        return value, slope, gram(taylor(lambda w: self.function(u, w), calm, 1)[1])

    def expanded(self, u: Array, higher: Sequence[Array], order: int) -> "Expanded":
        """Through the grades below `order`. `higher` are u's cumulants from rank 2 on."""
        function, z = self._joined(u)
        size, added = len(u), jnp.zeros_like(higher[0])
        if not shocks_only_add(self.function, u, self.shocks):
            higher = [jnp.pad(tensor, (0, self.shocks)) for tensor in higher]
            higher[0] += jnp.diag(jnp.pad(jnp.ones(self.shocks), (size, 0)))
        else:
            function, z = lambda u: self.function(u, jnp.zeros(self.shocks)), u
            added = self.linearised(u)[2]
        slopes = taylor(function, z, max(degree_of(function, z, order), 2))
        return Expanded(slopes, higher, order, added)


class Expanded(NamedTuple):
    """A motion's derivatives at the mean, its argument's cumulants, and the `added` covariance."""

    slopes: Sequence[Array]
    higher: Sequence[Array]
    order: int
    added: Float[Array, "d d"]

    def of_states(self, tensor: Array) -> Array:
        return tensor[(slice(len(self.added)),) * tensor.ndim]

    def cumulants(self, mixed: bool) -> dict[tuple[int, int], Array]:
        """Joint cumulants of u and of f(u) − f(mean), by their numbers of legs in each, u's first.

        Those with legs in u are left out unless `mixed`.
        """
        known = {leading(rank): tensor for rank, tensor in enumerate(self.higher, 2)}
        ranks = tuple(template.rank for template in known)
        plan = mapping(ranks, self.order, len(self.slopes) - 1, max(ranks), mixed)
        joint = {(0, 2): self.added}
        for template, tensor in flow(plan, Derivatives(drift=tuple(self.slopes)), known).items():
            joint[template[:2]] = joint.get(template[:2], jnp.zeros(())) + self.of_states(tensor)
        return joint

    def unexplained(self) -> Float[Array, "d d"]:
        """The covariance of the shocks' linear terms, and of all the quadratic ones."""
        by_shocks = self.slopes[1][:, len(self.added) :]
        rest = curved_cov(self.slopes[2], self.higher[0])
        return self.added + self.of_states(rest + gram(by_shocks) if by_shocks.size else rest)

    def fitted(self) -> tuple[Array, Array]:
        """The shift and covariance of the best quadratic fit, which is never negative."""
        (_, slope, curvature, *further), cov = self.slopes, self.higher[0]
        if further:
            slope += einsum(further[0], "ijkl", cov, "kl", "ij") / 2
        shift = einsum(curvature, "ijk", cov, "jk", "i") / 2
        spread = on_alike_legs(slope, cov, 0, 2) + curved_cov(curvature, cov)
        return self.of_states(shift), self.of_states(spread) + self.added


def jump(now: Coefficients, templates: Templates) -> Outcome:
    return moved(Motion(lambda u, _: now.jump(u), 0), templates)


def step(now: Coefficients, templates: Templates) -> Outcome:
    return moved(Motion(now.moved, now.shocks), templates)


def moved(motion: Motion, templates: Templates) -> Outcome:
    """The templates after the motion. Unless it is affine, the reference must move."""
    templates = templates.symmetric()
    x, tensors = templates.reference, templates.tensors
    if guard.is_gaussian(tensors) or motion.is_affine(x):
        value, slope, added = motion.linearised(x)
        turned = {
            t: on_alike_legs(slope, on_alike_legs(slope, tensor, 0, t.xi), t.xi, t.zeta)
            for t, tensor in tensors.items()
        }
        turned[GAMMA] += added
        return Outcome(templates.replace(value, turned), 0, jnp.bool_(False))
    top = max(template.rank for template in tensors)
    higher = [templates.cumulant(rank) for rank in range(2, top + 1)]
    # One grade more than the filter's, since no small step scales a map's error down.
    expanded = motion.expanded(x, higher, templates.system.order + 1)
    joint = expanded.cumulants(mixed=False)
    cumulants = {leading(rank): joint[0, rank] for rank in range(1, top + 1)}
    fitted = dict(zip((MU, GAMMA), expanded.fitted(), strict=True))
    cumulants, acting = guard.guarded_update(cumulants, fitted, 4 * fitted[GAMMA])
    mean = expanded.of_states(expanded.slopes[0]) + cumulants[MU]
    after = templates.replace(mean, {t: cumulants.get(t, x) for t, x in tensors.items()})
    after, lack = guard.definite(after.symmetric())
    return Outcome(after, 0, (acting != 0) | (lack != 0))


def curved_cov(curvature: Array, cov: Array) -> Array:
    """The covariance of the quadratic term of a function of a Gaussian."""
    product = on_legs(cov, curvature, [2])
    flat = product.reshape(len(product), -1)
    return matmul(flat, jnp.swapaxes(product, 1, 2).reshape(flat.shape).T) / 2
