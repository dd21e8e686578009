"""Decisions that a whole `vmap` batch takes together."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


@jax.custom_batching.custom_vmap
def any_member(flag: Array) -> Array:
    """Whether `flag` holds for any member of any enclosing `vmap`.

    On this a `cond` stays a branch, and a loop need not copy its whole state at every turn.
    """
    return jnp.any(flag)


@any_member.def_vmap
def _over_members(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return any_member(flags), False
