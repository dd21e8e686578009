"""The power-law kernel as a sum of exponentials.

    t^-alpha / Gamma(1 - alpha) = sin(pi alpha) / pi * integral of x^alpha exp(-x t) d(log x)

The trapezoid rule in log x gains six digits for each rate per octave. Rates too slow to decay over
the whole solve are replaced by interpolation at a few Chebyshev points.
No rate depends on alpha, so all but the weights is a compile-time constant.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jfde.numerics.quadrature import gamma_of_order, interpolation, legendre

_FOLDED_OCTAVES = 40  # of slow rates that are interpolated; the rest count as zero


class Modes:
    """`count` decay rates from `fastest` down, followed by so many `slow` ones.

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
        """Each mode's weight in the kernel, for a vector of orders in [0, 1]; (modes, orders)."""
        sinc = (1 - alpha) / (gamma_of_order(alpha) * gamma_of_order(1 - alpha))  # zero at 1
        powers = jnp.exp(np.log(self._grid)[:, None] * alpha)
        trapezoid = self.spacing * alpha * powers
        slow = interpolation(self.slow, self._grid[self.count :]).T @ trapezoid[self.count :]
        # The geometric sum beyond the grid, with expm1(u) / u as an integral to survive alpha = 0.
        nodes, weights = legendre(6)
        beyond = powers[-1] / (weights @ jnp.exp(self.spacing * nodes[:, None] * alpha))
        return sinc * jnp.concatenate([trapezoid[: self.count], slow[:-1], slow[-1:] + beyond])
