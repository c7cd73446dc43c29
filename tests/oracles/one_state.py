"""Models of one state whose functions are shared, and their exact filter and smoother in NumPy."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.linalg import expm

import cumulax as cx


def drift(t, x, args):
    return args["push"] + args["rate"] * x - args["wall"] * x**3


def diffusion(t, x, args):
    return jnp.full((1, 1), args["sd"])


def plain(t, x, args):
    return x


def square(t, x, args):
    return x**2


def well(sd=0.7, x0=0.0, variance=0.5, rate=1.0):
    args = {"push": 0.0, "rate": rate, "wall": 1.0, "sd": sd}
    return cx.Model(drift, diffusion, plain, 1.0, [x0], [[variance]], 0.0, args=args)


def squared(variance=1.0, noise=0.4, **options):
    """A linear state, whose sign the sensor cannot tell."""
    return cx.Model(
        _settling, diffusion, square, noise, [0.3], [[variance]], 0.0, args={"sd": 1.0}, **options
    )


def _settling(t, x, args):
    return 0.1 - 0.5 * x


class Exact(NamedTuple):
    """Each row's masses on the points `x`: before its sample, after it, and given all."""

    x: np.ndarray
    predicted: np.ndarray
    filtered: np.ndarray
    smoothed: np.ndarray
    log_likelihood: float

    def moments(self, masses):
        mean = masses @ self.x
        return mean, np.sqrt(masses @ self.x**2 - mean**2)

    def errors(self, post, masses):
        """Of the mean and of the standard deviation, in standard deviations."""
        mean, sd = self.moments(masses)
        return (post.mean[:, 0] - mean) / sd, np.sqrt(post.cov[:, 0, 0]) / sd - 1


def exact(model, ts, ys, likelihood=None, jump=None, reach=5.0, points=301):
    """By central differences. `likelihood(y, x)` is Gaussian unless given."""
    x, step = np.linspace(-reach, reach, points, retstep=True)
    flow = np.asarray(model.drift(0.0, x, model.args)) / (2 * step)
    spread = float(model.args["sd"]) ** 2 / (2 * step**2)
    rates = np.diag((spread + flow)[:-1], 1) + np.diag((spread - flow)[1:], -1)
    rates -= np.diag(rates.sum(1))
    gaps = np.diff(ts, prepend=0.0).round(9)
    moves = {gap: expm(gap * rates) for gap in set(gaps)}
    moves = [moves[gap] for gap in gaps]
    if jump is not None:
        jumps = np.maximum(1 - np.abs(jump(x)[:, None] - x) / step, 0)
        moves[1:] = [jumps @ move for move in moves[1:]]

    def normal(y, mean, sd):
        return np.exp(-0.5 * ((y - mean) / sd) ** 2) / (sd * np.sqrt(2 * np.pi))

    def seen(y):
        if np.isnan(y):
            return np.ones(points)
        if likelihood is not None:
            return likelihood(y, x)
        return normal(y, model.observation(0.0, x, None), float(model.noise))

    mass = step * normal(x, float(model.x0[0]), float(model.x0_cov[0, 0]) ** 0.5)
    predicted, filtered, total = [], [], 0.0
    for move, y in zip(moves, ys, strict=True):
        predicted.append(mass @ move)
        mass = predicted[-1] * seen(y)
        total, mass = total + np.log(mass.sum()), mass / mass.sum()
        filtered.append(mass)
    later, smoothed = np.ones(points), []
    for move, y, mass in zip(moves[::-1], ys[::-1], filtered[::-1], strict=True):
        smoothed.append(mass * later / (mass @ later))
        later = move @ (seen(y) * later)
    return Exact(x, np.array(predicted), np.array(filtered), np.array(smoothed[::-1]), total)
