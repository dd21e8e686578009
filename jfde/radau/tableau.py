"""The constants of Radau IIA, and the collocation polynomial that a step leaves.

The nodes c are the zeros of P_s(2c - 1) - P_(s-1)(2c - 1), for the Legendre polynomials P and s
stages. The matrix A integrates a polynomial from 0 to each node, given its values at the nodes.
See Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.5.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre as series

from jfde.linalg.matrices import summed
from jfde.numerics.quadrature import horner, interpolation, legendre

NARROW = 8  # unknowns, up to which products are written out
_TAYLOR_TERMS = 24  # of A^-alpha in alpha, which reach rounding level up to alpha = 1


class Tableau:
    """The method with so many stages."""

    def __init__(self, stages: int) -> None:
        self.stages, self.nodes = stages, _nodes(stages)
        self.knots = np.r_[0, self.nodes]
        points, weights = legendre(stages)
        self.matrix = np.stack(
            [c * weights @ interpolation(self.nodes, c * points) for c in self.nodes]
        )
        self.centre = np.linalg.det(self.matrix) ** (1 / stages)  # of its eigenvalues, by size
        self.eigenvalues, self.to_eigenvectors, self.from_eigenvectors = _eigensystem(self.matrix)
        # From the increments at the nodes to the Legendre coefficients of their polynomial.
        self.to_legendre = np.linalg.inv(series.legvander(2 * self.knots - 1, stages))[:, 1:]
        self.at_start = interpolation(self.nodes, np.zeros(1))[0]
        # The values at the nodes that integrate polynomials as a unit impulse at the start does.
        self.impulse = self.at_start / self.matrix[-1]
        self.numerator, self.denominator = _resolvent(self.matrix, self.centre)
        self._series = _logarithm_series(self.matrix / self.centre)

    def inverse_power(self, alpha: Array) -> Array:
        """matrix^-alpha as (stage, stage, order), for an `alpha` of shape (1 or stages, orders)."""
        return horner(self._series[..., None], alpha[:, None]) * self.centre ** -alpha[:, None]

    def shifts(self, alpha: Array) -> Array:
        """The eigenvalues of matrix^-alpha, along the last axis but one."""
        return jnp.exp(-np.log(self.eigenvalues)[:, None] * lax.stop_gradient(alpha))

    def basis(self, x: Array) -> Array:
        """The weights of the increments at the fractions `x` of a step, along a new last axis."""
        others = np.stack([np.delete(self.knots, j + 1) for j in range(self.stages)])
        product = 1 / np.prod(self.nodes[:, None] - others, axis=1)
        for knots in others.T:
            product = product * (x[..., None] - knots)
        return product

    def shortened(self, increments: Array, x: Array) -> Array:
        """The increments of the same polynomial over the fraction `x` of its step."""
        return combine(self.basis(x * self.nodes), increments)


radau_iia = functools.cache(Tableau)


def _nodes(stages: int) -> np.ndarray:
    polynomial = np.r_[np.zeros(stages - 1), -1, 1]
    roots = series.legroots(polynomial).real
    roots -= series.legval(roots, polynomial) / series.legval(roots, series.legder(polynomial))
    return np.r_[(roots[:-1] + 1) / 2, 1]


def _eigensystem(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One eigenvalue of each conjugate pair. The real part of a product gives the whole."""
    values, vectors = np.linalg.eig(matrix)
    kept, is_pair = values.imag >= 0, values.imag > 0
    inverse = np.linalg.inv(vectors)
    inverse = np.where(is_pair[:, None], inverse, inverse.real)
    return values[kept], inverse[kept], (vectors * np.where(is_pair, 2, 1))[:, kept]


