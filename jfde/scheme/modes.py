"""The power-law kernel as a sum of exponentials. Time is counted in steps.

    t^-alpha / Gamma(1 - alpha) = sin(pi alpha) / pi * integral of x^alpha exp(-x t) d(log x)

The trapezoid rule in log x, with two rates per octave, is good to about 1e-11. Rates too slow to
decay over the whole solve are replaced by interpolation at a few Chebyshev points. No rate depends
on alpha, so all but the weights is a compile-time constant; and doubling the step only shifts the
rates by two places, so one set of tables serves every level of a graded mesh.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jfde.scheme.quadrature import gamma, moments

_SPACING = math.log(2) / 2
_FASTEST = 2**4.5  # anything faster has died out one step later
_SLOW_POINTS = 10
_FOLDED_RATES = 80  # slow rates that are interpolated; the rest count as zero
_POISSON_TERMS = 80
_DIRECT_LAGS = 64  # longer tables of exp(-x lag) are kept as two factors


def _legendre(points: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(points)
    return (nodes + 1) / 2, weights / 2


def _interpolation(nodes: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The matrix that takes a polynomial's values at `nodes` to those at `targets`."""
    others = [np.delete(nodes, j) for j in range(len(nodes))]
    columns = [
        np.prod((targets[:, None] - rest) / (node - rest), axis=1)
        for node, rest in zip(nodes, others, strict=True)
    ]
    return np.stack(columns, axis=1)


class Modes:
    """Decay rates that represent the kernel at lags from 1 to 2^octaves, fastest first."""

    def __init__(self, octaves: int) -> None:
        self._fast = 2 * octaves + 9
        self._grid = _FASTEST * np.exp(-_SPACING * np.arange(self._fast + _FOLDED_RATES))
        angles = np.linspace(0, np.pi, _SLOW_POINTS)
        self._slow = self._grid[self._fast] * (1 + np.cos(angles)) / 2
        self.rates = np.concatenate([self._grid[: self._fast], self._slow])
        # What one step leaves in each mode, per unit first and second difference of y.
        nodes, weights = _legendre(32)
        lost = np.expm1(-np.outer(self.rates, nodes))
        self.from_slope = 1 + lost @ weights
        self.from_curvature = lost @ (weights * (0.5 - nodes))

    def weights(self, alpha: Array) -> Array:
        """Each mode's share in the history load (2.10) of the next step; (modes, orders)."""
        sinc = (1 - alpha) / (gamma(1 + alpha) * gamma(2 - alpha))  # exactly zero at alpha = 1
        powers = jnp.exp(np.log(self._grid)[:, None] * alpha)
        trapezoid = _SPACING * alpha * powers
        slow = _interpolation(self._slow, self._grid[self._fast :]).T @ trapezoid[self._fast :]
        # The geometric sum beyond the grid, with expm1(u) / u as an integral to survive alpha = 0.
        nodes, weights = _legendre(6)
        beyond = powers[-1] / (weights @ jnp.exp(_SPACING * nodes[:, None] * alpha))
        kernel = jnp.concatenate([trapezoid[: self._fast], slow[:-1], slow[-1:] + beyond])
        return sinc * kernel * self._step_integrals(alpha)

    def _step_integrals(self, alpha: Array) -> Array:
        """The fractional integral of each exp(-x t) over [0, 1], as a series of positive terms."""
        rates = self.rates[:, None]
        poisson = np.cumprod(rates / np.arange(1, _POISSON_TERMS + 1), axis=1)
        return np.exp(-rates) * (1 + poisson @ moments(alpha, _POISSON_TERMS).T) / gamma(1 + alpha)

    def coarsen(self, amplitudes: Array) -> Array:
        """The same history in the modes of a step twice as long."""
        entering = _interpolation(self._slow, self.rates[self._fast - 2 :] / 2)
        return jnp.concatenate([amplitudes[2 : self._fast], entering @ amplitudes[self._fast :]])

    def decay(self, amplitudes: Array, count: int) -> Array:
        """The sum of all modes at lags 0 to count - 1: (modes, d) -> (count, d)."""
        near, far = self._decay_factors(count)
        if len(far) == 1:
            return near @ amplitudes
        sums = jnp.einsum("nm,fmd->fnd", near, far[:, :, None] * amplitudes)
        return sums.reshape(-1, amplitudes.shape[1])[:count]

    def gather(self, pulses: Array) -> Array:
        """What a pulse per step has left in each mode after the last: (count, d) -> (modes, d)."""
        near, far = self._decay_factors(len(pulses))
        padded = jnp.pad(pulses[::-1], ((0, len(far) * len(near) - len(pulses)), (0, 0)))
        groups = jnp.einsum("nm,fnd->fmd", near, padded.reshape(len(far), len(near), -1))
        return jnp.sum(far[:, :, None] * groups, axis=0)

    def _decay_factors(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        width = max(min(count, _DIRECT_LAGS), math.isqrt(count))
        near, far = np.arange(width), np.arange(0, count, width)
        return np.exp(-np.outer(near, self.rates)), np.exp(-np.outer(far, self.rates))


_cached_modes = functools.cache(Modes)


def modes_for(steps: int) -> Modes:
    """The modes for a solve of `steps` steps."""
    return _cached_modes(max(steps, 256).bit_length())
