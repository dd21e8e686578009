"""Looking for pulses of f that fixed steps pass over, or sample too coarsely."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.equations.system import System
from jfde.linalg.vectors import as_real
from jfde.numerics.switches import first_switch
from jfde.support.precision import roundoff
from jfde.tracing.decisions import Decisions, decisions_on_time
from jfde.tracing.staging import Staged

Forces = Callable[[Array], Array]
"""f at a vector of positions, counted in steps from t0, for one fixed state."""

_SAMPLES = 2**13  # over the interval, and fewer for a wide state
_MOST_SWITCHES = 128
_NARROW = 1000  # steps; the edges of a shorter pulse put an error of more than 1e-3 into it


class Pulses(NamedTuple):
    """The first of each kind, in steps from t0; infinity if there is none."""

    lost: Array
    narrow: Array


def find_pulses(system: System, t0: Array, t1: Array, steps: int, us: Array) -> Pulses | None:
    """None if there is no need to look."""
    force = Staged(system.f, t0, system.u0)
    if not force.depends_on_time:
        return None
    switches, unread = decisions_on_time(system.f, t0, system.u0)
    samples = min(_SAMPLES, 64 * _SAMPLES // len(system.u0)) * (1 + unread.time) // steps
    if not switches.size and samples < 2:
        return None
    h, u = (t1 - t0) / steps, jnp.where(jnp.isfinite(us[-1]), us[-1], system.u0)

    def forces(positions: Array) -> Array:
        return as_real(force.along(t0 + h * jnp.clip(positions, 1e-3, steps), u))

    # A pulse this low would not matter even if it lasted a whole step.
    least = 1e-6 * jnp.nanmax(abs(us)) / jnp.max(h**system.alpha)
    found = Pulses(jnp.array(jnp.inf), jnp.array(jnp.inf))
    if switches.size:
        found = _at_switches(switches, u, forces, t0, t1, h, least)
    if samples >= 2:
        found = found._replace(
            lost=jnp.minimum(found.lost, _between(forces, steps, samples, least))
        )
    return found


def _stands_out(inside: Array, nodes: Array, least: Array) -> Array:
    """Whether values leave the range of the nodes around them by more than that range is wide.

    Both have their points on the last axis but one, and the components on the last.
    """
    low, high = jnp.min(nodes, axis=-2), jnp.max(nodes, axis=-2)
    beyond = jnp.maximum(jnp.max(inside, axis=-2) - high, low - jnp.min(inside, axis=-2))
    return jnp.any(beyond > high - low + least + 64 * roundoff() * abs(high), axis=-1)


def _between(forces: Forces, steps: int, samples: int, least: Array) -> Array:
    values = forces(jnp.arange(-samples, (steps + 3) * samples) / samples)
    values = values.reshape(steps + 4, samples, -1)
    nodes = jnp.stack([values[k : k + steps, 0] for k in range(4)], axis=1)
    lost = _stands_out(values[1 : steps + 1], nodes, least)
    return jnp.min(jnp.where(lost, np.arange(steps), jnp.inf))


class _PulseSearch(NamedTuple):
    time: Array
    edge: Array  # the position of the latest discontinuity
    found: Pulses
    visited: Array


def _at_switches(
    switches: Decisions, u: Array, forces: Forces, t0: Array, t1: Array, h: Array, least: Array
) -> Pulses:
    nudge = 16 * roundoff() * (abs(t0) + abs(t1))

    def visit(search: _PulseSearch) -> _PulseSearch:
        time = first_switch(switches, (u,), search.time + nudge, t1 - nudge, nudge / 8)
        at = (time - t0) / h
        around = jnp.concatenate(
            [
                at + nudge / h * np.array([-1, 1]),
                jnp.floor(at) + np.arange(-1, 3),
                at + np.array([-16, -8, 8, 16]),
            ]
        )
        sides, nodes, far = jnp.split(forces(around), [2, 6])
        is_edge = jnp.any(abs(sides[1] - sides[0]) > least + 1e-3 * jnp.ptp(nodes, axis=0))
        is_spike = _stands_out(sides, far, least + 10 * jnp.max(jnp.ptp(far, axis=0)))
        narrow = jnp.where(is_edge & (at - search.edge < _NARROW), search.edge, jnp.inf)
        found = Pulses(
            jnp.minimum(
                search.found.lost, jnp.where(_stands_out(sides, nodes, least), at, jnp.inf)
            ),
            jnp.minimum(search.found.narrow, jnp.where(is_spike, at, narrow)),
        )
        return _PulseSearch(time, jnp.where(is_edge, at, search.edge), found, search.visited + 1)

    never = jnp.array(jnp.inf)
    start = _PulseSearch(t0, -never, Pulses(never, never), jnp.int32(0))
    return lax.while_loop(
        lambda s: (s.time < t1) & (s.visited < _MOST_SWITCHES), visit, start
    ).found
