"""Compiling for a GPU that is only described, and reading what came out.

It needs `jax-cuda13-plugin`, `jax-cuda13-pjrt` and `nvidia-cuda-nvcc`, and `JAX_PLATFORMS=cpu`.
"""

import functools
import importlib.util
import re
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.experimental import topologies

import cumulax as cx

# Capability, cores, FPUs and threads in each, shared memory per core and block, and memory.
_DEVICES = {
    "H100": (9, 0, 132, 128, 2048, 233_472, 232_448, 80 * 2**30),
    "T4": (7, 5, 40, 64, 1024, 65_536, 65_536, 15 * 2**30),
}
_LAUNCHES = ("fusion", "custom-call", "copy", "copy-start", "dot", "sort", "cholesky")


def is_possible():
    return importlib.util.find_spec("jax_cuda13_plugin") is not None


@functools.cache
def devices(name, count=1):
    major, minor, cores, fpus, threads, per_core, per_block, memory = _DEVICES[name]
    config = f"""platform_name: "CUDA" device_description_str: "{name}"
    dnn_version_info {{ major: 9 minor: 7 }} runtime_version {{ major: 13 }}
    gpu_device_info {{
      cuda_compute_capability {{ major: {major} minor: {minor} }}
      core_count: {cores} fpus_per_core: {fpus} threads_per_core_limit: {threads}
      shared_memory_per_core: {per_core} shared_memory_per_block_optin: {per_block}
      device_memory_size: {memory} shared_memory_per_block: 49152
      threads_per_block_limit: 1024 threads_per_warp: 32 clock_rate_ghz: 1.5
      block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
      registers_per_core_limit: 65536 registers_per_block_limit: 65536
      memory_bandwidth: 1000000000000 l2_cache_size: 4194304
    }}"""
    options = {"topology": f"1x1x{count}", "target_config": config}
    return topologies.get_topology_desc(name, "cuda", **options).devices


def lowered(name, function, *args):
    sharding = jax.sharding.SingleDeviceSharding(devices(name)[0])
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), args)
    return jax.jit(function).lower(*shapes)


class Launches(NamedTuple):
    """Kernels and copies. A loop of unknown length counts once; `step` is the largest such."""

    total: int
    row: int
    step: int


def launches(text, rows):
    bodies = dict(re.findall(r"(?ms)^(?:ENTRY )?(%[\w.-]+) [^\n]*\{\n(.*?)^\}", text))
    row, steps = [0], [0]

    def count(name):
        total = 0
        for line in bodies[name].splitlines():
            operation = re.search(r" ([a-z-]+)\(", line)
            operation = operation and operation[1]
            called = re.findall(r"%[\w.-]+", line.split("), ", 1)[-1].split("metadata=")[0])
            inner = [name for name in called if name in bodies]
            if operation in _LAUNCHES:
                total += 1
            elif operation == "while":
                trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                each = sum(map(count, re.findall(r"(?:body|condition)=(%[\w.-]+)", line)))
                total += each * (int(trips[1]) if trips else 1)
                (steps if not trips else row if int(trips[1]) == rows else []).append(each)
            elif operation in ("conditional", "call"):
                total += max(map(count, inner))
        return total

    total = count(re.search(r"ENTRY (%[\w.-]+)", text)[1])
    return Launches(total, max(row), max(steps))


class Assembled(NamedTuple):
    """`spilled` adds up the bytes of all spilling stores; `stack` is what one thread holds."""

    registers: int
    spilled: int
    stack: int
    seconds: int


def assembled(text, name):
    """What `ptxas` says of each kernel in a lowered program."""
    found = []
    major, minor = _DEVICES[name][:2]
    (ptxas,) = Path(jax.__file__).parents[1].glob("nvidia/*/bin/ptxas")
    for escaped in re.findall(r"kernel_data = \\22(.*?)\\22, grid_x", text):
        source = re.sub(r"\\\\([0-9A-F]{2})", lambda code: chr(int(code[1], 16)), escaped)
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "kernel.ptx").write_text(source)
            command = [ptxas, "-v", f"-arch=sm_{major}{minor}", "kernel.ptx"]
            start = time.perf_counter()
            said = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
        words = r"Used (\d+) registers", r"(\d+) bytes spill stores", r"(\d+) bytes stack frame"
        counts = (int(re.search(word, said.stderr)[1]) for word in words)
        found.append(Assembled(*counts, round(time.perf_counter() - start)))
    return found


def task(name, model, ts, kind, method, backend, devices=None):
    """A function to lower, and its arguments for 1,000 paths. The gradient is by `eps`."""
    options = {"throw": False, "backend": backend, "devices": devices}

    def run(eps, values):
        scaled, data = eqx.tree_at(lambda m: m.eps, model, eps), kind(ts, values)
        if name == "filter":
            return cx.filter(
                scaled, data, method, cumulants=1, log_likelihood=False, **options
            ).mean
        if name == "smooth":
            return cx.smooth(scaled, data, method, **options).mean
        return cx.log_likelihood(scaled, data, method, **options)

    sensors = jax.eval_shape(model.observation, 0.0, model.x0, model.args).size
    values = np.zeros((1000, len(ts) - (kind is cx.Increments), sensors))
    return jax.value_and_grad(run) if name == "gradient" else run, np.ones(()), values
