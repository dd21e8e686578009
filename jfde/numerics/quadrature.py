"""Quadrature rules, polynomial interpolation and the gamma function."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike
from numpy.polynomial import chebyshev

TILT, SPACING, WIDTH = np.pi / 8, 0.075, 2.0  # of the hyperbola


@np.vectorize
def _bulge(x: float) -> float:
    """1 / Gamma(1 + alpha) - 1 for alpha = (1 + x) / 2, with its zeros at both ends divided out."""
    return 4 * (1 / math.gamma(1.5 + x / 2) - 1) / (1 - x * x)


_BULGE = chebyshev.cheb2poly(chebyshev.chebinterpolate(_bulge, 13)).tolist()


def gamma(x: ArrayLike) -> Array:
    """The gamma function of a positive argument."""
    return jnp.exp(gammaln(x))


def gamma_of_order(alpha: Array) -> Array:
    """Gamma(1 + alpha) for alpha in [0, 1]. As a polynomial it compiles to one kernel, where
    `gamma` and its derivative take dozens."""
    return 1 / (1 + alpha * (1 - alpha) * horner(_BULGE, 2 * alpha - 1))


def horner(coefficients: Any, x: Array) -> Array:
    """The polynomial with these coefficients, the constant one first."""
    total = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * x
    return total + coefficients[0]


def legendre(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    return (nodes + 1) / 2, weights / 2


def interpolation(nodes: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The matrix that takes a polynomial's values at `nodes` to those at `targets`."""
    others = [np.delete(nodes, j) for j in range(len(nodes))]
    columns = [
        np.prod((targets[:, None] - rest) / (node - rest), axis=1)
        for node, rest in zip(nodes, others, strict=True)
    ]
    return np.stack(columns, axis=1)


def hyperbola(decades: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes s and weights w, such that Re(sum of w F(s) exp(s t)) inverts F for t from 1 down to
    10^-decades. F must be regular beyond 45 degrees from the negative axis."""
    end = np.arccosh((1 + 36 * 10**decades / WIDTH) / np.sin(TILT))
    angles = 1j * np.arange(SPACING / 2, end, SPACING) - TILT
    return WIDTH * (1 + np.sin(angles)), WIDTH * SPACING / np.pi * np.cos(angles)
