"""The inverses and the eigenvalues of batches of matrices, without a batched LAPACK call.

Such a call waits on XLA's thread pool from inside it (jaxlib 0.10), so two at once can deadlock a
machine with few cores.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.linalg.vectors import summed
from jfde.support.precision import roundoff
from jfde.tracing.context import standard_arithmetic

_ELIMINATION_SIZE = 16  # larger matrices go to LAPACK one at a time


@jax.custom_jvp
def invert(matrices: Array) -> Array:
    """The inverse of each matrix on the last two axes."""
    n = matrices.shape[-1]
    if n == 1:
        return _reciprocal(matrices)
    if n == 2:
        adjugate = jnp.flip(matrices, (-1, -2)).mT * np.array([[1, -1], [-1, 1]], np.int8)
        return (
            adjugate
            * _reciprocal(summed(matrices[..., 0, :] * adjugate[..., 0], -1))[..., None, None]
        )
    one = _gauss_jordan if n <= _ELIMINATION_SIZE else _one_at_a_time
    return jax.vmap(one)(matrices.reshape(-1, n, n)).reshape(matrices.shape)


def _reciprocal(z: Array) -> Array:
    """XLA's complex division has branches for infinities, which keep it from being vectorised."""
    if not jnp.iscomplexobj(z):
        return 1 / z
    size = jnp.maximum(abs(z.real), abs(z.imag))
    x, y = z.real / size, z.imag / size
    factor = 1 / (size * (x * x + y * y))
    return lax.complex(factor * x, -factor * y)


@invert.defjvp
@standard_arithmetic()
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = invert(*primals)
    return inverse, -inverse @ tangents[0] @ inverse


_one_at_a_time = jax.custom_batching.sequential_vmap(lambda matrix: jnp.linalg.inv(matrix))


@standard_arithmetic()
def _gauss_jordan(matrix: Array) -> Array:
    n = len(matrix)
    rows = jnp.arange(n)[:, None]

    def eliminate(k: Array, both: Array) -> Array:
        best = jnp.argmax(jnp.where(rows[:, 0] >= k, abs(both[:, k]), -1))
        pivot = both[best] / both[best, k]
        both = jnp.where(rows == best, both[k], both)
        return jnp.where(rows == k, pivot, both - both[:, k, None] * pivot)

    augmented = jnp.hstack([matrix, jnp.eye(n, dtype=matrix.dtype)])
    return lax.fori_loop(0, n, eliminate, augmented)[:, n:]


@jax.custom_batching.sequential_vmap
def eigenvalues(matrix: Array) -> Array:
    """On any platform. JAX's own routine cannot be exported for an accelerator."""
    return lax.platform_dependent(matrix, cpu=jnp.linalg.eigvals, default=eigenvalues_by_qr)


@standard_arithmetic()
def eigenvalues_by_qr(matrix: Array) -> Array:
    """The QR algorithm with Rayleigh's shifts, which splits them off from the last row up."""
    n, index = len(matrix), jnp.arange(len(matrix))
    negligible = roundoff() * jnp.max(abs(matrix))

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        a, last, sweeps = state
        is_open = (index[:, None] <= last) & (index <= last)
        coupling = jnp.max(jnp.where(index < last, abs(a[last]), 0))
        # The imaginary nudge gets a real matrix off the real axis, where it could stall.
        shift = (a[last, last] + 0.1j * coupling) * jnp.eye(n)
        q, r = jnp.linalg.qr(jnp.where(is_open, a - shift, jnp.eye(n)))
        splits = coupling <= negligible
        return jnp.where(is_open & ~splits, r @ q + shift, a), last - splits, sweeps + 1

    start = (matrix + 0j, jnp.int32(n - 1), jnp.int32(0))
    return jnp.diagonal(lax.while_loop(lambda s: (s[1] > 0) & (s[2] < 60 * n), sweep, start)[0])
