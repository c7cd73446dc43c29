"""Running a kernel on the host, as a custom call of XLA's, on all cores.

XLA calls a native handler, which hands the operands to Python. That starts a thread for each
core, and each takes blocks of paths until none is left.
"""

import atexit
import concurrent.futures
import ctypes
import functools
import mmap
import re
import threading
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

from .._machine import cores
from . import analysis, native, sharing
from .emit import Emitter
from .graph import Graph, Unsupported
from .instructions import width

_POINTER = ctypes.c_void_p
_Run = ctypes.CFUNCTYPE(None, _POINTER, ctypes.c_int64, _POINTER, _POINTER)
_Callback = ctypes.CFUNCTYPE(None, _POINTER, ctypes.POINTER(ctypes.c_int64))
# How a call ended. A KeyboardInterrupt that gets past `try` leaves the first.
_INTERRUPTED, _DONE, _STOPPED = range(3)
# A program this small waits on each result more than it computes, so it gets two vectors.
_LATENT = 2500
# A result of this many numbers for each path, and this many bytes in all, takes huge pages.
_LONG, _HUGE = 16, 2**23

_targets: dict[str, "_Target"] = {}
# The counters of each call that is running: paths handed out, and whether to stop.
_running: dict[int, np.ndarray] = {}


def started() -> int:
    """How many paths the running calls have begun."""
    return sum(int(counters[0]) for counters in list(_running.values()))


@atexit.register
def stop() -> None:
    """Make the running calls fail at once."""
    for counters in list(_running.values()):
        counters[1] = 1


def launcher(graph: Graph, paths: int) -> Callable:
    """Compile a prepared graph. XLA finds it under a hash of its code, as JAX's cache needs."""
    emitter = _emitter(graph, paths)
    declarations, parameters, body = emitter.parts()
    text = f"""{declarations}
    define internal void @paths({parameters},
        i64 %first, i64 %last, i8* noalias %scratch, i64* %stop) nounwind {{
        {body}
        ret void
    }}
    {_launcher(len(graph.inputs), len(graph.outputs), emitter.paths)}"""
    name = f"cumulax_{native.fingerprint(text)}"
    if name not in _targets:
        _targets[name] = found = _Target(text, emitter, len(graph.inputs) - 1)
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(found.handler), platform="cpu")
    return lambda shapes, *args: jax.ffi.ffi_call(name, shapes)(*args)


def _emitter(graph: Graph, paths: int) -> Emitter:
    survey = analysis.Survey(graph)
    if paths == 1:
        return Emitter(survey, 1)
    double = any(buffer.dtype == "f8" for buffer in graph.outputs)
    lanes = native.vector_bytes() // (8 if double else 4)
    if paths > sharing.FEWEST and sharing.pays(survey):
        return sharing.SharingEmitter(survey, 2 * lanes)
    small = len(survey.varying) < _LATENT and paths >= 8 * lanes * cores()
    return Emitter(survey, lanes * (1 + small))


@functools.cache
def _threads() -> concurrent.futures.ThreadPoolExecutor:
    return concurrent.futures.ThreadPoolExecutor(4 * cores(), "cumulax")


