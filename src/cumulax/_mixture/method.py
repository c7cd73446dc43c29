"""`cx.Mixture`: the posterior in narrow slices, each followed by `Tracking`.

The series converges when the posterior is narrow for the model. So the mixture is a grid along the
one direction where the model bends most, and an expansion along all the others.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import held, whole_number
from .._closure.vertices import LINEAR, Degrees
from .._distributions.blend import Blend
from .._distributions.hermite import Hermite
from .._errors import Finding, Remedy
from .._evidence import Evidence
from .._expansion.doubts import disagreements
from .._expansion.factor import factor
from .._expansion.laws import average
from .._expansion.methods import Series, Tracking
from .._expansion.report import user_cumulants
from .._interval import Interval
from .._method import AbstractSmoother, Outcome, Request, Summary
from .._model import Coefficients, Model, Sensor
from .backward import go_back
from .components import Components, jump_each
from .crossing import Crossing
from .moments import pack, pooled, unpack

# The error estimate, in posterior standard deviations, beyond which a path is in doubt. It is about
# 0.01 where the slices suffice, and understates the error where a second direction needs them too.
_DOUBTFUL = 0.1


class Slices(eqx.Module):
    """A mixture's belief. `check` is a coarser mixture, for the error estimate."""

    main: Components
    check: Components | None
    degrees: Degrees = eqx.field(static=True)


class Mixture(AbstractSmoother):
    """`components` expansions of one `order` side by side, for wide posteriors and several modes.

    On a linear model, or with one component, it is `Tracking`.
    """

    components: int = eqx.field(static=True)
    order: int = eqx.field(static=True)

    def __init__(self, components: int = 12, order: int = 3) -> None:
        self.components = whole_number(components, "components")
        self.order = Tracking(order).order

    @property
    def _single(self) -> Tracking:
        return Tracking(self.order)

    def label(self) -> str:
        return f"Mixture(components={self.components}, order={self.order})"

    def highest_rank(self) -> int:
        return self.order + 1

    def begin(self, model: Model, request: Request, interval: Interval, path: Any) -> Any:
        # The weights are likelihoods, whether or not the caller wants the total.
        weighed = dataclasses.replace(request, cumulants=1, log_likelihood=True, smoothing=False)

        def start(order: int) -> Any:
            return Tracking(order).begin(model, weighed, interval, path).templates

        degrees = start(3).system.degrees
        if degrees == LINEAR or self.components == 1:
            return self._single.begin(model, request, interval, path)
        main, check = Components.whole(start(self.order), self.components), None
        if request.cumulants > 1:
            # With one window fewer, it does not repeat the errors of the cuts.
            fewer = max(self.components - 1, 2)
            check = held(Components.whole(start(self.order - 1 or 2), fewer))
        return Slices(main, check, degrees)

    def evolve(self, model: Model, request: Request, interval: Interval, belief: Any) -> Outcome:
        if isinstance(belief, Series):
            return self._single.evolve(model, request, interval, belief)
        return _crossed(model, request, interval, belief, False)[1]

    def update(self, model: Model, request: Request, interval: Interval, belief: Any) -> Outcome:
        if isinstance(belief, Series):
            return self._single.update(model, request, interval, belief)
        still = dataclasses.replace(
            interval, start=interval.end, length=jnp.zeros(()), before=interval.after
        )
        return _crossed(model, request, still, belief, True)[1]

    def evolve_and_update(
        self, model: Model, request: Request, interval: Interval, belief: Any
    ) -> tuple[Any, Outcome]:
        if isinstance(belief, Series):
            return self._single.evolve_and_update(model, request, interval, belief)
        return _crossed(model, request, interval, belief, True)

    def jump(self, now: Coefficients, belief: Any) -> Outcome:
        if isinstance(belief, Series):
            return self._single.jump(now, belief)
        main, failure, guarded = jump_each(now, belief.main)
        check = belief.check and jump_each(*held((now, belief.check))).components
        return Outcome(Slices(main, check, belief.degrees), failure, guarded)

    def centre(self, model: Model, belief: Any) -> Array:
        if isinstance(belief, Series):
            return self._single.centre(model, belief)
        return belief.main.mean()

    def average(
        self, sensor: Sensor, belief: Any, function: Callable, value: tuple | None = None
    ) -> Array:
        if isinstance(belief, Series):
            return self._single.average(sensor, belief, function, value)
        found = belief.main.each(lambda own: average(sensor, own, function, value))
        weights = jnp.where(jnp.isfinite(found), belief.main.weights[:, None], 0.0)
        return (weights * jnp.where(weights > 0, found, 0.0)).sum(0) / weights.sum(0)

    def summary(self, model: Model, request: Request, belief: Any) -> Summary:
        if isinstance(belief, Series):
            return self._single.summary(model, request, belief)
        found = _user_cumulants(model, belief.main, request.cumulants)
        law = _law(model, belief.main) if request.law else None
        return Summary(found, None, _estimate(model, belief, found[0]), law)

    def keep(self, model: Model, belief: Any) -> Any:
        return self._single.keep(model, belief) if isinstance(belief, Series) else belief

    def turn(self, model: Model, belief: Any) -> Any:
        if isinstance(belief, Series):
            return self._single.turn(model, belief)

        def last(own: Components) -> Components:
            # Only the way back from other coordinates needs more than the covariance.
            ranks = 2 if model.coordinates is None else None
            return own.replace(cumulants=own.cumulants[:ranks], passes=jnp.int32(0))

        return Slices(last(belief.main), last(belief.check), belief.degrees)

    def step_back(
        self, model: Model, request: Request, interval: Interval, like: Any, kept: Any, later: Any
    ) -> Outcome:
        if isinstance(like, Series):
            return self._single.step_back(model, request, interval, like, kept, later)
        rest = like.degrees, not request.increments
        main = go_back(Crossing(model, request, interval, *rest), kept.main, later.main)
        coarse = Crossing(held(model), request, held(interval), *rest)
        check = go_back(coarse, held(kept.check), held(later.check)).belief
        return main._replace(belief=Slices(main.belief, check, like.degrees))

    def smoothed_summary(self, model: Model, smoothed: Any) -> tuple[Summary, Array]:
        if not isinstance(smoothed, Slices):
            return self._single.smoothed_summary(model, smoothed)
        mean, cov = _user_cumulants(model, smoothed.main, 2)
        cov += jnp.diag(held(factor(cov).added))
        return Summary((mean, cov), None, _estimate(model, smoothed, mean)), jnp.bool_(False)

    def log_likelihood(self, belief: Any) -> Array:
        if isinstance(belief, Series):
            return self._single.log_likelihood(belief)
        return belief.main.log_likelihood

    def observed(self, coefficients: Coefficients, belief: Any) -> tuple[Array, Array]:
        if isinstance(belief, Series):
            return self._single.observed(coefficients, belief)
        main = belief.main
        means, covs = main.each(lambda own: self._single.observed(coefficients, Series(own, None)))
        mean, cov = pooled(main.weights, [means, jax.vmap(pack)(covs)])
        return mean, unpack(cov, len(mean), 2)

    def doubts(self, evidence: Evidence) -> list[Finding]:
        if self.components == 1:
            return self._single.doubts(evidence)
        remedies = [Remedy.MORE_COMPONENTS] + [Remedy.OTHER_COORDINATES] * (
            not evidence.transformed
        )
        return disagreements(evidence, _DOUBTFUL, True, remedies, [])

    def remedies(self) -> tuple[Remedy, ...]:
        return Remedy.MORE_COMPONENTS, *self._single.remedies()

    def repeats(self, belief: Any) -> int:
        return 1 if isinstance(belief, Series) else self.components

    def essential(self, belief: Any) -> Any:
        return self._single.essential(belief) if isinstance(belief, Series) else belief.main


