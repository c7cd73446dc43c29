"""What the driver asks of a method. Everything is written for one path, and the runtime batches it.

A *method* is what the user chooses: settings, and a record of capabilities. Given a problem, it
prepares a *filter*, which has five operations on a *belief*, its form of the posterior. One of the
five gives a *smoother*, whose backward pass is a chain of *conditionals*.
"""

import abc
import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._common.arrays import all_finite, by_name, stop_gradient
from .._common.errors import Finding, Remedy, Term, Words
from .._math.joint_draws import Draws
from .._math.linalg import diagonal
from .._problem.blocks.base import AbstractPredictive
from .._problem.dynamics import Coefficients
from .._problem.interval import Interval
from .._problem.problem import Problem
from .diagnostics import FinishedRun


@dataclasses.dataclass(frozen=True)
class Request:
    """What the caller asked for. It is static, so nothing else gets compiled.

    Attributes:
        cumulants: the highest rank to report; 0 for the log-likelihood alone.
        distribution: whether a summary holds the whole distribution.
        solver, substeps, rtol: as for `cx.filter`.
        smoothing: whether a backward pass will follow.
    """

    cumulants: int
    log_likelihood: bool
    distribution: bool = False
    solver: Any = None
    substeps: int | None = None
    rtol: float | None = None
    smoothing: bool = False


@dataclasses.dataclass(frozen=True)
class Capabilities:
    """What a method supports, and how it is best run.

    Attributes:
        rank: of the highest cumulant that it computes, which `cumulants="all"` stands for.
        rank_limit: the highest that may be asked for, if it can report zeros beyond `rank`.
        laws, totals, smoothing: whether it supports noise laws and censored values, totals, and
            `cx.smooth`.
        exact: whether it takes in samples that have no noise.
        solvers: whether it takes `solver` and `rtol`.
        random: whether it draws paths, so that its likelihood is noisy.
        final_distribution: whether `save="final"` keeps the distribution too.
        small_tensors: whether it works on small tensors, which suit the kernel.
        shares_work: whether paths with the same times have much of their work in common.
        single_mode: whether it follows one mode, so that a corner or a sensor's fold misleads it.
        tolerance: how many standard deviations its check may be away before a row is in doubt.
        remedies: which other method or setting may help when its values stop being finite.
    """

    rank: int = 2
    rank_limit: int | None = None
    laws: bool = False
    totals: bool = True
    smoothing: bool = False
    exact: bool = False
    solvers: bool = False
    random: bool = False
    final_distribution: bool = False
    small_tensors: bool = True
    shares_work: bool = False
    single_mode: bool = False
    tolerance: float = 0.35
    remedies: tuple[Remedy, ...] = ()


class Summary(NamedTuple):
    """One row of the result, in the user's coordinates.

    Attributes:
        cumulants: ranks 1 to `request.cumulants`.
        terms: (order, d), each order's share of the mean.
        error_estimate: the distance of the mean from the check's.
        distribution: an `AbstractDistribution`.
        check_variance: each state's variance according to the check, if that has its own.
    """

    cumulants: tuple[Array, ...]
    terms: Array | None = None
    error_estimate: Array | None = None
    distribution: Any = None
    check_variance: Array | None = None

    def beside(self, check: Sequence[Array]) -> "Summary":
        """With the error estimate from a check, which has this mean and covariance."""
        mean, cov = stop_gradient(check[:2])
        distance = jnp.abs(stop_gradient(self.cumulants[0]) - mean)
        distance = jnp.where(jnp.isnan(distance), jnp.inf, distance)
        return self._replace(error_estimate=distance, check_variance=diagonal(cov))


class AbstractBelief(AbstractPredictive):
    """A filter's posterior given the values so far, with their log marginal likelihood."""

    if TYPE_CHECKING:  # A field will do as well.

        @property
        def log_likelihood(self) -> Float[Array, ""]: ...

    @abc.abstractmethod
    def summary(self, problem: Problem, request: Request) -> Summary: ...

    def log_likelihood_error(self) -> Float[Array, ""] | None:
        """The log-likelihood less the check's. None for a method that has no check."""
        return None

    def saved(self) -> dict[str, Any]:
        """The leaves that a state file holds, under names that no later release may change."""
        return by_name(self)

    def adopt(self, stored: dict[str, Array]) -> dict[str, Array]:
        """Convert a stream's stored arrays to this belief, which a censored value has enlarged."""
        return stored

    def shared(self, request: Request) -> set[str]:
        """The names of the saved leaves that paths share if only their values differ."""
        return set()

    def is_finite(self) -> Array:
        return all_finite(self.saved())


Belief = TypeVar("Belief", bound=AbstractBelief)


class Outcome(NamedTuple):
    """A belief after a step, a `Failure` code, and how many steps a guard changed.

    After `AbstractFilter.step`, `predicted` is the belief just before the samples.
    """

    belief: Any
    failure: Any = 0
    guarded: Any = 0
    predicted: Any = None

    def then(self, later: "Outcome") -> "Outcome":
        """The later belief, with the first failure and all the guard's changes."""
        failure = jnp.where(self.failure == 0, later.failure, self.failure)
        return Outcome(later.belief, failure, jnp.int32(self.guarded) + jnp.int32(later.guarded))


