"""Whether a start meets the constraints of a singular mass matrix, and whether those have index 1.

Both show in an implicit Euler step of a length e that is far too short for anything but the
constraints to act:

    M (u - u0) = e (lam u + f)

Its matrix gives P = (M - e J)^-1 M, which at index 1 projects onto the changes that keep the
constraints (Hairer and Wanner, Solving Ordinary Differential Equations II, section VI.1, for the
index). No null space has to be found, so any linear solver serves.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.equations.result import Status
from jfde.linalg.matrices import Map, irregular, row_sizes
from jfde.numerics.roots import NewtonStep, damped_newton
from jfde.radau.dynamics import Dynamics
from jfde.support.machine import roundoff

_MOST_ITERATIONS = 400  # a diode that starts far off needs many halvings, and then many steps
_NO_PROJECTION = 0.1  # the relative gap between P x and P P x from which the index is above 1
_CONVERGED = 1e-3  # of the tolerance
_DRIFT_ERROR = 0.01  # the share of the drift that its first-order estimate may miss


class _Projection(NamedTuple):
    drift: Array  # the part of the change that is due to the step's length
    is_regular: Array  # at the first iterate, and so at the given start
    is_first: Array


def checked_start(dynamics: Dynamics) -> tuple[Array, Array]:
    """A `Status`, and the consistent vector."""
    mass = dynamics.mass
    u0 = dynamics.u0
    rtol, atol = dynamics.tolerance
    t = _first_time(dynamics)
    assert mass is not None
    lagged = dynamics.delays.at_start(t, u0)[1:]
    length = _short_step(dynamics, lambda u: dynamics.rhs(t, u, *lagged))

    def residual(change: Array) -> Array:
        return mass(change) - length * dynamics.rhs(t, u0 + change, *lagged)

    def allowed(u: Array) -> Array:
        return atol + rtol * abs(u) + roundoff() ** 0.7 * jnp.max(abs(u)) + jnp.finfo(u.dtype).tiny

    def step_at(change: Array, old: _Projection) -> NewtonStep:
        of_f = jax.linearize(lambda u: dynamics.f(t, u, *lagged), u0 + change)[1]
        solve, value = dynamics.solver.inverse(of_f, length[None]), residual(change)

        def next_of(found: Array, k: Any) -> tuple[Array, None]:
            """One solve in a loop serves all four, which keeps the program small."""
            x = jnp.stack([change + found[0], irregular(u0.shape) + 0 * u0, found[2]])[k - 1]
            return found.at[k].set(solve(jnp.where(k == 0, -value, mass(x)))), None

        step, drift, once, twice = lax.scan(next_of, jnp.zeros((4, len(u0))), np.arange(4))[0]
        projects = jnp.max(abs(twice - once)) <= _NO_PROJECTION * jnp.max(abs(once))
        found = _Projection(
            drift, jnp.where(old.is_first, projects, old.is_regular), jnp.array(False)
        )
        is_still = jnp.all(abs(step) <= _CONVERGED * allowed(u0 + change + step) + 2 * abs(drift))
        # Where M x cancels, its rounding would hide the fall in the far smaller other term.
        rounding = 8 * roundoff() * mass.with_data(abs(mass.data))(abs(change))
        norm = jnp.max(jnp.maximum(abs(value) - rounding, 0))
        return NewtonStep(step, norm, is_still | ~found.is_regular, jnp.array(False), found)

    zeros, yes = jnp.zeros_like(u0), jnp.array(True)
    change, converged, end = damped_newton(
        step_at, zeros, _Projection(zeros, yes, yes), _MOST_ITERATIONS
    )
    jump = change - end.drift
    doubt = _DRIFT_ERROR * abs(end.drift) + roundoff() ** 0.3 * jnp.max(abs(end.drift))
    breaks = ~(abs(jump) <= allowed(u0 + jump) + doubt) | ~converged
    is_readable = jnp.all(jnp.isfinite(residual(zeros)))  # else the first step says what is wrong
    code = jnp.where(jnp.any(breaks), Status.INCONSISTENT_START, 0)
    code = jnp.where(end.is_regular, code, Status.HIGHER_INDEX) * is_readable
    return code.astype(jnp.int32), u0 + jnp.where(breaks, jnp.where(converged, jump, jnp.nan), 0)


def _first_time(dynamics: Dynamics) -> Array:
    """t0, unless f is singular there."""
    t0, shortest = dynamics.interval.t0, dynamics.interval.shortest
    is_finite = jnp.all(jnp.isfinite(dynamics.f(t0, *dynamics.delays.at_rest(dynamics.u0))))
    return t0 + jnp.where(is_finite, 0, shortest + roundoff() * abs(t0))


def _short_step(dynamics: Dynamics, rhs: Map) -> Array:
    """A small share of the fastest time scale, but not so small that M - e J rounds to M."""
    assert dynamics.mass is not None
    u0, masses = dynamics.u0, row_sizes(dynamics.mass, len(dynamics.u0))
    changes = 0 * u0 + irregular((2, len(u0)))
    slopes = jnp.max(abs(jax.vmap(lambda x: jax.jvp(rhs, (u0,), (x,))[1])(changes)), axis=0)
    fastest = jnp.max(jnp.where((masses > 0) & jnp.isfinite(slopes), slopes / masses, 0))
    return roundoff() ** 0.5 / jnp.maximum(fastest, 1 / dynamics.interval.length)
