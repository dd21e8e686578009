"""Whether a start meets the constraints of a singular mass matrix, and whether those have index 1.

Both show in an implicit Euler step that is far too short for anything but the constraints to act:
M (u - u0) = e (lam u + f). Its matrix gives P = (M - e J)^-1 M, which at index 1 projects onto the
changes that keep the constraints. No null space has to be found, so any linear solver serves.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.equations.result import Status
from jfde.linalg.matrices import Map, irregular, row_sizes
from jfde.radau.scheme.dynamics import Dynamics
from jfde.support.machine import roundoff

_MOST_ITERATIONS = 100


class _Projection(NamedTuple):
    change: Array
    step: Array
    drift: Array  # the part of `change` that is due to the step's length
    is_regular: Array  # at the first iterate, and so at the given start
    turns: Array


def checked_start(dynamics: Dynamics) -> tuple[Array, Array]:
    """A `Status`, and the consistent vector."""
    mass, u0, (rtol, atol) = dynamics.mass, dynamics.u0, dynamics.tolerance
    assert mass is not None
    t = _first_reading(dynamics)
    lagged = (
        [] if dynamics.delays is None else [jax.vmap(dynamics.before_start)(t - dynamics.delays)]
    )
    length = _short_step(dynamics, lambda u: dynamics.rate(t, u, *lagged))

    def residual(change: Array) -> Array:
        return mass(change) - length * dynamics.rate(t, u0 + change, *lagged)

    def allowed(u: Array) -> Array:
        return atol + rtol * abs(u) + roundoff() ** 0.7 * jnp.max(abs(u)) + jnp.finfo(u.dtype).tiny

    def iterate(old: _Projection) -> _Projection:
        of_f = jax.linearize(lambda u: dynamics.force(t, u, *lagged), u0 + old.change)[1]
        solve = dynamics.solver.inverse(of_f, length[None])

        def next_of(found: Array, k: Any) -> tuple[Array, None]:
            """One solve in a loop serves all four, which keeps the program small."""
            weighed = mass(
                jnp.stack([old.change + found[0], irregular(u0.shape) + 0 * u0, found[2]])[k - 1]
            )
            return found.at[k].set(solve(jnp.where(k == 0, -residual(old.change), weighed))), None

        step, drift, once, twice = lax.scan(next_of, jnp.zeros((4, len(u0))), np.arange(4))[0]
        change = old.change + _damped(residual, old.change, step)
        is_regular = jnp.max(abs(twice - once)) <= 0.1 * jnp.max(abs(once))
        is_regular = jnp.where(old.turns == 0, is_regular, old.is_regular)
        return _Projection(change, step, drift, is_regular, old.turns + 1)

    def unfinished(state: _Projection) -> Array:
        moves = jnp.any(abs(state.step) > 1e-3 * allowed(u0 + state.change) + 2 * abs(state.drift))
        return (state.turns == 0) | (moves & state.is_regular & (state.turns < _MOST_ITERATIONS))

    zeros = jnp.zeros_like(u0)
    end = lax.while_loop(
        unfinished, iterate, _Projection(zeros, zeros, zeros, jnp.array(True), jnp.int32(0))
    )
    jump = end.change - end.drift
    doubt = 0.01 * abs(end.drift) + roundoff() ** 0.3 * jnp.max(abs(end.drift))
    breaks = ~(abs(jump) <= allowed(u0 + jump) + doubt)
    is_readable = jnp.all(jnp.isfinite(residual(zeros)))  # else the first step says what is wrong
    code = jnp.where(jnp.any(breaks), Status.INCONSISTENT_START, 0)
    code = jnp.where(end.is_regular, code, Status.HIGHER_INDEX) * is_readable
    jump = jnp.where(end.turns < _MOST_ITERATIONS, jump, jnp.nan)
    return code.astype(jnp.int32), u0 + jnp.where(breaks, jump, 0)


def _first_reading(dynamics: Dynamics) -> Array:
    """t0, unless f is singular there."""
    is_finite = jnp.all(jnp.isfinite(dynamics.force(dynamics.t0, *dynamics.at_rest(dynamics.u0))))
    return dynamics.t0 + jnp.where(is_finite, 0, dynamics.shortest + roundoff() * abs(dynamics.t0))


def _short_step(dynamics: Dynamics, rate: Map) -> Array:
    """A small share of the fastest time scale, but not so small that M - e J rounds to M."""
    assert dynamics.mass is not None
    u0, masses = dynamics.u0, row_sizes(dynamics.mass, len(dynamics.u0))
    changes = 0 * u0 + irregular((2, len(u0)))
    slopes = jnp.max(abs(jax.vmap(lambda x: jax.jvp(rate, (u0,), (x,))[1])(changes)), axis=0)
    fastest = jnp.max(jnp.where((masses > 0) & jnp.isfinite(slopes), slopes / masses, 0))
    return roundoff() ** 0.5 / jnp.maximum(fastest, 1 / dynamics.span)


def _damped(residual: Map, x: Array, step: Array) -> Array:
    """The step, halved until the residual falls, as a diode's exponential needs."""
    before = jnp.max(abs(residual(x)))

    def overshoots(share: Array) -> Array:
        return ~(jnp.max(abs(residual(x + share * step))) <= before) & (share > 2.0**-20)

    share = lax.while_loop(overshoots, lambda share: share / 2, jnp.ones(()))
    return jnp.where(share > 2.0**-20, share, 1) * step