def _resolvent(matrix: np.ndarray, centre: float) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of the numerator and denominator of (I + u matrix)^-1, in u * centre."""
    s, scaled, one = len(matrix), matrix / centre, np.eye(len(matrix))
    below = [math.comb(s, k) / math.perm(2 * s - 1, k) / centre**k for k in range(s + 1)]
    # Each half of the recurrence is run in the direction in which it does not cancel.
    low, high = [one], [below[s] * np.linalg.inv(scaled)]
    for k in range(1, (s + 1) // 2):
        low.append(below[k] * one - scaled @ low[-1])
    for k in range(s - 1, (s + 1) // 2, -1):
        high.append(np.linalg.solve(scaled, below[k] * one - high[-1]))
    return np.stack(low + high[::-1]), np.array(below)


def _logarithm_series(matrix: np.ndarray) -> np.ndarray:
    """The terms (-L)^k / k! for the logarithm L of a matrix, without eigenvectors, whose
    conditioning would cost three digits."""
    one = np.eye(len(matrix))
    points, weights = legendre(40)
    parts = np.linalg.solve(one + points[:, None, None] * (matrix - one), (matrix - one)[None])
    logarithm = np.tensordot(weights, parts, 1)
    powers = [np.linalg.matrix_power(-logarithm, k) for k in range(_TAYLOR_TERMS)]
    return np.stack([power / math.factorial(k) for k, power in enumerate(powers)])


def products(matrix: Array | np.ndarray, rows: Array) -> Array:
    """matrix @ rows.T. A few products with vectors beat one with a thin matrix."""
    if len(rows) > 4:
        return matrix @ rows.T
    return jnp.stack([jnp.matmul(matrix, row) for row in rows], -1)


def combine(weights: Array | np.ndarray, rows: Array) -> Array:
    """weights @ rows. Narrow rows fuse with their neighbours, which beats a library call."""
    if rows.shape[-1] > NARROW:
        return weights @ rows
    if len(rows) > 2 * NARROW:  # written out, so many terms would take seconds to compile
        return products(weights, rows.T)
    return summed(weights[..., None] * rows, -2)


class Polynomial(NamedTuple):
    """Time is counted from the latest restart, so that tiny steps after it do not round away."""

    t_restart: Array
    t_local: Array  # of the step's start
    length: Array
    start: Array  # (d,)
    increments: Array  # (stages, d)

    def at_fraction(self, x: Array) -> Array:
        return self.start + combine(radau_iia(len(self.increments)).basis(x), self.increments)

    def at(self, t: Array) -> Array:
        """The values at times that miss the step by no more than rounding. The increments of an
        empty step are those over a unit of time, and serve its derivative alone."""
        has_length = self.length > 0
        x = ((t - self.t_restart) - self.t_local) / jnp.where(has_length, self.length, 1)
        return self.at_fraction(clipped(x, 0, jnp.where(has_length, 1.0, 0)))


def clipped(x: Array, low: Array | float, high: Array | float) -> Array:
    """A clip that mends rounding, and so leaves the derivative alone."""
    return lax.stop_gradient(jnp.clip(x, low, high)) + (x - lax.stop_gradient(x))


class DenseOutput(NamedTuple):
    """A ring that keeps the polynomials of the latest steps."""

    times: Array  # a row per step: its start, and the first three fields of its polynomial
    values: Array  # (steps, 1 + stages, d): its first value, and its increments
    added: Array

    @classmethod
    def empty(cls, capacity: int, stages: int, size: int) -> "DenseOutput":
        """One row is spare, for the step that is being tried."""
        rows = capacity + bool(capacity)
        return cls(jnp.zeros((rows, 4)), jnp.zeros((rows, 1 + stages, size)), jnp.int32(0))

    def add(self, polynomial: Polynomial, kept: Array) -> "DenseOutput":
        if not len(self.times):
            return self

        def written(rows: Array, row: Array) -> Array:
            index = self.added % len(rows)
            return lax.dynamic_update_index_in_dim(rows, jnp.where(kept, row, 0), index, 0)

        times = jnp.stack([polynomial.t_restart + polynomial.t_local, *polynomial[:3]])
        values = jnp.vstack([polynomial.start, polynomial.increments])
        return DenseOutput(
            written(self.times, times), written(self.values, values), self.added + kept
        )

    def lookup(self, t: Array) -> tuple[Polynomial, Array]:
        """The last polynomial that starts by the time `t`, and whether the ring still has it."""
        rows, starts = len(self.times), lax.stop_gradient(self.times)
        oldest, depth = jnp.maximum(self.added - (rows - 1), 0), rows.bit_length()

        def bisect(halving: Array, index: Array) -> Array:
            trial = index + (2**depth >> (halving + 1))
            passed = (trial < self.added) & (starts[trial % rows, 0] <= t)
            return jnp.where(passed, trial, index)

        index = lax.fori_loop(jnp.int32(0), jnp.int32(depth), bisect, oldest) % rows
        (since, *times), values = self.times[index], self.values[index]
        return Polynomial._make((*times, values[0], values[1:])), (oldest == 0) | (since <= t)

    def at(self, ts: Array) -> tuple[Array, Array]:
        """The values at a vector of times, and whether the ring has each."""

        def one(t: Array) -> tuple[Array, Array]:
            polynomial, found = self.lookup(t)
            return polynomial.at(t), found

        return jax.vmap(one)(ts)
