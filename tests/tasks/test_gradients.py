"""Derivatives of the likelihood against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from example_models import paper, swing, wavy

import cumulax as cx
from cumulax._common.compile import jit
from cumulax._math.solve.loop import loop
from cumulax._runtime import memory

pytestmark = pytest.mark.quick

RNG = np.random.default_rng(3)
TS = np.cumsum(RNG.uniform(0.1, 0.4, 10))
YS = 0.6 + 0.4 * RNG.normal(size=10)
YS[[0, 5]] = np.nan
SAMPLES, INCREMENTS = cx.Samples(TS, YS), cx.Increments(TS, YS[1:] * np.diff(TS))


def in_logs(p):
    model = paper()
    functions = model.drift, model.diffusion, model.observation
    return cx.Model(*functions, p[0] / 2, p[1:] + 0.5, [[0.01]], eps=p[1], coordinates=cx.Log())


MODELS = {
    "singular": lambda p: swing(4 * p[0], p[1], 0.3),
    "wavy": lambda p: wavy(p[0], p[1]),
    "logs": in_logs,
}
POINT = np.array([0.6, 0.4])


def differences(function, point, step=1e-6):
    moves = step * np.eye(len(point))
    return np.array([(function(point + h) - function(point - h)) / (2 * step) for h in moves])


def value_and_gradient(name, data, method):
    return jit(jax.value_and_grad(lambda p: cx.log_likelihood(MODELS[name](p), data, method)))


@pytest.mark.parametrize(
    ("name", "data", "method"),
    [
        ("singular", SAMPLES, cx.Tracking(2)),
        ("logs", INCREMENTS, cx.Tracking(2)),
        ("wavy", SAMPLES, cx.SmallNoise(2)),
    ],
    ids=["singular", "logs", "small-noise"],
)
def test_gradient(name, data, method):
    both = value_and_gradient(name, data, method)
    np.testing.assert_allclose(both(POINT)[1], differences(lambda p: both(p)[0], POINT), 1e-6)


def test_forward_mode_and_hessian_with_checkpoints(monkeypatch):
    monkeypatch.setattr(memory, "_TAPE_BYTES", 0)

    def total(p):
        return cx.log_likelihood(wavy(p[0], p[1]), INCREMENTS, cx.Balanced(1))

    second = jit(lambda p, v: jax.jvp(jax.value_and_grad(total), (p,), (v,)))
    direction = np.array([1.0, -0.5])
    (_, gradient), (slope, curvature) = second(POINT, direction)
    up, down = (second(POINT + h * direction, direction)[0] for h in (1e-6, -1e-6))
    assert slope == pytest.approx(float(up[0] - down[0]) / 2e-6, rel=1e-6)
    assert slope == pytest.approx(float(gradient @ direction), rel=1e-10)
    np.testing.assert_allclose(curvature, (up[1] - down[1]) / 2e-6, rtol=1e-5)


def test_the_likelihood_has_no_jump_where_the_guard_sets_in():
    def along(eps):
        post = cx.filter(wavy(eps), SAMPLES, cumulants=1, save="final")
        return post.log_likelihood, post.guarded

    total, guarded = jit(jax.vmap(along))(np.linspace(0.1, 3.5, 2400))
    assert guarded[0] == 0 and guarded[-1] > 5
    # A jump would show in the second differences at its full size; a kink, times the spacing.
    assert np.abs(np.diff(total, 2)).max() < 0.1 * np.abs(np.diff(total)).max()


def power(x, count):
    """x**count, with every other pass rejected because it is not finite."""

    def body(keep, state):
        value, passes = state
        bad = passes % 2 == 0
        trial = value * x * jnp.sqrt(jnp.where(keep & bad, -x, 1.0))
        kept = keep & ~bad
        return passes + 1 < 2 * count, kept, (jnp.where(kept, trial, value), passes + 1)

    return loop(body, count > 0, (1.0, 0))[0]


@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_the_loop_differentiates_twice_in_any_mode(inner, outer):
    counts, x = np.array([0, 1, 7, 3000]), 1.0001

    def total(x):
        return jax.vmap(lambda count: power(x, count))(counts).sum()

    expected = (counts * (counts - 1) * x ** (counts - 2.0)).sum()
    assert jit(outer(inner(total)))(np.array(x)) == pytest.approx(expected, rel=1e-10)
