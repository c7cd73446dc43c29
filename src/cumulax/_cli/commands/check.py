"""Run both backends on this device, and print their agreement and their times."""

import argparse
import functools
import platform
import time
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import cumulax as cx

from ..._common.machine import cores
from ..._common.text import limits
from ..._runtime import agreement
from ..options import whole_number

_PACKAGES = ("cumulax", "jax", "jaxlib", "llvmlite", "diffrax", "equinox", "numpy")
_TIMES = 0.05 * np.arange(1, 51)


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--paths", type=whole_number(limits.PATHS), default=500, help="in the batch"
    )
    parser.add_argument("--float32", action="store_true", help="compute in single precision")
    parser.add_argument(
        "--only", choices=_TASKS, action="append", help="check just this; may be repeated"
    )


def run(options: argparse.Namespace) -> None:
    device = jax.devices()[0]
    print(", ".join(f"{name} {version(name)}" for name in _PACKAGES))
    print(f"Python {platform.python_version()} on {platform.platform()}, {cores()} cores")
    print(f"Device: {device.device_kind} ({' '.join(device.client.platform_version.split())})")
    precision = "float32" if options.float32 else "float64"
    print(
        f"A pendulum, Tracking(2), {options.paths:,} paths of {len(_TIMES)} samples, {precision}\n"
    )
    print("| task | difference | kernel, ms | XLA, ms | first call, s: kernel | XLA |")
    print("|---|---|---|---|---|---|")
    noise = np.random.default_rng(0).normal(size=(options.paths, len(_TIMES), 1))
    with jax.enable_x64(not options.float32):
        data = cx.Samples(_TIMES, np.sin(np.cos(3 * _TIMES))[:, None] + 0.3 * noise)
        wrong = [name for name in options.only or _TASKS if not _agree(name, data)]
    if wrong:
        raise cx.FilterError(
            f'The backends differ in: {", ".join(wrong)}. Set `backend = "xla"`, and please '
            "report the lines above."
        )
    print("\nThe backends agree.")


def _agree(name: str, data: cx.Samples) -> bool:
    (on_kernel, first, later), (on_xla, *xla) = (
        _timed(jax.jit(functools.partial(_TASKS[name], backend=backend)), jnp.array(9.81), data)
        for backend in ("kernel", "xla")
    )
    gap = agreement.difference(on_kernel, on_xla)
    times = f"{1e3 * later:.1f} | {1e3 * xla[1]:.1f} | {first:.1f} | {xla[0]:.1f}"
    print(f"| {name} | {gap:.1e} | {times} |", flush=True)
    return gap <= agreement.allowed()


def _timed(function: Callable, *args: Any) -> tuple[Any, float, float]:
    """The result, the first call's seconds, and the best of the later calls'."""
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        result = jax.block_until_ready(function(*args))
        seconds.append(time.perf_counter() - start)
    return result, seconds[0], min(seconds[1:])


def _pendulum(gravity: Any) -> cx.Model:
    return cx.Model(
        lambda t, x, args: jnp.array([x[1], -gravity * jnp.sin(x[0]) - 0.1 * x[1]]),
        lambda t, x, args: jnp.array([[0.0], [0.7]]),
        lambda t, x, args: jnp.sin(x[:1]),
        noise=0.3,
        x0=[1.0, 0.0],
        x0_cov=0.05 * np.eye(2),
        t0=0.0,
    )


def _rows(function: Callable, gravity: Any, data: cx.Samples, backend: Any) -> tuple:
    post = function(_pendulum(gravity), data, cx.Tracking(2), throw=False, backend=backend)
    return post.mean, post.cov, post.log_likelihood


def _total(gravity: Any, data: cx.Samples, backend: Any) -> Any:
    return cx.log_likelihood(_pendulum(gravity), data, cx.Tracking(2), throw=False, backend=backend)


_TASKS: dict[str, Callable] = {
    "filter": functools.partial(_rows, cx.filter),
    "smooth": functools.partial(_rows, cx.smooth),
    "gradient": jax.value_and_grad(_total),
}
