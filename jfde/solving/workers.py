"""Spreading a sweep over the cores of one CPU, or over devices and processes."""

import functools
import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jfde.solving.batches import batches_lapack, in_batches, padded
from jfde.support import inputs
from jfde.support.precision import real_dtype
from jfde.support.progress import Bar
from jfde.tracing import compiler
from jfde.tracing.programs import compiled
from jfde.tracing.traced import Traced

AXIS = "members"
_SPLIT = PartitionSpec(AXIS)
_SHARES_PER_CORE, _SMALLEST_SHARE = 8, 32  # several, since members differ in cost
_BAR = Bar("sweep")  # shared, because a new callback would recompile


def on_cores(member: Traced, rows: Any, batch_size: int | None, progress: bool) -> Any:
    """Threads that each run the compiled program on a share. XLA alone would use one core."""
    count = len(rows[0])
    cores = 1 if batches_lapack(member.program) else min(compiler.cores(), count)
    shares = cores * int(np.clip(count // (cores * _SMALLEST_SHARE), 1, _SHARES_PER_CORE))
    size = math.ceil(count / shares)
    rows = padded(rows, shares * size)
    wide = real_dtype() == np.float64

    def work(start: int) -> Any:
        with jax.enable_x64(wide):  # a setting of the calling thread may be its own
            share = jax.tree.map(lambda leaf: leaf[start : start + size], rows)
            return jax.block_until_ready(_on_one_device(member, share, batch_size))

    results, bar, pool = (
        [],
        Bar("sweep", -math.inf if progress else math.inf),
        ThreadPoolExecutor(cores),
    )
    try:
        for result in pool.map(work, range(0, shares * size, size)):
            results.append(result)
            bar.show(len(results) / shares)
    finally:
        pool.shutdown(cancel_futures=True)
    return _joined(results, count)


@compiled
def _on_one_device(member: Traced, share: Any, batch_size: int | None) -> Any:
    return in_batches(member, share, batch_size, None)


@compiled
def _joined(results: list[Any], count: int) -> Any:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[:count], *results)


def on_devices(
    member: Traced, rows: Any, mesh: Mesh, batch_size: int | None, progress: bool
) -> Any:
    count = len(rows[0])
    total = mesh.size * math.ceil(count / mesh.size)
    rows = padded(rows, total)
    spans_processes = mesh.is_multi_process and not inputs.is_traced(rows)
    if spans_processes:
        rows = jax.tree.map(lambda leaf: _distribute(leaf, mesh), rows)
    results = _sharded(member, rows, mesh, batch_size, progress)
    if spans_processes:
        results = multihost_utils.process_allgather(results, tiled=True)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf if total == count else leaf[:count]), results)


def _distribute(leaf: Any, mesh: Mesh) -> Array:
    if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        data = _distribute(jax.random.key_data(leaf), mesh)
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf))
    leaf = np.asarray(leaf)
    return jax.make_array_from_callback(leaf.shape, NamedSharding(mesh, _SPLIT), leaf.__getitem__)


@compiled
def _sharded(member: Traced, rows: Any, mesh: Mesh, batch_size: int | None, progress: bool) -> Any:
    def report(fraction: Array) -> None:
        lax.cond(lax.axis_index(AXIS) == 0, _BAR.report, lambda _: None, fraction)

    work = functools.partial(in_batches, most=batch_size, report=report if progress else None)
    specs = (PartitionSpec(), _SPLIT)
    mapped = jax.shard_map(work, mesh=mesh, in_specs=specs, out_specs=_SPLIT, check_vma=False)
    return mapped(member, rows)
