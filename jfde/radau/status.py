"""Counting what an integration has passed, and deciding when and why it ends."""

import jax.numpy as jnp
from jax import Array

from jfde.equations.result import Status
from jfde.radau.controller import negligible_share
from jfde.radau.dynamics import Dynamics
from jfde.radau.events import EventState
from jfde.radau.newton import overflowing
from jfde.radau.state import RUNNING, Attempt, Integrator, LoopState, Statistics, StepOutcome
from jfde.support.machine import roundoff

_MOST_STALLS = 8  # restarts in a row without progress, which mean sliding along a jump of f
_MOST_LOST = 6  # rejections in a row for a tangent that is not finite
_WINDOW = 2**14  # attempts, over which progress is judged
_STANDSTILL = 1e-5  # of the time so far; a window that gains less will never arrive
_PATIENCE = 1 / 16  # of max_steps, which a scalar transient may take before its pace is judged
_STEPS_PER_BREAKPOINT = 64  # that it may take in any case
_HOPELESS = 4  # times max_steps, that the rest would take at the present pace
# Of the interval: steps below the first are too few to be the work of the equation, and so are
# those below the second that have just been rejected.
_HELD_BACK, _HELD_BACK_AGAIN = 0.01, 0.05


def next_statistics(
    integrator: Integrator,
    state: LoopState,
    tried: Attempt,
    outcome: StepOutcome,
    events: EventState,
) -> Statistics:
    """`events` is their state after the step."""
    old, span, interval = state.stats, tried.stages.span, integrator.dynamics.interval
    pending, declared = (
        old.pending + (outcome.lands & span.ahead.is_declared),
        integrator.breakpoints.times,
    )
    at_t1 = (pending == len(declared)) | (declared[pending] > interval.t1)
    finishes = outcome.accepted & (events.has_ended | at_t1)
    until = integrator.events.last_output(
        events, outcome.cut, outcome.event, outcome.end, interval.span
    )
    written = jnp.searchsorted(interval.ts, until, side="right").astype(jnp.int32)
    return Statistics(
        code=jnp.where(finishes, jnp.int32(0), _failure(integrator, state, tried, outcome, events)),
        attempts=old.attempts + ~span.is_empty,
        steps=old.steps + outcome.advances,
        pending=pending,
        written=jnp.maximum(old.written, jnp.where(outcome.accepted, written, 0)),
        error=jnp.where(outcome.advances, jnp.maximum(old.error, tried.values.estimate), old.error),
        milestone=jnp.where(old.attempts % _WINDOW == 0, state.time, old.milestone),
    )


def _failure(
    integrator: Integrator,
    state: LoopState,
    tried: Attempt,
    outcome: StepOutcome,
    events: EventState,
) -> Array:
    """The first cause that holds, as a `Status`; or RUNNING."""
    dynamics, span, root, stats = integrator.dynamics, tried.stages.span, tried.root, state.stats
    elapsed, (rtol, atol), size = (
        state.time - dynamics.interval.origin,
        dynamics.tolerance,
        abs(state.path.u),
    )
    stuck = span.is_shortest & ~(outcome.accepted | outcome.leaps)
    stuck |= (state.controller.stalls > _MOST_STALLS) | (root.ending != 0)
    is_judged = stats.attempts % _WINDOW == _WINDOW - 1
    stands_still = is_judged & (state.time - stats.milestone < _STANDSTILL * elapsed)
    slides = stands_still & dynamics.roughness.unanalysed.state  # along a jump of f
    runs_out = (stats.attempts >= integrator.max_steps) | (
        is_judged & _is_hopeless(integrator, state)
    )
    causes = {
        Status.INVALID_INPUT: ~tried.is_in_range & ~span.is_empty,
        Status.TOLERANCE_TOO_TIGHT: jnp.any(atol + rtol * size < 16 * roundoff() * size),
        Status.OUTPUT_TOO_EARLY: _is_too_early(dynamics, state),
        Status.DELAY_TOO_LONG: ~tried.knows_past & ~span.is_empty,
        Status.EVENTS_PILE_UP: integrator.events.pile_up(events, dynamics.settings.most_events),
        Status.DERIVATIVE_LOST: _loses_derivative(dynamics, state, tried, outcome, stuck),
        Status.TOO_STIFF: root.too_stiff & (_is_held_back(dynamics, state, span.h) | stuck),
        Status.UNRESOLVED: root.ending == Status.UNRESOLVED,
        Status.BLOW_UP: (stuck & _is_growing(state, tried, elapsed))
        | (root.ending == Status.BLOW_UP),
        Status.F_NOT_FINITE: stuck & ~root.is_finite,
        Status.NEWTON_FAILED: stuck | slides,
        Status.TOO_MANY_STEPS: runs_out | stands_still,
    }
    code = jnp.int32(RUNNING)
    for status, holds in reversed(causes.items()):
        code = jnp.where(holds, jnp.int32(status), code)
    return code


