"""A row's values with additive Gaussian noise, as a filter takes them in."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._math.linalg import SMALL, diagonal, matmul, orthonormal, whitener
from ..._math.tensors.derivatives import taylor
from ..._math.tensors.packed import count, pack


class Measurement(NamedTuple):
    """`value` = h(u) + N(0, `cov`). A sensor that is not `seen` has 0 for both, and variance 1.

    Attributes:
        cov: a matrix, or for many independent sensors its diagonal.
        offset: what the log-likelihood has beyond that of these values.
    """

    h: Callable
    value: Float[Array, " n"]
    seen: Bool[Array, " n"]
    cov: Float[Array, "n n"] | Float[Array, " n"]
    offset: Any = 0.0

    def tempered(self, power: Any) -> "Measurement":
        """With the likelihood raised to a power, up to its constant."""
        return self._replace(cov=of_seen(self.cov / power, self.seen))

    def whitened(
        self, columns: Float[Array, "n k"]
    ) -> tuple[Float[Array, "n k"], Float[Array, ""]]:
        """The columns in units of the noise, and the log-determinant of `cov`."""
        if self.cov.ndim == 1:
            return jax.lax.rsqrt(self.cov)[:, None] * columns, jnp.log(self.cov).sum()
        whiten, log_det = whitener(self.cov)
        return matmul(whiten, columns), log_det

    def errors(self, points: Float[Array, "d k"]) -> tuple[Float[Array, "n k"], Float[Array, ""]]:
        """The errors at each point, `whitened`."""
        return self.whitened(self.value[:, None] - jax.vmap(self.h, 1, 1)(points))

    def log_constant(self, log_det: Array, span: Any = 1.0) -> Float[Array, ""]:
        """The log normalising constant of N(0, span·cov), given the `log_det` of `cov`."""
        return self.offset - 0.5 * (log_det + self.seen.sum() * jnp.log(2 * math.pi * span))

    def blurred(self, x: Float[Array, " d"], cov: Float[Array, "d d"], share: Any) -> "Measurement":
        """With this `share` of each exact sensor's predicted variance as its noise.

        The state has the mean x and this covariance.
        """
        slope = taylor(self.h, x, 1)[1]
        trace = share * (matmul(slope, cov) * slope).sum(1)
        trace = jnp.where((self.cov if self.cov.ndim == 1 else diagonal(self.cov)) == 0, trace, 0.0)
        return self._replace(cov=self.cov + (trace if self.cov.ndim == 1 else jnp.diag(trace)))

    def dense(self) -> "Measurement":
        return self if self.cov.ndim == 2 else self._replace(cov=jnp.diag(self.cov))

    def near(self, x: Float[Array, " d"], degree: int) -> "Measurement":
        """A `dense` one with few values, whose likelihood is the same for h's Taylor polynomial.

        Turning the whitened sensors changes no likelihood. They are turned so that the innovation
        and the derivatives at x lie in the first few, and the others are left out.
        """
        size = sum(count(len(x), rank) for rank in range(degree + 1))
        if self.cov.ndim == 2 or size >= len(self.value):
            return self.dense()
        value, *slopes = taylor(self.h, x, degree)
        parts = [*(jax.vmap(pack)(slope) for slope in slopes), (self.value - value)[:, None]]
        columns, log_det = self.whitened(jnp.concatenate(parts, 1))
        turn = orthonormal(columns.T) * jax.lax.rsqrt(self.cov)[None]
        few = Measurement(
            lambda u: matmul(turn, self.h(u) - value),
            matmul(turn, self.value - value),
            jnp.ones(size, bool),
            jnp.eye(size),
        )
        return few._replace(offset=self.log_constant(log_det) - few.log_constant(jnp.zeros(())))


def squared(columns: Float[Array, "n k"]) -> Float[Array, " k"]:
    """Each column's squared length. A short sum fuses with its neighbours if written out."""
    if len(columns) > SMALL:
        return (columns**2).sum(0)
    return sum((row**2 for row in columns[1:]), columns[0] ** 2)


def of_seen(cov: Array, seen: Array) -> Array:
    """With variance 1, and no covariance, for each sensor that is not seen."""
    if cov.ndim == 1:
        return jnp.where(seen, cov, 1.0)
    return jnp.where(seen[:, None] & seen[None, :], cov, jnp.eye(seen.size))
