"""`sweep`: mapping a function over many parameters, in bounded memory and on all devices.

A member is one row of the parameters. The members are divided into shares, one for each device or
several for each core of a lone CPU. A share is worked through in batches, each under `vmap`.
"""

import functools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jfde.equations.result import unwrapped
from jfde.support import inputs
from jfde.support.inputs import column_names, is_series, to_numpy
from jfde.support.machine import MAX_BYTES, check_memory, real_dtype
from jfde.support.progress import Bar, Report, interruptible
from jfde.tracing.programs import compiled, cores
from jfde.tracing.traced import Program, Traced, trace
from jfde.tracing.transforms import is_eager, is_traced

_BATCH_BYTES = 2**24  # of a batch's largest array; more only falls out of cache
_BYTES_PER_NUMBER = 8
_LARGEST_BATCH = 64  # a batch waits for its slowest member, and a larger one spares little more
_SHARES_PER_CORE = 8  # several, since members differ in cost
_SMALLEST_SHARE = 32  # members; fewer do not repay a call of their own
_LAPACK = ("lu", "cholesky", "eig", "eigh", "svd", "qr", "geqrf", "triangular_solve", "schur")
_AXIS = "members"
_SPLIT = PartitionSpec(_AXIS)
_BAR = Bar("sweep")  # shared, because a new callback would recompile


