"""A plain unscented Kalman filter, written against the protocol of methods and nothing else."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp

from cumulax._math.linalg import square_root
from cumulax._methods.protocol import (
    AbstractBelief,
    AbstractFilter,
    AbstractMethod,
    Capabilities,
    Outcome,
    Summary,
    refusal,
)
from cumulax._problem.pieces import in_pieces


def transform(function, mean, cov):
    """The mean and covariance of `function`, and its covariance with the state."""
    root = square_root(cov).T * len(mean) ** 0.5
    offsets = jnp.concatenate([root, -root])
    values = jax.vmap(function)(mean[None] + offsets)
    centred = values - values.mean(0, keepdims=True)
    return values.mean(0), centred.T @ centred / len(values), centred.T @ offsets / len(values)


class Gaussian(AbstractBelief):
    mean: jax.Array
    cov: jax.Array
    log_likelihood: jax.Array

    def observed(self, now):
        return transform(now.observation, self.mean, self.cov)[:2]

    def summary(self, problem, request):
        state = (lambda u: u) if problem.coordinates is None else problem.coordinates.inverse
        return Summary(transform(state, self.mean, self.cov)[: request.cumulants])


class UnscentedFilter(AbstractFilter):
    substeps: int = eqx.field(static=True)

    def init(self, problem, path):
        return Gaussian(*problem.prior, jnp.zeros(()))

    def predict(self, problem, interval, belief):
        def advance(piece, moments):
            step = piece.length / self.substeps

            def midpoint(moments, index):
                now = problem.during(piece, (index + 0.5) * step)
                half = step / 2 * now.diffusion(moments[0]) @ now.diffusion(moments[0]).T
                move = lambda u: u + step * now.drift(u + step / 2 * now.drift(u))  # noqa: E731
                mean, cov, _ = transform(move, moments[0], moments[1] + half)
                return (mean, cov + half), None

            return jax.lax.scan(midpoint, moments, jnp.arange(self.substeps))[0], jnp.bool_(True)

        (mean, cov), _ = in_pieces(problem, interval, advance, (belief.mean, belief.cov))
        return Outcome(Gaussian(mean, cov, belief.log_likelihood))

    def update(self, problem, interval, belief):
        for block in problem.gaussian:
            sample = block.measurement(problem.at(interval.end), interval)
            predicted, spread, link = transform(sample.h, belief.mean, belief.cov)
            total, innovation = spread + sample.cov, sample.value - predicted
            gain = jnp.linalg.solve(total, link).T
            score = sample.log_constant(jnp.linalg.slogdet(total)[1])
            score -= innovation @ jnp.linalg.solve(total, innovation) / 2
            moments = belief.mean + gain @ innovation, belief.cov - gain @ link
            belief = Gaussian(*moments, belief.log_likelihood + score)
        return Outcome(belief)

    def jump(self, now, belief):
        mean, cov, _ = transform(now.jump, belief.mean, belief.cov)
        return Outcome(dataclasses.replace(belief, mean=mean, cov=cov))


class Unscented(AbstractMethod):
    substeps: int | None = eqx.field(static=True, default=None)

    @property
    def capabilities(self):
        return Capabilities()

    def prepare(self, problem, now, request):
        if problem.increments:
            raise refusal(self, "increments")
        return UnscentedFilter(self.substeps or request.substeps or 20)
