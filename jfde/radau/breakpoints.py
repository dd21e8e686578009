"""Breakpoints: the times at which f or y is not smooth, and at which a step must therefore end.

They are the declared jumps and time events, the switches of f on t, and those that delays
propagate. After each, the integration restarts, and time is counted from there, so that the tiny
steps that follow do not round away.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.numerics.roots import first_switch
from jfde.radau.discretisation import Interval
from jfde.radau.dynamics import Dynamics, Inputs, Saved
from jfde.support.machine import roundoff

NO_EVENT = -1  # at a breakpoint, in place of the index of a time event
_LEAST_GAIN = 0.5  # of smoothness for each delay, as counted; that bounds their number
_FEW_OUTPUTS = 16  # up to which steps end on them; more would cost more steps than they save
_FEWEST_STEPS = 32  # if f or an event may depend on t, which bounds the gap between two samples
_STRETCH = 1.05  # by which a step may grow to reach its end at once
_SEARCHED = 1.1  # steps ahead, for a switch; a little more than a step may stretch
_SLIVER = 1e-3  # of a step; an output closer than this to its start is read from the inside


class Breakpoint(NamedTuple):
    time: Array
    is_declared: Array
    event: Array  # the index of the time event there, or NO_EVENT
    smoothness: Array  # y behaves like the time since then to this power


class Span(NamedTuple):
    """The stretch of time that one step covers."""

    t_restart: Array
    t_local: Array  # of its start, since the restart
    h: Array
    ahead: Breakpoint
    lands: Array  # on that breakpoint
    is_empty: Array  # then it only visits the breakpoint, and `h` is a stand-in
    is_shortest: Array

    @property
    def is_first(self) -> Array:
        """Whether it starts at the restart, where y is singular."""
        return self.t_local == 0

    def times(self, interval: Interval, fractions: Any) -> Array:
        """The times at which f is read, for these fractions of the step."""
        return interval.between(self.t_restart, self.ahead.time, self.t_local + self.h * fractions)


class Breakpoints(eqx.Module):
    """The declared breakpoints, and the rule for where a step ends."""

    times: Array  # in order, with t0 and t1 among them
    events: Array  # at each of those
    bounds_steps: bool = eqx.field(static=True)
    ends_on_outputs: bool = eqx.field(static=True)

    def __init__(self, dynamics: Dynamics, inputs: Inputs) -> None:
        settings, problem = dynamics.settings, inputs.problem
        t1 = dynamics.interval.t1 if inputs.saved is None else inputs.t1
        self.times, self.events = _declared(inputs, t1)
        self.bounds_steps = dynamics.f.depends_on_time or bool(problem.schedule.state_events)
        # The end of a smooth step is far more accurate than its inside, which may never be read.
        reads_inside = problem.lag or problem.schedule.state_events or settings.breakpoints_move
        is_smooth, is_few = not any(dynamics.roughness.unanalysed), len(inputs.ts) <= _FEW_OUTPUTS
        self.ends_on_outputs = is_few and is_smooth and settings.check and not reads_inside

    def span(
        self, dynamics: Dynamics, past: Any, pending: Array, start: tuple[Array, Array], h: Array
    ) -> Span:
        """A step near `h` from the `start` (t_restart, t_local), which passes no breakpoint.
        `pending` is the index of the next declared one."""
        interval, (t_restart, t_local) = dynamics.interval, start
        shortest = jnp.maximum(interval.shortest, 8 * roundoff() * t_local)
        wanted = jnp.maximum(h, shortest)
        if self.bounds_steps:
            wanted = jnp.minimum(wanted, interval.length / _FEWEST_STEPS)
        ahead = self._next(
            dynamics, past, pending, t_restart, t_local + wanted * jnp.array([0, _SEARCHED])
        )
        remaining, nothing = (ahead.time - t_restart) - t_local, interval.shortest / 2
        if dynamics.settings.breakpoints_move:  # those that differ by rounding are one
            nothing = jnp.maximum(
                nothing, jnp.where(t_local == 0, 2 * interval.margin(t_restart), 0)
            )
        is_empty = remaining <= nothing
        lands = is_empty | (remaining <= _STRETCH * wanted)
        # Two even steps are safer than a full one and a sliver.
        h = jnp.where(lands, remaining, lax.stop_gradient(jnp.minimum(wanted, remaining / 2)))
        if self.ends_on_outputs:
            clear = jnp.maximum(_SLIVER * wanted, 2 * shortest)
            gaps = lax.stop_gradient((interval.ts - t_restart) - t_local)
            gap = jnp.min(jnp.where((gaps > clear) & (gaps < remaining - clear), gaps, jnp.inf))
            h = jnp.where(gap <= _STRETCH * wanted, gap, jnp.where(gap < 2 * h, gap / 2, h))
            lands &= gap > _STRETCH * wanted
        is_shortest = h <= _STRETCH * shortest
        return Span(*start, jnp.where(is_empty, shortest, h), ahead, lands, is_empty, is_shortest)

    def _next(
        self, dynamics: Dynamics, past: Any, pending: Array, t_restart: Array, searched: Array
    ) -> Breakpoint:
        """The first after the local time searched[0]. A switch counts only up to searched[1]."""
        interval, switches = dynamics.interval, dynamics.roughness.time_switches
        gain = jnp.maximum(dynamics.lowest_order(t_restart), _LEAST_GAIN)
        event = self.events[pending]
        first = Breakpoint(
            self.times[pending], jnp.array(True), event, jnp.where(event == NO_EVENT, gain, 0)
        )
        if propagated := dynamics.delays.next_breakpoint(past, t_restart + searched[0]):
            first = _earlier(interval, first, propagated[0], propagated[1] + gain)
        if switches.size:
            start, end = interval.between(t_restart, first.time, searched)
            arguments = dynamics.switch_arguments(t_restart)
            time = first_switch(switches, arguments, start, end, interval.shortest)
            first = _earlier(interval, first, time, gain)
        return first


def _earlier(interval: Interval, first: Breakpoint, time: Array, smoothness: Array) -> Breakpoint:
    """`first`, unless `time` comes before it by more than rounding."""
    other = Breakpoint(time, jnp.array(False), jnp.int32(NO_EVENT), smoothness)
    is_earlier = time < first.time - interval.margin(first.time)
    return jax.tree.map(lambda a, b: jnp.where(is_earlier, a, b), other, first)


def _declared(inputs: Inputs, t1: Array) -> tuple[Array, Array]:
    """Events come first among equal times, and each is followed by a plain breakpoint, which
    outputs the state after it. Whatever lies outside the interval is passed over."""
    schedule, t0 = inputs.problem.schedule, inputs.t0
    timed = [times for times, _ in schedule.time_events]
    if inputs.saved is not None:
        timed = _still_due(timed, t0, inputs.saved)
    plain = [*timed, *schedule.jumps, jnp.stack([t0, t1])]
    counts = [*map(len, timed), sum(map(len, plain))]
    events = jnp.asarray(np.repeat([*range(len(timed)), NO_EVENT], counts).astype(np.int32))
    times = jnp.concatenate(timed + plain)
    if len(times) == 2:
        return times, events
    order = jnp.argsort(lax.stop_gradient(times), stable=True)
    return times[order], events[order]


def is_at(times: Array, t: Array) -> Array:
    """Whether each of `times` is `t`, or lies before it by rounding."""
    return (times <= t) & (times >= t - 16 * roundoff() * abs(t))


def _still_due(timed: list[Array], t0: Array, saved: Saved) -> list[Array]:
    """The times of events, with those that have occurred at t0 put before it."""
    due, seen = [], jnp.int32(0)
    for times in timed:
        now = is_at(times, t0)
        has_occurred = now & (seen + jnp.cumsum(now) <= saved.occurred)
        earlier = jnp.where(has_occurred, t0 - (saved.horizon - saved.origin), t0)
        due.append(times + lax.stop_gradient(jnp.where(now, earlier - times, 0)))
        seen += jnp.sum(now)
    return due
