"""Decisions that a whole `vmap` batch takes together."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

_LARGE_BATCH = 24


@jax.custom_batching.custom_vmap
def any_member(flag: Array) -> Array:
    """Whether `flag` holds for any member of any enclosing `vmap`.

    On this a `cond` stays a branch, and a loop need not copy its whole state at every turn.
    """
    return jnp.any(flag)


@any_member.def_vmap
def _over_members(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return any_member(flags), False


def select(flag: Array, new: Any, old: Any) -> Any:
    """`new` where `flag` holds and else `old`, leaf by leaf, in the types of `old`."""
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b).astype(b.dtype), new, old)


def when(flag: Array, compute: Callable[[], Any], otherwise: Any) -> Any:
    """`compute()` where `flag` holds, at no cost to a batch in which it holds nowhere."""
    return lax.cond(any_member(flag), lambda: select(flag, compute(), otherwise), lambda: otherwise)


def by_batch_size(
    few: Callable[[Array], Array], many: Callable[[Array], Array]
) -> Callable[[Array], Array]:
    """One function in two forms, the second of which is the faster in a large batch."""
    function = jax.custom_batching.custom_vmap(few)
    function.def_vmap(
        lambda size, _, xs: (jax.vmap(many if size >= _LARGE_BATCH else few)(xs), True)
    )
    return function
