"""Running a GPU's module on the host, with the launch's own grid and operands, between guards."""

import contextlib
import ctypes
import re
from unittest import mock

import jax
import numpy as np

from cumulax._runtime.kernel import call, health, native

GUARD, MARK = 256, 0xA5
_REGISTERS = ("tid", "ctaid", "ntid", "nctaid")
_ENGINES = {}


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


@contextlib.contextmanager
def emulated(swap=False):
    """Makes the CPU's lowering take the GPU's launch, with two operands changed if `swap`."""
    real, launches = call.launcher, []

    def launcher(the_call, platform):
        launches.append(real(the_call, "cuda"))
        return launches[-1]

    def ffi_call(target, results, custom_call_api_version, legacy_backend_config):
        assert target == "__gpu$xla.gpu.ptx"
        assert ".entry " + launches[-1].name in legacy_backend_config
        given = launches[-1], legacy_backend_config, results, swap
        shapes = [jax.ShapeDtypeStruct(result.shape, result.dtype) for result in results]
        return lambda *args: jax.pure_callback(lambda *a: run_threads(*given, *a), shapes, *args)

    assert health.fault() is None  # The kernel's check of itself must run on the CPU's launch.
    patch = mock.patch.object
    with patch(call, "launcher", launcher), patch(jax.ffi, "ffi_call", ffi_call):
        yield
    assert launches
