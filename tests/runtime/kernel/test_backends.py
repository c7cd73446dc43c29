"""The kernel and XLA give one result, and the user can tell which ran."""

import ctypes
import os
import signal
import subprocess
import sys
import time

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from example_models import paper, swing, wavy

import cumulax as cx
from cumulax._runtime import backend
from cumulax._runtime.kernel import health, native

RNG = np.random.default_rng(5)
TS = np.cumsum(RNG.uniform(0.05, 0.4, 14))
YS = 0.6 + 0.4 * RNG.normal(size=(37, 14, 1))
YS[:, 3] = np.nan
SAMPLES, ONE = cx.Samples(TS, YS), cx.Samples(TS, YS[0])
INCREMENTS = cx.Increments(TS / 5, YS[:, 1:] * np.diff(TS / 5)[:, None])

pytestmark = pytest.mark.filterwarnings("ignore::cumulax.AccuracyWarning")


def assert_agree(run):
    found, wanted = (jax.tree.leaves(run(backend)) for backend in ("kernel", "xla"))
    assert found
    for one, other in zip(found, wanted, strict=True):
        scale = np.abs(np.nan_to_num(np.asarray(other, float), posinf=0)).max()
        np.testing.assert_allclose(one, other, rtol=1e-9, atol=1e-11 * scale)


@pytest.mark.parametrize(
    ("model", "data", "method"),
    [
        (swing(), SAMPLES, cx.Tracking(3)),
        (paper(), INCREMENTS, cx.SmallNoise(3)),
        (wavy(), SAMPLES, cx.Balanced(2)),
    ],
    ids=["tracking", "small-noise", "balanced"],
)
def test_every_output(model, data, method):
    assert_agree(lambda backend: cx.filter(model, data, method, backend=backend))


def test_the_smoother():
    assert_agree(lambda backend: cx.smooth(wavy(), SAMPLES, cx.Tracking(2), backend=backend))


def test_a_stock_solver_and_a_stride():
    options = {"solver": diffrax.Bosh3(), "save": 3}
    assert_agree(lambda name: cx.filter(wavy(), ONE, cx.Tracking(1), backend=name, **options))


def test_failed_paths_and_their_times():
    functions = lambda t, x, a: x**2 - x, lambda t, x, a: jnp.sqrt(x)[:, None], lambda t, x, a: x
    model, ys = cx.Model(*functions, 0.01, [0.5], eps=0.1), np.full((5, 6, 1), 0.5)
    ys[1, 2], ys[2, 3] = -1.0, 50.0

    def run(backend):
        post = cx.filter(model, cx.Samples(0.5 * np.arange(6), ys), throw=False, backend=backend)
        assert post.result.ok.tolist() == [True, False, False, True, True]
        return post.result, post.mean, post.cov, post.log_likelihood

    assert_agree(run)


def test_the_gradient_by_a_network_a_table_and_the_data():
    network = eqx.nn.MLP(1, 1, 4, 1, jax.nn.softplus, key=jax.random.key(0))

    @eqx.filter_jit
    @eqx.filter_grad
    def gradient(given, backend):
        network, table, values = given
        model = cx.Model(
            lambda t, x, a: network(x) - x + jnp.interp(t, jnp.linspace(0, 4, 40), table),
            lambda t, x, a: jnp.clip(x, 0.3, 0.8)[:, None],
            lambda t, x, a: x,
            0.3,
            [0.2],
        )
        return cx.log_likelihood(model, cx.Samples(TS, values), cx.Tracking(2), backend=backend)

    assert_agree(lambda backend: gradient((network, jnp.sin(jnp.arange(40.0)), YS[:5]), backend))


def test_the_gradient_of_the_smoother():
    def spread(eps):
        return (cx.smooth(wavy(eps), ONE, cx.Tracking(2), backend="kernel").mean ** 2).sum()

    both = jax.jit(jax.value_and_grad(spread))
    assert both(0.5)[1] == pytest.approx(float(both(0.500001)[0] - both(0.499999)[0]) / 2e-6, 1e-6)


def _bessel():
    functions = lambda t, x, a: -x * jax.scipy.special.i0e(t), lambda t, x, a: jnp.eye(1)
    return cx.Model(*functions, lambda t, x, a: x, 0.3, [0.0])


