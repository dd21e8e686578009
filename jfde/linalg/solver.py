"""Restarted GMRES, in real numbers, on vectors of any shape and sharding.

The linear solver of an implicit step, which the structure of the system picks.

It solves with shift M - scale J. J is the whole Jacobian where that is small or has a known
pattern, and else `lam`. Whatever it misses, GMRES makes up for.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.linalg.direct import Pencil
from jfde.linalg.jacobians import DENSE_SIZE, LARGEST_BLOCK, Sparsity, block_jacobian
from jfde.linalg.matrices import Blocks, Map, Matrix, added, common_block, times
from jfde.support.machine import roundoff
from jfde.tracing.transforms import zeros_of

LONG_RESTART, SHORT_RESTART = 48, 12
_MOST_ITERATIONS = 960
Preconditioner = Callable[[Array, Array, Array], Array]
"""From a shift, a scale and a right side to the solution."""
LARGE = 400  # unknowns, beyond which memory and linear solves are all that counts
_SAME_SCALE = 0.2  # the relative change of h^alpha up to which factors are kept


class _Arnoldi(NamedTuple):
    steps: Array
    basis: Array
    triangle: Array  # the Hessenberg matrix, rotated
    rotation: Array  # its first column holds the right side, and so the relative residual


def gmres(matvec: Map, right: Array, tolerance: Array | float, restart: int) -> Array:
    """The solution to a relative residual, or NaN. `matvec` includes any preconditioner."""
    size = _norm(right)

    def cycle(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, residual, norm, _, cycles = state
        change, left, share = _cycle(matvec, residual / norm, tolerance * size / norm, restart)
        return x + norm * change, norm * left, norm * share, norm, cycles + 1

    def unfinished(state: tuple[Array, ...]) -> Array:
        norm, before, cycles = state[2:]
        is_hopeful = (norm < 0.95 * before) & (cycles * restart < _MOST_ITERATIONS)
        return (norm > tolerance * size) & is_hopeful

    start: tuple[Array, ...] = (jnp.zeros_like(right), right, size, jnp.inf + size, jnp.int32(0))
    x, _, norm, *_ = lax.while_loop(unfinished, cycle, start)
    return jnp.where(norm <= jnp.maximum(tolerance, roundoff() ** 0.4) * size, x, jnp.nan)


def _norm(x: Array) -> Array:
    """Its square may be out of range."""
    largest = jnp.max(abs(x))
    return largest * jnp.sqrt(jnp.sum((x / jnp.where(largest > 0, largest, 1)) ** 2))


def _cycle(matvec: Map, unit: Array, tolerance: Array, restart: int) -> tuple[Array, ...]:
    """The best change, the residual that it leaves, and the size of that."""

    def unfinished(state: _Arnoldi) -> Array:
        return (state.steps < restart) & (abs(state.rotation[state.steps, 0]) > tolerance)

    basis = jnp.zeros((restart + 1, *unit.shape)).at[0].set(unit)
    start = _Arnoldi(jnp.int32(0), basis, jnp.zeros((restart + 1, restart)), jnp.eye(restart + 1))
    end = lax.while_loop(unfinished, lambda state: _extended(matvec, state), start)

    def substitute(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (right, change), k = state, end.steps - 1 - i
        weight = right[k] / end.triangle[k, k]
        return right - weight * end.triangle[:, k], change + weight * end.basis[k]

    first = (end.rotation[:, 0], jnp.zeros_like(unit))
    last = end.rotation[end.steps]
    change = lax.fori_loop(jnp.int32(0), end.steps, substitute, first)[1]
    return change, jnp.tensordot(last[0] * last, end.basis, 1), abs(last[0])


def _extended(matvec: Map, state: _Arnoldi) -> _Arnoldi:
    k, basis = state.steps, state.basis

    def project(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        overlap = jnp.sum(basis[i] * state[0])
        return state[0] - overlap * basis[i], state[1].at[i].set(overlap)

    first = (matvec(basis[k]), jnp.zeros(len(basis)))
    vector, column = lax.fori_loop(jnp.int32(0), k + 1, project, first)
    rest, column = _norm(vector), state.rotation @ column
    diagonal = jnp.hypot(column[k], rest)
    givens = jnp.array([[column[k], rest], [-rest, column[k]]]) / diagonal
    rows = givens @ lax.dynamic_slice_in_dim(state.rotation, k, 2)
    return _Arnoldi(
        k + 1,
        basis.at[k + 1].set(vector / jnp.where(rest > 0, rest, 1)),
        state.triangle.at[:, k].set(column.at[k].set(diagonal)),
        lax.dynamic_update_slice_in_dim(state.rotation, rows, k, 0),
    )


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
