"""The module that goes to a GPU, run on the host with the launch's own grid and operands."""

import ctypes
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from example_models import swing

import cumulax as cx
from cumulax.__main__ import main
from cumulax._kernel import call, functions, gpu, native
from cumulax._running import agreement, batch

TS = 0.2 * np.arange(1, 9)
GUARD, MARK = 256, 0xA5
_REGISTERS = ("tid", "ctaid", "ntid", "nctaid")
_ENGINES = {}


def samples(paths):
    """Path 0 fails in the middle, unless it is the only one."""
    ys = 0.5 * np.random.default_rng(paths).normal(size=(paths, len(TS), 1))
    ys[0, 4] = 1e200 if paths > 1 else np.nan
    return cx.Samples(TS, ys)


def for_the_host(launch):
    """Only the calling convention changes, and the thread's registers become variables."""
    if launch.text not in _ENGINES:
        text = launch.text.replace("ptx_kernel ", "").replace("declare i32 @llvm.nvvm", "; ")
        text = re.sub(r"call i32 @llvm.nvvm.read.ptx.sreg.(\w+).x\(\)", r"load i32, i32* @\1", text)
        _ENGINES[launch.text] = native.load(
            text + "".join(f"\n@{r} = global i32 0" for r in _REGISTERS)
        )
    return _ENGINES[launch.text]


def run_threads(launch, config, results, swap, *operands):
    """As XLA would, from nothing but the call's configuration."""
    fields = dict(re.findall(r'(\w+) = ("[^"]*"|\[.*?\]|\d+)', config))
    engine, rooms = for_the_host(launch), []
    buffers = list(map(np.asarray, operands))
    for place, result in zip(re.findall(r"\d+", fields["output_indices"]), results, strict=True):
        buffers.insert(int(place), result)
    for buffer in buffers:
        rooms.append(np.full(2 * GUARD + buffer.size * buffer.dtype.itemsize, MARK, np.uint8))
        if isinstance(buffer, np.ndarray):
            rooms[-1][GUARD:-GUARD] = np.frombuffer(buffer.tobytes(), np.uint8)
    before = [room.copy() for room in rooms[: len(operands)]]
    pointers = [room.ctypes.data + GUARD for room in rooms]
    if swap:
        alike = [
            k for k, b in enumerate(buffers[: len(operands)]) if (b.shape, b.dtype) == ((), float)
        ]
        pointers[alike[0]], pointers[alike[1]] = pointers[alike[1]], pointers[alike[0]]
    address = engine.get_function_address(fields["name"].strip('"'))
    kernel = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(pointers))(address)
    thread, block, width, blocks = (
        ctypes.c_int32.from_address(engine.get_global_value_address(name)) for name in _REGISTERS
    )
    width.value, blocks.value = int(fields["block_x"]), int(fields["grid_x"])
    for block.value, thread.value in np.ndindex(blocks.value, width.value):  # noqa: B007
        kernel(*pointers)
    assert all((room[:GUARD] == MARK).all() and (room[-GUARD:] == MARK).all() for room in rooms)
    assert all(map(np.array_equal, rooms, before))
    pairs = zip(rooms[len(operands) :], results, strict=True)
    return [room[GUARD:-GUARD].view(like.dtype).reshape(like.shape) for room, like in pairs]


@pytest.fixture
def emulated(monkeypatch):
    """Makes the CPU's lowering take the GPU's launch. Append to the list to swap two operands."""
    swaps, launches = [], []

    def launcher(the_call, platform):
        launches.append(real(the_call, "cuda"))
        return launches[-1]

    def ffi_call(target, results, custom_call_api_version, legacy_backend_config):
        assert (
            target == "__gpu$xla.gpu.ptx" and ".entry " + launches[-1].name in legacy_backend_config
        )
        given = launches[-1], legacy_backend_config, results, bool(swaps)
        shapes = [jax.ShapeDtypeStruct(result.shape, result.dtype) for result in results]
        return lambda *args: jax.pure_callback(lambda *a: run_threads(*given, *a), shapes, *args)

    cx.filter(swing(), samples(1), cx.Tracking(1), cumulants=1)  # The check of itself comes first.
    real = call.launcher
    monkeypatch.setattr(call, "launcher", launcher)
    monkeypatch.setattr(jax.ffi, "ffi_call", ffi_call)
    return swaps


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
def test_each_thread_gives_what_xla_does(paths, on_xla, emulated, monkeypatch):
    # With this little scratch, the threads of the largest batch take several paths each.
    monkeypatch.setattr(gpu, "_SCRATCH_BYTES", 10**7)
    data = cx.Samples(TS, samples(1000).ys[:paths])
    found = jax.jit(lambda data: outputs(data, "kernel"))(data)
    assert np.isnan(found[0][0]) and np.isfinite(found[0][1:]).all() and found[2][0] == TS[4]
    assert agreement.difference(found, [whole[:paths] for whole in on_xla]) < 1e-9


def test_swapped_operands_would_show(on_xla, emulated):
    emulated.append(True)
    found = jax.jit(lambda data: outputs(data, "kernel"))(cx.Samples(TS, samples(1000).ys[:5]))
    assert agreement.difference(found, [whole[:5] for whole in on_xla]) > 1e-3


@pytest.fixture
def wrong_sine(monkeypatch):
    sine = functions.FUNCTIONS["sin"]
    monkeypatch.setitem(functions.FUNCTIONS, "sin", lambda x: 1.0001 * sine(x))


def test_an_eager_call_on_a_gpu_checks_a_new_kernel(monkeypatch, request):
    def run(paths, backend):
        data = cx.Samples(TS, np.full((paths, len(TS), 1), 0.5))
        return cx.filter(swing(), data, cx.Tracking(1), cumulants=1, backend=backend)

    monkeypatch.setattr(batch, "platform", lambda values: "gpu")
    assert run(6, "kernel").backend == "kernel" and run(4, "auto").backend == "xla"
    request.getfixturevalue("wrong_sine")
    with pytest.raises(RuntimeError, match="differ by a relative"):
        run(7, "kernel")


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
