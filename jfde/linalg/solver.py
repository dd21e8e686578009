"""The linear solver of an implicit step, and every size at which that choice changes.

A step solves with shift M - scale J, where J approximates the Jacobian of lam y + f. A method knows
its solver by two calls, as in SUNDIALS: `set_up` factors that matrix, and `solve` applies the
factors. If J is not the whole Jacobian, GMRES makes up for the rest.

| Solver           | J                              | Chosen for                                |
|------------------|--------------------------------|-------------------------------------------|
| `BlockSolver`    | all of it, in dense blocks     | small systems, and those of small blocks  |
| `SparseSolver`   | all of it, on a known pattern  | large systems with a `sparsity`           |
| `LinearPart`     | `lam` alone                    | other large systems                       |
| `Preconditioned` | what the user's one inverts    | `Radau(precondition=...)`                 |

Each cycle of GMRES minimises |b - A x| over x in the span of b, A b, A^2 b and so on (Saad and
Schultz, SIAM J. Sci. Stat. Comput. 7 (1986), 856). `gmres` takes vectors of any sharding.
"""

import abc
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.linalg import superlu
from jfde.linalg.direct import Pencil, invert
from jfde.linalg.jacobians import LARGEST_BLOCK, Sparsity, block_jacobian
from jfde.linalg.matrices import Blocks, Map, Matrix, added, common_block, times
from jfde.support.machine import roundoff
from jfde.tracing.transforms import zeros_of

Preconditioner = Callable[[Array, Array, Array], Array]
"""From a shift, a scale and a right side to the solution."""
# Sizes, in real unknowns
DENSE_SIZE = 128  # up to which a dense inverse is cheaper than sparse factors on the host
LARGE = 400  # beyond which memory and linear solves are all that counts
_LONG_BASIS = 2**13  # up to which GMRES can afford a long restart
_HUGE = 2**20  # beyond which even a short one must be halved to fit in memory
_LARGEST_SEARCHED = 2**16  # components; the search for a pattern takes n^1.5 operations
_LONG_RESTART, _SHORT_RESTART = 48, 12
_SAME_MATRIX = 0.2  # the relative change of the shifts and the scale up to which factors are kept
_MOST_ITERATIONS = 960  # twenty long cycles; a system that needs more lacks a preconditioner
_STAGNATION = 0.95  # a cycle that leaves more of the residual than this ends the search


class Factored(NamedTuple):
    """What a set-up leaves."""

    jacobian: Array  # its data, unless it is `lam`
    shifts: Array
    scale: Array
    factors: Array

    def suits(self, shifts: Array, scale: Array) -> Array:
        """Whether these factors are close enough to those of another step."""
        changes = abs(jnp.log(self.scale / scale)) + abs(self.shifts / shifts - 1)
        return jnp.max(changes) < _SAME_MATRIX


class LinearSolver(eqx.Module):
    """Solves with shift M - scale J, for several shifts at once."""

    lam: Matrix
    mass: Matrix | None
    size: int = eqx.field(static=True)
    is_whole: bool = eqx.field(static=True)  # whether J is sure to be the whole Jacobian
    keeps_factors: bool = eqx.field(static=True)  # whether they are so dear that steps share them

    @abc.abstractmethod
    def jacobian(self, factored: Factored) -> Matrix:
        """J, as it was at the set-up."""

    def _entries(self, of_f: Map) -> Array:
        """What `jacobian` needs to know of f."""
        return jnp.zeros(0)

    @property
    def is_dense(self) -> bool:
        return False

    @property
    def restart(self) -> int:
        """Of GMRES, which needs a long one only where nothing is known of f."""
        return _SHORT_RESTART if self.size <= _HUGE else _SHORT_RESTART // 2

    def set_up(
        self,
        of_f: Map,
        shifts: Array,
        scale: Array,
        old: Factored | None = None,
        wanted: Array | bool = True,
    ) -> Factored:
        """`of_f` is the product with f's Jacobian. `old` is freed, where new ones are `wanted`."""
        new = Factored(self._entries(of_f), shifts, scale, jnp.zeros(0))
        return new._replace(factors=self._factors(new, old and old.factors, wanted))

    def solve(self, factored: Factored, right: Array) -> Array:
        """For each shift and its row of `right`."""
        return self._pencil(factored).solve(factored.factors, right)

    def blank(self, shifts: Array, scale: Array) -> Factored:
        """Factors of the right shapes that suit no step."""
        return zeros_of(lambda: self.set_up(lambda x: x, shifts, scale))

    def inverse(self, of_f: Map, scale: Array) -> Map:
        """A function that solves with M - scale J exactly, for one scale or one for each row."""
        one = jnp.ones((1, 1), np.result_type(scale.dtype, np.complex64))
        factored = self.set_up(of_f, one, scale)

        def approximately(right: Array) -> Array:
            return self.solve(factored, one * right).real[0]

        def matvec(x: Array) -> Array:
            return approximately(times(self.mass, x) - scale * (self.lam(x) + of_f(x)))

        def exactly(right: Array) -> Array:
            return gmres(matvec, approximately(right), roundoff() ** 0.4, self.restart)

        return approximately if self.is_whole else exactly

    def _factors(self, new: Factored, old: Array | None, wanted: Array | bool) -> Array:
        return self._pencil(new).factor(old, wanted)

    def _pencil(self, factored: Factored) -> Pencil:
        jacobian = self.jacobian(factored)
        return Pencil(factored.shifts, factored.scale, jacobian, self.mass, self.size)


