"""The parameter values x, and the unconstrained coordinates u in which optimisers move.

u is x itself with no bound, the logarithm of the distance to one bound, or a logit between two.
"""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np

# A wild trial can make the model so stiff that one evaluation takes minutes. So a step changes a
# logarithm by at most this much, and a plain value by at most this many times its size.
_REACH = 1.5


@dataclasses.dataclass(frozen=True, eq=False)
class Space:
    """The starting values and bounds, as vectors with one entry for each fitted number.

    Attributes:
        size: a typical magnitude: the largest starting value in the same array, or 1 if all are 0.
    """

    start: np.ndarray
    low: np.ndarray
    high: np.ndarray
    size: np.ndarray

    @property
    def limited(self) -> np.ndarray:
        return np.isfinite(self.low) | np.isfinite(self.high)

    def unbounded(self, x: np.ndarray) -> np.ndarray:
        below, above = self._gaps(x)
        return np.where(self.limited, np.log(below) - np.log(above), x)

    def values(self, u: Any, xp: Any = np) -> Any:
        """The parameter values at u. Pass `xp=jnp` where u is traced."""
        has_low, has_high = np.isfinite(self.low), np.isfinite(self.high)
        low, high = np.where(has_low, self.low, 0.0), np.where(has_high, self.high, 0.0)
        most = 0.5 * math.log(jnp.finfo(jnp.result_type(float)).max)
        rising, falling = (xp.exp(xp.clip(sign * u, -most, most)) for sign in (1, -1))
        width = high - low
        between = xp.where(u < 0, low + width / (1 + falling), high - width / (1 + rising))
        x = xp.where(has_high, high - falling, u)
        x = xp.where(has_low, xp.where(has_high, between, low + rising), x)
        return self.inside(x, xp)

    def inside(self, x: Any, xp: Any = np) -> Any:
        """x, kept from rounding to a bound, where the model may not be defined."""
        precision = jnp.finfo(jnp.result_type(float))
        below, above = (
            2 * float(precision.eps) * np.abs(np.where(np.isfinite(bound), bound, 0.0))
            + math.sqrt(precision.tiny)
            for bound in (self.low, self.high)
        )
        return xp.clip(x, self.low + below, self.high - above)

    def slopes(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first and second derivatives of x by u."""
        below, above = x - self.low, self.high - x
        first = 1 / np.where(self.limited, 1 / below + 1 / above, 1.0)
        return first, first * (first / below - first / above)

    def reach(self, x: np.ndarray) -> np.ndarray:
        """The longest step in u that one trial may take."""
        return _REACH * np.where(self.limited, 1.0, np.maximum(np.abs(x), self.size))

    def span(self, x: np.ndarray) -> np.ndarray:
        """The longest move in x for a test point. It is not tiny where x is, so x can leave 0."""
        return np.minimum(np.maximum(np.abs(x), np.maximum(self.size, 1.0)), self.high - self.low)

    def room(self, x: np.ndarray, direction: np.ndarray) -> float:
        """The multiple of `direction` that takes x to a bound or across its `span`."""
        gap = np.minimum(np.where(direction > 0, self.high - x, x - self.low), self.span(x))
        return longest(direction, gap)

    def _gaps(self, x: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(np.where(np.isfinite(gap), gap, 1.0) for gap in (x - self.low, self.high - x))


def longest(direction: np.ndarray, limits: np.ndarray) -> float:
    """The largest multiple of `direction` with no entry beyond its limit."""
    moving = direction != 0
    with np.errstate(over="ignore"):
        return float((limits[moving] / np.abs(direction[moving])).min(initial=np.inf))
