"""Running one path's function on a batch: by `vmap`, in chunks, on several cores or devices.

Values travel as a pair (per_path, shared) of PyTrees. Those in `per_path` have the path axis first.
Those in `shared` have none, and are computed once.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._common.arrays import is_double, is_traced
from .._common.compile import KEPT, jit, options
from .._common.machine import cores
from .kernel import threads
from .memory import Chunks
from .watch import Watch

Pair = tuple[Any, Any]


def platform(values: Any, devices: Sequence | None = None) -> str:
    """Where a call on these values would run now."""
    if devices:
        return devices[0].platform
    if jax.default_backend() == "cpu":
        return "cpu"
    for leaf in jax.tree.leaves(values):
        if isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed:
            return next(iter(leaf.devices())).platform
    chosen = jax.config.values["jax_default_device"] or jax.default_backend()
    return getattr(chosen, "platform", chosen)


def moved(values: Any, devices: Sequence | None) -> Any:
    """Move to `devices` the arrays that are tied to others, or to a mesh with explicit axes.

    A traced array cannot change its mesh, so it is no longer split along explicit axes.
    """

    def move(leaf: Any) -> Any:
        if is_traced(leaf) and any((sharding := jax.typeof(leaf).sharding).spec):
            return jax.sharding.reshard(leaf, sharding.update(spec=PartitionSpec()))
        if not devices or not isinstance(leaf, jax.Array) or is_traced(leaf) or not leaf.committed:
            return leaf
        mesh = Mesh(np.array(devices), ("paths",))
        split = not leaf.is_fully_replicated and len(leaf) % mesh.size == 0
        return jax.device_put(leaf, NamedSharding(mesh, PartitionSpec(*["paths"] * split)))

    return jax.tree.map(move, values)


@jit
def traced_once(function: Callable, per_path: Any, shared: Any) -> Pair:
    return function(per_path, shared)


def on_device(function: Callable, pair: Pair, chunks: Chunks) -> Pair:
    """All paths, in the chunks of the platform for which the program is lowered."""
    cpu, other = (min(chunk, count(pair[0])) for chunk in (chunks.cpu, chunks.other))
    if cpu == other:
        return _in_chunks(function, pair, cpu)
    return jax.lax.platform_dependent(
        cpu=lambda: _in_chunks(function, pair, cpu),
        default=lambda: _in_chunks(function, pair, other),
    )


def _in_chunks(function: Callable, pair: Pair, chunk: int) -> Pair:
    per_path, shared = pair
    paths = count(per_path)

    def together(per_path: Any) -> Pair:
        return jax.vmap(lambda one: traced_once(function, one, shared), out_axes=(0, None))(
            per_path
        )

    if paths <= chunk:
        return together(per_path)
    turns = -(-paths // chunk)
    size = -(-paths // turns)
    parts = jax.tree.map(
        lambda x: _pad(x, turns * size).reshape(turns, size, *x.shape[1:]), per_path
    )
    per_path, common = jax.lax.map(jax.checkpoint(together, prevent_cse=False), parts)
    per_path = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:paths], per_path)
    return per_path, jax.tree.map(lambda x: x[0], common)


def on_devices(on_one: Callable, pair: Pair, devices: Sequence) -> Pair:
    """An equal share of the paths on each device. Across hosts, each gets the whole result."""
    mesh, paths = Mesh(np.array(devices), ("paths",)), count(pair[0])
    arrays, others = eqx.partition(pair[1], eqx.is_array)
    per_path = jax.tree.map(lambda x: _pad(x, -(-paths // mesh.size) * mesh.size), pair[0])
    split = PartitionSpec("paths"), PartitionSpec()

    def local(per_path: Any, arrays: Any) -> Pair:
        return on_one((per_path, eqx.combine(arrays, others)))

    spread = jax.shard_map(local, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    per_path, shared = spread(per_path, arrays)
    per_path = jax.tree.map(lambda x: x[:paths], per_path)
    if mesh.is_multi_process:
        per_path = jax.lax.with_sharding_constraint(per_path, NamedSharding(mesh, PartitionSpec()))
    return per_path, shared


def in_threads(function: Callable, pair: Pair, chunk: int, watch: Watch) -> Pair:
    """Run the chunks as separate calls in threads, since one call does not fill a CPU's cores.

    They pass through NumPy, whose slices copy nothing and whose large arrays take huge pages.
    """
    paths, workers = count(pair[0]), cores()
    size = -(-paths // min(-(-paths // (chunk * workers)) * workers, paths))
    parts = slices(paths, size)
    per_path, (shared, others) = (
        jax.tree.map(np.asarray, pair[0]),
        eqx.partition(pair[1], eqx.is_array),
    )
    leaves, tree = jax.tree.flatten(others)
    # Compiled here, since JAX's settings belong to the calling thread.
    lowered = _chunk(function, tuple(leaves), tree).lower(cut(per_path, parts[0]), shared)
    # The threads fill the cores, so XLA should not split kernels among them as well.
    unsplit = {**(options() or {}), "xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
    compiled, double = lowered.compile(unsplit), is_double()
    whole = jax.tree.map(lambda x: _empty((paths, *x.shape[1:]), x.dtype), lowered.out_info[0])

    def run(part: slice) -> Any:
        with jax.enable_x64(double):
            results, common = compiled(cut(per_path, part), shared)
        jax.tree.map(np.copyto, cut(whole, part), jax.tree.map(np.asarray, results))
        return common

    for part, result in zip(parts, threads.mapped(run, parts, workers), strict=True):
        common, watch.done = result, part.stop
    return jax.device_put(whole, may_alias=True), common


@functools.lru_cache(KEPT)
def _chunk(function: Callable, others: tuple, tree: Any) -> Any:
    def chunk(per_path: Any, shared: Any) -> Pair:
        shared = eqx.combine(shared, jax.tree.unflatten(tree, others))
        return _in_chunks(function, (per_path, shared), count(per_path))

    return jax.jit(chunk)


def slices(paths: int, size: int) -> list[slice]:
    """Slices that cover the paths. The last overlaps the one before, so that all have one size."""
    return [slice(end - size, end) for end in (*range(size, paths, size), paths)]


def cut(tree: Any, part: slice) -> Any:
    return jax.tree.map(lambda column: column[part], tree)


def _empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Aligned to 64 bytes, so that JAX adopts it without a copy."""
    size = math.prod(shape) * dtype.itemsize
    room = np.empty(size + 64, np.uint8)
    return room[-room.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def count(per_path: Any) -> int:
    return jax.tree.leaves(per_path)[0].shape[0]


def _pad(column: Any, length: int) -> Any:
    """Copies of the last path fill the batch, since they are sure to be valid data."""
    widths = [(0, length - len(column))] + [(0, 0)] * (column.ndim - 1)
    return jnp.pad(column, widths, "edge") if length > len(column) else column
