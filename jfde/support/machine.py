"""The limits of the machine: the floating-point type in use, and the memory that work may take.

jfde works in float64 if JAX has it switched on, and else in float32. Work that would not fit in
memory is refused before it starts.
"""

import functools
import gc
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

MAX_BYTES = 2**33  # the default of `max_bytes`: 8 GiB, which a laptop can spare


def real_dtype() -> np.dtype:
    """float64 if JAX has x64 on, else float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def complex_dtype() -> np.dtype:
    return np.result_type(real_dtype(), np.complex64)


def roundoff() -> float:
    """The machine epsilon of the working type, from which every tolerance follows."""
    return float(np.finfo(real_dtype()).eps)


def check_precision() -> None:
    """Follow a change of precision, and warn, once per process, of float32."""
    _in_force(real_dtype())
    if real_dtype() == np.float32:
        _warn_once()


@functools.lru_cache(maxsize=1)
def _in_force(dtype: np.dtype) -> None:
    """While any trace holds a NumPy array, JAX keeps to the type that it first chose for it. So
    jfde's tables can serve another precision only once the traces of the last are gone."""
    if _in_force.cache_info().currsize:
        jax.clear_caches()
        gc.collect()


@functools.cache
def _warn_once() -> None:
    warnings.warn(
        "jfde is working in float32, which limits it to about four digits. For float64, start "
        'your program with: jax.config.update("jax_enable_x64", True)',
        stacklevel=4,
    )


def strongly_typed(state: Any) -> Any:
    """`state` without weak types, which would have a loop or an update traced twice."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)


class TooLargeError(ValueError):
    """Some work would need more memory than `max_bytes`."""


def check_memory(needed: float, limit: float, subject: str, remedy: str) -> None:
    """Refuse work that needs more bytes than `limit`. `subject` is plural, `remedy` a sentence."""
    if needed > limit:
        raise TooLargeError(
            f"{subject} need about {needed / 2**30:.3g} GiB of memory for this problem, "
            f"above the limit of {limit / 2**30:.3g} GiB. {remedy}"
        )


def check_steps(needed: float, limit: float) -> None:
    """`check_memory` for the steps of a fixed mesh."""
    remedy = "Use fewer steps, ask for few times with ts=, or raise max_bytes."
    check_memory(needed, limit, "So many steps", remedy)
