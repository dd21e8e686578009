"""Conversion and checks of the numbers that users pass.

Concrete values come back as NumPy arrays, so that they can be checked even inside `jit`. Traced
ones pass through, and the solver checks them when it runs.
"""

import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jfde.support import foreign
from jfde.support.machine import complex_dtype, real_dtype
from jfde.tracing.transforms import devices_of, eagerly, is_traced

Numbers = np.ndarray | jax.Array


def is_scalar(value: Any) -> bool:
    return np.isscalar(value) or getattr(value, "ndim", None) == 0


def is_list_of_numbers(value: Any) -> bool:
    """Such a list, nested or not, means an array and not a pytree."""
    return isinstance(value, list) and all(is_list_of_numbers(x) or is_scalar(x) for x in value)


def is_sharded(tree: Any) -> bool:
    """Whether any leaf is known to lie on several devices."""
    return any(devices_of(leaf) > 1 for leaf in jax.tree.leaves(tree))


def array(name: str, value: Any, finite: bool = True) -> Numbers:
    """`value` in the working precision, real or complex."""
    if foreign.is_sparse(value):
        value = foreign.dense(name, value)
    stays = is_traced(value) or devices_of(value) > 1
    try:
        result: Numbers = jnp.asarray(value) if stays else foreign.to_numpy(name, value)
    except ValueError as error:
        raise ValueError(f"{name} must be a number or a rectangular array: {error}") from None
    if not jnp.issubdtype(result.dtype, jnp.number):
        raise TypeError(f"{name} must be a number or an array of numbers, not {value!r}.")
    if finite and isinstance(result, np.ndarray) and not np.isfinite(result).all():
        raise ValueError(f"{name} must be finite, but it holds NaN, infinity or a missing value.")
    return result.astype(complex_dtype() if np.iscomplexobj(result) else real_dtype())


def on_device(value: Numbers) -> jax.Array:
    """`value` as a JAX array. Concrete numbers stay concrete, also inside `jit`."""
    if isinstance(value, jax.Array):
        return value
    with eagerly():
        return jnp.asarray(value)


def real_array(name: str, value: Any, finite: bool = True) -> Numbers:
    """`value` as a real array."""
    result = array(name, value, finite)
    if jnp.iscomplexobj(result):
        raise TypeError(f"{name} must be real, not complex.")
    return result


def real_scalar(
    name: str, value: Any, advice: str = "For several values use jax.vmap or jfde.sweep."
) -> Numbers:
    """`value` as a real array of shape ()."""
    result = real_array(name, value)
    if result.ndim:
        raise ValueError(
            f"{name} must be a single number, not an array of shape {result.shape}. {advice}"
        )
    return result


def positive(name: str, value: Any) -> float:
    """`value` as a concrete, positive float."""
    number = float(real_scalar(name, value))
    if number <= 0:
        raise ValueError(f"{name} must be positive, not {number}.")
    return number


def count(name: str, value: Any) -> int:
    """`value` as a concrete whole number of at least 1."""
    if is_traced(value):
        raise TypeError(
            f"{name} sets array shapes, so it cannot be traced. Pass a Python integer, "
            "or mark it static in jit."
        )
    number = value.item() if getattr(value, "ndim", None) == 0 else value
    is_number = isinstance(number, numbers.Real) and not isinstance(number, bool)
    if not (is_number and number >= 1 and number % 1 == 0):
        raise ValueError(f"{name} must be a whole number of at least 1, not {value!r}.")
    return int(number)


def checked_limit(max_bytes: Any) -> float:
    """A limit on memory, which may be infinite."""
    return max_bytes if max_bytes == math.inf else positive("max_bytes", max_bytes)
