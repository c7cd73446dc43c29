"""What must not change a result: units, the order of states, splitting, batching and devices."""

import logging
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from example_models import paper, swing, wavy

import cumulax as cx
from cumulax._runtime import memory

RNG = np.random.default_rng(7)
TS = np.cumsum(RNG.uniform(0.05, 0.5, 12))
YS = 0.7 + RNG.normal(size=(5, 12, 1))
YS[:, 4] = np.nan
FIELDS = ("mean", "cov", "residuals", "error_estimate", "log_likelihood", "guarded")

pytestmark = pytest.mark.filterwarnings("ignore::cumulax.AccuracyWarning")


def assert_close(found, wanted, tolerance=1e-10):
    np.testing.assert_allclose(found, wanted, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("seed", range(3))
def test_units(seed):
    t, x, y = 10 ** np.random.default_rng(seed).uniform(-7, 7, 3)
    plain = cx.filter(wavy(1.5), cx.Samples(TS, YS[seed]))
    scaled = cx.filter(wavy(1.5, t=t, x=x, y=y), cx.Samples(t * TS, y * YS[seed]))
    assert plain.guarded > 0
    assert_close(scaled.mean / x, plain.mean, 1e-7)
    assert_close(scaled.cov / x**2, plain.cov, 1e-7)
    assert_close(scaled.log_likelihood + 11 * np.log(y), plain.log_likelihood, 1e-7)


def test_order_and_units_of_states():
    model, units = swing(), np.array([1e4, 1e-3])

    def back(z):
        return z[::-1] / units

    other = cx.Model(
        lambda t, z, args: (units * model.drift(t, back(z), args))[::-1],
        lambda t, z, args: (units[:, None] * model.diffusion(t, back(z), args))[::-1],
        lambda t, z, args: model.observation(t, back(z), args),
        model.noise,
        (units * model.x0)[::-1],
        t0=0.0,
        args=model.args,
    )
    data = cx.Samples(TS, 0.5 * YS[0])
    first, second = (cx.filter(m, data, cx.Tracking(2), cumulants=1) for m in (model, other))
    assert_close(jax.vmap(back)(second.mean), first.mean, 1e-4)
    assert_close(second.log_likelihood, first.log_likelihood, 1e-4)


def test_a_ragged_batch_equals_its_series():
    series = [cx.Samples(TS * (1 + path), YS[path]) for path in range(2)]
    series.append(cx.Samples(TS[:7], YS[2, :7]))
    together = cx.filter(wavy(1.5), cx.stack(series))
    for path in range(2):
        alone = cx.filter(wavy(1.5), series[path])
        for name in FIELDS:
            assert_close(getattr(together, name)[path], getattr(alone, name))
    padded = cx.filter(wavy(1.5), cx.Samples(TS, np.r_[YS[2, :7], np.full((5, 1), np.nan)]))
    assert_close(together.mean[2, 6:], np.tile(padded.mean[6], (6, 1)))
    assert_close(together.log_likelihood[2], padded.log_likelihood)


@pytest.fixture(scope="module")
def increments():
    dY = 0.006 + 0.02 * RNG.normal(size=(201, 120, 1))
    data = cx.Increments(0.01 * np.arange(121), dY)
    return data, cx.filter(paper(), data, cx.Balanced(2))


def test_a_large_batch_equals_single_paths(increments):
    data, together = increments
    for path in (0, 100, 200):
        alone = cx.filter(paper(), cx.Increments(data.ts, data.dY[path]), cx.Balanced(2))
        for name in FIELDS:
            assert_close(getattr(together, name)[path], getattr(alone, name))


def test_chunks_under_jit_with_a_stride(increments, monkeypatch):
    data, whole = increments
    monkeypatch.setattr(memory.Sizes, "chunks", lambda self: memory.Chunks(64, 64))

    @jax.jit
    def strided(dY):
        return cx.filter(paper(), cx.Increments(data.ts, dY), cx.Balanced(2), save=7)

    post = strided(data.dY)
    assert_close(post.ts, data.ts[::7])
    assert_close(post.mean, whole.mean[:, ::7])
    assert_close(post.residuals, whole.residuals[:, ::7])
    assert_close(post.log_likelihood, whole.log_likelihood)


def test_float32(increments):
    data, double = increments
    with jax.enable_x64(False):
        data = cx.Increments(data.ts, np.asarray(data.dY))
        single = cx.filter(paper(), data, cx.Balanced(2), cumulants=1, log_likelihood=False).mean
    assert single.dtype == jnp.float32
    error = np.abs(np.asarray(single) - np.asarray(double.mean))[:, 1:]
    assert (error < 1e-3 * np.sqrt(np.median(double.cov[:, 1:, 0], axis=0))).all()


@pytest.mark.parametrize("batch", [False, True])
def test_streaming_through_a_file(batch, tmp_path, caplog):
    method, ys = (cx.Balanced(2), YS) if batch else (cx.Tracking(3), YS[0])
    whole, state, means = cx.filter(wavy(1.5), cx.Samples(TS, ys), method), None, []
    for start in (0, 4, 8):
        part = cx.Samples(TS[start : start + 4], ys[..., start : start + 4, :])
        with jax.log_compiles(start > 0), caplog.at_level(logging.WARNING):
            post = cx.filter(wavy(1.5), part, method, start=state)
        cx.save_state(tmp_path / "state", post.state)
        state, means = cx.load_state(tmp_path / "state"), [*means, np.asarray(post.mean)]
    assert "Compiling" not in caplog.text
    assert_close(np.concatenate(means, -2), whole.mean)
    assert_close(post.log_likelihood, whole.log_likelihood)
    assert (post.guarded == whole.guarded).all()


def test_a_state_of_format_1_still_opens():
    """The file holds `cx.filter(wavy(), cx.Samples([0.5], [1.0])).state`."""
    state = cx.load_state(Path(__file__).parent / "state_format_1.npz")
    later = cx.Samples(TS + 1, YS[0])
    stored = cx.filter(wavy(), later, start=state)
    whole = cx.filter(wavy(), cx.Samples(np.r_[0.5, later.ts], np.r_[[[1.0]], YS[0]]))
    assert_close(stored.mean, whole.mean[1:], 1e-4)
    assert_close(stored.log_likelihood, whole.log_likelihood, 1e-4)


def test_states_that_do_not_fit(tmp_path):
    data, path = cx.Samples(TS, YS[0]), tmp_path / "state.npz"
    state = cx.filter(wavy(), data).state
    with pytest.raises(ValueError, match=r"Tracking\(order=3\).*Balanced\(order=3\)"):
        cx.filter(wavy(), data, cx.Balanced(3), start=state)
    with pytest.raises(ValueError, match="states = 1"):
        cx.filter(swing(), data, start=state)
    with pytest.raises(cx.FilterError, match="goes back"):
        cx.filter(wavy(), data, start=state)
    cx.save_state(path, state)
    whole = path.read_bytes()
    for size in (0, 10, len(whole) // 2, len(whole) - 5):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="cut off"):
            cx.load_state(path)
    np.savez(path, header='{"format": "cumulax-state", "version": 99}')
    with pytest.raises(ValueError, match="Upgrade"):
        cx.load_state(path)


_SHARDED = """
import sys
from pathlib import Path
import jax, jax.numpy as jnp, numpy as np
jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1])
import cumulax as cx

data = cx.Samples(np.arange(6.0), np.random.default_rng(0).normal(size=(5, 6, 1)))
functions = lambda t, x, a: -a * jnp.sin(x), lambda t, x, a: jnp.eye(1), lambda t, x, a: x

def total(rate, devices):
    model = cx.Model(*functions, 0.5, [0.3], args=rate)
    post = cx.filter(model, data, cx.Balanced(1), cumulants=1, devices=devices)
    return post.log_likelihood.sum(), post.mean

assert jax.device_count() == 2 and jax.local_device_count() == 1
both, one = (jax.value_and_grad(total, has_aux=True)(0.7, d) for d in (jax.devices(), None))
for found, wanted in zip(jax.tree.leaves(both), jax.tree.leaves(one)):
    np.testing.assert_allclose(np.asarray(found), np.asarray(wanted), rtol=1e-12)
print("equal")
"""


def test_two_processes_equal_one():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    commands = [[sys.executable, "-c", _SHARDED, address, str(rank)] for rank in range(2)]
    running = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for command in commands]
    try:
        for process in running:
            assert "equal" in process.communicate(timeout=300)[0]
    finally:
        for process in running:
            process.kill()


def test_two_devices_equal_one():
    def total(eps, devices):
        return cx.log_likelihood(wavy(eps), cx.Samples(TS, YS), cx.Tracking(1), devices=devices)

    assert len(jax.devices()) == 2
    both, one = (jax.value_and_grad(total)(0.5, devices) for devices in (jax.devices(), None))
    assert_close(both, one, 1e-12)
    data, method = cx.Samples(TS, YS), cx.Balanced(2)
    spread = cx.filter(wavy(), data, method, devices=jax.devices())
    assert_close(spread.mean, cx.filter(wavy(), data, method).mean, 1e-12)


def test_the_filter_and_its_gradient_lower_for_cuda():
    def outputs(kick, ys):
        def total(kick):
            return cx.log_likelihood(swing(kick=kick), data, cx.Tracking(2), throw=False)

        data = cx.Samples(TS, ys)
        return cx.filter(swing(kick=kick), data, throw=False).mean, jax.grad(total)(kick)

    module = jax.export.export(jax.jit(outputs), platforms=["cuda"])(0.7, YS).mlir_module()
    assert "stablehlo.while" in module and "callback" not in module
