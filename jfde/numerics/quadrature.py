"""Quadrature rules, and the one that turns the power-law kernel into a sum of exponentials.

    t^-alpha / Gamma(1 - alpha) = sin(pi alpha) / pi * integral of x^alpha exp(-x t) d(log x)

The trapezoid rule in log x converges geometrically (Trefethen and Weideman, SIAM Review 56 (2014),
385), and gains six digits for each rate per octave. An octave is a factor of two. Rates too slow to
decay over the whole solve are replaced by interpolation at a few Chebyshev points. No rate depends
on alpha, so all but the weights is a compile-time constant.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike
from numpy.polynomial import chebyshev

TILT, SPACING, WIDTH = np.pi / 8, 0.075, 2.0  # of the hyperbola
_FOLDED_OCTAVES = 40  # of slow rates that are interpolated; the rest count as zero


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


class Exponentials:
    """The rates x of the sum: `count` from `fastest` down, followed by so many `slow` ones.

    They hold the kernel at lags from 23 / `fastest` up to the reciprocal of the first slow rate.
    """

    def __init__(self, fastest: float, count: int, per_octave: float, slow: int = 10) -> None:
        self.count, self.spacing = count, math.log(2) / per_octave
        self.per_octave = per_octave
        folded = round(_FOLDED_OCTAVES * per_octave)
        self._grid = fastest * np.exp(-self.spacing * np.arange(count + folded))
        angles = np.linspace(0, np.pi, slow)
        self.slow = self._grid[count] * (1 + np.cos(angles)) / 2
        self.rates = np.concatenate([self._grid[:count], self.slow])

    def kernel(self, alpha: Array) -> Array:
        """Each term's weight in the kernel, for a vector of orders in [0, 1]; (terms, orders)."""
        sinc = (1 - alpha) / (gamma_of_order(alpha) * gamma_of_order(1 - alpha))  # zero at 1
        powers = jnp.exp(np.log(self._grid)[:, None] * alpha)
        trapezoid = self.spacing * alpha * powers
        slow = interpolation(self.slow, self._grid[self.count :]).T @ trapezoid[self.count :]
        # The geometric sum beyond the grid, with expm1(u) / u as an integral to survive alpha = 0.
        nodes, weights = legendre(6)
        beyond = powers[-1] / (weights @ jnp.exp(self.spacing * nodes[:, None] * alpha))
        return sinc * jnp.concatenate([trapezoid[: self.count], slow[:-1], slow[-1:] + beyond])
