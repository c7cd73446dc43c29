"""What the driver asks of a method. Everything here is written for one path; `vmap` batches it."""

import abc
import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ._errors import Finding, Remedy
from ._evidence import Evidence
from ._interval import Interval
from ._model import Coefficients, Model, Sensor


class Failure(enum.IntEnum):
    """Why a path stopped. The driver itself notices values that are not finite."""

    NONE = 0
    NOT_FINITE = 1
    TOO_STIFF = 2
    TIME_GOES_BACK = 3
    LEFT_GRID = 4
    BAD_LAW = 5
    IMPOSSIBLE = 6


@dataclasses.dataclass(frozen=True)
class Request:
    """What the caller asked for. It is static, so nothing else gets compiled.

    Attributes:
        cumulants: the highest rank to report; 0 for the log-likelihood alone.
        law: whether a summary holds the whole distribution.
        increments: whether the data are increments rather than samples.
        solver, substeps, rtol: as for `cx.filter`.
        smoothing: whether a pass back over the rows will follow.
    """

    cumulants: int
    log_likelihood: bool
    law: bool
    increments: bool
    solver: Any = None
    substeps: int | None = None
    rtol: float | None = None
    smoothing: bool = False


class Summary(NamedTuple):
    """One row of the result, in the user's coordinates.

    Attributes:
        cumulants: ranks 1 to `request.cumulants`.
        terms: (order, d), each order's share of the mean.
        law: an `AbstractDistribution`.
    """

    cumulants: tuple[Array, ...]
    terms: Array | None = None
    error_estimate: Array | None = None
    law: Any = None


class Outcome(NamedTuple):
    """A belief after a step, a `Failure` code, and how many steps a guard changed."""

    belief: Any
    failure: Any = 0
    guarded: Any = 0


class AbstractMethod(eqx.Module):
    """A filter. Its *belief* is a PyTree of plain arrays whose key paths name it when stored."""

    @abc.abstractmethod
    def highest_rank(self) -> int:
        """What `cumulants="all"` stands for."""

    @abc.abstractmethod
    def label(self) -> str:
        """The settings that a stored belief depends on, as in "Tracking(order=3)"."""

    @abc.abstractmethod
    def begin(
        self, model: Model, request: Request, interval: Interval, path: Int[Array, ""]
    ) -> Any:
        """The belief at the start of the first interval. `path` is its index in the batch."""

    @abc.abstractmethod
    def evolve(self, model: Model, request: Request, interval: Interval, belief: Any) -> Outcome:
        """Cross the interval, whose length may be 0, taking in its increment if it has one."""

    @abc.abstractmethod
    def update(self, model: Model, request: Request, interval: Interval, belief: Any) -> Outcome:
        """Take in the sample at the interval's end."""

    def evolve_and_update(
        self, model: Model, request: Request, interval: Interval, belief: Any
    ) -> tuple[Any, Outcome]:
        """The belief just before the sample, and the outcome of both steps."""
        first = self.evolve(model, request, interval, belief)
        found, failure, guarded = self.update(model, request, interval, first.belief)
        failure = jnp.where(first.failure == 0, failure, first.failure)
        return first.belief, Outcome(found, failure, jnp.int32(first.guarded) + jnp.int32(guarded))

    @abc.abstractmethod
    def summary(self, model: Model, request: Request, belief: Any) -> Summary: ...

    @abc.abstractmethod
    def log_likelihood(self, belief: Any) -> Float[Array, ""]:
        """The log-density of all the values taken in so far."""

    @abc.abstractmethod
    def observed(
        self, coefficients: Coefficients, belief: Any
    ) -> tuple[Float[Array, " p"], Float[Array, "p p"]]:
        """Mean and covariance of h(X), without the sensors' noise."""

    def jump(self, now: Coefficients, belief: Any) -> Outcome:
        """Carry the belief through `now.jump`. A model whose `jumps` is false never asks."""
        raise self.refusal("`jump` or `cx.Totals`")

    def centre(self, model: Model, belief: Any) -> Float[Array, " d"]:
        """A typical working state, such as the mean. Only a model that `has_laws` asks."""
        raise self.refusal("noise laws or censored values")

    def average(
        self, sensor: Sensor, belief: Any, function: Callable, value: tuple | None = None
    ) -> Float[Array, " n"]:
        """The mean of `function(sensor.reading(u))` over the states where the law is valid.

        The function may be steep where the likelihood of `value`, (y, side, seen), is.
        """
        raise self.refusal("noise laws or censored values")

    def refusal(self, feature: str) -> ValueError:
        return ValueError(
            f"`{type(self).__name__}` does not serve {feature}. Use `cx.Tracking` or "
            "`cx.Particles`."
        )

    def draws_paths(self) -> bool:
        """Whether it simulates the state, so that no choice of coordinates helps it."""
        return False

    def shared(self, request: Request, belief: Any) -> Any:
        """For each leaf, whether it is the same on paths that differ only in their values."""
        return jax.tree.map(lambda _: False, belief)

    def shares_work(self) -> bool:
        """Whether paths with the same times have much of their work in common."""
        return False

    def is_scalar(self) -> bool:
        """Whether it works on small tensors, and not on long arrays of points."""
        return True

    def repeats(self, belief: Any) -> int:
        """How many times a row runs the same operations, one after another."""
        return 1

    def essential(self, belief: Any) -> Any:
        """The part of the belief that is finite unless the path has failed."""
        return belief

    def doubts(self, evidence: Evidence) -> list[Finding]:
        """Its own reasons not to trust a finished run. This alone sees a whole batch, untraced."""
        return []

    def cost_note(self, now: Coefficients, paths: int, rows: int) -> str | None:
        """What to say before a run that another setting would make much shorter."""
        return None

    def remedies(self) -> tuple[Remedy, ...]:
        """Which other method or setting may help when its values stop being finite."""
        return ()

    def check(self, model: Model, request: Request) -> None:
        """Raise a `ValueError` if this method cannot serve. Values may be traced."""


class AbstractSmoother(AbstractMethod):
    """A filter that can also go back over the rows. What it passes back is its own PyTree."""

    @abc.abstractmethod
    def keep(self, model: Model, belief: Any) -> Any:
        """What `step_back` needs of a row's belief. It is stored for every row."""

    @abc.abstractmethod
    def turn(self, model: Model, belief: Any) -> Any:
        """The smoothed law at the last row, from the last belief."""

    @abc.abstractmethod
    def step_back(
        self, model: Model, request: Request, interval: Interval, like: Any, kept: Any, later: Any
    ) -> Outcome:
        """The smoothed law at the start of the interval, from `later`, the one at its end.

        The length may be 0. `like` is some belief of this run, for its static parts.
        """

    @abc.abstractmethod
    def smoothed_summary(self, model: Model, smoothed: Any) -> tuple[Summary, Array]:
        """The mean, covariance and error estimate, and whether rounding has spoilt them."""
