"""JAX's cache of compiled code on disk: where it lies, and mending it."""

import glob
import os
import re
from pathlib import Path

import jax

_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([^'/]+)'")


def default_folder() -> Path | None:
    """The cache's folder, or None if it cannot be written: the cache only saves time."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cumulax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


def mend(warning: str) -> bool:
    """If JAX warns of an entry that it cannot read, delete that, and say whether it is gone.

    JAX never writes over an entry, so one that a killed run cut off would stay for good. It warns
    before it compiles, so the same run stores a whole one. The warning names only the function,
    whose other entries go too.
    """
    folder, match = jax.config.values["jax_compilation_cache_dir"], _UNREADABLE.match(warning)
    if not (folder and match):
        return False
    entries = list(Path(folder).glob(f"{glob.escape(match[1])}-*-cache"))
    try:
        for entry in entries:
            entry.unlink(missing_ok=True)
    except OSError:
        return False
    return bool(entries)
