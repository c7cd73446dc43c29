"""The augmented SDE under Diffrax's own solver."""

import diffrax
import equinox as eqx
import example_models
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cumulax as cx

TS = np.cumsum(np.r_[0.5, np.random.default_rng(0).uniform(0.005, 0.02, 30)])
PUSH = np.sin(9 * TS)
_PAIR = (
    lambda t, x, a: jnp.array([x[1], -a["pull"] * jnp.sin(x[0]) + a["push"] * jnp.cos(t)]),
    lambda t, x, a: jnp.array([[0.1, 0.0], [0.2 * x[0], 0.5]]),
    lambda t, x, a: jnp.array([jnp.sin(x[0]), x[0] * x[1]]),
)


def pair(pull=4.0):
    """Two states, two sensors with correlated noise, a known input and the time."""
    noise = [[0.3, 0.0], [0.1, 0.4]]
    return cx.Model(*_PAIR, noise, [1.0, 0.5], 0.05 * np.eye(2), args={"pull": pull})


def increments(*shape):
    return 0.03 * np.random.default_rng(1).standard_normal(shape) + 0.006


def solve(sde, dY, args=None):
    Y = jnp.cumsum(jnp.pad(dY, ((1, 0), (0, 0))), axis=0)
    return diffrax.diffeqsolve(
        sde.terms(diffrax.LinearInterpolation(jnp.asarray(TS), Y)),
        diffrax.Heun(),
        *(TS[0], TS[-1], None, sde.y0, args),
        saveat=diffrax.SaveAt(t0=True, steps=True),
        stepsize_controller=diffrax.StepTo(TS),
        max_steps=len(TS) - 1,
    ).ys


def filtered(model, method, dY, inputs=None):
    data = cx.Increments(TS, dY, inputs=inputs)
    return cx.filter(model, data, method, solver=diffrax.Heun(), substeps=1, throw=False)


@pytest.mark.parametrize(
    ("method", "coordinates"), [(cx.SmallNoise(3), None), (cx.Balanced(2), cx.Log())]
)
def test_the_papers_model_equals_the_filter_under_vmap(method, coordinates):
    model, dY = example_models.paper(coordinates), increments(3, 30, 1)
    sde = cx.augmented(model, method)
    ys, post = jax.vmap(lambda one: solve(sde, one))(dY), filtered(model, method, dY)
    assert isinstance(ys, cx.Templates) and ys.Gamma.shape == (3, 31, 1, 1)
    np.testing.assert_allclose(sde.mean(ys), post.mean, rtol=0, atol=1e-10)
    np.testing.assert_allclose(sde.cov(ys), post.cov, rtol=0, atol=1e-10)
    if coordinates is None:
        np.testing.assert_allclose(ys.reference + ys.mu, post.terms[:, :, 0], rtol=0, atol=1e-10)


def test_two_states_and_two_sensors_equal_the_filter_under_grad():
    method, dY = cx.SmallNoise(2), increments(30, 2)
    push = diffrax.LinearInterpolation(jnp.asarray(TS), jnp.asarray(PUSH))

    def last(pull):
        sde = cx.augmented(pair(pull), method)
        ys = solve(sde, dY, {"push": push})
        return sde.mean(ys)[-1, 1], (sde.mean(ys), sde.cov(ys))

    slope, (mean, cov) = jax.jit(jax.grad(last, has_aux=True))(4.0)
    low, post, high = (
        filtered(pair(pull), method, dY, {"push": PUSH}) for pull in (3.9999, 4.0, 4.0001)
    )
    np.testing.assert_allclose(mean, post.mean, rtol=0, atol=1e-10)
    np.testing.assert_allclose(cov, post.cov, rtol=0, atol=1e-10)
    np.testing.assert_allclose(slope, (high.mean - low.mean)[-1, 1] / 2e-4, rtol=1e-7)


def test_a_linear_model_has_the_coefficients_of_kalman_and_bucy():
    A, B = np.array([[0.0, 1.0], [-2.0, -0.3]]), np.array([[0.2], [0.7]])
    C, sd = np.array([[1.0, 0.5], [0.0, 2.0], [1.0, 1.0]]), np.array([0.3, 0.5, 0.4])
    x0, P = np.array([1.0, -0.5]), np.array([[0.4, 0.1], [0.1, 0.3]])
    functions = lambda t, x, a: A @ x + a["u"], lambda t, x, a: B, lambda t, x, a: C @ x
    model = cx.Model(*functions, sd, lambda a: a["u"] / 3 * x0, P)
    sde = cx.augmented(model, cx.Balanced(1), inputs={"u": 3.0})
    both = eqx.filter_jit(lambda *given: (sde.drift(*given), sde.diffusion(*given)))
    a, b = both(2.0, sde.y0, {"u": lambda t: t**2})
    gain = P @ C.T @ np.diag(sd**-2)
    np.testing.assert_allclose(a.reference + a.mu, A @ x0 + 4 - gain @ C @ x0)
    np.testing.assert_allclose(a.Gamma, A @ P + P @ A.T + B @ B.T - gain @ C @ P)
    np.testing.assert_allclose(b.mu, gain)
    assert b.Gamma.shape == (2, 2, 3) and not b.Gamma.any() and not b.reference.any()


def test_mistakes_are_named():
    model, method = example_models.paper(), cx.SmallNoise(1)
    sde = cx.augmented(model, method)
    for call, message in [
        (lambda: cx.augmented(model, cx.Tracking(3)), "`Tracking`, whose guard"),
        (lambda: cx.augmented(model, cx.Balanced), "the class `Balanced`"),
        (lambda: cx.augmented(cx.Model(*_PAIR, cx.noise.Poisson(), [1, 1]), method), "noise law"),
        (lambda: cx.augmented(cx.Model(*_PAIR, 1, [1, 1], jump=_PAIR[0]), method), "`jump`"),
        (lambda: sde.terms(np.zeros(5)), "LinearInterpolation"),
        (lambda: sde.mean(cx.augmented(model, cx.SmallNoise(2)).y0), "of this SDE"),
        (lambda: sde.drift(0.0, sde.y0, 3.0), "as a dict"),
        (lambda: solve(sde, increments(30, 2)), "one column per sensor"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
