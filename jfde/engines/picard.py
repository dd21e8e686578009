"""Picard iteration over a window, in defect-correction form.

Each sweep takes the true residual and corrects it with the circulant inverse. The error of that
inverse therefore only slows the iteration, and convergence means that the equations hold.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jfde.engines.options import Auto, Picard
from jfde.precision import roundoff

Balance = Callable[[Array], tuple[Array, Array]]
"""Maps values to their residual and to the size of the terms that cancel in it."""


class Iterate(NamedTuple):
    ys: Array
    residual: Array
    largest: Array  # of the residual
    converged: Array
    stalled: Array
    sweeps: Array


def picard(
    balance: Balance, inverse: Callable[[Array], Array], guess: Array, options: Picard
) -> Iterate:
    """Iterate until every step's residual is small beside that step's own terms."""
    tol = options.tol or roundoff() ** 0.75
    hasty = isinstance(options, Auto)

    def assess(ys: Array, previous: Array, sweeps: Array) -> Iterate:
        residual, size = balance(ys)
        error, allowed = abs(residual), tol * size + 4 * roundoff() * abs(ys)
        largest = jnp.max(error)
        stalled = (sweeps > 1) & ~(largest < 0.5 * previous)
        converged = jnp.all(error <= allowed)
        if not hasty:
            # An FFT cannot resolve what has decayed below the rounding error of earlier values.
            floor = lax.cummax(jnp.max(allowed, axis=1))[:, None]
            converged |= stalled & jnp.all(error <= floor)
        return Iterate(ys, residual, largest, converged & jnp.isfinite(largest), stalled, sweeps)

    def unfinished(state: Iterate) -> Array:
        hopeful = jnp.isfinite(state.largest) & ~(hasty & state.stalled)
        return ~state.converged & hopeful & (state.sweeps < options.max_iterations)

    def sweep(state: Iterate) -> Iterate:
        return assess(state.ys - inverse(state.residual), state.largest, state.sweeps + 1)

    no = jnp.array(False)
    # A first pass with nothing to correct would waste an FFT, but a second copy of the residual
    # would cost more to compile.
    start = Iterate(guess, jnp.zeros_like(guess), jnp.zeros(()), no, no, jnp.array(-1.0))
    return lax.while_loop(unfinished, sweep, start)
