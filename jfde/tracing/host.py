"""Calling NumPy code from a compiled program.

`jax.pure_callback` first copies its arguments to a device, through the thread pool that the caller
is blocking. That is slow for a matrix that is only passed along, and can deadlock a few cores.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

_host = Primitive("jfde_host_callback")


def on_host(function: Callable[..., np.ndarray], like: Any, *arrays: Any) -> Array:
    """`function(*arrays)`, shaped `like` that. It must be pure, and has no derivative.

    Each `vmap` puts an axis before every argument, of length 1 where all members share it.
    """
    result = jax.core.ShapedArray(like.shape, like.dtype)
    return _host.bind(*map(jnp.asarray, arrays), function=function, result=result)


def _batch(
    arrays: Sequence[Array], axes: Sequence[int | None], function: Any, result: Any
) -> tuple[Array, int]:
    pairs = zip(arrays, axes, strict=True)
    rows = [x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    result = jax.core.ShapedArray((max(map(len, rows)), *result.shape), result.dtype)
    return _host.bind(*rows, function=function, result=result), 0


def _lower(context: Any, *operands: Any, function: Any, result: Any) -> Any:
    from jax._src.callback import _callback_op_sharding, emit_python_callback

    def call(*arrays: Any) -> tuple[np.ndarray]:
        value = np.broadcast_to(function(*map(np.asarray, arrays)), result.shape)
        return (np.asarray(value, result.dtype, order="C"),)

    types = (context.avals_in, context.avals_out)
    sharding = _callback_op_sharding(context.module_context.axis_context, None, types[1])
    options: Any = {"has_side_effect": False, "returns_token": False, "sharding": sharding}
    return emit_python_callback(context, call, None, operands, *types, **options)[0]


_host.def_impl(
    lambda *xs, function, result: jnp.asarray(function(*map(np.asarray, xs)), result.dtype)
)
_host.def_abstract_eval(lambda *arrays, function, result: result)
batching.primitive_batchers[_host] = _batch
mlir.register_lowering(_host, _lower, cacheable=False)
