"""Running a kernel on the host, as a custom call of XLA's, on all cores.

XLA calls a native handler, which hands the operands to Python. That takes a thread for each
core, and each takes blocks of paths until none is left.

XLA never forgets a handler, so one serves all kernels, and the first operand says which. Only the
kernels that ran last stay loaded. Of the others, the compressed machine code is kept.
"""

import atexit
import ctypes
import functools
import logging
import mmap
import threading
import zlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..._common.compile import KEPT
from ..._common.machine import cores
from . import analysis, ffi, native, sharing, threads
from .emit import Emitter
from .emit_blocks import BlockEmitter
from .graph import Graph
from .guard import compiling, describe
from .instructions import width
from .lanes import LaneEmitter, parallel_loops

_LOG = logging.getLogger("cumulax")
_POINTER = ctypes.c_void_p
_Run = ctypes.CFUNCTYPE(None, _POINTER, ctypes.c_int64, _POINTER, _POINTER)
_Callback = ctypes.CFUNCTYPE(None, _POINTER, ctypes.POINTER(ffi.Outcome))
# A program below this size is bound by latency, so it works on two vectors of paths at once.
_LATENT = 2500
# A result of this many numbers for each path, and this many bytes in all, takes huge pages.
_LONG, _HUGE = 16, 2**23
_HANDLER, _NAME_BYTES = "cumulax_kernel", 16

_targets: dict[bytes, "_Target"] = {}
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


@compiling()
def launcher(graph: Graph, paths: int) -> Callable:
    """Compile a prepared graph. It is found under a hash of its code, as JAX's cache needs."""
    ffi.check_interface()
    _handler()
    emitter = _emitter(graph, paths)
    text = module(emitter)
    if (name := bytes.fromhex(native.fingerprint(text))) not in _targets:
        _targets[name] = _Target(name, text, emitter)
    return _targets[name]


def module(emitter: Emitter) -> str:
    declarations, parameters, body = emitter.parts()
    return f"""{declarations}
    define internal void @paths({parameters},
        i64 %first, i64 %last, i8* noalias %scratch, i64* %stop) nounwind {{
        {body}
        ret void
    }}
    {_runner(len(emitter.graph.inputs) + len(emitter.graph.outputs), emitter.paths)}"""


@functools.cache
def _handler() -> Any:
    """Register the handler, and return what must stay alive for it."""

    def dispatch(operands: int, outcome: Any) -> None:
        name = ctypes.string_at(_POINTER.from_address(operands).value or 0, _NAME_BYTES)
        _targets[name].call(operands + 8, outcome)

    engine, callback = native.load(ffi.handler()), _Callback(dispatch)
    hooks = (_POINTER * 2).from_address(engine.get_global_value_address("hooks"))
    functions = callback, ctypes.pythonapi.PyErr_SetInterrupt
    hooks[:] = [ctypes.cast(function, _POINTER).value for function in functions]
    handler = ctypes.CFUNCTYPE(_POINTER)(engine.get_function_address("handler"))
    jax.ffi.register_ffi_target(_HANDLER, jax.ffi.pycapsule(handler), platform="cpu")
    return engine, callback


@functools.lru_cache(KEPT)
def _loaded(target: "_Target") -> Any:
    """The kernel's function `run`, which holds on to its code."""
    engine = native.link(zlib.decompress(target.code))
    run: Any = _Run(engine.get_function_address("run"))
    run.engine = engine
    return run


def _emitter(graph: Graph, paths: int) -> Emitter:
    survey = analysis.Survey(graph)
    double = any(buffer.dtype == "f8" for buffer in graph.outputs)
    lanes = native.vector_bytes() // (8 if double else 4)
    if paths == 1 and not survey.has_blocks and (loops := list(parallel_loops(survey))):
        return LaneEmitter(survey, lanes, loops)
    if paths == 1 or survey.has_blocks:
        return BlockEmitter(survey, 1 if paths == 1 else lanes, vector=lanes)
    if paths > sharing.FEWEST and sharing.is_worthwhile(survey):
        return sharing.SharingEmitter(survey, 2 * lanes)
    small = len(survey.varying) < _LATENT and paths >= 8 * lanes * cores()
    return Emitter(survey, lanes * (1 + small))


