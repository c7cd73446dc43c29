"""The interface of `post.distribution(index)`."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
from jaxtyping import Array

from ..draws import Stream


class AbstractDistribution(eqx.Module):
    """The state's distribution at one time, in the user's coordinates. Points are (..., d).

    The driver stacks these over paths and times, and indexes every array leaf to get one back.
    """

    @abc.abstractmethod
    def density(self, x: Any) -> Array: ...

    @abc.abstractmethod
    def characteristic_function(self, u: Any) -> Array:
        """E exp(i u·X)."""

    @abc.abstractmethod
    def expect(self, f: Callable) -> Any:
        """E f(X), for `f` of one point of shape (d,)."""

    @abc.abstractmethod
    def marginal(self, i: Any) -> "AbstractDistribution":
        """The distribution of state `i` alone."""

    @abc.abstractmethod
    def cdf(self, x: Any) -> Array: ...

    @abc.abstractmethod
    def quantile(self, q: Any) -> Array: ...

    @abc.abstractmethod
    def _unchecked_quantiles(self, state: int, levels: Array) -> Array:
        """As `marginal(state).quantile(levels)`, but nothing is refused. NaN if there are none."""

    @abc.abstractmethod
    def _sampler(self) -> Callable[[Stream], Array]:
        """A function that draws one state in the working coordinates."""