def _crossed(
    model: Model, request: Request, interval: Interval, belief: Slices, sampled: bool
) -> tuple[Slices, Outcome]:
    degrees, check = belief.degrees, belief.check
    predicted, main = Crossing(model, request, interval, degrees, sampled).run(belief.main)
    if check is not None:
        coarse = Crossing(held(model), request, held(interval), degrees, sampled)
        check = coarse.run(held(check))[1].belief
    return Slices(predicted, None, degrees), main._replace(
        belief=Slices(main.belief, check, degrees)
    )


def _estimate(model: Model, belief: Slices, mean: Array) -> Array | None:
    if belief.check is None:
        return None
    distance = jnp.abs(held(mean) - _user_cumulants(held(model), belief.check, 1)[0])
    return jnp.where(jnp.isnan(distance), jnp.inf, distance)


def _user_cumulants(model: Model, components: Components, count: int) -> tuple[Array, ...]:
    def own(templates: Any) -> list[Array]:
        found = user_cumulants(model.coordinates, templates, components.system.order, count)
        return [pack(tensor) for tensor in found]

    found = pooled(components.weights, components.each(own))
    return tuple(unpack(x, model.states, rank) for rank, x in enumerate(found, 1))


def _law(model: Model, components: Components) -> Blend:
    def own(templates: Any) -> Hermite:
        higher = {(t.grade, t.rank): x for t, x in templates.tensors.items() if t.rank > 2}
        return Hermite(templates.reference, templates.Gamma, higher, components.system.order)

    return Blend(components.weights, components.each(own), model.coordinates)
