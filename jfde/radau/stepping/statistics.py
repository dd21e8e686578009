"""Counting what a state has passed, and deciding when and why it ends."""

import jax.numpy as jnp
from jax import Array

from jfde.equations.result import Status
from jfde.radau.scheme.dynamics import JUMP, Dynamics
from jfde.radau.stepping.acceptance import StepResult
from jfde.radau.stepping.attempt import Attempt
from jfde.radau.stepping.initial import negligible_share
from jfde.radau.stepping.state import RUNNING, LoopState, Statistics
from jfde.support.machine import roundoff

_MOST_STALLS = 8
_WINDOW = 2**14  # attempts, over which progress is judged


def next_statistics(
    dynamics: Dynamics, state: LoopState, tried: Attempt, result: StepResult, ends: Array
) -> Statistics:
    """`ends` says that an event has ended the solve."""
    old = state.stats
    pending = old.pending + (result.lands & tried.extent.stop.is_declared)
    at_t1 = (pending == len(dynamics.stops)) | (dynamics.stops[pending] > dynamics.t1)
    finishes = result.accepted & (ends | at_t1)
    written = jnp.where(result.accepted, _outputs_until(dynamics, result, ends), 0)
    return Statistics(
        code=jnp.where(finishes, jnp.int32(0), _failure(dynamics, state, tried, result)),
        attempts=old.attempts + ~tried.extent.is_empty,
        steps=old.steps + result.advances,
        pending=pending,
        written=jnp.maximum(old.written, written),
        firings=old.firings + (result.kind != JUMP) + jnp.sum(result.cut.fired, dtype=jnp.int32),
        error=jnp.where(result.advances, jnp.maximum(old.error, tried.estimate), old.error),
        milestone=jnp.where(old.attempts % _WINDOW == 0, state.time, old.milestone),
        ended_by_event=finishes & ends,
    )


def _outputs_until(dynamics: Dynamics, result: StepResult, ends: Array) -> Array:
    """How many outputs lie behind. One at the time of an event waits for the state after it."""
    until = result.end
    if dynamics.has_events:
        fired = jnp.any(result.cut.fired)
        slack = jnp.where(fired, roundoff() ** 0.75 * dynamics.span, 0)
        # The tiny term stands in for the denormal below zero, which a CPU may flush.
        before = jnp.nextafter(until - slack, -jnp.inf) - jnp.finfo(until.dtype).tiny
        until = jnp.where((fired | (result.kind != JUMP)) & ~ends, before, until + slack)
    return jnp.searchsorted(dynamics.ts, until, side="right").astype(jnp.int32)


def _failure(dynamics: Dynamics, state: LoopState, tried: Attempt, result: StepResult) -> Array:
    """A `Status` if the state cannot go on."""
    stats, elapsed = state.stats, state.time - dynamics.origin
    stuck = tried.extent.is_shortest & ~(result.accepted | result.leaps)
    stuck |= (state.controller.stalls > _MOST_STALLS) | (tried.ending != 0)
    is_due = stats.attempts % _WINDOW == _WINDOW - 1
    crawls = is_due & (state.time - stats.milestone < 1e-5 * elapsed)
    piles_up = state.spacing.piles_up(len(dynamics.watched)) | (
        stats.firings > dynamics.settings.firings
    )
    is_held_back = tried.extent.h < jnp.minimum(state.controller.offset / 4, 1e-2 * dynamics.span)
    # A shorter step has not helped, and is no longer than the time so far.
    is_held_back |= (state.controller.rejections > 0) & (
        tried.extent.h < jnp.minimum(state.controller.offset, 0.05 * dynamics.span)
    )
    is_lost = jnp.isinf(tried.errors.tangents) & tried.converged & ~result.accepted
    is_lost = is_lost & ((state.controller.rejections > 6) | stuck) | _leaps_late(
        dynamics, state, result
    )
    is_lean = dynamics.settings.scheme.is_lean
    causes = {
        Status.INVALID_INPUT: ~tried.in_range & ~tried.extent.is_empty,
        Status.TOLERANCE_TOO_TIGHT: tried.too_tight,
        Status.OUTPUT_TOO_EARLY: _is_too_early(dynamics, state) if is_lean else False,
        Status.DELAY_TOO_LONG: ~tried.remembered & ~tried.extent.is_empty,
        Status.EVENTS_PILE_UP: piles_up if dynamics.watched else False,
        Status.DERIVATIVE_LOST: is_lost,
        Status.TOO_STIFF: tried.too_stiff & (is_held_back | stuck),
        Status.UNRESOLVED: tried.ending == Status.UNRESOLVED,
        Status.BLOW_UP: (stuck & _is_growing(state, tried, elapsed))
        | (tried.ending == Status.BLOW_UP),
        Status.F_NOT_FINITE: stuck & ~tried.finite,
        Status.NEWTON_FAILED: stuck | (crawls & dynamics.unread.state),  # it slides along a jump
        Status.TOO_MANY_STEPS: (stats.attempts >= dynamics.max_steps)
        | crawls
        | (is_due & _is_hopeless(dynamics, state)),
    }
    code = jnp.int32(RUNNING)
    for status, holds in reversed(causes.items()):
        code = jnp.where(holds, jnp.int32(status), code)
    return code


def _leaps_late(dynamics: Dynamics, state: LoopState, result: StepResult) -> Array | bool:
    """Whether a derivative would lose the shift of an ignition that is too sharp for any step."""
    if not dynamics.settings.differentiated:
        return False
    offset, reach = state.controller.offset, state.controller.reach
    return result.leaps & (offset > 1e-3 * negligible_share(dynamics, state.strictness) * reach)


def _is_hopeless(dynamics: Dynamics, state: LoopState) -> Array:
    """Whether the pace of the last window would take far more than `max_steps`. A transient gets
    some seconds' worth of steps first, and more if `max_steps` is raised."""
    stats, most = state.stats, dynamics.max_steps.astype(float)
    patience = jnp.maximum(most / 16 / len(dynamics.u0) ** 0.5, 64 * len(dynamics.stops))
    pace = (state.time - stats.milestone) / _WINDOW
    is_steady = pace * stats.attempts < 2 * (state.time - dynamics.t0)
    return (stats.attempts > patience) & is_steady & (dynamics.t1 - state.time > 4 * most * pace)


def _is_too_early(dynamics: Dynamics, state: LoopState) -> Array:
    """Whether the next output follows a stop too closely for the shortest step, and not just by
    rounding."""
    gap = dynamics.ts[state.stats.written] - state.path.anchor
    return (gap > 16 * roundoff() * abs(state.path.anchor)) & (gap < dynamics.earliest / 64)


def _is_growing(state: LoopState, tried: Attempt, elapsed: Array) -> Array:
    size = abs(state.path.u)
    at_peak = jnp.any(
        (size >= 0.99 * state.magnitudes.peak) & (size * elapsed > 4 * state.magnitudes.area)
    )
    is_huge = jnp.any(size > jnp.finfo(size.dtype).max ** 0.1)
    return (tried.longest < tried.extent.h) | is_huge | (at_peak & tried.finite)
