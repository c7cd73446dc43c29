"""How long LLVM takes to compile a kernel for Arm, beside this machine. Nothing runs on Arm."""

import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import against
import jax
from problems import SAMPLED, likelihood

import cumulax as cx
from cumulax._runtime.kernel import cpu, native

ARM = "arm64-apple-darwin", "apple-m1", "+neon"
LORENZ = SAMPLED["Lorenz-63"]
CASES = {
    "Mixture": lambda: against.task(cx.filter, LORENZ, 16, cx.Mixture()),
    "gradient": lambda: lambda: jax.jit(jax.grad(likelihood(LORENZ)))(jax.numpy.ones(3)),
}


def seconds(graph: Any, paths: int, host: tuple) -> float:
    with mock.patch.object(native, "host", lambda: host):
        text, start = cpu.module(cpu._emitter(graph, paths)), time.process_time()
        native.compiled(text)
    return time.process_time() - start


def largest_kernel(call: Callable) -> tuple:
    with mock.patch.object(cpu, "launcher", wraps=cpu.launcher) as launcher:
        call()
    return max((each.args for each in launcher.call_args_list), key=lambda a: len(a[0].known))


if __name__ == "__main__":
    native.binding().initialize_all_targets()
    native.binding().initialize_all_asmprinters()
    for name, make in CASES.items():
        kernel = largest_kernel(make())
        own, arm = (seconds(*kernel, host) for host in (native.host(), ARM))
        print(f"{name}: {own:.1f} s here, {arm:.1f} s for Arm, {arm / own:.1f} times", flush=True)
