"""Setting JAX up for one command: precision, the compilation cache, devices and hosts."""

import argparse
import contextlib
import os
from collections.abc import Iterator
from typing import Any

import jax

from .cache import default_folder


@contextlib.contextmanager
def configured(options: argparse.Namespace) -> Iterator[None]:
    """Set JAX up for a command, and put its settings back for those who call `main` from Python."""
    settings: dict[str, Any] = {"jax_enable_x64": not options.float32}
    if options.no_cache:
        settings["jax_enable_compilation_cache"] = False
    elif jax.config.values["jax_compilation_cache_dir"] is None and (folder := default_folder()):
        settings["jax_compilation_cache_dir"] = str(folder)
        settings["jax_persistent_cache_min_compile_time_secs"] = 0.05
    earlier = {name: jax.config.values[name] for name in settings}
    for name, value in settings.items():
        jax.config.update(name, value)
    try:
        _start(options)
        yield
    finally:
        for name, value in earlier.items():
            jax.config.update(name, value)


def _start(options: argparse.Namespace) -> None:
    joining = options.coordinator, options.processes, options.process_id
    if options.devices:
        # This splits a CPU. It fails once JAX is running, and `devices` then counts what there is.
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", options.devices)
    if options.distributed or any(value is not None for value in joining):
        if not options.distributed and None in joining:
            raise ValueError(
                "Give --coordinator, --processes and --process-id together, or --distributed "
                "under a cluster manager that sets them."
            )
        jax.distributed.initialize(*joining, local_device_ids=_own_gpus(options.devices))


def _own_gpus(count: int | None) -> list[int] | None:
    """Under Slurm or MPI, JAX gives a process one GPU unless it is told which are its own."""
    ranks = [os.environ.get(name) for name in ("OMPI_COMM_WORLD_LOCAL_RANK", "SLURM_LOCALID")]
    rank = next(filter(None, ranks), None)
    if count is None or rank is None or os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    visible = os.environ.get("CUDA_VISIBLE_DEVICES") or os.environ.get("ROCR_VISIBLE_DEVICES")
    # A manager that binds GPUs to tasks shows each task only its own.
    first = 0 if visible and len(visible.split(",")) <= count else int(rank) * count
    return list(range(first, first + count))


def devices(options: argparse.Namespace) -> list | None:
    """The devices to share paths among; None leaves the choice to the library."""
    if options.devices is None:
        return jax.devices() if jax.process_count() > 1 else None
    if options.devices > jax.local_device_count():
        raise ValueError(
            f"--devices is {options.devices}, but JAX finds {jax.local_device_count()}. Lower it."
        )
    hosts = range(jax.process_count())
    return [device for host in hosts for device in jax.local_devices(host)[: options.devices]]
