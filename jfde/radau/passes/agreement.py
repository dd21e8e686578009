"""Comparing two passes, at every output and every event."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfde.equations.solution import reference_sizes
from jfde.radau.control.error_norm import Magnitudes, rounding_level
from jfde.radau.control.tangents import allowed_in_tangents, relative_tolerance, tangent_of, worst
from jfde.radau.discontinuities.stops import margin
from jfde.radau.passes.outputs import Values
from jfde.radau.scheme.dynamics import Dynamics
from jfde.support.machine import roundoff

_CANCELLED = 0.03


class Disagreement(NamedTuple):
    excess: Array  # the largest gap, in units of the tolerance
    time: Array  # the first at which that is above 1; else infinity
    of_values: Array  # whether it is so in the values, and not only in their derivatives
    gap: Array  # the largest, in units of y
    size: Array  # of the solution


def disagreement(dynamics: Dynamics, fine: Values, coarse: Values, known: Array) -> Disagreement:
    """`known` is the number of outputs that both have."""
    moving = [(each.ys, each.event_times, each.drifting) for each in (fine, coarse)]
    (fine, coarse), flat = lax.stop_gradient((fine, coarse)), dynamics.state_map.flat
    times, counted = dynamics.ts, jnp.arange(len(dynamics.ts)) < known
    seen = _of_outputs(dynamics, fine.magnitudes)
    sizes = _sizes(dynamics, fine.ys, counted)
    if dynamics.runs is not None:
        sizes = jnp.fmax(sizes, _floor_of_piece(lax.stop_gradient(dynamics), fine, seen))
    allowed = _allowed(dynamics, sizes, seen)
    if dynamics.watched:
        counted &= ~_near_crossings(dynamics, fine.event_times)
    gaps = jnp.where(counted[:, None], abs(flat(fine.ys - coarse.ys)), 0)
    excesses = jnp.max(gaps / allowed, axis=1)
    if dynamics.watched:
        ours, theirs = (jnp.nan_to_num(v.event_times, nan=dynamics.t1) for v in (fine, coarse))
        times = jnp.append(times, jnp.minimum(ours, theirs))
        excesses = jnp.append(excesses, abs(ours - theirs) / _time_tolerance(dynamics))
    excesses = jnp.where(jnp.isnan(excesses), jnp.inf, excesses)
    of_values = jnp.any(excesses > 1)
    if dynamics.settings.differentiated:
        counted &= ~_near_stop(dynamics, fine) & ~_near_stop(dynamics, coarse)
        new, old = tangent_of(moving)
        excesses = jnp.maximum(excesses, _in_tangents(dynamics, fine, new, old, counted))
    first = jnp.min(jnp.where(excesses > 1, times, jnp.inf))
    return Disagreement(jnp.max(excesses), first, of_values, jnp.max(gaps), jnp.max(seen.peak))


def _of_outputs(dynamics: Dynamics, magnitudes: Magnitudes) -> Magnitudes:
    stride = dynamics.state_map.width * dynamics.state_map.parts
    return jax.tree.map(lambda x: x[::stride], magnitudes)


def _sizes(dynamics: Dynamics, ys: Array, counted: Array) -> Array:
    return reference_sizes(dynamics.state_map.flat(jnp.where(counted[:, None], ys, jnp.nan)))


def _floor_of_piece(dynamics: Dynamics, values: Values, seen: Magnitudes) -> Array:
    """A piece cannot tell from its outputs which components pass through zero. Those count that
    have done so, or that will within a quarter of the time so far if they go on as they have."""
    assert dynamics.runs is not None
    state_map, elapsed = dynamics.state_map, dynamics.span
    start, end = (
        state_map.flat(y) for y in (state_map.heads(dynamics.runs.memory.u[-1]), values.ys[-1])
    )
    fall = (abs(start) - abs(end)) * elapsed / 4 / (dynamics.ts[-1] - dynamics.t0)
    return jnp.where(seen.crossed, seen.area / elapsed, jnp.fmin(fall, seen.area / elapsed))


def _allowed(dynamics: Dynamics, sizes: Array, seen: Magnitudes) -> Array:
    rtol, atol = dynamics.tolerance
    # An output that happens to lie on a zero is no more accurate than the values around it.
    floor = roundoff() * seen.peak * jnp.where(seen.crossed, 1024, 16 * rtol)
    rounding = 4 * rounding_level(dynamics.state_map, sizes, seen.peak) + _inherited(sizes, seen)
    return atol + rtol * sizes + rounding + floor


def _inherited(sizes: Array, seen: Magnitudes) -> Array:
    return seen.noise * jnp.max(sizes, axis=1, keepdims=True)


def _in_tangents(
    dynamics: Dynamics,
    values: Values,
    fine: tuple[Array, ...],
    coarse: tuple[Array, ...],
    counted: Array,
) -> Array:
    """The excess at each output and watched event, from the tangents of both in two passes."""
    assert values.tangent_magnitudes is not None
    own, seen = (_of_outputs(dynamics, m) for m in (values.tangent_magnitudes, values.magnitudes))
    sizes, elapsed = (
        _sizes(dynamics, fine[0], counted),
        values.end - dynamics.origin + dynamics.shortest,
    )
    if dynamics.settings.stops_move:  # what is left of two slopes cannot be as exact as either
        sizes = jnp.maximum(sizes, _CANCELLED * abs(dynamics.state_map.flat(fine[2])))
        own = own._replace(area=jnp.where(own.crossed, _CANCELLED, 1) * own.area)
    tolerated, rounding = allowed_in_tangents(dynamics, sizes, own, seen, elapsed)
    gaps = jnp.where(counted[:, None], abs(dynamics.state_map.flat(fine[0] - coarse[0])), 0)
    excesses = jnp.max(gaps / (tolerated + 4 * rounding + _inherited(sizes, own)), axis=1)
    if dynamics.watched:
        share = jnp.maximum(relative_tolerance(dynamics), _time_tolerance(dynamics) / dynamics.span)
        size = abs(fine[1]) + 1e-3 * jnp.max(abs(fine[1]))
        allowed = share * size + 1024 * roundoff() * dynamics.span
        excesses = jnp.append(excesses, abs(fine[1] - coarse[1]) / allowed)
    return worst(excesses)


def _time_tolerance(dynamics: Dynamics) -> Array:
    rtol, atol = dynamics.tolerance
    return jnp.where(rtol > 0, rtol, atol) * dynamics.span + 64 * roundoff() * abs(dynamics.t1)


def _near_crossings(dynamics: Dynamics, event_times: Array) -> Array:
    """The outputs that two good passes may put on different sides of an event."""
    times, slack = jnp.nan_to_num(event_times, nan=jnp.inf), _time_tolerance(dynamics) / 64
    return abs(times[jnp.searchsorted(times, dynamics.ts - slack)] - dynamics.ts) <= slack


def _near_stop(dynamics: Dynamics, values: Values) -> Array:
    """Likewise for any stop, where a derivative is one-sided at best."""
    slack = 16 * margin(dynamics, dynamics.ts)
    if dynamics.branches.size:
        slack += _time_tolerance(dynamics) / 64
    return (values.anchors > dynamics.origin) & (dynamics.ts - values.anchors <= slack)
