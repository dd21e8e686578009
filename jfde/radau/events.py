"""Events: finding them along the polynomial of a step, cutting the step there, and applying them.

A time event occurs at a declared breakpoint. A state event occurs where its condition rises through
zero, and is enabled again once the condition has fallen below zero.

A switch of f on the state is located in the same way, but only in a solve that is differentiated,
because its time moves with the parameters. Such a step keeps to the branches that f takes at its
start, which makes it smooth, and is cut where one of them ends. This is known as discontinuity
locking (Park and Barton, ACM Trans. Model. Comput. Simul. 6 (1996), 137).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.equations.functions import UserFunction
from jfde.linalg.matrices import irregular
from jfde.numerics.roots import first_rise
from jfde.radau.breakpoints import NO_EVENT, Span
from jfde.radau.dynamics import Dynamics, StateMap
from jfde.radau.errors import rounding_level
from jfde.radau.memory import resolvent_table
from jfde.radau.stages import RightSide, Stages
from jfde.radau.tableau import Polynomial, radau_iia
from jfde.support.machine import roundoff
from jfde.tracing.decisions import Decisions
from jfde.tracing.transforms import select

Reset = Callable[[Array, Array], Array]
"""From a time and the vector before an event to the vector after it."""

_SAVED_BITS = 31  # state events whose `enabled` flag a checkpoint holds


def change_of(x: Array) -> Array:
    """Zero, with the derivative of `x`."""
    return x - lax.stop_gradient(x)


class Cut(eqx.Module):
    """A step up to the first state event or switch in it."""

    polynomial: Polynomial
    table: Array  # the `resolvent_table` for its length
    fraction: Array  # of the step that was tried
    triggered: Array  # for each state event
    enabled: Array  # likewise, afterwards
    time_shifts: Array  # of each from the end of the step: zero, but not in its derivative
    switches: Array  # whether f takes another branch from here
    is_whole: bool = eqx.field(static=True)  # whether nothing can cut a step

    def shortened(self, increments: Array) -> Array:
        """Those of another polynomial over the same step, up to the cut."""
        tableau = radau_iia(len(increments))
        return increments if self.is_whole else tableau.shortened(increments, self.fraction)


class EventState(NamedTuple):
    """The part of the loop's state that events own."""

    enabled: Array  # for each state event
    total: Array  # of all that have occurred
    has_ended: Array  # whether one has ended the solve
    latest: Array  # the time of the latest state event
    gap: Array  # before it
    longest_gap: Array
    shrinking: Array  # gaps in a row; they shrink without end if events pile up