class _Target:
    def __init__(self, text: str, emitter: Emitter, shape_operand: int) -> None:
        self.engine, self.shape_operand = native.load(text), shape_operand
        self.paths, self.scratch = emitter.paths, emitter.scratch
        outputs = enumerate(emitter.graph.outputs, shape_operand + 1)
        self.large = [(k, b.size * width(b.dtype)) for k, b in outputs if b.size >= _LONG]
        self.run = _Run(self.engine.get_function_address("run"))
        self.handler = ctypes.CFUNCTYPE(_POINTER)(self.engine.get_function_address("handler"))
        self.callback = _Callback(self.call)
        hooks = (_POINTER * 2).from_address(self.engine.get_global_value_address("hooks"))
        functions = self.callback, ctypes.pythonapi.PyErr_SetInterrupt
        hooks[:] = [ctypes.cast(function, _POINTER).value for function in functions]

    def call(self, operands: int, status: ctypes.Array) -> None:
        counters, others = np.zeros(2, np.int64), []
        try:
            status[0], _running[id(counters)] = _STOPPED, counters
            shape = _POINTER.from_address(operands + 8 * self.shape_operand).value
            total = ctypes.c_int32.from_address(shape or 0).value
            for place, size in self.large:
                _take_huge_pages(_POINTER.from_address(operands + 8 * place).value, size * total)
            work = functools.partial(self.work, operands, total, counters)
            # The main thread only waits, so that it can hear Ctrl-C.
            joins = threading.get_ident() != threading.main_thread().ident
            for _ in range(min(cores(), -(-total // self.paths)) - joins):
                others.append(_threads().submit(work))
            if joins:
                work()
            _wait(others)
            status[0] = _STOPPED if counters[1] else _DONE
        except BaseException as error:
            counters[1] = 1
            status[0] = _INTERRUPTED if isinstance(error, KeyboardInterrupt) else _STOPPED
            concurrent.futures.wait(others)
        finally:
            _running.pop(id(counters), None)

    def work(self, operands: int, total: int, counters: np.ndarray) -> None:
        scratch = np.empty(self.scratch + 64, np.uint8)
        self.run(operands, total, -(-scratch.ctypes.data // 64) * 64, counters.ctypes.data)


def _take_huge_pages(address: int | None, size: int) -> None:
    """XLA's results are fresh memory, and faults on small pages can cost as much as filtering."""
    if address and size >= _HUGE and hasattr(mmap, "MADV_HUGEPAGE"):
        start = ctypes.c_void_p(address - address % mmap.PAGESIZE)
        ctypes.pythonapi.madvise(start, ctypes.c_size_t(size), mmap.MADV_HUGEPAGE)


def _wait(futures: list[concurrent.futures.Future]) -> None:
    for future in futures:
        future.result()


@functools.cache
def _api_version() -> tuple[int, ...]:
    """Of XLA's foreign function interface, whose structures `_launcher` reads."""
    try:
        header = (Path(jax.ffi.include_dir()) / "xla/ffi/api/c_api.h").read_text()
    except OSError:
        header = ""
    version = tuple(map(int, re.findall(r"#define XLA_FFI_API_M(?:AJ|IN)OR (\d+)", header)))
    if len(version) != 2 or version[0] != 0 or ctypes.sizeof(_POINTER) != 8:
        raise Unsupported("it does not know this XLA's interface for native code")
    return version


def _launcher(inputs: int, outputs: int, paths: int) -> str:
    """`run` takes blocks of paths, and `handler` is what XLA calls, with an `XLA_FFI_CallFrame`."""
    count, (major, minor) = inputs + outputs, _api_version()
    message = "cumulax's kernel was interrupted, or found no memory for its tape."

    def word(name: str, base: str, place: int) -> str:
        return (
            f"%{name}.words = bitcast i8* %{base} to i8**\n"
            f"%{name}.at = getelementptr i8*, i8** %{name}.words, i64 {place}\n"
            f"%{name} = load i8*, i8** %{name}.at\n"
        )

    def joined(line: Callable[[int], str]) -> str:
        return "".join(map(line, range(count)))

    def copied(k: int) -> str:
        buffer = word(f"buffer{k}", *(("args", k) if k < inputs else ("rets", k - inputs)))
        target = (
            f"%to{k} = getelementptr i8*, i8** %list, i64 {k}\nstore i8* %data{k}, i8** %to{k}\n"
        )
        return buffer + word(f"data{k}", f"buffer{k}", 3) + target

    declared = flush = restore = ""
    if native.host()[0].startswith("x86_64"):
        # Like XLA, treat subnormal numbers as 0. They are slow.
        declared = (
            "declare void @llvm.x86.sse.stmxcsr(i8*)\ndeclare void @llvm.x86.sse.ldmxcsr(i8*)"
        )
        flush = """%old = alloca i8, i32 4, align 4
            %new = alloca i32
            store i32 40896, i32* %new
            %bytes = bitcast i32* %new to i8*
            call void @llvm.x86.sse.stmxcsr(i8* %old)
            call void @llvm.x86.sse.ldmxcsr(i8* %bytes)"""
        restore = "call void @llvm.x86.sse.ldmxcsr(i8* %old)"
    return f"""{declared}
    define void @run(i8* %operands, i64 %total, i8* %scratch, i64* %counters) nounwind {{
        {flush}
        {joined(lambda k: word(f"operand{k}", "operands", k))}
        %stop = getelementptr i64, i64* %counters, i64 1
        %last = sub i64 %total, 1
        br label %next
      next:
        %first = atomicrmw add i64* %counters, i64 {paths} monotonic
        %stopped = load volatile i64, i64* %stop
        %calm = icmp eq i64 %stopped, 0
        %left = icmp slt i64 %first, %total
        %more = and i1 %calm, %left
        br i1 %more, label %block, label %done
      block:
        call void @paths({joined(lambda k: f"i8* %operand{k}, ")}
            i64 %first, i64 %last, i8* %scratch, i64* %stop)
        br label %next
      done:
        {restore}
        ret void
    }}
    @hooks = global [2 x i8*] zeroinitializer
    @message = private constant [{len(message) + 1} x i8] c"{message}\\00"
    define i8* @handler(i8* %frame) nounwind {{
        %list = alloca i8*, i32 {count}
        %status = alloca i64
        %error = alloca {{i64, i8*, i8*, i32}}
        {word("extension", "frame", 1)}
        %plain = icmp eq i8* %extension, null
        br i1 %plain, label %call, label %extended
      extended:
        %type.byte = getelementptr i8, i8* %extension, i64 8
        %type.at = bitcast i8* %type.byte to i32*
        %type = load i32, i32* %type.at
        %asks = icmp eq i32 %type, 1
        br i1 %asks, label %describe, label %call
      describe:
        {word("metadata", "extension", 3)}
        %version.byte = getelementptr i8, i8* %metadata, i64 8
        %version = bitcast i8* %version.byte to {{i64, i8*, i32, i32}}*
        store {{i64, i8*, i32, i32}} {{i64 24, i8* null, i32 {major}, i32 {minor}}},
            {{i64, i8*, i32, i32}}* %version
        ret i8* null
      call:
        {word("args", "frame", 9)}{word("rets", "frame", 14)}{joined(copied)}
        %hooks = bitcast [2 x i8*]* @hooks to i8*
        {word("python", "hooks", 0)}
        %callback = bitcast i8* %python to void (i8**, i64*)*
        store i64 {_INTERRUPTED}, i64* %status
        call void %callback(i8** %list, i64* %status)
        %ended = load i64, i64* %status
        switch i64 %ended, label %fail [
            i64 {_DONE}, label %succeed  i64 {_INTERRUPTED}, label %signal]
      succeed:
        ret i8* null
      signal:
        {word("raise", "hooks", 1)}
        %interrupt = bitcast i8* %raise to void ()*
        call void %interrupt()
        br label %fail
      fail:
        store {{i64, i8*, i8*, i32}} {{i64 28, i8* null,
            i8* bitcast ([{len(message) + 1} x i8]* @message to i8*), i32 1}},
            {{i64, i8*, i8*, i32}}* %error
        {word("api", "frame", 2)}{word("maker", "api", 6)}
        %make = bitcast i8* %maker to i8* ({{i64, i8*, i8*, i32}}*)*
        %made = call i8* %make({{i64, i8*, i8*, i32}}* %error)
        ret i8* %made
    }}"""
