"""Working through a share of a sweep in batches of bounded size.

Spreading a sweep over the cores of one CPU, or over devices and processes.

Mapping a function over a long batch, in bounded memory and on all devices.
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
from jfde.support import foreign, inputs
from jfde.support.inputs import checked_limit
from jfde.support.machine import MAX_BYTES, check_memory, real_dtype
from jfde.support.progress import Bar, interruptible
from jfde.tracing.programs import compiled, cores
from jfde.tracing.traced import Program, Traced, trace
from jfde.tracing.transforms import is_eager, is_traced

_BATCH_BYTES = 2**24  # of a batch's largest array; more only falls out of cache
_LARGEST_BATCH = 64
_LAPACK = ("lu", "cholesky", "eig", "eigh", "svd", "qr", "geqrf", "triangular_solve", "schur")
AXIS = "members"
_SPLIT = PartitionSpec(AXIS)
_SHARES_PER_CORE, _SMALLEST_SHARE = 8, 32  # several, since members differ in cost
_BAR = Bar("sweep")  # shared, because a new callback would recompile


def padded(rows: Any, length: int) -> Any:
    """Fill up with copies of the last member, which cannot fail where it does not."""

    def pad(leaf: Any) -> Any:
        return leaf if len(leaf) == length else leaf[np.minimum(np.arange(length), len(leaf) - 1)]

    return jax.tree.map(pad, rows)


def in_batches(
    member: Traced, share: Any, most: int | None, report: Callable[[Array], None] | None
) -> Any:
    """`share` holds the members' indices and their parameters. The batches are equal, so that
    `member` is compiled once."""
    count = len(share[0])
    batches = math.ceil(count / (most or _affordable_batch(member)))
    size = math.ceil(count / batches)

    def one(row: Any) -> Any:
        index, own = row
        return member(own, substitutes={"sweep_member": lambda: [index]})

    # Recomputing a batch for its gradient keeps the memory bounded under `grad` too.
    batched = jax.vmap(one) if batches == 1 else jax.checkpoint(jax.vmap(one))

    def run(row: tuple[Array, Any]) -> Any:
        if report:
            report((row[0] + 1) / batches)
        return batched(row[1])

    rows = jax.tree.map(
        lambda x: x.reshape(batches, size, *x.shape[1:]), padded(share, batches * size)
    )
    results = lax.map(run, (jnp.arange(batches), rows))
    return jax.tree.map(lambda x: x.reshape(batches * size, *x.shape[2:])[:count], results)


def _affordable_batch(member: Traced) -> int:
    sizes = [
        8 * getattr(kind, "size", 0) for _, types in member.program.contents() for kind in types
    ]
    return max(1, min(_LARGEST_BATCH, _BATCH_BYTES // max([1, *sizes])))


@functools.lru_cache(maxsize=8)
def batches_lapack(program: Program) -> bool:
    """Two batched LAPACK calls at once can deadlock; see `jfde.linalg.inversion`."""
    return any(name in _LAPACK for name, _ in program.contents())


def on_cores(member: Traced, rows: Any, batch_size: int | None, progress: bool) -> Any:
    """Threads that each run the compiled program on a share. XLA alone would use one core."""
    count = len(rows[0])
    threads = 1 if batches_lapack(member.program) else min(cores(), count)
    shares = threads * int(np.clip(count // (threads * _SMALLEST_SHARE), 1, _SHARES_PER_CORE))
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
        ThreadPoolExecutor(threads),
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
    spans_processes = mesh.is_multi_process and not is_traced(rows)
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
    member, shapes = trace(lambda own: fn(eqx.combine(own, static)), example)
    needed = count * sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(shapes))
    remedy = "Let fn return only what you need, or raise max_bytes."
    check_memory(needed, checked_limit(max_bytes), f"The {count} results", remedy)
    rows, mesh = (np.arange(count, dtype=np.int32), arrays), _device_mesh(devices)
    with interruptible(), unwrapped():
        if devices is None and mesh.size == 1 and jax.default_backend() == "cpu" and is_eager():
            return on_cores(member, rows, batch_size, progress)
        return jax.block_until_ready(on_devices(member, rows, mesh, batch_size, progress))


def _as_arrays(leaf: Any) -> Any:
    if (names := foreign.column_names(leaf)) is not None:
        return {name: _as_arrays(leaf[name]) for name in names}
    if not (isinstance(leaf, list | float | range | np.ndarray) or foreign.is_series(leaf)):
        return leaf
    array = jnp.asarray(leaf) if is_traced(leaf) else foreign.to_numpy("params", leaf)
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
    return Mesh(chosen, (AXIS,))
