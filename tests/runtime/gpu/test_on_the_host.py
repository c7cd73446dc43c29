"""The module that goes to a GPU, run on the host with the launch's own grid and operands."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import on_kernel
from example_models import swing
from on_the_host import emulated

import cumulax as cx
from cumulax.__main__ import main
from cumulax._runtime import agreement, batch
from cumulax._runtime.kernel import functions, gpu

TS = 0.2 * np.arange(1, 9)


def samples(paths):
    """Path 0 fails in the middle, unless it is the only one."""
    ys = 0.5 * np.random.default_rng(paths).normal(size=(paths, len(TS), 1))
    ys[0, 4] = 1e200 if paths > 1 else np.nan
    return cx.Samples(TS, ys)


@pytest.fixture(scope="module")
def on_xla():
    return jax.jit(lambda data: outputs(data, "xla"))(samples(1000))


def outputs(data, backend):
    """Each path has its own parameter, so that it has its own gradient."""

    def path(kick, ys):
        options = {"cumulants": 1, "throw": False, "backend": backend}
        post = cx.filter(swing(kick=kick), cx.Samples(TS, ys), cx.Tracking(2), **options)
        return post.log_likelihood, (post.mean, post.result.time)

    (total, (mean, time)), slope = jax.vmap(jax.value_and_grad(path, has_aux=True), (None, 0))(
        0.7, data.ys
    )
    return total, mean, time, jnp.where(jnp.isnan(total), 0.0, slope)


@pytest.mark.parametrize("paths", [1, 63, 64, 65, 1000])
def test_each_thread_gives_what_xla_does(paths, on_xla, monkeypatch):
    # With this little scratch, the threads of the largest batch take several paths each.
    monkeypatch.setattr(gpu, "_SCRATCH_BYTES", 10**7)
    data = cx.Samples(TS, samples(1000).ys[:paths])
    with emulated():
        found = jax.jit(lambda data: outputs(data, "kernel"))(data)
    assert np.isnan(found[0][0]) and np.isfinite(found[0][1:]).all() and found[2][0] == TS[4]
    assert agreement.difference(found, [whole[:paths] for whole in on_xla]) < 1e-9


def test_so_does_each_thread_of_a_kernel_with_loops(on_xla, with_loops):
    with emulated():
        found = jax.jit(lambda data: outputs(data, "kernel"))(cx.Samples(TS, samples(1000).ys[:66]))
    assert agreement.difference(found, [whole[:66] for whole in on_xla]) < 1e-9


def test_swapped_operands_would_show(on_xla):
    with emulated(swap=True):
        found = jax.jit(lambda data: outputs(data, "kernel"))(cx.Samples(TS, samples(1000).ys[:5]))
    assert agreement.difference(found, [whole[:5] for whole in on_xla]) > 1e-3


def test_more_arrays_than_a_launch_takes_are_refused():
    total = on_kernel(lambda *terms: sum(terms))
    terms = list(np.ones((510, 3)))
    total.trace(*terms[1:]).lower(lowering_platforms=("cuda",))
    with pytest.raises(ValueError, match="513 arrays, and a GPU's launch takes 512"):
        total.trace(*terms).lower(lowering_platforms=("cuda",))


def test_a_long_job_gets_the_kernel_of_a_short_one():
    def names(paths):
        run = jax.jit(lambda data: cx.log_likelihood(swing(), data, throw=False, backend="kernel"))
        text = run.trace(samples(paths)).lower(lowering_platforms=("cuda",)).as_text()
        return set(re.findall(r"cumulax_[0-9a-f]{32}", text))

    assert names(4) == names(5000) != set()


@pytest.fixture
def wrong_sine(monkeypatch):
    sine = functions.FUNCTIONS["sin"]
    monkeypatch.setitem(functions.FUNCTIONS, "sin", lambda x: 1.0001 * sine(x))


def test_an_eager_call_on_a_gpu_checks_a_new_kernel(monkeypatch, request):
    def run(paths, backend):
        data = cx.Samples(TS, np.full((paths, len(TS), 1), 0.5))
        return cx.filter(swing(), data, cx.Tracking(1), cumulants=1, backend=backend)

    monkeypatch.setattr(batch, "platform", lambda *_: "gpu")
    assert run(6, "kernel").backend == "kernel" and run(4, "auto").backend == "xla"
    request.getfixturevalue("wrong_sine")
    with pytest.raises(RuntimeError, match="differ by a relative"):
        run(7, "kernel")


def test_an_error_estimate_that_is_all_rounding_raises_no_alarm(monkeypatch):
    monkeypatch.setattr(batch, "platform", lambda *_: "gpu")
    functions = lambda t, x, a: -jnp.sin(x), lambda t, x, a: jnp.eye(1) / 100, lambda t, x, a: x
    ts = 0.1 * np.arange(1, 41)
    with jax.enable_x64(False):
        model = cx.Model(*functions, 0.003, [0.1], [[1e-4]], 0.0)
        data = cx.Samples(ts, 0.1 * np.exp(-ts)[:, None] + 0.003 * np.cos(ts**3)[:, None])
        post = cx.filter(model, data, backend="kernel", throw=False)
    assert post.backend == "kernel" and post.error_estimate.max() < 1e-7


def test_a_fit_on_a_gpu_checks_its_kernel(monkeypatch, request):
    def fit(paths):
        data = cx.Samples(TS, np.full((paths, len(TS), 1), 0.5))
        options = {"steps": 0, "hessian": False, "backend": "kernel"}
        return cx.fit(
            lambda p: swing(kick=p["kick"]), {"kick": 0.7}, data, cx.Tracking(1), **options
        )

    monkeypatch.setattr(batch, "platform", lambda *_: "gpu")
    with pytest.warns(cx.AccuracyWarning, match="did not converge"):
        assert np.isfinite(fit(5).log_likelihood)
    request.getfixturevalue("wrong_sine")
    with pytest.raises(RuntimeError, match="differ by a relative"):
        fit(3)


def test_the_check_command(capsys, request):
    command = ["check", "--paths", "8", "--only", "filter"]
    assert main(command) == 0
    said = capsys.readouterr().out
    assert f"jax {jax.__version__}" in said and "| filter |" in said and "agree" in said
    request.getfixturevalue("wrong_sine")
    jax.clear_caches()
    assert main(command) == 1
    assert "differ in: filter" in capsys.readouterr().err
    jax.clear_caches()


def test_no_product_of_a_model_drops_to_tf32():
    def lowered():
        functions = (
            lambda t, x, a: a @ jnp.tanh(a @ x),
            lambda t, x, a: a,
            lambda t, x, a: a[:2] @ x,
        )

        def total(matrix):
            model = cx.Model(
                *functions, 0.3, np.ones(16), np.eye(16), args=matrix, coordinates=cx.Log([0])
            )
            return cx.log_likelihood(
                model, cx.Samples(TS, np.ones((8, 2))), cx.Tracking(1), throw=False
            )

        traced = jax.jit(jax.value_and_grad(total)).trace(jnp.eye(16))
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
        return [line for line in text.splitlines() if "stablehlo.dot_general" in line]

    with jax.enable_x64(False):
        products = lowered()
        assert products and all("[HIGHEST, HIGHEST]" in line for line in products)
        with jax.default_matmul_precision("tensorfloat32"):
            assert any("[HIGH, HIGH]" in line for line in lowered())
