"""Mapping a function over a long batch, in bounded memory and on all devices."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jfde.equations.raising import unwrapped
from jfde.support import foreign, inputs, memory
from jfde.support.programs import compiled
from jfde.support.progress import Bar
from jfde.support.tracing import Traced, trace

_AXIS = "members"
_SPLIT = PartitionSpec(_AXIS)
_BATCH_BYTES = 2**24  # of a batch's largest array; more only falls out of cache
_LARGEST_BATCH = 64
_BAR = Bar("sweep")


def sweep(
    fn: Callable[[Any], Any],
    params: Any,
    *,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
    max_bytes: float = memory.MAX_BYTES,
) -> Any:
    """What `jax.vmap(fn)(params)` returns, computed a batch at a time on every device.

    Under `jax.distributed`, every process makes the same call and receives the whole result.

    Args:
        fn: a function of one member of `params`.
        params: a pytree of arrays that share their leading axis. A pandas frame counts as the
            dict of its columns.
        batch_size: the most members that a device works on at once. The default follows from
            the size of the arrays that `fn` makes.
        devices: defaults to `jax.devices()`.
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
    memory.check(needed, memory.checked_limit(max_bytes), f"The {count} results", remedy)
    rows = (np.arange(count, dtype=np.int32), arrays)
    with unwrapped():
        results = _on_mesh(member, rows, _device_mesh(devices), batch_size, progress)
        return jax.block_until_ready(results)


def _on_mesh(member: Traced, rows: Any, mesh: Mesh, batch_size: int | None, progress: bool) -> Any:
    """`rows` holds the members' indices, and their parameters."""
    count = len(rows[0])
    total = mesh.size * math.ceil(count / mesh.size)
    rows = jax.tree.map(lambda leaf: _pad(leaf, total), rows)
    spans_processes = mesh.is_multi_process and not inputs.is_traced(rows)
    if spans_processes:
        rows = jax.tree.map(lambda leaf: _distribute(np.asarray(leaf), mesh), rows)
    results = _on_devices(member, rows, mesh, batch_size, progress)
    if spans_processes:
        results = multihost_utils.process_allgather(results, tiled=True)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf if total == count else leaf[:count]), results)


def _as_arrays(leaf: Any) -> Any:
    if (names := foreign.column_names(leaf)) is not None:
        return {name: _as_arrays(leaf[name]) for name in names}
    if not (isinstance(leaf, list | float | range | np.ndarray) or foreign.is_series(leaf)):
        return leaf
    array = jnp.asarray(leaf) if inputs.is_traced(leaf) else foreign.to_numpy("params", leaf)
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


def _pad(leaf: Array, length: int) -> Array:
    """Fill up with copies of the last member, which cannot fail where it does not."""
    return leaf if len(leaf) == length else leaf[np.minimum(np.arange(length), len(leaf) - 1)]


def _distribute(leaf: np.ndarray, mesh: Mesh) -> Array:
    return jax.make_array_from_callback(leaf.shape, NamedSharding(mesh, _SPLIT), leaf.__getitem__)


@compiled
def _on_devices(
    member: Traced, rows: Any, mesh: Mesh, batch_size: int | None, progress: bool
) -> Any:
    size = batch_size or _affordable_batch(member)

    def work(member: Traced, share: Any) -> Any:
        def run(row: Any) -> Any:
            index, own = row
            return member(own, substitutes={"sweep_member": lambda: [index]})

        return _in_batches(run, share, size, progress)

    specs = (PartitionSpec(), _SPLIT)
    return jax.shard_map(work, mesh=mesh, in_specs=specs, out_specs=_SPLIT, check_vma=False)(
        member, rows
    )


def _in_batches(member: Callable[[Any], Any], share: Any, most: int, progress: bool) -> Any:
    """One device's share, in equal batches so that `member` is compiled once."""
    count = len(jax.tree.leaves(share)[0])
    batches = math.ceil(count / most)
    size = math.ceil(count / batches)
    # Recomputing a batch for its gradient keeps the memory bounded under `grad` too.
    batched = jax.vmap(member) if batches == 1 else jax.checkpoint(jax.vmap(member))

    def run(row: tuple[Array, Any]) -> Any:
        index, batch = row
        if progress:
            lax.cond(lax.axis_index(_AXIS) == 0, _BAR.report, lambda _: None, (index + 1) / batches)
        return batched(batch)

    rows = jax.tree.map(
        lambda x: _pad(x, batches * size).reshape(batches, size, *x.shape[1:]), share
    )
    results = lax.map(run, (jnp.arange(batches), rows))
    return jax.tree.map(lambda x: x.reshape(batches * size, *x.shape[2:])[:count], results)


def _affordable_batch(member: Traced) -> int:
    operations = list(member.program.operations())
    sizes = [8 * getattr(kind, "size", 0) for each in operations for kind in each.types]
    largest = max(
        _largest_array(tuple(x for each in operations for x in each.params.values())), *sizes, 1
    )
    return max(1, min(_LARGEST_BATCH, _BATCH_BYTES // largest))


def _largest_array(program: Any) -> int:
    """Roughly the bytes of the largest value in a jaxpr or any jaxpr inside it."""
    if isinstance(program, tuple):
        return max(map(_largest_array, program), default=1)
    largest = 1
    for equation in getattr(program, "eqns", ()):
        sizes = [8 * getattr(variable.aval, "size", 0) for variable in equation.outvars]
        largest = max(largest, _largest_array(tuple(equation.params.values())), *sizes)
    return largest
