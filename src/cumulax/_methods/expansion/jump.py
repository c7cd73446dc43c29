"""Carrying the series through the model's jump. An affine one is exact."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jaxtyping import Array

from ..._math.closure.system import mapping
from ..._math.closure.terms import GAMMA, MU, leading
from ..._math.linalg import matmul
from ..._math.tensors.derivatives import Derivatives, degree_of, taylor
from ..._math.tensors.einsum import einsum, on_alike_legs, on_legs
from ..._math.tensors.evaluate import flow
from ..._math.tensors.templates import Templates
from ..._problem.dynamics import Coefficients
from ..protocol import Outcome
from . import guard


def is_affine(function: Callable, u: Array) -> bool:
    return degree_of(function, u, 2) < 2


def jump(now: Coefficients, templates: Templates) -> Outcome:
    """The templates after the jump. Unless it is affine, the reference must move."""
    templates = templates.symmetric()
    x, tensors = templates.reference, templates.tensors
    if is_affine(now.jump, x) or guard.is_gaussian(tensors):
        value, slope = taylor(now.jump, x, 1)
        moved = {
            t: on_alike_legs(slope, on_alike_legs(slope, tensor, 0, t.xi), t.xi, t.zeta)
            for t, tensor in tensors.items()
        }
        return Outcome(templates.replace(value, moved), 0, jnp.bool_(False))
    top, order = max(template.rank for template in tensors), templates.system.order
    # One grade more than the filter's, since no small step scales a jump's error down.
    slopes = taylor(now.jump, x, order + 1)
    higher = [templates.cumulant(rank) for rank in range(2, top + 1)]
    joint = carried(slopes, higher, mixed=False)
    cumulants = {leading(rank): joint[0, rank] for rank in range(1, top + 1)}
    # The series' variance may turn negative. That of the best quadratic fit does not.
    cov, slope = templates.Gamma, slopes[1]
    slope += einsum(slopes[3], "ijkl", cov, "kl", "ij") / 2
    fitted = {
        MU: einsum(slopes[2], "ijk", cov, "jk", "i") / 2,
        GAMMA: on_alike_legs(slope, cov, 0, 2) + curved_cov(slopes[2], cov),
    }
    cumulants, acting = guard.guarded_update(cumulants, fitted, 4 * fitted[GAMMA])
    jumped = templates.replace(
        slopes[0] + cumulants[MU], {t: cumulants.get(t, x) for t, x in tensors.items()}
    )
    jumped, lack = guard.definite(jumped.symmetric())
    return Outcome(jumped, 0, (acting != 0) | (lack != 0))


def carried(
    slopes: Sequence[Array], higher: Sequence[Array], mixed: bool
) -> dict[tuple[int, int], Array]:
    """Joint cumulants of u and f(u) − f(mean), by their numbers of legs in each. u's come first.

    `slopes` are f's derivatives at the mean, and `higher` u's cumulants from rank 2 on. Those with
    legs in u are left out unless `mixed`.
    """
    known = {leading(rank): tensor for rank, tensor in enumerate(higher, 2)}
    ranks = tuple(template.rank for template in known)
    plan = mapping(ranks, len(slopes) - 1, len(slopes) - 1, max(ranks), mixed)
    joint: dict[tuple[int, int], Array] = {}
    for template, tensor in flow(plan, Derivatives(drift=tuple(slopes)), known).items():
        joint[template[:2]] = joint.get(template[:2], jnp.zeros(())) + tensor
    return joint


def curved_cov(curvature: Array, cov: Array) -> Array:
    """The covariance of the quadratic term of a function of a Gaussian."""
    product = on_legs(cov, curvature, [2])
    flat = product.reshape(len(product), -1)
    return matmul(flat, jnp.swapaxes(product, 1, 2).reshape(flat.shape).T) / 2
