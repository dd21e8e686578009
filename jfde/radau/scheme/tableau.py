"""The constants of Radau IIA, and the polynomial that a step leaves."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre as series

from jfde.numerics.quadrature import horner, interpolation, legendre

STAGES = 7  # five need three times the steps at 1e-10, and nine lose a digit to conditioning
NARROW = 8  # unknowns, up to which products are written out
SPECTRAL_CENTRE = 0.1  # of the eigenvalues of MATRIX, by size
_TAYLOR_TERMS = 24


def _nodes() -> np.ndarray:
    polynomial = np.r_[np.zeros(STAGES - 1), -1, 1]
    roots = series.legroots(polynomial).real
    roots -= series.legval(roots, polynomial) / series.legval(roots, series.legder(polynomial))
    return np.r_[(roots[:-1] + 1) / 2, 1]


def _matrix() -> np.ndarray:
    points, weights = legendre(STAGES)
    return np.stack([c * weights @ interpolation(NODES, c * points) for c in NODES])


NODES = _nodes()
MATRIX = _matrix()
KNOTS = np.r_[0, NODES]
TO_LEGENDRE = np.linalg.inv(series.legvander(2 * KNOTS - 1, STAGES))[:, 1:]
"""From the increments at the nodes to the Legendre coefficients of the polynomial through them."""
AT_START = interpolation(NODES, np.zeros(1))[0]
IMPULSE = AT_START / MATRIX[-1]
"""The values at the nodes that integrate polynomials as a unit impulse at the start does."""


def _eigensystem() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One eigenvalue of each conjugate pair. The real part of a product gives the whole."""
    values, vectors = np.linalg.eig(MATRIX)
    kept = values.imag >= 0
    doubled = vectors * np.where(values.imag > 0, 2, 1)
    return values[kept], np.linalg.inv(vectors)[kept], doubled[:, kept]


EIGENVALUES, TO_EIGENVECTORS, FROM_EIGENVECTORS = _eigensystem()


def _logarithm_series() -> np.ndarray:
    """The terms (-L)^k / k! for the logarithm L of the scaled matrix, without eigenvectors, whose
    conditioning would cost three digits."""
    one = np.eye(STAGES)
    offset = MATRIX / SPECTRAL_CENTRE - one
    points, weights = legendre(40)
    parts = np.linalg.solve(one + points[:, None, None] * offset, offset[None])
    logarithm = np.tensordot(weights, parts, 1)
    powers = [np.linalg.matrix_power(-logarithm, k) for k in range(_TAYLOR_TERMS)]
    return np.stack([power / math.factorial(k) for k, power in enumerate(powers)])


_SERIES = _logarithm_series()


def inverse_power(alpha: Array) -> Array:
    """MATRIX^-alpha as (stage, stage, order), for an `alpha` of shape (1 or stages, orders)."""
    return horner(_SERIES[..., None], alpha[:, None]) * SPECTRAL_CENTRE ** -alpha[:, None]


_OTHERS = np.stack([np.delete(KNOTS, j + 1) for j in range(STAGES)])
_SCALES = 1 / np.prod(NODES[:, None] - _OTHERS, axis=1)


def basis(x: Array) -> Array:
    """The weights of the increments at the fractions `x` of a step, along a new last axis."""
    product = _SCALES
    for knots in _OTHERS.T:
        product = product * (x[..., None] - knots)
    return product


def combine(weights: Array | np.ndarray, rows: Array) -> Array:
    """weights @ rows. Narrow rows fuse with their neighbours, which beats a library call."""
    if rows.shape[-1] > NARROW:
        return weights @ rows
    return jnp.sum(weights[..., None] * rows, axis=-2)
