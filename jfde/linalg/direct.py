"""Direct solves with the pencil diag(shift) M - diag(scale) J, the matrix of every implicit step.

Dense blocks are inverted, and a sparse matrix goes to SuperLU on the host. No batch of matrices
goes to LAPACK in one call. Such a call waits on XLA's thread pool from inside it (jaxlib 0.10), so
two at once can deadlock a machine with few cores.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.linalg import superlu
from jfde.linalg.matrices import Blocks, Matrix, common_block, identity, summed, times
from jfde.support.machine import roundoff
from jfde.tracing.transforms import on_host, standard_arithmetic

_ELIMINATION_SIZE = 16  # larger matrices go to LAPACK one at a time

_one_at_a_time = jax.custom_batching.sequential_vmap(lambda matrix: jnp.linalg.inv(matrix))

_SOLVES = {trans: functools.partial(superlu.solve, trans) for trans in "NT"}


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


class Pencil(eqx.Module):
    """`shift` and `scale` end in an axis of 1 or `size` entries. Before it they may have one for
    several matrices, as the vectors then must."""

    shift: Array
    scale: Array
    jacobian: Matrix
    mass: Matrix | None
    size: int = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        return self.shift * times(self.mass, x) - self.scale * self.jacobian(x)

    def factor(self, replaced: Array | None = None, wanted: Array | bool = True) -> Array:
        """The inverse of each block; or a handle for sparse factors, which lie with the host. It
        frees those `replaced`, unless this member of a batch has not `wanted` new ones."""
        if n := common_block(self.size, self.jacobian, self.mass):
            return self._inverse_blocks(n)
        handle = np.int32(0) if replaced is None else replaced
        return on_host(superlu.factor, handle, handle, wanted, *self._for_host())

    def solve(self, factors: Array, right: Array) -> Array:
        if common_block(self.size, self.jacobian, self.mass):
            return Blocks(factors)(right)

        def by_host(trans: str, _: Any, b: Array) -> Array:
            return on_host(_SOLVES[trans], b, factors, b, *self._for_host())

        forward, backward = (functools.partial(by_host, trans) for trans in "NT")
        return lax.custom_linear_solve(self, right, forward, backward)

    def _inverse_blocks(self, n: int) -> Array:
        mass, jacobian = (
            m.in_blocks(n, self.size) for m in (self.mass or identity(), self.jacobian)
        )
        matrices = mass.scaled(self.shift) - jacobian.scaled(self.scale)
        if self.mass is None or n == 1:
            return invert(matrices)
        # The row of a constraint is as small as the step, and would lose every pivot.
        sizes = lax.stop_gradient(jnp.max(abs(matrices), axis=-1, keepdims=True))
        return invert(matrices / sizes) / sizes.mT

    def _for_host(self) -> list[Array]:
        shift, scale = jnp.broadcast_arrays(*map(jnp.atleast_2d, (self.shift, self.scale)))
        mass, jacobian = (m.entries(self.size) for m in (self.mass or identity(), self.jacobian))
        entries = [x for m in (mass, jacobian) for x in (m.data, m.rows, m.columns)]
        return lax.stop_gradient([jnp.int32(self.size), shift, scale, *entries])
