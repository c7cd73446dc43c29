"""Exact results for dX = AX dt + B dV seen through CX, in NumPy."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_triangular

import cumulax as cx


def drift(t, x, args):
    return args["A"] @ x


def diffusion(t, x, args):
    return args["B"]


def observation(t, x, args):
    return args["C"] @ x


@dataclasses.dataclass
class Linear:
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    noise: np.ndarray
    x0: np.ndarray
    x0_cov: np.ndarray

    def __post_init__(self):
        for name, value in vars(self).items():
            shaped = np.atleast_1d if name == "x0" else np.atleast_2d
            setattr(self, name, shaped(np.asarray(value, float)))

    def model(self, t0=0.0):
        args = {name: jnp.asarray(getattr(self, name)) for name in "ABC"}
        return cx.Model(
            drift, diffusion, observation, self.noise, self.x0, self.x0_cov, t0, args=args
        )

    def transition(self, gap):
        """Van Loan's exponential over a short step, doubled up to the gap."""
        size = len(self.A)
        block = np.block([[-self.A, self.B @ self.B.T], [0 * self.A, self.A.T]])
        whole = expm(block * gap / 2**14)
        flow = whole[size:, size:].T
        spread = flow @ whole[:size, size:]
        for _ in range(14):
            flow, spread = flow @ flow, flow @ spread @ flow.T + spread
        return flow, spread

    def kalman(self, ts, ys):
        """Means, covariances and the log-likelihood of samples, with the prior at time 0."""
        mean, cov, total, rows = self.x0, self.x0_cov, 0.0, []
        for gap, y in zip(np.diff(ts, prepend=0.0), ys, strict=True):
            flow, spread = self.transition(gap)
            mean, cov = flow @ mean, flow @ cov @ flow.T + spread
            seen = np.isfinite(y)
            sensor, factor = self.C[seen], self.noise[seen]
            error, scatter = y[seen] - sensor @ mean, sensor @ cov @ sensor.T + factor @ factor.T
            gain = cov @ sensor.T @ np.linalg.inv(scatter)
            total -= error @ np.linalg.solve(scatter, error) / 2
            total -= np.linalg.slogdet(2 * np.pi * scatter)[1] / 2
            mean, cov = mean + gain @ error, cov - gain @ sensor @ cov
            rows.append((mean, cov))
        return *map(np.array, zip(*rows, strict=True)), total

    def conditioned(self, ts, ys):
        """Filtered and smoothed (means, covariances), by least squares on all the noises at once.

        It works on square roots, so a singular or a huge covariance costs it no digits.
        """
        size = len(self.A)
        mean, load = self.x0, np.pad(_root(self.x0_cov), ((0, 0), (0, size * len(ts))))
        design, target, states, filtered = np.eye(load.shape[1]), np.zeros(load.shape[1]), [], []

        def given_so_far(states):
            basis, triangle = np.linalg.qr(design)
            roots = [solve_triangular(triangle, load.T, trans="T").T for _, load in states]
            pairs = zip(states, roots, strict=True)
            return [(mean + root @ basis.T @ target, root @ root.T) for (mean, _), root in pairs]

        for row, (gap, y) in enumerate(zip(np.diff(ts, prepend=0.0), ys, strict=True), 1):
            flow, spread = self.transition(gap)
            mean, load = flow @ mean, flow @ load
            load[:, size * row : size * (row + 1)] = _root(spread)
            seen = np.isfinite(y)
            whiten = np.linalg.inv(np.linalg.cholesky(self.noise[seen] @ self.noise[seen].T))
            design = np.r_[whiten @ self.C[seen] @ load, design]
            target = np.r_[whiten @ (y[seen] - self.C[seen] @ mean), target]
            states.append((mean, load))
            filtered += given_so_far(states[-1:])
        return [
            [*map(np.array, zip(*rows, strict=True))] for rows in (filtered, given_so_far(states))
        ]

    def kalman_bucy(self, ts, dY):
        """The same for increments of a piecewise linear Y, from the Riccati equation."""
        size = len(self.A)
        state, rows = np.concatenate([self.x0, self.x0_cov.ravel(), [0.0]]), []
        rows.append(state)
        for gap, increment in zip(np.diff(ts), dY, strict=True):
            seen = np.isfinite(increment)
            sensor, scatter = self.C[seen], self.noise[seen] @ self.noise[seen].T
            terms = (sensor, np.linalg.inv(scatter), increment[seen] / gap)
            path = solve_ivp(self._riccati, (0, gap), state, args=terms, rtol=1e-11, atol=1e-13)
            state = path.y[:, -1]
            state[-1] -= np.linalg.slogdet(2 * np.pi * gap * scatter)[1] / 2
            rows.append(state)
        table = np.array(rows)
        return table[:, :size], table[:, size:-1].reshape(-1, size, size), table[-1, -1]

    def _riccati(self, _, state, sensor, precision, slope):
        size = len(self.A)
        mean, cov = state[:size], state[size:-1].reshape(size, size)
        error, gain = slope - sensor @ mean, cov @ sensor.T @ precision
        growth = self.A @ cov + cov @ self.A.T + self.B @ self.B.T - gain @ sensor @ cov
        score = -(error @ precision @ error + np.trace(sensor @ gain)) / 2
        return np.concatenate([self.A @ mean + gain @ error, growth.ravel(), [score]])


def _root(cov):
    sd = np.sqrt(np.diag(cov))
    unit = np.where(sd > 0, sd, 1.0)
    sizes, axes = np.linalg.eigh(cov / np.outer(unit, unit))
    return sd[:, None] * axes * np.sqrt(np.where(sizes > 1e-15, sizes, 0.0))


def distance(post, means, covs):
    """The largest errors of the mean and the covariance, in posterior standard deviations."""
    sd = np.sqrt(np.einsum("tii->ti", covs))
    sd = np.where(sd > 0, sd, sd.max(0))
    scaled = (np.asarray(post.cov) - covs) / sd[:, :, None] / sd[:, None]
    return np.abs((np.asarray(post.mean) - means) / sd).max(), np.abs(scaled).max()


OU = Linear(-1, 1, 1, 0.3, 0.2, 0.25)
# Noise on the velocity only, and two correlated sensors.
SPRING = Linear(
    [[0, 1], [-2, -0.5]],
    [[0], [0.8]],
    [[1, 0], [0.5, 1]],
    [[0.4, 0], [0.2, 0.5]],
    [0.5, 0],
    [[0.09, 0.03], [0.03, 0.16]],
)


def uneven(system, rows, seed=0):
    """Uneven times, and values with gaps in some and in all of the sensors."""
    rng = np.random.default_rng(seed)
    ts = np.cumsum(np.r_[0, rng.uniform(0.05, 0.4, rows - 1)])
    ys = 0.4 * rng.standard_normal((rows, len(system.C)))
    ys[2], ys[4, 0] = np.nan, np.nan
    return ts, ys


def ait_sahalia():
    return cx.Model(
        lambda t, x, args: 0.2 / x - 0.3 + 0.6 * x - 0.5 * x**2,
        lambda t, x, args: x[:, None] ** 1.5,
        lambda t, x, args: jnp.exp(-0.5 * x),
        noise=0.2,
        x0=[1.0],
        eps=0.5,
        coordinates=cx.Log(),
    )
