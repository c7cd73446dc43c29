"""The three expansions. Each is a description, which one engine runs.

Use `Tracking` unless the state stays near its noiseless path. There, `Balanced` and `SmallNoise`
are many times faster on a batch, because all its paths share the model's derivatives.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import held, whole_number
from .._closure.system import System, system
from .._closure.vertices import LINEAR, Degrees, balanced_pieces, small_noise_pieces
from .._coordinates import to_user
from .._distributions.hermite import Hermite
from .._errors import Finding, Remedy
from .._evidence import Evidence
from .._interval import Interval
from .._linalg import matmul
from .._method import AbstractSmoother, Outcome, Request, Summary
from .._model import Coefficients, Model, Sensor
from .._signatures import checks_arguments
from .._tensors.derivatives import degree_of, taylor
from .._tensors.einsum import einsum, on_legs
from .._tensors.templates import Templates
from .backward import Filtered, Moments, Smoothed, step_back
from .curvature import less_curved_sensor, with_curved_drift
from .doubts import series_doubts
from .evolve import evolve
from .factor import factor
from .jump import is_affine, jump
from .laws import average
from .report import carry_back, user_cumulants
from .update import update

MAX_ORDER = 8
# The way back keeps the terms of at most this order, whatever the filter's is.
_BACKWARD_ORDER = 3
# Above this many states, order 2 costs too much to serve as order 1's check.
_FEW_STATES = 6
# A core takes about this many seconds per row for each of the d^(order + 2) products of a step.
_SECONDS, _LONG = 5e-8, 60.0


class Series(NamedTuple):
    """An expansion's belief.

    Attributes:
        check: a neighbouring order's templates, for the error estimate.
        predicted: for smoothing, the mean and covariance before the row's sample.
    """

    templates: Templates
    check: Templates | None
    predicted: Moments | None = None


class AbstractExpansion(AbstractSmoother):
    """A series in the size of the noise, kept through `order` terms."""

    pieces: eqx.AbstractClassVar[Any]
    moving: eqx.AbstractClassVar[bool]
    order: int = eqx.field(static=True)

    @checks_arguments
    def __init__(self, order: int = 3) -> None:
        self.order = whole_number(order, "order")
        if self.order > MAX_ORDER:
            raise ValueError(
                f"`order` is {order}, and the limit is {MAX_ORDER}. The series is asymptotic: "
                "orders 3 to 5 are usually best."
            )

    def label(self) -> str:
        return f"{type(self).__name__}(order={self.order})"

    def highest_rank(self) -> int:
        return self.order + 1

    def system(self, order: int, degrees: Degrees, request: Request) -> System:
        kind = type(self)
        ranks = order + 1 if kind.moving else min(request.cumulants, order + 1)
        limits = Degrees(order, order - 1, max(order, 2))
        degrees = Degrees(*map(min, degrees, limits))
        return system(kind.pieces, order, kind.moving, degrees, ranks, request.log_likelihood)

    def check(self, model: Model, request: Request) -> None:
        if model.has_laws and not self.moving:
            raise self.refusal("noise laws or censored values")

    def begin(self, model: Model, request: Request, interval: Interval, path: Any) -> Series:
        return self._noted(request, self._prior(model, request, interval))

    def _prior(self, model: Model, request: Request, interval: Interval) -> Series:
        mean, cov = model.prior()
        degrees, highest = self._degrees(interval.at_end(model), mean), max(self.order, 2)
        # A linear model needs no estimate: order 1 is exact.
        checked = request.cumulants > 1 and degrees != LINEAR
        if request.smoothing or (model.coordinates is not None and request.cumulants):
            request = dataclasses.replace(request, cumulants=highest + 1)
        if not self.moving:
            found = self.system(highest if checked else self.order, degrees, request)
            return Series(Templates.gaussian(found, mean, cov), None)
        main = Templates.gaussian(self.system(self.order, degrees, request), mean, cov)
        if not checked:
            return Series(main, None)
        request = dataclasses.replace(request, log_likelihood=False)
        neighbour = self.order - 1 or (2 if mean.size <= _FEW_STATES else 1)
        other = self.system(neighbour, degrees, request)
        return Series(main, Templates.gaussian(other, *held((mean, cov))))

    def _degrees(self, now: Coefficients, x: Array) -> Degrees:
        highest = max(self.order, 2)
        curved_jump = now.model.jumps and not is_affine(now.jump, x)
        if curved_jump and not self.moving:
            raise self.refusal("a `jump` that is not affine in the working coordinates")
        # A law or a curved jump skews the posterior, and needs the templates of a curved sensor.
        least = 2 if curved_jump or now.model.has_laws else 1
        return Degrees(
            max(degree_of(now.drift, x, highest), 1),
            degree_of(now.diffusion, x, highest - 1),
            max(degree_of(now.observation, x, highest), least),
        )

    def evolve(self, model: Model, request: Request, interval: Interval, belief: Any) -> Outcome:
        main, check = evolve(model, request, interval, belief.templates), belief.check
        if check is not None:
            model, interval, end, check = held((model, interval, main.belief, check))
            if check.system.order == self.order:
                if request.increments:
                    interval = less_curved_sensor(model, interval, end, True)
                model = with_curved_drift(model, interval, end)
            check = evolve(model, request, interval, check).belief
        return main._replace(belief=self._noted(request, Series(main.belief, check)))

    def update(self, model: Model, request: Request, interval: Interval, belief: Any) -> Outcome:
        # Its many small intermediate values are cheaper to compute again than to store.
        take_in = eqx.filter_checkpoint(update, prevent_cse=False)
        main, check = take_in(model, interval, belief.templates), belief.check
        if check is not None:
            model, interval, end, check = held((model, interval, main.belief, check))
            if check.system.order == self.order and not model.has_laws:
                interval = less_curved_sensor(model, interval, end, False)
            check = take_in(model, interval, check).belief
        return main._replace(belief=belief._replace(templates=main.belief, check=check))

    def jump(self, now: Coefficients, belief: Any) -> Outcome:
        main, check = jump(now, belief.templates), belief.check
        if check is not None:
            check = jump(held(now), held(check)).belief
        return main._replace(belief=belief._replace(templates=main.belief, check=check))

    def centre(self, model: Model, belief: Any) -> Array:
        return belief.templates.reference

    def average(
        self, sensor: Sensor, belief: Any, function: Callable, value: tuple | None = None
    ) -> Array:
        return average(sensor, belief.templates, function, value)

    def summary(self, model: Model, request: Request, belief: Any) -> Summary:
        def mean(templates: Templates, order: int) -> Array:
            return user_cumulants(model.coordinates, templates, order, 1)[0]

        templates, terms, estimate = belief.templates, None, None
        found = user_cumulants(model.coordinates, templates, self.order, request.cumulants)
        if request.cumulants > 1 and self.moving:
            check = belief.check
            estimate = jnp.zeros_like(found[0])
            if check is not None:
                estimate = jnp.abs(held(found[0]) - mean(check, check.system.order))
                estimate = jnp.where(jnp.isnan(estimate), jnp.inf, estimate)
        elif request.cumulants > 1:
            sums = [mean(templates, order) for order in range(1, max(self.order, 2) + 1)]
            terms = jnp.diff(jnp.stack(sums), axis=0, prepend=0.0)
            terms, estimate = terms[: self.order], jnp.abs(terms[-1])
        law = self._law(model, templates) if request.law else None
        return Summary(found, terms, estimate, law)

    def keep(self, model: Model, belief: Any) -> Filtered:
        templates = belief.templates
        ranks = (
            min(self.order, _BACKWARD_ORDER) + 1 if model.coordinates is None else self.order + 1
        )
        ranks = 2 if templates.system.degrees == LINEAR else ranks
        anchor = templates.reference if self.order == 1 and not self.moving else None
        return Filtered(belief.predicted, self._moments(belief, ranks), anchor)

    def turn(self, model: Model, belief: Any) -> Smoothed:
        # Only the way back from other coordinates needs more than the covariance.
        cumulants, error = self.keep(model, belief).updated
        plain = Moments(cumulants[:2], error)
        last = plain if model.coordinates is None else Moments(cumulants, error)
        return Smoothed(last, plain, jnp.bool_(False))

    def step_back(
        self, model: Model, request: Request, interval: Interval, like: Any, kept: Any, later: Any
    ) -> Outcome:
        order = min(self.order, _BACKWARD_ORDER)
        request = dataclasses.replace(request, log_likelihood=False)
        moving = Tracking(order).system(order, like.templates.system.degrees, request)
        return step_back(model, request, interval, moving, kept, later, not self.moving)

    def smoothed_summary(self, model: Model, smoothed: Any) -> tuple[Summary, Array]:
        cumulants, error = smoothed.moments
        if model.coordinates is not None:
            centre = held(cumulants[0])
            error = to_user(model.coordinates, centre) - to_user(model.coordinates, centre - error)
            cumulants = carry_back(model.coordinates, cumulants, self.order, 2)
        mean, cov = cumulants
        cov = cov + jnp.diag(held(factor(cov).added))
        estimate = jnp.where(jnp.isnan(error), jnp.inf, jnp.abs(error))
        return Summary((mean, cov), None, estimate), smoothed.blurred

    def _noted(self, request: Request, belief: Series) -> Series:
        return belief._replace(predicted=self._moments(belief, 2)) if request.smoothing else belief

    def _moments(self, belief: Series, ranks: int) -> Moments:
        templates = belief.templates
        found = tuple(templates.cumulant(rank, self.order) for rank in range(1, ranks + 1))
        other = found[0] if belief.check is None else belief.check.reference
        if not self.moving:
            other = templates.cumulant(1, self.order - 1 or 2)
        return Moments(found, held(found[0] - other))

    def _law(self, model: Model, templates: Templates) -> Hermite:
        places = {(t.grade, t.rank) for t in templates.tensors if t.rank and t.grade}
        corrections: dict[Any, Any] = {
            (grade, rank): templates.term(rank, grade)
            for grade, rank in sorted(places)
            if grade < self.order
        }
        mean = templates.reference + templates.mu
        return Hermite(mean, templates.Gamma, corrections, self.order, model.coordinates)

    def log_likelihood(self, belief: Any) -> Array:
        return belief.templates.cumulant(0, self.order)

    def observed(self, coefficients: Coefficients, belief: Any) -> tuple[Array, Array]:
        """Exact for a Gaussian state and a quadratic sensor."""
        mean, cov = (belief.templates.cumulant(rank, self.order) for rank in (1, 2))
        degree = min(belief.templates.system.degrees.observation, self.order, 2)
        value, slope, *curvature = taylor(coefficients.observation, mean, degree)
        spread = matmul(matmul(slope, cov), slope.T)
        if not curvature:
            return value, spread
        bent = on_legs(cov, curvature[0], [2])
        spread += 0.5 * einsum(bent, "pij", bent, "qji", "pq")
        return value + 0.5 * einsum(curvature[0], "pij", cov, "ij", "p"), spread

    def doubts(self, evidence: Evidence) -> list[Finding]:
        return series_doubts(evidence, self.order, self.moving)

    def cost_note(self, now: Coefficients, paths: int, rows: int) -> str | None:
        mean = now.prior()[0]
        seconds = _SECONDS * mean.size ** (self.order + 2) * rows * (paths if self.moving else 1)
        if self.order < 3 or seconds < _LONG or self._degrees(now, mean) == LINEAR:
            return None
        return (
            f"{self.label()} on {mean.size} states will take roughly {_duration(seconds)} on a "
            f"CPU. Each `order` less is about {mean.size} times as fast, and order 2 suits many "
            "states."
        )

    def remedies(self) -> tuple[Remedy, ...]:
        return (Remedy.TRACKING,) * (not self.moving) + (Remedy.LOWER_ORDER,) * (self.order > 1)

    def shares_work(self) -> bool:
        return not self.moving

    def essential(self, belief: Any) -> Any:
        return belief.templates

    def shared(self, request: Request, belief: Any) -> Any:
        templates = belief.templates
        if (
            templates.system.per_path is None
            or request.solver is not None
            or request.rtol is not None
        ):
            return super().shared(request, belief)
        flags = [True] + [t not in templates.system.per_path for t in sorted(templates.tensors)]
        found = super().shared(request, belief)
        return found._replace(templates=jax.tree.unflatten(jax.tree.structure(templates), flags))


def _duration(seconds: float) -> str:
    unit, length = ("minutes", 60) if seconds < 7200 else ("hours", 3600)
    return f"{max(seconds / length, 2):,.0f} {unit}"


class SmallNoise(AbstractExpansion):
    """The paper's expansion round the noiseless path, with the sensors' noise held fixed."""

    pieces: ClassVar = staticmethod(small_noise_pieces)
    moving: ClassVar[bool] = False


class Balanced(AbstractExpansion):
    """The expansion round the noiseless path that counts the sensors' noise as small too."""

    pieces: ClassVar = staticmethod(balanced_pieces)
    moving: ClassVar[bool] = False


class Tracking(AbstractExpansion):
    """`Balanced`'s terms round the posterior mean, guarded. Order 1 is an EKF."""

    pieces: ClassVar = staticmethod(balanced_pieces)
    moving: ClassVar[bool] = True
