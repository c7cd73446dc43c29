"""Running one path's function on a batch: by `vmap`, in chunks, on several cores or devices.

Values travel as a pair (own, shared) of PyTrees. Those in `own` have the path axis first; those
in `shared` have none, and are computed once.
"""

import concurrent.futures
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from tqdm.auto import tqdm

from .._compile import jit, options

Pair = tuple[Any, Any]


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@jit
def on_device(function: Callable, pair: Pair, chunk: int) -> Pair:
    """All paths, at most `chunk` at a time."""
    own, shared = pair
    paths = _paths(own)

    def together(own: Any) -> Pair:
        return jax.vmap(lambda one: function(one, shared), out_axes=(0, None))(own)

    if paths <= chunk:
        return together(own)
    count = -(-paths // chunk)
    size = -(-paths // count)
    parts = jax.tree.map(lambda x: _pad(x, count * size).reshape(count, size, *x.shape[1:]), own)
    own, common = jax.lax.map(jax.checkpoint(together, prevent_cse=False), parts)
    own = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:paths], own)
    return own, jax.tree.map(lambda x: x[0], common)


@jit
def on_devices(function: Callable, pair: Pair, chunk: int, devices: Sequence) -> Pair:
    """An equal share of the paths on each device. Across hosts, each gets the whole result."""
    mesh, paths = Mesh(np.array(devices), ("paths",)), _paths(pair[0])
    arrays, others = eqx.partition(pair[1], eqx.is_array)
    own = jax.tree.map(lambda x: _pad(x, -(-paths // mesh.size) * mesh.size), pair[0])
    split = PartitionSpec("paths"), PartitionSpec()

    def local(own: Any, arrays: Any) -> Pair:
        return on_device(function, (own, eqx.combine(arrays, others)), chunk)

    spread = jax.shard_map(local, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    own, shared = spread(own, arrays)
    own = jax.tree.map(lambda x: x[:paths], own)
    if mesh.is_multi_process:
        own = jax.lax.with_sharding_constraint(own, NamedSharding(mesh, PartitionSpec()))
    return own, shared


def in_threads(function: Callable, pair: Pair, chunk: int, progress: bool) -> Pair:
    """Chunks as separate calls. They fill a CPU's cores, which one call's kernels don't."""
    paths = _paths(pair[0])
    workers = cores() if jax.default_backend() == "cpu" else 1
    count = min(-(-paths // (chunk * workers)) * workers, paths)
    size = -(-paths // count)
    # The last chunk overlaps the one before, so that all have one shape and compile once.
    starts = [np.int32(min(start, paths - size)) for start in range(0, paths, size)]
    compiled = _compiled(function, pair, size)
    bar = tqdm(total=paths, unit="path", disable=not progress, leave=False, delay=0.5)
    whole = None
    with bar, concurrent.futures.ThreadPoolExecutor(workers) as pool:
        try:
            for start, found in zip(starts, pool.map(compiled, starts), strict=True):
                own, shared = found
                whole = _place(_room(own, paths) if whole is None else whole, own, start)
                bar.update(start + size - bar.n)
        finally:
            pool.shutdown(cancel_futures=True)
    return whole, shared


def _compiled(function: Callable, pair: Pair, size: int) -> Callable:
    """Compiled here, since JAX's settings belong to the calling thread."""
    arrays, others = eqx.partition(pair, eqx.is_array)
    leaves, tree = jax.tree.flatten(others)
    lowered = _chunk.lower(function, (tuple(leaves), tree), size, arrays, np.int32(0))
    compiled, double = lowered.compile(options()), jax.config.x64_enabled

    def run(start: Any) -> Pair:
        with jax.enable_x64(double):
            return jax.block_until_ready(compiled(arrays, start))

    return run


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _chunk(function: Callable, others: tuple, size: int, arrays: Pair, start: Any) -> Pair:
    own, shared = eqx.combine(arrays, jax.tree.unflatten(others[1], others[0]))
    own = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, start, size), own)
    return on_device(function, (own, shared), size)


@functools.partial(jax.jit, static_argnums=1)
def _room(part: Any, paths: int) -> Any:
    return jax.tree.map(lambda x: jnp.empty((paths, *x.shape[1:]), x.dtype), part)


@functools.partial(jax.jit, donate_argnums=0)
def _place(whole: Any, part: Any, start: Any) -> Any:
    return jax.tree.map(
        lambda x, y: jax.lax.dynamic_update_slice_in_dim(x, y, start, 0), whole, part
    )


def _paths(own: Any) -> int:
    return jax.tree.leaves(own)[0].shape[0]


def _pad(column: Any, length: int) -> Any:
    """Copies of the last path fill the batch, since they are sure to be valid data."""
    widths = [(0, length - len(column))] + [(0, 0)] * (column.ndim - 1)
    return jnp.pad(column, widths, "edge") if length > len(column) else column
