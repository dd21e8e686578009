"""Block-diagonal matrices of shape (groups, n, n), the one form that every `lam` takes.

An elementwise `lam` has n = 1, a dense one a single group, and a scalar is one 1 x 1 block that
broadcasts. Vectors are flat, with the n entries of a group side by side.
"""

import jax.numpy as jnp
from jax import Array

from jfde.numerics.inversion import invert

_FUSED_SIZE = 12  # smaller products fuse with their neighbours, which beats a library call


def apply(blocks: Array, vectors: Array) -> Array:
    """The product with vectors (..., groups * n); leading axes of `blocks` broadcast."""
    n = blocks.shape[-1]
    if n == 1:
        return blocks[..., 0, 0] * vectors
    grouped = vectors.reshape(*vectors.shape[:-1], -1, n)
    if n <= _FUSED_SIZE:
        product = jnp.sum(blocks * grouped[..., None, :], axis=-1)
    else:
        product = jnp.einsum("...ij,...j->...i", blocks, grouped)
    return product.reshape(vectors.shape)


def shifted_inverse(shift: Array, scale: Array, blocks: Array) -> Array:
    """The inverse of diag(shift) - diag(scale) blocks.

    `shift` and `scale` have one entry, or one per component, on their last axis.
    """
    n = blocks.shape[-1]

    def by_row(diagonal: Array) -> Array:
        return diagonal.reshape(*diagonal.shape[:-1], -1, min(n, diagonal.shape[-1]), 1)

    return invert(by_row(shift) * jnp.eye(n) - by_row(scale) * blocks)
