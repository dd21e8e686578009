"""Picard iteration over a window, in defect-correction form.

A sweep corrects the residual with the circulant inverse, which leaves only the change in the
forcing to correct next. After a round of sweeps the true residual is taken afresh. The error of
the circulant therefore only slows the iteration, and convergence means that the equations hold.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jfde.imex.engines.options import Auto, Picard
from jfde.support.precision import roundoff

Map = Callable[[Array], Array]

_SWEEPS_PER_ROUND = 8


class Equations(NamedTuple):
    """linear(y) - forcing(y) = constant."""

    residual: Callable[[Array, Array], tuple[Array, Array]]  # as `Window.balance`
    forcing: Map
    inverse: Map  # of `linear`, approximately


class Iterate(NamedTuple):
    ys: Array
    forcing: Array
    residual: Array
    largest: Array  # of the residual
    stalled: Array
    sweeps: Array


class _Round(NamedTuple):
    state: Iterate  # with the true residual
    enough: Array  # a largest residual that would pass at every step
    converged: Array


class Guess(NamedTuple):
    ys: Array
    forcing: Array
    residual: Array
    size: Array | None = None  # of the terms in each residual, if they are known to be about right


def picard(equations: Equations, guess: Guess, options: Picard) -> tuple[Array, Array, Array]:
    """Iterate until every step's residual is small beside that step's own terms. Returns the
    values, whether it was, and the sweeps."""
    no, zero = jnp.array(False), jnp.zeros(())
    first = Iterate(guess.ys, guess.forcing, guess.residual, jnp.max(abs(guess.residual)), no, zero)
    enough = zero if guess.size is None else jnp.min(_allowed(guess.size, guess.ys, options)) / 2
    last = lax.while_loop(
        lambda done: ~done.converged & _is_hopeful(done.state, options),
        lambda done: _next_round(equations, done, options),
        _Round(first, enough, no),
    )
    return last.state.ys, last.converged, last.state.sweeps


def _allowed(size: Array, ys: Array, options: Picard) -> Array:
    return (options.tol or roundoff() ** 0.75) * size + 4 * roundoff() * abs(ys)


def _next_round(equations: Equations, done: _Round, options: Picard) -> _Round:
    start = done.state
    goal = jnp.maximum(done.enough, options.circulant_epsilon * start.largest)
    end = _sweep_until(equations, start, goal, options)
    residual, size = equations.residual(end.ys, end.forcing)
    state = _after(start, end.ys, end.forcing, residual, end.sweeps)
    allowed = _allowed(size, end.ys, options)
    converged = jnp.all(abs(residual) <= allowed)
    if not isinstance(options, Auto):
        # An FFT cannot resolve what has decayed below the rounding error of earlier values.
        floor = lax.cummax(jnp.max(allowed, axis=1))[:, None]
        converged |= state.stalled & jnp.all(abs(residual) <= floor)
    state = state._replace(stalled=state.stalled | (end.stalled & (end.largest > goal)))
    return _Round(state, jnp.min(allowed) / 4, converged & jnp.isfinite(state.largest))


def _sweep_until(equations: Equations, start: Iterate, goal: Array, options: Picard) -> Iterate:
    def sweep(state: Iterate) -> Iterate:
        ys = state.ys - equations.inverse(state.residual)
        forcing = equations.forcing(ys)
        return _after(state, ys, forcing, state.forcing - forcing, state.sweeps + 1)

    def unfinished(state: Iterate) -> Array:
        taken = state.sweeps - start.sweeps
        short = (state.largest > goal) & (taken < _SWEEPS_PER_ROUND)
        return (taken == 0) | (short & _is_hopeful(state, options))

    return lax.while_loop(unfinished, sweep, start)


def _is_hopeful(state: Iterate, options: Picard) -> Array:
    """Picard often worsens before it converges, which only a march makes not worth waiting for."""
    gives_up = state.stalled & isinstance(options, Auto)
    return jnp.isfinite(state.largest) & ~gives_up & (state.sweeps < options.max_iterations)


def _after(before: Iterate, ys: Array, forcing: Array, residual: Array, sweeps: Array) -> Iterate:
    largest = jnp.max(abs(residual))
    stalled = (sweeps > 1) & ~(largest < before.largest / 2)
    return Iterate(ys, forcing, residual, largest, stalled, sweeps)
