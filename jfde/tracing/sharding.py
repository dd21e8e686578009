"""Arrays on several devices. The solvers leave the layout of their own arrays to the compiler."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import AbstractMesh, AxisType, PartitionSpec, reshard, use_abstract_mesh


def devices_of(leaf: Any) -> int:
    """How many devices share an array. Tracers within `shard_map` are on one."""
    if isinstance(leaf, jax.core.Tracer):
        mesh = jax.typeof(leaf).sharding.mesh
        return 1 if mesh.empty or mesh.manual_axes else mesh.size
    return len(leaf.sharding.device_set) if isinstance(leaf, jax.Array) else 1


def on_automatic_axes(function: Callable[..., Any], *arrays: Any) -> Any:
    """`function(*arrays)`, inside `jit`. On a mesh with explicit axes, every result that ends in
    the shape of a sharded argument is sharded like it."""
    kinds = [jax.typeof(x) for x in arrays]
    meshes = [*(kind.sharding.mesh for kind in kinds), jax.sharding.get_abstract_mesh()]
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(*arrays)
    with use_abstract_mesh(
        mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
    ):
        results = function(*reshard(arrays, PartitionSpec()))
    specs = {kind.shape: kind.sharding.spec for kind in kinds if any(kind.sharding.spec)}

    def placed(x: Any) -> Any:
        first = next((i for i in range(x.ndim) if x.shape[i:] in specs), None)
        spec = () if first is None else (*[None] * first, *specs[x.shape[first:]])
        return reshard(x, PartitionSpec(*spec))

    with use_abstract_mesh(mesh):
        return jax.tree.map(placed, results)


def without_explicit_axes() -> Any:
    """A context in which to read a function that is to run `on_automatic_axes`."""
    is_explicit = jax.sharding.get_abstract_mesh().explicit_axes
    return use_abstract_mesh(AbstractMesh((), ())) if is_explicit else contextlib.nullcontext()


def unplaced(leaf: Any) -> Any:
    """An example for tracing, which says nothing of where the array lies."""
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) if devices_of(leaf) > 1 else leaf
