"""How long LLVM takes to compile a kernel for Arm, beside this machine. Nothing runs on Arm."""

from collections.abc import Callable
from typing import Any
from unittest import mock

import against
from harness import Table, timed

import cumulax as cx
from cumulax._runtime.kernel import cpu, native

ARM = "arm64-apple-darwin", "apple-m1", "+neon"
CASES = {
    "`Mixture()`": lambda: against.task(cx.filter, against.LORENZ, 16, cx.Mixture()),
    "A gradient": lambda: against.gradient(against.LORENZ),
}


def seconds(graph: Any, paths: int, host: tuple) -> float:
    with mock.patch.object(native, "host", lambda: host):
        text = cpu.module(cpu._emitter(graph, paths))
        return timed(lambda: native.compiled(text) and None)[1]


def largest_kernel(call: Callable) -> tuple:
    with mock.patch.object(cpu, "launcher", wraps=cpu.launcher) as launcher:
        call()
    return max((each.args for each in launcher.call_args_list), key=lambda a: len(a[0].known))


def compiling() -> Table:
    native.binding().initialize_all_targets()
    native.binding().initialize_all_asmprinters()
    yield "", "s for this machine", "s for Arm"
    for name, make in CASES.items():
        kernel = largest_kernel(make())
        yield name, *(seconds(*kernel, host) for host in (native.host(), ARM))
