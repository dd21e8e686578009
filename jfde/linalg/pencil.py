"""Direct solves with diag(shift) M - diag(scale) J, the matrix of every implicit step.

A method knows two calls: `factor`, which gives a plain array that a loop can carry, and `solve`.
"""

import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.linalg import superlu
from jfde.linalg.inversion import invert
from jfde.linalg.matrices import Blocks, Matrix, common_block, identity, times
from jfde.tracing.host import on_host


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
        """The inverse of each block; or a ticket for sparse factors, which lie with the host. It
        frees those `replaced`, unless this member of a batch has not `wanted` new ones."""
        if n := common_block(self.size, self.jacobian, self.mass):
            return self._inverse_blocks(n)
        ticket = np.int32(0) if replaced is None else replaced
        return on_host(superlu.factor, ticket, ticket, wanted, *self._for_host())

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


_SOLVES = {trans: functools.partial(superlu.solve, trans) for trans in "NT"}
