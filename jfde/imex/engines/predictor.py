"""Picard's first guess: the previous window, carried on as a polynomial.

On fine steps that saves half the sweeps, and a round. Its residual needs no FFT, since the memory
of each basis polynomial is found once for all windows.
"""

import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from jfde.imex.scheme.window import Scheme

DEGREE = 8
FEWEST_STEPS = 2**15  # on fewer, a window is too long a share of the interval to be foreseen
_TRUSTED = 1e-3  # the size of the last terms, over that of the whole change


@functools.cache
def _tables(length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows of a window to sample, the matrix from them to Chebyshev coefficients, and the change
    of each polynomial over the steps of the next window."""
    rows = np.round((length - 1) * (1 + chebyshev.chebpts2(DEGREE + 1)) / 2).astype(int)
    vandermonde = chebyshev.chebvander(2 * rows / (length - 1) - 1, DEGREE)
    ahead = chebyshev.chebvander(1 + 2 * np.arange(1, length + 1) / (length - 1), DEGREE) - 1
    return rows, np.linalg.inv(vandermonde)[1:], ahead[:, 1:]


class Forecast(eqx.Module):
    change: Array  # since the end of the last window, at each step
    memory: Array  # the terms of the equations in those increments


class Predictor(eqx.Module):
    memories: Array  # (steps, degree, orders)

    def __init__(self, scheme: Scheme) -> None:
        within = scheme.kernel.within
        increments = np.diff(_tables(len(within))[2], axis=0, prepend=0)
        columns = scheme.memory.each(jnp.asarray(increments, within.dtype))
        self.memories = columns.real

    def coefficients(self, ys: Array) -> Array:
        """Those of a solved window, or zeros where its series would diverge over the next."""
        rows, fit, ahead = _tables(len(ys))
        coefficients = jnp.sum(fit[:, :, None] * (ys[rows] - ys[-1]), axis=1)
        terms = abs(coefficients) * ahead[-1][:, None]
        return jnp.where(terms[-1] + terms[-2] < _TRUSTED * (terms[0] + terms[1]), coefficients, 0)

    def forecast(self, coefficients: Array) -> Forecast:
        ahead = _tables(len(self.memories))[2]
        change = sum(ahead[:, k, None] * row for k, row in enumerate(coefficients))
        memory = sum(self.memories[:, k] * row for k, row in enumerate(coefficients))
        return Forecast(jnp.asarray(change), jnp.asarray(memory))
