"""The approximate inverse that drives Newton's iteration on a step.

In the eigenvectors of A the stages decouple, and each eigenvalue mu leaves mu^-alpha M - h^alpha J.
J is the whole Jacobian where that is small or has a known pattern, and else `lam`. Whatever it
misses, GMRES makes up for.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.linalg.jacobians import DENSE_SIZE, LARGEST_BLOCK, Sparsity, block_jacobian
from jfde.linalg.krylov import LONG_RESTART, SHORT_RESTART
from jfde.linalg.matrices import Blocks, Matrix, added, common_block
from jfde.linalg.pencil import Pencil
from jfde.linalg.vectors import Map
from jfde.radau.newton.quality import Quality
from jfde.radau.scheme.discretisation import LARGE
from jfde.radau.scheme.tableau import NARROW, Tableau, combine
from jfde.support.batching import by_batch_size
from jfde.support.interrupts import heartbeat
from jfde.tracing.context import zeros_of

Preconditioner = Callable[[Array, Array, Array], Array]
"""From a shift, a scale and a right side to the solution."""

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


class IterationMatrix(eqx.Module):
    tableau: Tableau = eqx.field(static=True)
    solver: LinearSolver
    factored: Factored
    quality: Quality
    beats: bool = eqx.field(static=True)  # whether a step is too long to wait for a heartbeat
    is_transposed: bool = eqx.field(static=True, default=False)

    def transposed(self) -> "IterationMatrix":
        return dataclasses.replace(self, is_transposed=not self.is_transposed)

    def response(self, source: Array) -> Array:
        """The size of the change over the step that is due to a constant term in its equations."""
        return abs(self(jnp.broadcast_to(source, (self.tableau.stages, source.shape[-1])))[-1])

    def __call__(self, residual: Array) -> Array:
        if self.beats:
            heartbeat()
        if self.is_transposed:
            plain = functools.partial(self._product, lambda few, many: few)
            return jax.linear_transpose(plain, residual)(residual)[0]
        is_wide = residual.shape[-1] > NARROW
        return self._product((lambda few, many: many) if is_wide else by_batch_size, residual)

    def _product(self, pick: Callable[[Map, Map], Map], residual: Array) -> Array:
        """Many columns are best served by real matrix products, and few by sums that fuse."""
        forth, back = self.tableau.to_eigenvectors, self.tableau.from_eigenvectors
        decouple = pick(
            lambda x: combine(forth, x),
            lambda x: lax.complex(*jnp.split(np.vstack([forth.real, forth.imag]) @ x, 2)),
        )
        couple = pick(
            lambda z: combine(back, z).real,
            lambda z: np.hstack([back.real, -back.imag]) @ jnp.concatenate([z.real, z.imag]),
        )
        return couple(self.solver.solve(self.factored, decouple(residual)))
