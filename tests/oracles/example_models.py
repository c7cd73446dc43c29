"""Models that several tests use. Their functions are shared, so that they compile once."""

import jax.numpy as jnp
import numpy as np

import cumulax as cx
from cumulax._problem.interval import Moment
from cumulax._problem.lowering import lower

_PAPER = (
    lambda t, x, args: 0.2 / x - 0.3 + 0.6 * x - 0.5 * x**2,
    lambda t, x, args: x[:, None] ** 1.5,
    lambda t, x, args: jnp.exp(-0.5 * x),
)
# Nothing is linear, and `scale` changes the units of time, state and sensor.
_WAVY = (
    lambda t, x, a: a["x"] / a["t"] * (jnp.cos(t / a["t"]) - jnp.sin(x / a["x"]) - x / a["x"]),
    lambda t, x, a: a["x"] / a["t"] ** 0.5 * (1 + 0.4 * jnp.sin(x[:, None] / a["x"])),
    lambda t, x, a: a["y"] * (x / a["x"] + 0.3 * jnp.exp(x / a["x"])),
)
_SWING = (
    lambda t, x, a: jnp.array([x[1], -a["pull"] * jnp.sin(x[0]) - 0.3 * x[1]]),
    lambda t, x, a: jnp.array([[0.0], [a["kick"]]]),
    lambda t, x, a: jnp.sin(x[:1]),
)
_LORENZ = (
    lambda t, x, a: jnp.array(
        [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 * x[2] / 3]
    ),
    lambda t, x, a: 1.5 * jnp.eye(3),
    lambda t, x, a: x[:1],
)


def paper(coordinates=None):
    return cx.Model(*_PAPER, 0.2, [1.0], eps=0.5, coordinates=coordinates)


def wavy(eps=0.5, noise=0.3, t=1.0, x=1.0, y=1.0):
    args = {"t": float(t), "x": float(x), "y": float(y)}
    return cx.Model(*_WAVY, noise * y, [0.4 * x], [[(0.6 * eps * x) ** 2]], 0.0, eps, args)


def swing(pull=4.0, kick=0.7, noise=0.3):
    """Noise on the velocity only, from a start that is known exactly."""
    return cx.Model(*_SWING, noise, [1.3, 0.0], t0=0.0, args={"pull": pull, "kick": kick})


def lorenz():
    return cx.Model(*_LORENZ, 2**0.5, [1.509, -1.531, 25.46], 2 * np.eye(3), 0.0)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def lowered(model, kind="samples"):
    """The model's problem, and its coefficients at time 0."""
    start = Moment(jnp.zeros(()), {})
    problem = lower(model, start, kind)
    return problem, problem.at(start)


def epidemic():
    def rates(x):
        return 3.83 * 0.482 * x[0] * x[1] / 763, 0.482 * x[1]

    def drift(t, x, args):
        infect, recover = rates(x)
        return jnp.array([-infect, infect - recover])

    def diffusion(t, x, args):
        infect, recover = map(jnp.sqrt, rates(x))
        return jnp.array([[-infect, 0], [infect, -recover]])

    return cx.Model(drift, diffusion, lambda t, x, a: x[1:], cx.noise.Poisson(), [762, 1], t0=0.0)