class Events(eqx.Module):
    """With no events, every method here compiles to nothing."""

    state_map: StateMap
    timed: tuple[UserFunction | None, ...]  # the reset of each time event; None ends the solve
    conditions: tuple[UserFunction, ...]  # of the state events
    resets: tuple[UserFunction | None, ...]  # of the state events

    def __len__(self) -> int:
        return len(self.timed) + len(self.conditions)

    def init(self, t0: Array) -> EventState:
        zero, none, enabled = jnp.zeros(()), jnp.int32(0), jnp.zeros(len(self.conditions), bool)
        return EventState(enabled, none, jnp.array(False), t0, zero, zero, none)

    def saved(self, own: EventState) -> Array:
        """`enabled`, as the bits of one integer."""
        flags = own.enabled[:_SAVED_BITS]
        return jnp.sum(flags * 2 ** np.arange(len(flags)), dtype=jnp.int32)

    def resumed(self, t0: Array, u: Array, bits: Array) -> EventState:
        """A condition that has only just reached zero still triggers. One above it is a new one."""
        levels = [self._level_and_noise(when, t0, u) for when in self.conditions]
        is_low = jnp.array([level <= noise for level, noise in levels], bool)
        was_enabled = bits >> np.minimum(np.arange(len(levels)), _SAVED_BITS) & 1 == 1
        return self.init(t0)._replace(enabled=is_low & was_enabled)

    def cut(self, own: EventState, stages: Stages, step: Polynomial, past: Any, unit: Array) -> Cut:
        """The part of a step that is kept if it is accepted."""
        is_empty, no, enabled = stages.span.is_empty, jnp.array(False), own.enabled
        if not self.conditions and not isinstance(stages.f, Locked):
            return Cut(step, stages.table, jnp.ones(()), enabled, enabled, jnp.zeros(0), no, True)
        # The increments of an empty step only serve its derivative.
        moving = step._replace(increments=jnp.where(is_empty, 0, step.increments))
        switch, has_left = _end_of_branch(stages, past, moving)
        switch = jnp.where(is_empty, jnp.inf, switch)
        levels = [functools.partial(self._along, when, moving) for when in self.conditions]
        start = step.t_restart + step.t_local
        noises = [self._level_and_noise(when, start, step.start)[1] for when in self.conditions]
        fractions = jnp.stack([*map(first_rise, levels, enabled, noises), switch])

        is_cut = jnp.min(fractions) <= 1
        x = jnp.where(is_cut, fractions[jnp.argmin(fractions)], 1)
        triggered = fractions[:-1] <= x + 256 * roundoff()
        is_low = jnp.array(
            [level(x) < -noise for level, noise in zip(levels, noises, strict=True)], bool
        )
        shortened = stages.dynamics.tableau.shortened(moving.increments, x)
        increments = jnp.where(is_cut & ~is_empty, shortened, step.increments)
        return Cut(
            step._replace(length=x * step.length, increments=increments),
            resolvent_table(x * step.length / unit, stages.dynamics.settings.scheme),
            x,
            triggered,
            (enabled | is_low) & ~triggered,
            change_of(jnp.where(triggered, fractions[:-1], x) - x) * step.length,
            has_left | (switch <= 1),
            False,
        )

    def apply(
        self,
        jump: Callable[[Reset, Array, Any], Any],
        state: Any,
        event: Array,
        time_shift: Array,
        cut: Cut,
    ) -> Any:
        """The `state` after the time `event` and those that the `cut` has triggered.
        `jump(reset, time_shift, state)` applies one of them."""

        def timed(t: Array, u: Array) -> Array:
            return lax.switch(event + 1, list(map(self._reset, (None, *self.timed))), t, u)

        due: list[tuple[Reset, Array, Array]] = (
            [(timed, event != NO_EVENT, time_shift)] if self.timed else []
        )
        due += zip(map(self._reset, self.resets), cut.triggered, cut.time_shifts, strict=True)
        for reset, occurs, shift in due:
            state = select(occurs, jump(reset, shift, state), state)
        return state

    def after(self, own: EventState, cut: Cut, event: Array, t: Array, kept: Array) -> EventState:
        """The state after a step to `t`, which counts if it is `kept`."""
        if not len(self):
            return own
        ends = jnp.array([False, *(reset is None for reset in self.timed)])[event + 1]
        ends |= jnp.any(cut.triggered & np.array([reset is None for reset in self.resets], bool))
        gap = t - own.latest
        shrinking = jnp.where(gap <= own.gap + 8 * roundoff() * abs(t), own.shrinking + 1, 0)
        spacing = (t, gap, jnp.maximum(own.longest_gap, gap), shrinking)
        return EventState(
            jnp.where(kept, cut.enabled, own.enabled),
            own.total + (event != NO_EVENT) + jnp.sum(cut.triggered, dtype=jnp.int32),
            own.has_ended | ends,
            *select(jnp.any(cut.triggered), spacing, own[3:]),
        )

    def pile_up(self, own: EventState, most: int) -> Array | bool:
        """Said well before the gaps reach rounding level, where a ball falls through its floor."""
        if not self.conditions:
            return False
        is_shrinking = own.shrinking >= len(self.conditions) + 2
        return (is_shrinking & (own.gap <= roundoff() ** 0.35 * own.longest_gap)) | (
            own.total > most
        )

    def last_output(self, own: EventState, cut: Cut, event: Array, t: Array, span: Array) -> Array:
        """Up to which time a step to `t` gives outputs. One on an event waits for the new state."""
        if not len(self):
            return t
        triggered = jnp.any(cut.triggered)
        slack = jnp.where(triggered, roundoff() ** 0.75 * span, 0)
        # The tiny term stands in for the denormal below zero, which a CPU may flush.
        before = jnp.nextafter(t - slack, -jnp.inf) - jnp.finfo(t.dtype).tiny
        return jnp.where((triggered | (event != NO_EVENT)) & ~own.has_ended, before, t + slack)

    def _reset(self, then: UserFunction | None) -> Reset:
        state_map = self.state_map
        return lambda t, u: state_map.with_state(u, then(t, state_map.state(u))) if then else u

    def _along(self, when: UserFunction, step: Polynomial, x: Array) -> Array:
        t = step.t_restart + (step.t_local + x * step.length)
        return when(t, self.state_map.state(step.at_fraction(x)))

    def _level_and_noise(self, when: UserFunction, t: Array, u: Array) -> tuple[Array, Array]:
        """A condition, and its rounding error: it must fall by more than that to trigger again."""
        when, t, u = lax.stop_gradient((when, t, u))
        # Irregular signs keep the terms of a difference from cancelling.
        changes = (t, u * irregular(u.shape))
        level, change = jax.jvp(lambda t, u: when(t, self.state_map.state(u)), (t, u), changes)
        return level, jnp.nan_to_num(32 * roundoff() * abs(change), posinf=0)


