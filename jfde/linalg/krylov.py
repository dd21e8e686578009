"""Restarted GMRES (Saad and Schultz, SIAM J. Sci. Stat. Comput. 7 (1986), 856).

Each cycle minimises |b - A x| over x in the span of b, A b, A^2 b and so on. It works in real
numbers, and on vectors of any shape and sharding, which JAX's own GMRES does not.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jfde.linalg.matrices import Map
from jfde.support.machine import roundoff

_MOST_ITERATIONS = 960  # twenty long cycles; a system that needs more lacks a preconditioner
_STAGNATION = 0.95  # a cycle that leaves more of the residual than this ends the search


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
