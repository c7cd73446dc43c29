"""Taking in a sample: at once, or in shares where a sensor is too curved for the slices.

A share s of a Gaussian likelihood is the same sample with 1/s times the variance. Each share
narrows the posterior, so the next cut is finer.
"""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import held
from .._expansion.update import update
from .._interval import Interval
from .._linalg import whitener
from .._model import Coefficients, Model
from .bends import sensor_squares
from .components import Components, Stepped, step_each

# The mean square of a sensor's nonlinear terms that one share may bring, relative to the variance
# of its prediction. A surprise makes them count up to `_SURPRISE` times more.
_CURVED, _SURPRISE = 0.01, 25.0
_LEAST = 1e-30


class Share(Interval):
    """A sample whose likelihood is raised to `power`."""

    power: Float[Array, ""]

    def noise_cov(self, coefficients: Coefficients) -> Float[Array, "p p"]:
        return self.hide_missing(coefficients.noise_cov(self.seen.size) / self.power)


def take_in(model: Model, interval: Interval, components: Components) -> Stepped:
    # Its many small intermediate values are cheaper to compute again than to store.
    one = eqx.filter_checkpoint(update, prevent_cse=False)
    return step_each(components, interval.at_end(model), lambda own, _: one(model, interval, own))


def take_share(
    model: Model, interval: Interval, degree: int, taken: Array, components: Components
) -> tuple[Stepped, Array]:
    """After the shares `taken`, one more, and the sum of all. `degree` is the sensors'."""
    if model.has_laws:
        return take_in(model, interval, components), jnp.ones(())
    power = _next_share(held(model), held(interval), held(components), held(taken), degree)
    own = {field.name: getattr(interval, field.name) for field in dataclasses.fields(interval)}
    found = take_in(model, Share(**own, power=power), components)
    # The wider Gaussian's constant is not the power of the true one's.
    count, log_det = interval.seen.sum(), whitener(interval.noise_cov(interval.at_end(model)))[1]
    gain = (1 - power) * (log_det + count * math.log(2 * math.pi)) - count * jnp.log(power)
    total = found.components.log_likelihood + gain / 2
    found = found._replace(components=found.components.replace(log_likelihood=total))
    return found, jnp.where(power < 1 - taken, taken + power, 1.0)


def _next_share(
    model: Model, interval: Interval, components: Components, taken: Array, degree: int
) -> Array:
    """It is piecewise constant in the parameters, and at least doubles what has been taken."""
    misses, linear, curved = components.each(
        lambda own: sensor_squares(model, interval, degree, own)
    )
    weights = jnp.where(jnp.isfinite(misses + linear + curved), components.weights, 0.0)
    # A surprising sample draws the components far from where they are expanded.
    fit = jnp.where(weights > 0, weights * jnp.exp(-misses / (1 + linear) / 2), 0.0).sum()
    surprise = 1 + jnp.minimum(-2 * jnp.log(fit) / jnp.maximum(interval.seen.sum(), 1), _SURPRISE)

    def too_much(share: Array) -> Array:
        bends = jnp.where(weights > 0, weights * share * curved / (1 + share * linear), 0.0)
        return (surprise * bends.sum() > _CURVED) & (share > jnp.maximum(4 * taken, _LEAST))

    return jax.lax.while_loop(too_much, lambda share: share / 4, 1 - taken)
