"""What a law must offer, and a law at one state. Everything is written for one sensor's value."""

import abc
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._common.arrays import as_tree, floats, is_traced
from ..._common.calls import numbers
from ..._common.entries import entry
from ..._common.errors import Remedy, Term, Words

BAD_LAW = (
    "the noise law has a mean below 0, a probability outside 0 to 1, or an argument that is not "
    "above 0"
)


class Place(NamedTuple):
    """Where a law is read: the arguments of the user's functions, and which sensor of how many."""

    t: Array
    x: Array
    args: Any
    sensor: Any
    sensors: int

    def pick(self, name: str, values: Callable[[], Array]) -> Array:
        """This sensor's entry of `values()`, which gives one number, or one for each sensor."""
        value = values()
        if value.size == 1:
            return value.reshape(())
        if value.shape != (self.sensors,):
            raise ValueError(
                f"`{name}` has shape {value.shape}, but `observation` returns {self.sensors} "
                "values. Give one number, or one for each sensor."
            )
        if isinstance(self.sensor, int):
            return value[self.sensor]
        return entry(values, self.sensor)


class Objection(NamedTuple):
    """The `rows` whose values a law cannot give. Its `reason` follows the words "it is y, but"."""

    rows: Any
    reason: str
    remedies: tuple[Remedy, ...]


class AbstractLaw(eqx.Module):
    """The distribution of a value y, given h.

    Its fields are its arguments. The methods get their values at one state, in the fields' order.
    """

    discrete: ClassVar[bool] = False

    @property
    def positive(self) -> bool:
        """Whether the law is meant for an h that stays above 0, as a law of counts is."""
        return self.discrete

    def is_discrete(self, *arguments: Any) -> bool:
        return self.discrete

    def arguments(self, h: Array, place: Place) -> tuple:
        def value(name: str, given: Any) -> Array | None:
            def values() -> Array:
                at = {"t": place.t, "x": place.x, "args": place.args}
                return numbers(name, given, **at) if callable(given) else given

            return None if given is None else place.pick(name, values).astype(h.dtype)

        return tuple(value(f.name, getattr(self, f.name)) for f in dataclasses.fields(self))

    @abc.abstractmethod
    def valid(self, h: Array, *arguments: Any) -> Array:
        """Whether these make a distribution."""

    @abc.abstractmethod
    def log_density(self, y: Array, h: Array, *arguments: Any) -> Array: ...

    @abc.abstractmethod
    def tails(self, y: Array, h: Array, *arguments: Any) -> tuple[Array, Array]:
        """P(Y < y) and P(Y > y), each computed directly so that a small one stays accurate."""

    @abc.abstractmethod
    def moments(self, h: Array, *arguments: Any) -> tuple[Array, Array]:
        """The mean and the variance."""

    @abc.abstractmethod
    def sample(self, key: Array, h: Array, *arguments: Any) -> Array: ...

    def objections(
        self, ys: np.ndarray, sides: np.ndarray, argument: Callable[[int], np.ndarray | None]
    ) -> Iterator[Objection]:
        """Check one sensor's values, on the host.

        `argument(k)` gives the law's k-th argument at each value, if that is known in advance.
        """
        if self.discrete:
            reason = f"`{type(self).__name__}` gives whole numbers of at least 0"
            yield Objection(~is_count(ys), reason, (Remedy.COUNTS, Remedy.MARK_MISSING))

    def single_mode(
        self, y: Array, side: Array | None, spread: Array, h: Array, *arguments: Any
    ) -> tuple[Callable[["Reading"], Array], Any]:
        """The log-likelihood for a filter that follows one mode, and what the other modes add.

        `h` is at the prior's mean, and `spread` is its standard deviation under the prior.
        """
        return lambda reading: reading.log_probability(y, side), 0.0

    def harmless(self, h: Array, *arguments: Any) -> tuple:
        """Stand-ins for h and the arguments where they are not valid."""
        return 0.5, *(None if value is None else 1.0 for value in arguments)

    def atom(self, y: Array, h: Array, *arguments: Any) -> Array:
        """P(Y = y)."""
        discrete = self.is_discrete(*arguments)
        return jnp.exp(self.log_density(y, h, *arguments)) if discrete else jnp.zeros(())

    def log_tail(self, y: Array, side: Array, h: Array, *arguments: Any) -> Array:
        """log P(Y ≤ y) if `side` is negative, and else log P(Y ≥ y)."""
        share = jnp.where(side < 0, *self.tails(y, h, *arguments)) + self.atom(y, h, *arguments)
        some = share > jnp.finfo(share.dtype).tiny ** 0.5
        return jnp.where(some, jnp.log(jnp.where(some, share, 1.0)), -jnp.inf)

    def censor(self, y: Array, side: Array | None, *arguments: Any) -> tuple[Array, Array | None]:
        """The value and its side, once the law's own limits are applied."""
        return y, side

    def features(self, y: Array, h: Array, *arguments: Any) -> list[Array]:
        """The numbers beside h through which the state acts on the value's density."""
        return [value for value in arguments if value is not None]

    def near(self, h: Array, centre: Array) -> Array:
        """Of the values that mean the same as h, the nearest to `centre`."""
        return h

    def middle_tails(self, y: Array, centre: Array, h: Array, *arguments: Any) -> tuple:
        """As `tails`, with half of the value's own probability in each. h is round `centre`."""
        half = self.atom(y, h, *arguments) / 2
        return tuple(tail + half for tail in self.tails(y, h, *arguments))


