"""The linear solver of an implicit step, which the structure of the system picks.

It solves with shift M - scale J. J is the whole Jacobian where that is small or has a known
pattern, and else `lam`. Whatever it misses, GMRES makes up for.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfde.linalg.jacobians import DENSE_SIZE, LARGEST_BLOCK, Sparsity, block_jacobian
from jfde.linalg.krylov import LONG_RESTART, SHORT_RESTART, gmres
from jfde.linalg.matrices import Blocks, Matrix, added, common_block, times
from jfde.linalg.pencil import Pencil
from jfde.linalg.vectors import Map
from jfde.support.precision import roundoff
from jfde.tracing.context import zeros_of

Preconditioner = Callable[[Array, Array, Array], Array]
"""From a shift, a scale and a right side to the solution."""

LARGE = 400  # unknowns, beyond which memory and linear solves are all that counts
_SAME_SCALE = 0.2  # the relative change of h^alpha up to which factors are kept


class Factored(NamedTuple):
    """What a set-up leaves."""

    jacobian: Array  # its data, unless it is `lam`
    shifts: Array
    scale: Array
    factors: Array


class LinearSolver(eqx.Module):
    """The structure of a system picks the solver."""

    lam: Matrix
    mass: Matrix | None
    sparsity: Sparsity | None  # of f, unless J is in blocks
    precondition: Preconditioner | None
    size: int = eqx.field(static=True)
    is_whole: bool = eqx.field(static=True)  # whether J is sure to be the whole Jacobian
    block: int = eqx.field(static=True)  # the rows of J's blocks, if it has f's terms; else 0

    def __init__(
        self,
        lam: Matrix,
        mass: Matrix | None,
        sparsity: Sparsity | None,
        precondition: Preconditioner | None,
        size: int,
        has_f: bool,
    ) -> None:
        self.lam, self.mass, self.precondition, self.size = lam, mass, precondition, size
        self.block = (
            0 if precondition else _block(lam, common_block(size, lam, mass), sparsity, size)
        )
        self.sparsity = None if precondition or self.block else sparsity
        self.is_whole = self.is_dense or not (has_f or precondition)

    @property
    def is_dense(self) -> bool:
        return self.block == self.size

    @property
    def follows_f(self) -> bool:
        return bool(self.block or self.sparsity)

    @property
    def keeps_factors(self) -> bool:
        """Whether they cost so much more than a solve that later steps should use them again."""
        n = self.block or (0 if self.sparsity else common_block(self.size, self.lam, self.mass))
        return not self.precondition and (n == 0 or n > LARGE)

    @property
    def restart(self) -> int:
        """GMRES needs a long memory only where nothing is known of f."""
        is_blind = not (self.follows_f or self.precondition or self.keeps_factors)
        if is_blind and self.size <= 2**13:
            return LONG_RESTART
        return SHORT_RESTART if self.size <= 2**20 else SHORT_RESTART // 2

    def blank(self, shifts: Array, scale: Array) -> Factored:
        """It suits no step."""
        return zeros_of(lambda: self.set_up(lambda x: x, shifts, scale))

    def suits(self, old: Factored, shifts: Array, scale: Array) -> Array:
        changes = (abs(jnp.log(old.scale / scale)), abs(old.shifts / shifts - 1))
        return jnp.max(changes[0] + changes[1]) < _SAME_SCALE

    def set_up(
        self,
        of_f: Map,
        shifts: Array,
        scale: Array,
        old: Factored | None = None,
        wanted: Array | bool = True,
    ) -> Factored:
        """`of_f` is the product with f's Jacobian."""
        data = jnp.zeros(0)
        if self.block:
            data = block_jacobian(lambda x: self.lam(x) + of_f(x), self.block, self.size).data
        elif self.sparsity:
            data = self.sparsity.jacobian(of_f, data.dtype).data
        new = Factored(data, shifts, scale, jnp.zeros(0))
        if self.precondition:
            return new
        return new._replace(factors=self._pencil(new).factor(old and old.factors, wanted))

    def solve(self, factored: Factored, right: Array) -> Array:
        """For each shift and its row of `right`."""
        if self.precondition:
            return self.precondition(factored.shifts, factored.scale, right)
        return self._pencil(factored).solve(factored.factors, right)

    def inverse(self, of_f: Map, scale: Array) -> Map:
        """A function that solves with M - scale J, for one scale or one for each row."""
        one = jnp.ones((1, 1), np.result_type(scale.dtype, np.complex64))
        factored = self.set_up(of_f, one, scale)

        def approximately(right: Array) -> Array:
            return self.solve(factored, one * right).real[0]

        def matvec(x: Array) -> Array:
            return approximately(times(self.mass, x) - scale * (self.lam(x) + of_f(x)))

        def exactly(right: Array) -> Array:
            return gmres(matvec, approximately(right), roundoff() ** 0.4, self.restart)

        return approximately if self.is_whole else exactly

    def jacobian(self, factored: Factored) -> Matrix:
        if self.sparsity:
            return added(self.sparsity.filled(factored.jacobian), self.lam, self.size)
        return Blocks(factored.jacobian) if self.block else self.lam

    def _pencil(self, factored: Factored) -> Pencil:
        return Pencil(
            factored.shifts, factored.scale, self.jacobian(factored), self.mass, self.size
        )


def _block(lam: Matrix, n: int, sparsity: Sparsity | None, size: int) -> int:
    """`n` is for `lam` and `mass`. An elementwise `lam` is a cheap preconditioner, a number is
    none, and a dense matrix costs as much as the Jacobian."""
    if size <= DENSE_SIZE or n == size:
        return size
    if sparsity is None:
        is_elementwise = n <= 2 and len(lam.data) > 1
        return size if n and size <= LARGE and not is_elementwise else 0
    block = math.lcm(n, sparsity.block)
    return block if block <= 2 * LARGEST_BLOCK else 0
