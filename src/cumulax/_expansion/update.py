"""Taking in a sample, round a fixed or a moving reference."""

import jax.numpy as jnp

from .._closure.terms import MU, leading
from .._interval import Interval
from .._methods.base import Outcome
from .._model import Model
from .._tensors.templates import Templates
from .bayes import graded_update
from .field import sensors


def update(model: Model, interval: Interval, templates: Templates) -> Outcome:
    now, system = interval.at_end(model), templates.system
    noise_cov = interval.noise_cov(now)
    observation = sensors(now, interval.seen, templates.reference, system.degrees.observation)
    tensors = {**templates.tensors, MU: templates.mu}
    found, _ = graded_update(system, tensors, observation, interval, noise_cov)
    if system.moving:
        total = {}
        for t, x in found.items():
            total[leading(t.rank)] = total.get(leading(t.rank), 0) + x
        return Outcome(
            templates.replace(
                templates.reference + total[MU], {t: total[t] for t in templates.tensors}
            )
        )
    return Outcome(templates.replace(templates.reference, {t: found[t] for t in templates.tensors}))
