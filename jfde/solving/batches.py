"""Working through a share of a sweep in batches of bounded size."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.tracing.traced import Program, Traced

_BATCH_BYTES = 2**24  # of a batch's largest array; more only falls out of cache
_LARGEST_BATCH = 64
_LAPACK = ("lu", "cholesky", "eig", "eigh", "svd", "qr", "geqrf", "triangular_solve", "schur")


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
