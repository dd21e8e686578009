"""Mapping a function over a long batch, in bounded memory and on all devices."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jfde.equations.raising import unwrapped
from jfde.solving.workers import AXIS, on_cores, on_devices
from jfde.support import foreign, inputs, memory
from jfde.support.interrupts import interruptible
from jfde.tracing.context import is_eager
from jfde.tracing.traced import trace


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
    memory.check(needed, memory.checked_limit(max_bytes), f"The {count} results", remedy)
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
    return Mesh(chosen, (AXIS,))
