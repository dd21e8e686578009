"""Comparing two passes, at every output and every event."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jfde.equations import accuracy
from jfde.radau.control.error_norm import rounding_level
from jfde.radau.passes.outputs import Values
from jfde.radau.scheme.dynamics import Dynamics
from jfde.support.precision import roundoff


class Disagreement(NamedTuple):
    excess: Array  # the largest gap, in units of the tolerance
    time: Array  # the first at which that is above 1; else infinity
    gap: Array  # the largest, in units of y
    size: Array  # of the solution


def disagreement(dynamics: Dynamics, fine: Values, coarse: Values, known: Array) -> Disagreement:
    """`known` is the number of outputs that both have."""
    state_map, times = dynamics.state_map, dynamics.ts
    counted = jnp.arange(len(times)) < known
    allowed, peak = _allowed(dynamics, fine, counted)
    if dynamics.watched:
        counted &= ~_near_crossings(dynamics, fine.event_times)
    gaps = jnp.where(counted[:, None], abs(state_map.flat(fine.ys - coarse.ys)), 0)
    excesses = jnp.max(gaps / allowed, axis=1)
    if dynamics.watched:
        ours, theirs = (jnp.nan_to_num(v.event_times, nan=dynamics.t1) for v in (fine, coarse))
        times = jnp.append(times, jnp.minimum(ours, theirs))
        excesses = jnp.append(excesses, abs(ours - theirs) / _time_tolerance(dynamics))
    excesses = jnp.where(jnp.isnan(excesses), jnp.inf, excesses)
    first = jnp.min(jnp.where(excesses > 1, times, jnp.inf))
    return Disagreement(jnp.max(excesses), first, jnp.max(gaps), jnp.max(peak))


def _allowed(dynamics: Dynamics, values: Values, counted: Array) -> tuple[Array, Array]:
    """The gap allowed at each output, and each component's largest size."""
    (rtol, atol), state_map = dynamics.tolerance, dynamics.state_map
    sizes = accuracy.sizes(state_map.flat(jnp.where(counted[:, None], values.ys, jnp.nan)))
    peak, crossed = (x[:: state_map.width * state_map.parts] for x in (values.peak, values.crossed))
    # An output that happens to lie on a zero is no more accurate than the values around it.
    floor = roundoff() * peak * jnp.where(crossed, 1024, 16 * rtol)
    return atol + rtol * sizes + 4 * rounding_level(state_map, sizes, peak) + floor, peak


def _time_tolerance(dynamics: Dynamics) -> Array:
    rtol, atol = dynamics.tolerance
    return jnp.where(rtol > 0, rtol, atol) * dynamics.span + 64 * roundoff() * abs(dynamics.t1)


def _near_crossings(dynamics: Dynamics, event_times: Array) -> Array:
    """The outputs that two good passes may put on different sides of an event."""
    times, slack = jnp.nan_to_num(event_times, nan=jnp.inf), _time_tolerance(dynamics) / 64
    return abs(times[jnp.searchsorted(times, dynamics.ts - slack)] - dynamics.ts) <= slack