def event_times(cut: Cut, end: Array) -> Array:
    """The time of each state event that was triggered, then spare entries, and last the end."""
    shifts = cut.time_shifts
    if len(shifts) > 1:  # a sort would keep the loop from being one kernel
        places = jnp.searchsorted(jnp.cumsum(cut.triggered), jnp.arange(len(shifts)), side="right")
        shifts = jnp.append(shifts, 0)[places]
    return end + jnp.append(shifts, 0)


class Locked(eqx.Module):
    """f on given branches, for as far beyond them as it stays finite."""

    switches: Decisions
    outcomes: Array

    def context(self, t: Array) -> tuple[Array, ...]:
        return (t,)

    def given(self, context: tuple[Array, ...], *arrays: Array) -> Array:
        fixed, point = lax.stop_gradient((self.switches, context + arrays))
        is_finite = jnp.all(jnp.isfinite(fixed.results(self.outcomes, *point)[0]))
        forced = jnp.where(is_finite, self.outcomes, jnp.nan)
        return self.switches.results(forced, *context, *arrays)[0]

    def switching(self, t: Array, *arguments: Array) -> Array:
        """The switching functions, each of which is positive while its branch lasts."""
        return self.switches.switching(self.outcomes, t, *arguments)

    def noise(self, state_map: StateMap, t: Array, *arguments: Array) -> Array:
        """How far rounding can move each of those."""
        fixed, point = lax.stop_gradient((self, (t, *arguments)))
        levels = [rounding_level(state_map, abs(x), abs(x)) for x in point[1:]]
        changes = (8 * roundoff() * point[0], *(level * irregular(level.shape) for level in levels))
        change = jax.jvp(fixed.switching, point, changes)[1]
        return 16 * jnp.nan_to_num(abs(change), posinf=0) + jnp.finfo(t.dtype).tiny / roundoff()


def right_side(dynamics: Dynamics, span: Span, past: Any, u: Array) -> RightSide:
    """f for a step from `u`: locked to its present branches if it has switches to locate."""
    switches = dynamics.roughness.state_switches
    if not switches.size:
        return dynamics.f
    t = span.times(dynamics.interval, 0.0)
    return Locked(switches, switches.outcomes(t, *dynamics.delays.at(past, t, u)))


def _end_of_branch(stages: Stages, past: Any, step: Polynomial) -> tuple[Array, Array]:
    """The fraction of the step at which f is just clear of one of its branches, or infinity; and
    whether it has left one at all by the end."""
    dynamics, locked = stages.dynamics, stages.f
    if not isinstance(locked, Locked):
        return jnp.array(jnp.inf), jnp.array(False)

    def point(x: Array) -> tuple[Array, ...]:
        t = stages.times(x)
        return t, *dynamics.delays.inside(past, t, step, x)

    samples = jnp.array([0, 0.5, 1])
    seen = lax.stop_gradient(jax.vmap(lambda x: locked.switching(*point(x)))(samples))
    noise = jax.vmap(lambda x: locked.noise(dynamics.state_map, *point(x)))(samples).max(axis=0)
    scale = jnp.max(jnp.where(jnp.isfinite(seen), abs(seen), 0), axis=0) + noise

    def level(x: Array) -> Array:
        own = locked.switching(*point(x))
        return jnp.max(jnp.where(jnp.isfinite(own), -(own + noise) / scale, -2))

    return first_rise(level, jnp.array(True), jnp.zeros(())), jnp.any(seen[-1] < 0)
