"""Picard iteration over a window, in defect-correction form.

A sweep corrects the residual with the circulant inverse, which leaves only the change in the
forcing to correct next. After a round of sweeps the true residual is taken afresh. The error of
the circulant therefore only slows the iteration, and convergence means that the equations hold.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jfde.engines.options import Auto, Picard
from jfde.precision import roundoff

Map = Callable[[Array], Array]

_SWEEPS_PER_ROUND = 8


class Equations(NamedTuple):
    """linear(y) - forcing(y) = constant."""

    residual: Callable[[Array, Array], tuple[Array, Array]]  # and its terms' size; of y and forcing
    forcing: Map
    inverse: Map  # of `linear`, approximately


class Iterate(NamedTuple):
    ys: Array
    forcing: Array
    residual: Array
    largest: Array  # of the residual
    stalled: Array
    sweeps: Array


def picard(
    equations: Equations, guess: Array, forcing: Array, residual: Array, options: Picard
) -> tuple[Array, Array, Array]:
    """Iterate from `guess`, whose forcing and residual are given, until every step's residual is
    small beside that step's own terms. Returns the values, whether it was, and the sweeps."""
    tol = options.tol or roundoff() ** 0.75
    hasty = isinstance(options, Auto)

    def hopeful(state: Iterate) -> Array:
        alive = jnp.isfinite(state.largest) & ~(hasty & state.stalled)
        return alive & (state.sweeps < options.max_iterations)

    def sweep(state: Iterate) -> Iterate:
        ys = state.ys - equations.inverse(state.residual)
        forcing = equations.forcing(ys)
        return _after(state, ys, forcing, state.forcing - forcing, state.sweeps + 1)

    def one_round(carry: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
        start, enough, _ = carry
        goal = jnp.maximum(enough, options.circulant_epsilon * start.largest)

        def unfinished(state: Iterate) -> Array:
            taken = state.sweeps - start.sweeps
            return (taken == 0) | (
                hopeful(state) & (state.largest > goal) & (taken < _SWEEPS_PER_ROUND)
            )

        end = lax.while_loop(unfinished, sweep, start)
        residual, size = equations.residual(end.ys, end.forcing)
        state = _after(start, end.ys, end.forcing, residual, end.sweeps)
        allowed = tol * size + 4 * roundoff() * abs(end.ys)
        converged = jnp.all(abs(residual) <= allowed)
        if not hasty:
            # An FFT cannot resolve what has decayed below the rounding error of earlier values.
            floor = lax.cummax(jnp.max(allowed, axis=1))[:, None]
            converged |= state.stalled & jnp.all(abs(residual) <= floor)
        state = state._replace(stalled=state.stalled | (end.stalled & (end.largest > goal)))
        return state, jnp.min(allowed) / 4, converged & jnp.isfinite(state.largest)

    no, zero = jnp.array(False), jnp.zeros(())
    first = Iterate(guess, forcing, residual, jnp.max(abs(residual)), no, zero)
    end, _, converged = lax.while_loop(
        lambda c: ~c[2] & hopeful(c[0]), one_round, (first, zero, no)
    )
    return end.ys, converged, end.sweeps


def _after(before: Iterate, ys: Array, forcing: Array, residual: Array, sweeps: Array) -> Iterate:
    largest = jnp.max(abs(residual))
    stalled = (sweeps > 1) & ~(largest < before.largest / 2)
    return Iterate(ys, forcing, residual, largest, stalled, sweeps)
