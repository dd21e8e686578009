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

from jfde.support import inputs
from jfde.support.progress import Bar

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
) -> Any:
    """What `jax.vmap(fn)(params)` returns, computed a batch at a time on every device.

    Under `jax.distributed`, every process makes the same call and receives the whole result.

    Args:
        fn: a function of one member of `params`.
        params: a pytree of arrays that share their leading axis.
        batch_size: the most members that a device works on at once. The default follows from
            the size of the arrays that `fn` makes.
        devices: defaults to `jax.devices()`.
        progress: show a progress bar on standard error.
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function of one member of params, not {fn!r}.")
    if batch_size is not None:
        batch_size = inputs.count("batch_size", batch_size)
    arrays, static, count = _members(params)
    if count == 0:
        return eqx.filter_vmap(fn)(eqx.combine(arrays, static))
    mesh = _device_mesh(devices)
    total = mesh.size * math.ceil(count / mesh.size)
    arrays = jax.tree.map(lambda leaf: _pad(leaf, total), arrays)
    spans_processes = mesh.is_multi_process and not inputs.is_traced(arrays)
    if spans_processes:
        arrays = jax.tree.map(lambda leaf: _distribute(np.asarray(leaf), mesh), arrays)
    results = _on_devices(fn, arrays, static, mesh, batch_size, progress)
    if spans_processes:
        results = multihost_utils.process_allgather(results, tiled=True)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf if total == count else leaf[:count]), results)


def _members(params: Any) -> tuple[Any, Any, int]:
    """The arrays in `params`, the rest of it, and the number of members."""

    def as_array(leaf: Any) -> Any:
        return jnp.asarray(leaf) if isinstance(leaf, list | float) else leaf

    params = jax.tree.map(as_array, params, is_leaf=inputs.is_list_of_numbers)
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


@eqx.filter_jit
def _on_devices(
    fn: Callable[[Any], Any],
    arrays: Any,
    static: Any,
    mesh: Mesh,
    batch_size: int | None,
    progress: bool,
) -> Any:
    def member(own: Any) -> Any:
        return fn(eqx.combine(own, static))

    size = batch_size or _affordable_batch(member, jax.tree.map(lambda leaf: leaf[0], arrays))
    return jax.shard_map(
        lambda share: _in_batches(member, share, size, progress),
        mesh=mesh,
        in_specs=_SPLIT,
        out_specs=_SPLIT,
        check_vma=False,
    )(arrays)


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


def _affordable_batch(member: Callable[[Any], Any], example: Any) -> int:
    largest = _largest_array(jax.make_jaxpr(member)(example))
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