class BlockSolver(LinearSolver):
    rows: int = eqx.field(static=True)  # of a block

    @property
    def is_dense(self) -> bool:
        return self.rows == self.size

    def jacobian(self, factored: Factored) -> Matrix:
        return Blocks(factored.jacobian)

    def _entries(self, of_f: Map) -> Array:
        return block_jacobian(lambda x: self.lam(x) + of_f(x), self.rows, self.size).data


class SparseSolver(LinearSolver):
    sparsity: Sparsity

    def jacobian(self, factored: Factored) -> Matrix:
        return added(self.sparsity.filled(factored.jacobian), self.lam, self.size)

    def _entries(self, of_f: Map) -> Array:
        return self.sparsity.jacobian(of_f, jnp.zeros(0).dtype).data


class LinearPart(LinearSolver):
    def jacobian(self, factored: Factored) -> Matrix:
        return self.lam

    @property
    def restart(self) -> int:
        is_weak = not self.keeps_factors and self.size <= _LONG_BASIS
        return _LONG_RESTART if is_weak else super().restart


class Preconditioned(LinearSolver):
    precondition: Preconditioner

    def jacobian(self, factored: Factored) -> Matrix:
        return self.lam

    def solve(self, factored: Factored, right: Array) -> Array:
        return self.precondition(factored.shifts, factored.scale, right)

    def _factors(self, new: Factored, old: Array | None, wanted: Array | bool) -> Array:
        return new.factors


def choose_solver(
    lam: Matrix,
    mass: Matrix | None,
    sparsity: Sparsity | None,
    precondition: Preconditioner | None,
    size: int,
    has_f: bool,
) -> LinearSolver:
    """The solver that suits the structure of a system. `sparsity` is that of f."""
    if precondition:
        return Preconditioned(lam, mass, size, False, False, precondition)
    n = common_block(size, lam, mass)
    if rows := _rows_of_blocks(lam, n, sparsity, size):
        return BlockSolver(lam, mass, size, rows == size or not has_f, rows > LARGE, rows)
    if sparsity:
        return SparseSolver(lam, mass, size, not has_f, True, sparsity)
    return LinearPart(lam, mass, size, not has_f, n == 0 or n > LARGE)


def _rows_of_blocks(lam: Matrix, n: int, sparsity: Sparsity | None, size: int) -> int:
    """Those that hold the whole Jacobian, or 0. `n` is for `lam` and `mass` alone.

    An elementwise `lam` is a cheap preconditioner, a number is none, and a dense matrix costs as
    much as the Jacobian.
    """
    if size <= DENSE_SIZE or n == size:
        return size
    if sparsity is None:
        is_elementwise = n <= 2 and len(lam.data) > 1
        return size if n and size <= LARGE and not is_elementwise else 0
    rows = math.lcm(n, sparsity.block)
    return rows if rows <= 2 * LARGEST_BLOCK else 0


def wants_pattern(size: int, components: int) -> bool:
    """Whether a search for the pattern of f is worth its time."""
    return size > DENSE_SIZE and components <= _LARGEST_SEARCHED


def release_factors(unknowns: int) -> None:
    """Free the sparse factors, after a solve that may have had any. A complex unknown is two."""
    if 2 * unknowns > DENSE_SIZE:
        superlu.release()


def solve_near_identity(matvec: Map, right: Array) -> Array:
    """For a map that has been preconditioned already, and is known by its products alone."""
    size = len(right)
    if size <= DENSE_SIZE:
        inverse = invert(block_jacobian(matvec, size, size).data[0])
        return jnp.sum(inverse * right[None], axis=1)
    restart = _LONG_RESTART if size <= _LONG_BASIS else _SHORT_RESTART
    krylov = functools.partial(gmres, tolerance=roundoff() ** 0.7, restart=restart)
    return lax.custom_linear_solve(matvec, right, krylov, krylov)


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
        is_hopeful = (norm < _STAGNATION * before) & (cycles * restart < _MOST_ITERATIONS)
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