def test_the_result_says_which_ran_and_why(caplog):
    post = cx.filter(wavy(), ONE, cx.Tracking(1))
    assert post.backend == "kernel" and "scalar operations" in post.backend_reason
    with caplog.at_level("INFO", "cumulax"):
        post = cx.filter(_bessel(), ONE)
    assert post.backend == "xla" and "bessel_i0e" in post.backend_reason
    assert "bessel_i0e" in caplog.text
    with pytest.raises(ValueError, match="does not support.*bessel_i0e"):
        cx.filter(_bessel(), ONE, backend="kernel")
    with pytest.raises(ValueError, match="does not support.*large arrays"):
        cx.filter(wavy(), ONE, cx.Grid((-3, 3), 32), backend="kernel")
    with pytest.raises(ValueError, match="`backend` must be"):
        cx.filter(wavy(), ONE, backend="llvm")


def test_a_large_program_or_a_failed_check_falls_to_xla(monkeypatch):
    def run(rows):
        return cx.filter(wavy(), cx.Samples(TS[:rows], YS[0, :rows]), cx.Tracking(1), cumulants=1)

    monkeypatch.setattr(backend, "_FREE", 200)
    assert "worth compiling" in run(5).backend_reason
    monkeypatch.undo()
    monkeypatch.setattr(native, "fingerprint", lambda text: 1 / 0)
    monkeypatch.setattr(health, "fault", health.fault.__wrapped__)
    post = run(6)
    assert post.backend == "xla" and "check of itself failed" in post.backend_reason


def test_an_export_is_portable():
    def total(eps):
        return cx.log_likelihood(wavy(eps), SAMPLES, cx.Tracking(1), throw=False)

    both = jax.jit(jax.value_and_grad(total))
    exported = jax.export.export(both, platforms=["cpu", "cuda"])(0.5)
    assert "custom_call" in both.lower(0.5).as_text()
    assert "custom_call" not in exported.mlir_module()
    np.testing.assert_allclose(exported.call(0.5), both(0.5), rtol=1e-9)


_ENDLESS = """
import jax, jax.numpy as jnp, numpy as np, cumulax as cx
functions = lambda t, x, a: -jnp.sin(x), lambda t, x, a: jnp.eye(1), lambda t, x, a: x
model, data = cx.Model(*functions, 0.5, [0.3]), cx.Samples(np.arange(1e5), np.zeros(10**5))
def run():
    return cx.log_likelihood(model, data, cx.Tracking(1), substeps=10**6)
for call in (run, jax.jit(run)):
    try:
        print("begun", flush=True)
        call().block_until_ready()
    except KeyboardInterrupt:
        print("stopped", flush=True)
"""
_ANNOUNCE = """
import signal, threading, time
from cumulax._runtime.kernel import cpu
# A job in a shell's background inherits a deafness to Ctrl-C. The alarm ends a test that fails.
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.alarm(300)
def announce():
    while True:
        time.sleep(0.3)
        before = list(cpu._running.values())
        time.sleep(0.3)
        if any(now is then for now in list(cpu._running.values()) for then in before):
            print("running", flush=True)
threading.Thread(target=announce, daemon=True).start()
"""


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
def test_ctrl_c_stops_a_kernel_that_would_run_for_hours():
    command = [sys.executable, "-c", _ANNOUNCE + _ENDLESS]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            lines = map(str.strip, process.stdout)
            for _ in range(2):
                assert "begun" in lines and "running" in lines
                time.sleep(0.1)
                process.send_signal(signal.SIGINT)
                assert "stopped" in lines
            assert process.wait(60) == 0
        finally:
            process.kill()


def test_code_on_disk_is_used_only_if_it_is_whole(tmp_path, monkeypatch):
    path, text = tmp_path / "kernel", "define i32 @answer() {\nret i32 7\n}"
    monkeypatch.setattr(native, "_cache_file", lambda name: path)

    def answer(text):
        engine = native.load(text)
        return ctypes.CFUNCTYPE(ctypes.c_int32)(engine.get_function_address("answer"))()

    assert answer(text) == 7 and answer(text.replace("7", "8")) == 7
    path.write_bytes(path.read_bytes()[:-9])
    assert answer(text.replace("7", "8")) == 8 and answer(text) == 8