def _is_held_back(dynamics: Dynamics, state: LoopState, h: Array) -> Array:
    """Whether the steps are much shorter than the time since the restart calls for."""
    t_local, span = state.controller.t_local, dynamics.interval.span
    is_retry = (state.controller.rejections > 0) & (
        h < jnp.minimum(t_local, _HELD_BACK_AGAIN * span)
    )
    return is_retry | (h < jnp.minimum(t_local / 4, _HELD_BACK * span))


def _loses_derivative(
    dynamics: Dynamics, state: LoopState, tried: Attempt, outcome: StepOutcome, stuck: Array
) -> Array | bool:
    if not dynamics.settings.differentiated:
        return False
    own = state.controller
    is_infinite = jnp.isinf(tried.tangents.error) & tried.root.converged & ~outcome.accepted
    # A leap over an ignition that is too sharp for any step would lose the shift of its time.
    is_late = own.t_local > 1e-3 * negligible_share(dynamics, state.accuracy.factor) * own.lookahead
    return (is_infinite & ((own.rejections > _MOST_LOST) | stuck)) | (outcome.leaps & is_late)


def _is_hopeless(integrator: Integrator, state: LoopState) -> Array:
    """Whether the pace of the last window would take far more than `max_steps`. A transient gets
    some seconds' worth of steps first, and more if `max_steps` is raised."""
    stats, most, interval = (
        state.stats,
        integrator.max_steps.astype(float),
        integrator.dynamics.interval,
    )
    least = _STEPS_PER_BREAKPOINT * len(integrator.breakpoints.times)
    patience = jnp.maximum(_PATIENCE * most / len(state.path.u) ** 0.5, least)
    pace = (state.time - stats.milestone) / _WINDOW
    is_steady = pace * stats.attempts < 2 * (state.time - interval.t0)
    return (
        (stats.attempts > patience)
        & is_steady
        & (interval.t1 - state.time > _HOPELESS * most * pace)
    )


def _is_too_early(dynamics: Dynamics, state: LoopState) -> Array | bool:
    """Whether the next output follows a breakpoint too closely for a truncated range of rates, and
    not just by rounding."""
    if not dynamics.settings.scheme.is_truncated:
        return False
    t, interval = state.path.t_restart, dynamics.interval
    gap = interval.ts[state.stats.written] - t
    return (gap > 16 * roundoff() * abs(t)) & (gap < interval.earliest / 64)


def _is_growing(state: LoopState, tried: Attempt, elapsed: Array) -> Array:
    """Whether a mode outruns the step, or an unknown is at its peak and far above its mean."""
    size, seen = abs(state.path.u), state.magnitudes
    at_peak = jnp.any((size >= 0.99 * seen.peak) & (size * elapsed > 4 * seen.area))
    outruns = tried.growth.longest < tried.stages.span.h
    return outruns | jnp.any(size > overflowing(size)) | (at_peak & tried.root.is_finite)