class _Target:
    def __init__(self, name: bytes, text: str, emitter: Emitter) -> None:
        self.name, self.code = name, zlib.compress(native.compiled(text), 1)
        self.paths, self.scratch = emitter.paths, emitter.scratch
        self.shape_operand = len(emitter.graph.inputs) - 1
        outputs = enumerate(emitter.graph.outputs, self.shape_operand + 1)
        self.large = [(k, b.size * width(b.dtype)) for k, b in outputs if b.size >= _LONG]
        _loaded(self)

    def __call__(self, shapes: Any, *args: Any) -> Any:
        return jax.ffi.ffi_call(_HANDLER, shapes)(np.frombuffer(self.name, np.uint8), *args)

    def bound(self, inputs: list[np.ndarray], outputs: list[np.ndarray]) -> Callable[[], None]:
        """A call for one path on these contiguous arrays, in this thread and with no XLA."""
        arrays = [*inputs, np.ones(1, np.int32), *outputs]
        table = (_POINTER * len(arrays))(*(array.ctypes.data for array in arrays))
        scratch, counters = np.empty(self.scratch + 64, np.uint8), (ctypes.c_int64 * 2)()
        run, aligned = _loaded(self), _POINTER(-(-scratch.ctypes.data // 64) * 64)

        # The default keeps the memory alive as long as the function is.
        def call(_: Any = (arrays, scratch)) -> None:
            counters[0] = 0
            run(table, 1, aligned, counters)

        return call

    def call(self, operands: int, pointer: Any) -> None:
        """An exception cannot pass through XLA, so its text becomes the error that XLA raises."""
        outcome, counters, others = pointer.contents, np.zeros(2, np.int64), []
        try:
            _running[id(counters)] = counters
            shape = _POINTER.from_address(operands + 8 * self.shape_operand).value
            total = ctypes.c_int32.from_address(shape or 0).value
            for place, size in self.large:
                _take_huge_pages(_POINTER.from_address(operands + 8 * place).value, size * total)
            work = functools.partial(self.work, _loaded(self), operands, total, counters)
            # The main thread only waits, so that it can hear Ctrl-C.
            joins = threading.get_ident() != threading.main_thread().ident
            for _ in range(min(cores(), -(-total // self.paths)) - joins):
                others.append(threads.submit(work))
            if joins:
                work()
            for future in others:
                future.result()
            if counters[1]:
                outcome.message = b"cumulax's kernel was stopped, by Ctrl-C or the program's exit."
            outcome.status = ffi.FAILED if counters[1] else ffi.DONE
        except BaseException as error:
            counters[1] = 1
            if not isinstance(error, KeyboardInterrupt):
                message = f"cumulax's kernel failed with {describe(error)}"
                outcome.message = message.encode("ascii", "replace")[: ffi.MESSAGE_BYTES - 1]
                outcome.status = ffi.FAILED
            # XLA frees the operands once this returns, so every thread must have left them.
            for failure in dict.fromkeys([error, *(future.exception() for future in others)]):
                if isinstance(failure, Exception):
                    _LOG.info("A thread of the kernel failed.", exc_info=failure)
        finally:
            _running.pop(id(counters), None)

    def work(self, run: Callable, operands: int, total: int, counters: np.ndarray) -> None:
        scratch = np.empty(self.scratch + 64, np.uint8)
        run(operands, total, -(-scratch.ctypes.data // 64) * 64, counters.ctypes.data)


def _take_huge_pages(address: int | None, size: int) -> None:
    """XLA's results are fresh memory, and faults on small pages can cost as much as filtering."""
    if address and size >= _HUGE and hasattr(mmap, "MADV_HUGEPAGE"):
        start = ctypes.c_void_p(address - address % mmap.PAGESIZE)
        ctypes.pythonapi.madvise(start, ctypes.c_size_t(size), mmap.MADV_HUGEPAGE)


def _runner(count: int, paths: int) -> str:
    """LLVM's text for `@run`, which takes blocks of `paths` paths until none is left."""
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
        {"".join(ffi.word(f"operand{k}", "operands", k) for k in range(count))}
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
        call void @paths({"".join(f"i8* %operand{k}, " for k in range(count))}
            i64 %first, i64 %last, i8* %scratch, i64* %stop)
        br label %next
      done:
        {restore}
        ret void
    }}"""
