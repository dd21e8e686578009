"""Where a step ends, and the times at which it reads f."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jfde.radau.control.estimate import FEWEST_STEPS
from jfde.radau.discontinuities import stops
from jfde.radau.scheme.dynamics import Dynamics
from jfde.radau.stepping.state import LoopState
from jfde.support.machine import roundoff

Clock = Callable[[Any], Array]
"""From fractions of a step to the times at which f is read."""


class Extent(NamedTuple):
    h: Array
    stop: stops.Stop
    lands: Array  # on `stop`
    is_empty: Array  # then it only visits `stop`, and `h` is a stand-in
    is_shortest: Array


def next_extent(dynamics: Dynamics, state: LoopState) -> Extent:
    anchor, offset = state.path.anchor, state.controller.offset
    shortest = jnp.maximum(dynamics.shortest, 8 * roundoff() * offset)
    h = jnp.maximum(state.controller.h, shortest)
    if dynamics.force.depends_on_time or dynamics.watched:
        h = jnp.minimum(h, dynamics.span / FEWEST_STEPS)
    ahead = offset + h * jnp.array([0, 1.1])
    stop = stops.next_stop(dynamics, state.stats.pending, state.path.breaking_points, anchor, ahead)
    remaining, nothing = (stop.time - anchor) - offset, dynamics.shortest / 2
    if dynamics.settings.stops_move:  # stops that differ by rounding are one
        nothing = jnp.maximum(
            nothing, jnp.where(offset == 0, 2 * stops.margin(dynamics, anchor), 0)
        )
    is_empty = remaining <= nothing
    lands = is_empty | (remaining <= 1.05 * h)
    # Two even steps are safer than a full one and a sliver.
    wanted, h = h, jnp.where(lands, remaining, lax.stop_gradient(jnp.minimum(h, remaining / 2)))
    if dynamics.ends_steps_on_outputs:
        gap = _to_next_output(dynamics, state, jnp.maximum(1e-3 * wanted, 2 * shortest), remaining)
        h = jnp.where(gap <= 1.05 * wanted, gap, jnp.where(gap < 2 * h, gap / 2, h))
        lands &= gap > 1.05 * wanted
    return Extent(jnp.where(is_empty, shortest, h), stop, lands, is_empty, h <= 1.05 * shortest)


def _to_next_output(dynamics: Dynamics, state: LoopState, margin: Array, remaining: Array) -> Array:
    """Infinity if none lies clear of both the present time and the next stop."""
    gaps = lax.stop_gradient((dynamics.ts - state.path.anchor) - state.controller.offset)
    return jnp.min(jnp.where((gaps > margin) & (gaps < remaining - margin), gaps, jnp.inf))


def clock(dynamics: Dynamics, state: LoopState, extent: Extent) -> Clock:
    def times(fractions: Any) -> Array:
        offsets = state.controller.offset + extent.h * fractions
        return stops.between(dynamics, state.path.anchor, extent.stop.time, offsets)

    return times
