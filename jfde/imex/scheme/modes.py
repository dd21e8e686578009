"""The modes on equal steps. Time is counted in steps.

With two rates per octave, doubling the step only shifts the rates by two places, so one set of
tables serves every level of a graded mesh.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jfde.imex.scheme.integrals import moments
from jfde.numerics.modes import Modes
from jfde.numerics.quadrature import gamma_of_order, interpolation, legendre

_FASTEST = 2**4.5  # anything faster has died out one step later
_POISSON_TERMS = 80
_DIRECT_LAGS = 64  # longer tables of exp(-x lag) are kept as two factors


class StepModes(Modes):
    """Decay rates that represent the kernel at lags from 1 to 2^octaves, fastest first."""

    def __init__(self, octaves: int) -> None:
        super().__init__(_FASTEST, 2 * octaves + 9, per_octave=2)
        # What one step leaves in each mode, per unit first and second difference of y.
        nodes, weights = legendre(32)
        lost = np.expm1(-np.outer(self.rates, nodes))
        self.from_slope = 1 + lost @ weights
        self.from_curvature = lost @ (weights * (0.5 - nodes))

    def weights(self, alpha: Array) -> Array:
        """Each mode's share in the history load (2.10) of the next step; (modes, orders)."""
        return self.kernel(alpha) * self._step_integrals(alpha)

    def _step_integrals(self, alpha: Array) -> Array:
        """The fractional integral of each exp(-x t) over [0, 1], as a series of positive terms."""
        rates = self.rates[:, None]
        poisson = np.cumprod(rates / np.arange(1, _POISSON_TERMS + 1), axis=1)
        return (
            np.exp(-rates)
            * (1 + poisson @ moments(alpha, _POISSON_TERMS).T)
            / gamma_of_order(alpha)
        )

    def coarsen(self, amplitudes: Array) -> Array:
        """The same history in the modes of a step twice as long."""
        entering = interpolation(self.slow, self.rates[self.count - 2 :] / 2)
        return jnp.concatenate([amplitudes[2 : self.count], entering @ amplitudes[self.count :]])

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


_cached_modes = functools.cache(StepModes)


def modes_for(steps: int) -> StepModes:
    """The modes for a solve of `steps` steps."""
    return _cached_modes(max(steps, 256).bit_length())
