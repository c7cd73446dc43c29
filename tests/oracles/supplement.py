"""The collected equations of the paper's supplement, for one state and a constant σ.

They are Itô equations. The rate of m21 has 2α′ where the paper prints α′.
"""

import jax
import jax.numpy as jnp

NAMES = ["x", "mu", "G", "m2", "m21", "m22", "n2", "n21", "n22"]
NAMES += ["m3", "m31", "m32", "m33", "r3", "r31", "r32"]


def _derivatives(function, x, count):
    found = []
    for _ in range(count + 1):
        found.append(function(x))
        function = jax.grad(function)
    return found


def _ito(model, state):
    """The coefficients of dt and of the innovation dY − h dt − εh′μ dt, and that prediction."""
    x, mu, G, m2, m21, m22, n2, n21, n22, m3, m31, m32, m33, r3, r31, r32 = state

    def scalar(function):
        return lambda x: function(0.0, x[None], model.args).reshape(())

    a, a1, a2, a3 = _derivatives(scalar(model.drift), x, 3)
    b, b1, b2 = _derivatives(scalar(model.diffusion), x, 2)
    h, h1, h2 = _derivatives(scalar(model.observation), x, 2)
    eps, R = model.eps, model.noise**2
    c = eps * h1 / R
    k = eps * h1 * c * G
    M, M1, M2 = mu**2 + G, mu * G, G**2
    s, s1, s2 = m2 + 2 * n2, m21 + n21, m22 + 2 * n22
    rows = [
        (a, 0.0),
        (a1 * mu, G * c),
        (2 * a1 * G + b**2 - k * G, 0.0),
        (a1 * m2 + a2 * M, 2 * m21 * c),
        (a2 * M1 + (2 * a1 - k) * m21, m22 * c),
        ((3 * a1 - 2 * k) * m22 + a2 * M2, 0.0),
        (a1 * n2, n21 * c),
        ((2 * a1 - k) * n21 + b1 * b * mu, 2 * n22 * c),
        ((3 * a1 - 2 * k) * n22 + b1 * b * G, 0.0),
        (a1 * m3 + 3 * a2 * (mu * s + 2 * s1) + a3 * (mu**3 + 3 * M1), m31 * c),
        (
            (2 * a1 - k) * m31
            + 3 * a2 * (2 * mu * s1 + G * s + 2 * s2)
            + 3 * a3 * G * M
            + 3 * b * (b1 * s + b2 * M),
            m32 * c,
        ),
        (
            (3 * a1 - 2 * k) * m32
            + 3 * a2 * (4 * G * s1 + 2 * mu * s2)
            + 6 * a3 * mu * M2
            + 12 * b * (b1 * s1 + b2 * M1),
            m33 * c,
        ),
        (
            (4 * a1 - 3 * k) * m33
            + 18 * a2 * G * s2
            + 6 * a3 * G**3
            + 18 * b * (b1 * s2 + b2 * M2),
            0.0,
        ),
        ((a1 - k) * r3 - c * G / 2 * (h1 * s + h2 * M), (h1 * s1 + h2 * M1) / R + r31 * c),
        (2 * (a1 - k) * r31 - 2 * c * G * (h1 * s1 + h2 * M1), (h1 * s2 + h2 * M2) / R + r32 * c),
        (3 * (a1 - k) * r32 - 3 * c * G * (h1 * s2 + h2 * M2), 0.0),
    ]
    drift, gain = (jnp.array(column) for column in zip(*rows, strict=True))
    return drift, gain, h + eps * h1 * mu


def means(model, ts, dY, substeps=8):
    """Orders 1 to 3 at `ts[1:]`, with Y piecewise linear, by the classical Runge–Kutta method."""

    def rate(state, slope):
        drift, gain, predicted = _ito(model, state)
        turn = jax.jvp(lambda state: _ito(model, state)[1], (state,), (gain,))[1]
        return drift - model.noise**2 / 2 * turn + gain * (slope - predicted)

    def step(state, given):
        size, slope = given

        def stage(last, share):
            return (found := rate(state + share * size * last, slope)), found

        _, slopes = jax.lax.scan(stage, jnp.zeros_like(state), jnp.array([0, 0.5, 0.5, 1]))
        state += size * jnp.array([1, 2, 2, 1]) @ slopes / 6
        return state, state

    gaps = jnp.diff(ts)
    steps = jnp.repeat(gaps / substeps, substeps), jnp.repeat(dY / gaps, substeps)
    _, states = jax.lax.scan(step, jnp.zeros(len(NAMES)).at[0].set(model.x0[0]), steps)
    v, eps = dict(zip(NAMES, states[substeps - 1 :: substeps].T, strict=True)), model.eps
    terms = [v["x"] + eps * v["mu"], eps**2 * (v["m2"] / 2 + v["n2"])]
    return jnp.cumsum(jnp.stack([*terms, eps**3 * (v["m3"] / 6 + v["r3"])]), axis=0)