def sweep(
    fn: Callable[[Any], Any],
    params: Any,
    *,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
    max_bytes: float = MAX_BYTES,
) -> Any:
    """What `jax.vmap(fn)(params)` returns, computed a batch at a time on every device.

    Under `jax.distributed`, every process makes the same call and receives the whole result.

    Args:
        fn: a function of one member of `params`.
        params: a pytree of arrays that share their leading axis. A pandas frame counts as the
            dict of its columns.
        batch_size: the most members that a device works on at once. The default follows from
            the size of the arrays that `fn` makes.
        devices: defaults to `jax.devices()`. If that is one CPU, all its cores are used.
        progress: show a progress bar on standard error.
        max_bytes: a sweep whose results alone would need more memory is refused.
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function of one member of params, not {fn!r}.")
    if batch_size is not None:
        batch_size = inputs.count("batch_size", batch_size)
    arrays, static, count = _members(params)
    if count == 0:
        return eqx.filter_vmap(fn)(eqx.combine(arrays, static))
    example = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), arrays)
    traced, shapes = trace(lambda own: fn(eqx.combine(own, static)), example)
    needed = count * sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(shapes))
    remedy = "Let fn return only what you need, or raise max_bytes."
    check_memory(needed, inputs.checked_limit(max_bytes), f"The {count} results", remedy)
    rows, mesh = (np.arange(count, dtype=np.int32), arrays), _device_mesh(devices)
    with interruptible(), unwrapped():
        if devices is None and mesh.size == 1 and jax.default_backend() == "cpu" and is_eager():
            return _on_cores(traced, rows, batch_size, progress)
        return jax.block_until_ready(_on_devices(traced, rows, mesh, batch_size, progress))


def _as_arrays(leaf: Any) -> Any:
    if (names := column_names(leaf)) is not None:
        return {name: _as_arrays(leaf[name]) for name in names}
    if not (isinstance(leaf, list | float | range | np.ndarray) or is_series(leaf)):
        return leaf
    array = jnp.asarray(leaf) if is_traced(leaf) else to_numpy("params", leaf)
    if array.dtype.kind in "OSU":
        raise TypeError(f"params must hold numbers, not {leaf!r}. Leave out any text.")
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype))


def _members(params: Any) -> tuple[Any, Any, int]:
    """The arrays in `params`, the rest of it, and the number of members."""
    params = jax.tree.map(_as_arrays, params, is_leaf=inputs.is_list_of_numbers)
    arrays, static = eqx.partition(params, eqx.is_array)
    shapes = [leaf.shape for leaf in jax.tree.leaves(arrays)]
    if not shapes or () in shapes or len({shape[0] for shape in shapes}) > 1:
        raise ValueError(
            f"params must hold arrays that share their leading axis, not of shapes {shapes}. "
            "Let fn close over whatever is the same for all members."
        )
    return arrays, static, shapes[0][0]


def _device_mesh(devices: Sequence[Any] | None) -> Mesh:
    chosen = np.ravel(np.array(jax.devices() if devices is None else devices))
    if not chosen.size or not all(isinstance(device, jax.Device) for device in chosen):
        raise ValueError(f"devices must be a list of entries of jax.devices(), not {devices!r}.")
    return Mesh(chosen, (_AXIS,))


# The cores of one CPU.


def _on_cores(traced: Traced, rows: Any, batch_size: int | None, progress: bool) -> Any:
    """Threads that each run the compiled program on a share. XLA alone would use one core."""
    count = len(rows[0])
    threads = 1 if _calls_lapack(traced.program) else min(cores(), count)
    shares = threads * int(np.clip(count // (threads * _SMALLEST_SHARE), 1, _SHARES_PER_CORE))
    size = math.ceil(count / shares)
    rows = _padded(rows, shares * size)
    wide = real_dtype() == np.float64

    def work(start: int) -> Any:
        with jax.enable_x64(wide):  # a setting of the calling thread may be its own
            share = jax.tree.map(lambda leaf: leaf[start : start + size], rows)
            return jax.block_until_ready(_on_one_device(traced, share, batch_size))

    results, pool = [], ThreadPoolExecutor(threads)
    bar = Bar("sweep", quiet_until=-math.inf if progress else math.inf)
    try:
        for result in pool.map(work, range(0, shares * size, size)):
            results.append(result)
            bar.show(len(results) / shares)
    finally:
        pool.shutdown(cancel_futures=True)
    return _joined(results, count)


@functools.lru_cache(maxsize=8)  # a sweep is often repeated, and its program is long
def _calls_lapack(program: Program) -> bool:
    """Two batched LAPACK calls at once can deadlock; see `jfde.linalg.direct`."""
    return any(name in _LAPACK for name, _ in program.contents())


@compiled
def _on_one_device(traced: Traced, share: Any, batch_size: int | None) -> Any:
    return _in_batches(traced, share, batch_size, None)


@compiled
def _joined(results: list[Any], count: int) -> Any:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[:count], *results)


# Several devices or processes.


def _on_devices(
    traced: Traced, rows: Any, mesh: Mesh, batch_size: int | None, progress: bool
) -> Any:
    count = len(rows[0])
    total = mesh.size * math.ceil(count / mesh.size)
    rows = _padded(rows, total)
    spans_processes = mesh.is_multi_process and not is_traced(rows)
    if spans_processes:
        rows = jax.tree.map(lambda leaf: _distribute(leaf, mesh), rows)
    results = _sharded(traced, rows, mesh, batch_size, progress)
    if spans_processes:
        results = multihost_utils.process_allgather(results, tiled=True)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf if total == count else leaf[:count]), results)


def _distribute(leaf: Any, mesh: Mesh) -> Array:
    """One array across all processes, from the copy that each of them holds."""
    if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        data = _distribute(jax.random.key_data(leaf), mesh)
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf))
    leaf = np.asarray(leaf)
    return jax.make_array_from_callback(leaf.shape, NamedSharding(mesh, _SPLIT), leaf.__getitem__)


@compiled
def _sharded(traced: Traced, rows: Any, mesh: Mesh, batch_size: int | None, progress: bool) -> Any:
    def report(fraction: Array) -> None:
        lax.cond(lax.axis_index(_AXIS) == 0, _BAR.report, lambda _: None, fraction)

    work = functools.partial(_in_batches, most=batch_size, report=report if progress else None)
    specs = (PartitionSpec(), _SPLIT)
    mapped = jax.shard_map(work, mesh=mesh, in_specs=specs, out_specs=_SPLIT, check_vma=False)
    return mapped(traced, rows)


# One share.


def _in_batches(traced: Traced, share: Any, most: int | None, report: Report | None) -> Any:
    """`share` holds the members' indices and their parameters. The batches are equal, so that
    the function is compiled once."""
    count = len(share[0])
    batches = math.ceil(count / (most or _affordable_batch(traced)))
    size = math.ceil(count / batches)

    def one(row: Any) -> Any:
        index, own = row
        return traced(own, substitutes={"sweep_member": lambda: [index]})

    # Recomputing a batch for its gradient keeps the memory bounded under `grad` too.
    batched = jax.vmap(one) if batches == 1 else jax.checkpoint(jax.vmap(one))

    def run(row: tuple[Array, Any]) -> Any:
        if report:
            report((row[0] + 1) / batches)
        return batched(row[1])

    rows = jax.tree.map(
        lambda x: x.reshape(batches, size, *x.shape[1:]), _padded(share, batches * size)
    )
    results = lax.map(run, (jnp.arange(batches), rows))
    return jax.tree.map(lambda x: x.reshape(batches * size, *x.shape[2:])[:count], results)


def _affordable_batch(traced: Traced) -> int:
    sizes = [getattr(kind, "size", 0) for _, types in traced.program.contents() for kind in types]
    return max(1, min(_LARGEST_BATCH, _BATCH_BYTES // (_BYTES_PER_NUMBER * max([1, *sizes]))))


def _padded(rows: Any, length: int) -> Any:
    """Fill up with copies of the last member, which cannot fail where it does not."""

    def pad(leaf: Any) -> Any:
        return leaf if len(leaf) == length else leaf[np.minimum(np.arange(length), len(leaf) - 1)]

    return jax.tree.map(pad, rows)
