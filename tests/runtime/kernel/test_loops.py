"""Models too large to write out run on the kernel's loops, with the same results."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cumulax as cx
from cumulax._runtime import agreement
from cumulax._runtime.kernel import program

TS = 0.05 * np.arange(1, 7)
MEAN = {"cumulants": 1, "log_likelihood": False}

pytestmark = pytest.mark.filterwarnings("ignore::cumulax.AccuracyWarning")


def lorenz_96(states):
    return cx.Model(
        lambda t, x, a: (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8,
        lambda t, x, a: 0.5 * jnp.eye(states),
        lambda t, x, a: x[:3],
        1.0,
        4 + np.sin(np.arange(states)),
        np.eye(states),
        t0=0.0,
    )


def swing(kick=0.7):
    """Its functions are new each time, so that no compiled program is used again."""
    return cx.Model(
        lambda t, x, a: jnp.array([x[1], -4 * jnp.sin(x[0])]),
        lambda t, x, a: jnp.array([[0.0], [kick]]),
        lambda t, x, a: jnp.sin(x[:1]),
        0.3,
        [1.3, 0.0],
        0.1 * np.eye(2),
        t0=0.0,
    )


def samples(*shape):
    values = np.random.default_rng(0).normal(size=(*shape[:-1], len(TS), shape[-1]))
    values[..., 2, :] = np.nan
    return cx.Samples(TS, 0.3 * values)


def operations(post):
    assert post.backend == "kernel" and post.backend_reason.endswith("with loops")
    return int(post.backend_reason.split()[3].replace(",", ""))


def test_many_states_agree_with_xla_in_code_that_grows_slowly():
    data = cx.Samples(TS, 4 + samples(11, 3).ys)
    seven, twelve = (cx.filter(lorenz_96(states), data, **MEAN) for states in (7, 12))
    assert operations(twelve) < (12 / 7) ** 2 * operations(seven)
    expected = cx.filter(lorenz_96(7), data, backend="xla", **MEAN)
    np.testing.assert_allclose(seven.mean, expected.mean, rtol=1e-10)


def test_a_large_batch_that_shares_its_work_is_left_to_xla():
    data = cx.Samples(TS, 4 + samples(40, 3).ys)
    post = cx.filter(lorenz_96(14), data, cx.Balanced(2), **MEAN)
    assert post.backend == "xla" and "tensors this large" in post.backend_reason


def gradient():
    def total(kick):
        return cx.log_likelihood(swing(kick=kick), samples(11, 1), cx.Tracking(2), backend="kernel")

    return jax.jit(jax.value_and_grad(total))(0.7)


TASKS = {
    "one series": lambda: cx.filter(swing(), samples(1), backend="kernel"),
    "smoother": lambda: cx.smooth(swing(), samples(11, 1), cx.Tracking(2), backend="kernel"),
    "gradient": gradient,
}


@pytest.mark.parametrize("name", TASKS)
def test_loops_give_what_scalars_do(name, monkeypatch, caplog):
    def run(few):
        monkeypatch.setattr(program, "FEW", (few,))
        return jax.tree.leaves(TASKS[name]())

    with caplog.at_level("INFO", "cumulax"):
        assert agreement.difference(run(3), run(math.inf)) < 1e-10
    assert "with loops" in caplog.text and "scalar operations" in caplog.text
