"""Setting JAX up for one command: precision, the compilation cache, devices and hosts."""

import argparse
import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax


@contextlib.contextmanager
def configured(options: argparse.Namespace) -> Iterator[None]:
    """JAX's settings are put back afterwards, for those who call `main` from Python."""
    settings: dict[str, Any] = {"jax_enable_x64": not options.float32}
    if options.no_cache:
        settings["jax_enable_compilation_cache"] = False
    elif jax.config.values["jax_compilation_cache_dir"] is None and (folder := _cache_folder()):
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


def _cache_folder() -> Path | None:
    """None where it cannot be written, since the cache only saves time."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cumulax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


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
        jax.distributed.initialize(*joining)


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