class Reading(NamedTuple):
    """A law at one state. Where it is not `valid`, `given` holds harmless stand-ins.

    Attributes:
        given: h, and the law's arguments.
    """

    law: AbstractLaw
    given: tuple
    valid: Array

    @classmethod
    def of(cls, law: AbstractLaw, h: Array, place: Place) -> "Reading":
        given = h, *law.arguments(h, place)
        valid = law.valid(*given)
        pairs = zip(given, law.harmless(*given), strict=True)
        return cls(law, tuple(a if b is None else jnp.where(valid, a, b) for a, b in pairs), valid)

    def log_probability(self, y: Array, side: Array | None) -> Array:
        """`side` is −1 for "at most y", 1 for "at least y" and else 0."""
        law, given = self.law, self.given
        y, side = law.censor(y, side, *given[1:])
        if side is None:
            log = law.log_density(y, *given)
        else:
            log = jax.lax.cond(
                side == 0, lambda: law.log_density(y, *given), lambda: law.log_tail(y, side, *given)
            )
        return jnp.where(self.valid, log, -jnp.inf)

    def tails(self, y: Array, side: Array | None, centre: Array) -> Array:
        """The chances of a lower and of a higher value, which share the value's own between them.

        They are 0 where the law is not valid.
        """
        law, given = self.law, self.given
        y, side = law.censor(y, side, *given[1:])
        lower, upper = law.middle_tails(y, centre, *given)
        if side is not None:
            half = (jnp.where(side < 0, lower, upper) + law.atom(y, *given) / 2) / 2
            lower = jnp.where(side == 0, lower, jnp.where(side < 0, half, 1 - half))
            upper = jnp.where(side == 0, upper, jnp.where(side < 0, 1 - half, half))
        return jnp.where(self.valid, jnp.stack([lower, upper]), 0.0)

    def moments(self, centre: Array) -> tuple[Array, Array]:
        return self.law.moments(self.law.near(self.given[0], centre), *self.given[1:])

    def sample(self, key: Array) -> Array:
        return jnp.asarray(self.law.sample(key, *self.given), float)


def is_count(values: np.ndarray) -> Any:
    return np.isfinite(values) & (values >= 0) & (values == np.floor(values))


def argument(value: Any, name: str, wanted: str, allowed: Callable[[np.ndarray], Any]) -> Any:
    """A law's argument as it is stored: a function, or numbers that are `allowed`."""
    if callable(value):
        return as_tree(value)
    array = None if value is None else floats(value, name)
    if (
        array is None
        or array.ndim > 1
        or not (is_traced(array) or np.all(allowed(np.asarray(array))))
    ):
        raise ValueError(Words(f"`{name}` must be {wanted}", Term.OR_FUNCTION, f", not {array}."))
    return array


def positive(value: Any, name: str) -> Any:
    return argument(value, name, "a number above 0", lambda x: np.isfinite(x) & (x > 0))
