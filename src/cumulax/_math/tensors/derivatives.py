"""The model's derivatives, by autodiff, and the vertices that are made of them."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..closure.vertices import Piece, Vertex
from .corners import finite_at_corners
from .einsum import einsum, symmetrise
from .packed import pack
from .symmetry import symmetric


def taylor(function: Callable, x: Float[Array, " d"], degree: int) -> tuple[Array, ...]:
    """The value and the derivatives up to `degree`. Each derivative adds a last axis."""
    return _taylor(finite_at_corners(function, x), x, degree)


def _taylor(function: Callable, x: Array, degree: int) -> tuple[Array, ...]:
    if degree == 0:
        return (function(x),)

    def lower(y: Array) -> tuple[Array, tuple[Array, ...]]:
        derivatives = _taylor(function, y, degree - 1)
        return derivatives[-1], derivatives

    def along(direction: Array) -> tuple[Array, tuple[Array, ...]]:
        return jax.jvp(lower, (x,), (direction,), has_aux=True)[1:]

    if x.size == 1:
        highest, derivatives = along(jnp.ones_like(x))
        return *derivatives, highest[..., None]
    highest, derivatives = jax.vmap(along, out_axes=(-1, None))(jnp.eye(x.size))
    return *derivatives, symmetric(highest, (highest.ndim - degree, degree))


def degree_of(function: Callable, x: Float[Array, " d"], limit: int) -> int:
    """The highest derivative, up to `limit`, that autodiff cannot show to be zero everywhere."""

    def differentiate(lower: Callable) -> Callable:
        return lambda y: jax.jvp(lower, (y,), (jnp.ones(x.shape),))[1]

    for degree in range(limit):
        if not _varies(function, x):
            return degree
        function = differentiate(function)
    return limit


def _varies(function: Callable, x: Array) -> bool:
    nonzero = []

    @jax.custom_jvp
    def probe(value: Any) -> Any:
        return value

    def rule(values: tuple, tangents: tuple) -> tuple:
        nonzero.append(not isinstance(tangents[0], jax.custom_derivatives.SymbolicZero))
        return values[0], tangents[0]

    probe.defjvp(rule, symbolic_zeros=True)
    jax.eval_shape(lambda y: jax.jvp(lambda y: probe(function(y)), (y,), (y,)), x)
    return any(nonzero)


class Derivatives(eqx.Module):
    """Entry k of each tuple is the k-th derivative at the reference.

    Attributes:
        drift, diffusion: of α and εβ.
        observation: of h, whitened by the sensors' noise.
        innovation: r, whitened likewise.
    """

    drift: tuple[Array, ...] = ()
    diffusion: tuple[Array, ...] = ()
    observation: tuple[Array, ...] = ()
    innovation: Array | None = None

    @property
    def states(self) -> int:
        return (self.drift or self.observation)[1].shape[-1]

    def vertex(self, vertex: Vertex) -> Array:
        """Packed and flat. Its axes are its legs in θ, those in z, and last the sensor if any."""
        first, *rest = (float(weight) * self._product(p) for weight, p in vertex.products)
        tensor = sum(rest, first)
        if vertex.role == "innovation":
            tensor = jnp.moveaxis(tensor, 0, -1)
        products = [pieces for _, pieces in vertex.products if pieces[1:]]
        if any(all(sum(piece.legs) for piece in pieces) for pieces in products):
            thetas, (xi, zeta) = sum(vertex.theta), vertex.legs
            tensor = symmetrise(symmetrise(tensor, thetas, xi), thetas + xi, zeta)
        if any(one != other for one, other in products):
            tensor = symmetrise(tensor, 0, max(vertex.theta))
        if self.states > 1:
            tensor = pack(tensor, *vertex.theta, *vertex.legs)
        return tensor.ravel()

    def _product(self, pieces: tuple[Piece, ...]) -> Array:
        tensors = [getattr(self, piece.function)[sum(piece.legs)] for piece in pieces]
        if len(pieces) == 1:
            return tensors[0]
        # Labels sort into the order of the vertex's axes: (kind of leg, piece, place).
        first, second = (
            [(0, index, 0)] * sum(piece.theta)
            + ["noise"]
            + [(1 + kind, index, leg) for kind in (0, 1) for leg in range(piece.legs[kind])]
            for index, piece in enumerate(pieces)
        )
        out = sorted(label for label in first + second if isinstance(label, tuple))
        return einsum(tensors[0], first, tensors[1], second, out)