class AbstractFilter(eqx.Module, Generic[Belief]):
    """A method that is prepared for one problem and one request."""

    @abc.abstractmethod
    def init(self, problem: Problem, path: Int[Array, ""]) -> Belief:
        """The prior. `path` is the index in the batch."""

    @abc.abstractmethod
    def predict(self, problem: Problem, interval: Interval, belief: Belief) -> Outcome:
        """Cross the interval, whose length may be 0, and take in any increments on the way."""

    @abc.abstractmethod
    def update(self, problem: Problem, interval: Interval, belief: Belief) -> Outcome:
        """Take in the samples at the interval's end."""

    @abc.abstractmethod
    def jump(self, now: Coefficients, belief: Belief) -> Outcome:
        """Carry the belief through `now.jump`."""

    def smoother(self) -> "AbstractSmoother":
        """Only a method that is capable of `smoothing` is asked."""
        raise NotImplementedError

    def step(self, problem: Problem, interval: Interval, belief: Belief) -> Outcome:
        """`predict` and then `update`. Override it where the two are cheaper together."""
        predicted = self.predict(problem, interval, belief)
        updated = predicted.then(self.update(problem, interval, predicted.belief))
        return updated._replace(predicted=predicted.belief)

    @property
    def repeats(self) -> int:
        """How many times a row runs the same operations, one after another."""
        return 1


class AbstractSmoothed(eqx.Module):
    """The distribution at one row, given all the data. It may carry `draws` from it."""

    if TYPE_CHECKING:  # A field will do as well.

        @property
        def draws(self) -> Draws | None: ...

    @abc.abstractmethod
    def summary(self, problem: Problem) -> tuple[Summary, Array]:
        """The mean, covariance and error estimate, and whether rounding has spoilt them."""


class AbstractConditional(eqx.Module):
    """The backward conditional: the state at one row, given the data and the state at the next."""

    @abc.abstractmethod
    def marginalise(self, later: Any) -> Outcome:
        """The smoothed distribution at this row, from the one at the next, with its draws."""


class AbstractSmoother(eqx.Module):
    """The backward pass.

    Attributes:
        carries_error: whether it takes the filter's error estimate back with it. Its rows then come
            from the pair of beliefs, and the check needs no backward pass of its own.
    """

    carries_error: ClassVar[bool] = False

    @abc.abstractmethod
    def keep(self, problem: Problem, predicted: Any, updated: Any) -> Any:
        """What the backward pass needs of a row's two beliefs. It is stored for every row."""

    @abc.abstractmethod
    def last(self, problem: Problem, row: Any, draws: Draws | None) -> AbstractSmoothed:
        """The smoothed distribution at the last row, which is the filter's, with any `draws`."""

    @abc.abstractmethod
    def predictive(self, smoothed: Any) -> AbstractPredictive:
        """A smoothed distribution, in the form that the sensors read."""

    @abc.abstractmethod
    def conditional(
        self, problem: Problem, interval: Interval, row: Any, later: Any
    ) -> AbstractConditional:
        """The conditional across the interval after `row`. `later` only sets the accuracy."""


class AbstractMethod(eqx.Module):
    """A way to filter, with its settings."""

    @property
    @abc.abstractmethod
    def capabilities(self) -> Capabilities: ...

    @abc.abstractmethod
    def prepare(self, problem: Problem, now: Coefficients, request: Request) -> AbstractFilter:
        """The filter for all the paths, or a `ValueError` if there can be none.

        `problem` is the first path's, and `now` is that problem at the first row.
        """

    def diagnose(self, run: FinishedRun) -> list[Finding]:
        """Return the method's diagnostics of a finished run. It sees the whole batch, untraced."""
        return []

    @property
    def pilot(self) -> "AbstractMethod | None":
        """A far cheaper method that starts and scales a fit, for a costly likelihood that jumps."""
        return None

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that a stored belief depends on."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def label(self) -> str:
        """Its name and `settings`, as in "Tracking(order=3)"."""
        settings = ", ".join(f"{name}={value}" for name, value in self.settings.items())
        return f"{type(self).__name__}({settings})"


def refusal(method: AbstractMethod, feature: str) -> ValueError:
    opening = f"`{type(method).__name__}` does not support {feature}. Use "
    return ValueError(Words(opening, Term.TRACKING, " or ", Term.PARTICLES, "."))


def needs_density(method: AbstractMethod) -> str | None:
    """The method's name, if its sensors must have noise."""
    return None if method.capabilities.exact else f"`{type(method).__name__}`"


def refuse_steps(*settings: Any) -> None:
    if any(setting is not None for setting in settings):
        raise ValueError(
            "A discrete model has its own steps. Leave out `solver`, `substeps` and `rtol`."
        )


def prepared(
    method: AbstractMethod, problem: Problem, now: Coefficients, request: Request
) -> AbstractFilter:
    """Check that the method supports the problem and the request, and then prepare it."""
    can = method.capabilities
    if problem.likelihoods and not can.laws:
        raise refusal(method, "noise laws or censored values")
    if problem.totals is not None and not can.totals:
        raise refusal(method, "`cx.Totals`")
    if problem.is_map:
        refuse_steps(request.solver, request.substeps, request.rtol, vars(method).get("substeps"))
    if (request.solver is not None or request.rtol is not None) and not can.solvers:
        name = type(method).__name__
        raise ValueError(f"`{name}` takes its own steps. Leave out `solver` and `rtol`.")
    return method.prepare(problem, now, request)
