"""The controller: the first step, the tolerance of each, the length of the next, and the end.

With s stages, the error estimate of a step is proportional to h^s, so the ideal length is
h error^(-1/s). The controller also expects part of the latest change in that length to come again,
like Gustafsson's predictive one (Hairer and Wanner, Solving Ordinary Differential Equations II,
section IV.8). That lets steps grow geometrically away from the singularity at each restart.

An error made at a time s after a restart weighs s / t at the time t. So the first step is the
tolerance times the `lookahead`, which is the distance to the next output or breakpoint.

`next_statistics` decides whether there is a next step at all, and if not, names the cause.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre as series

from jfde.equations.result import Status
from jfde.numerics.layers import measure_singularity
from jfde.numerics.quadrature import horner
from jfde.radau.breakpoints import Span
from jfde.radau.dynamics import Dynamics
from jfde.radau.errors import SAFETY, StepTolerance
from jfde.radau.events import EventState
from jfde.radau.newton import Hints, overflowing
from jfde.radau.state import (
    MEETS_LAYER,
    RUNNING,
    Attempt,
    Controller,
    Integrator,
    LoopState,
    Statistics,
    StepOutcome,
)
from jfde.radau.tableau import combine, radau_iia
from jfde.support.machine import roundoff

# Factors on the length of a step
_MOST_GROWTH = 8.0  # as in RADAU5
_MOST_SHRINKING, _FIRST_MOST_SHRINKING = 0.1, 1e-4  # the second for the first step after a restart
_AFTER_TWO_REJECTIONS = 0.3  # at most
_AFTER_NO_ROOT = 0.4  # near the halving of RADAU5
_FIRST_AFTER_NO_ROOT = (1e-6, 0.03)  # the range; within it, h^alpha falls by `_MOST_GROWTH`
_KEEP = (0.9, 1.6)  # the range within which new factors of a large matrix would not pay
_WITHIN_GUARD = 0.8  # of the longest step that the growth guard allows
_NEXT_FIRST = (0.5, 100.0)  # the range, from the first step after one restart to the next such

_TREND = 0.9  # how much of the latest change in the logarithm of the ideal length comes again
_MOST_FALL, _MOST_RISE, _MOST_EARLY_RISE = 1.2, 0.3, 0.9  # of that logarithm, as counted
_FIRST_POWER = 0.6  # in place of 1 / s; the error of a singular first step falls only slowly
_LEAST_OUTPUTS = 1024  # `evaluate` is accurate from this fraction of the interval on, at the latest
_LARGEST_FIRST = 1e-3  # of the lookahead
# Where steps end on the outputs, the estimate for their inside may exceed the tolerance.
_RELAXATION, _RELAXATION_FOR_EVALUATE = 32.0, 8.0
LOOSEST = 3e-3  # the relative tolerance of a step beyond which the estimates mean little

# When to give up
_MOST_STALLS = 8  # restarts in a row without progress, which mean sliding along a jump of f
_MOST_LOST = 6  # rejections in a row for a tangent that is not finite
_PERIOD = 2**14  # attempts, over which progress is judged
_STANDSTILL = 1e-5  # of the time so far; a period that gains less will never arrive
_PATIENCE = 1 / 16  # of max_steps, which a scalar transient may take before its pace is judged
_STEPS_PER_BREAKPOINT = 64  # that it may take in any case
_HOPELESS = 4  # times max_steps, that the rest would take at the present pace
# Of the interval: a poor preconditioner is blamed for steps below the first, and for those below
# the second that have just been rejected.
_HELD_BACK, _HELD_BACK_AGAIN = 0.01, 0.05


def first_controller(
    integrator: Integrator, factor: Array, pending: Array
) -> tuple[Controller, Array]:
    """The controller at t0; and RUNNING, or the `Status` that keeps the solve from starting."""
    dynamics, interval = integrator.dynamics, integrator.dynamics.interval
    first = jnp.min(jnp.where(interval.ts > interval.t0, interval.ts, interval.t1) - interval.t0)
    h, fading, too_singular = _first_step(dynamics, factor, first)
    code = jnp.where(too_singular, Status.TOO_SINGULAR, RUNNING)
    code = jnp.where(first < 0.99 * interval.earliest, Status.OUTPUT_TOO_EARLY, code)
    code = jnp.where(integrator.is_valid, code, Status.INVALID_INPUT).astype(jnp.int32)
    zero, none = jnp.zeros(()), jnp.int32(0)
    controller = Controller(
        t_local=zero,
        h=h,
        guess=jnp.zeros((dynamics.tableau.stages, len(dynamics.u0))),
        log_ideal=zero,
        first_h=h,
        lookahead=_lookahead(integrator, interval.t0, jnp.sum(interval.ts <= interval.t0), pending),
        fading=fading,
        rejections=none,
        stalls=none,
        is_leaping=jnp.array(False),
        noise=jnp.zeros_like(dynamics.u0) if dynamics.solver.is_dense else zero,
        tangent_error=zero,
    )
    return controller, code


def _first_step(dynamics: Dynamics, factor: Array, first: Array) -> tuple[Array, Array, Array]:
    """Its length, the power by which early errors fade, and whether f is too singular for any
    step. `first` is the distance to the first output."""
    interval, share = dynamics.interval, negligible_share(dynamics, factor)
    lookahead = jnp.minimum(first, _longest_lookahead(dynamics))
    h, fading, too_singular = lookahead * share, jnp.ones(()), jnp.array(False)
    if dynamics.f.depends_on_time:
        at_rest, t0 = dynamics.delays.at_rest(dynamics.u0), interval.t0
        alpha = dynamics.memory.orders((t0 + lookahead)[None])[0]
        found = measure_singularity(
            lambda t: dynamics.f(t, *at_rest), t0, dynamics.u0, alpha, interval.shortest, first
        )
        h = jnp.minimum(h, found.offset_for(share))
        fading = jnp.where(found.share > 0, found.power, 1)
        too_singular = found.exceeds(*(part / 3 for part in dynamics.tolerance))
    return jnp.maximum(h, interval.shortest), jnp.min(fading), too_singular


def negligible_share(dynamics: Dynamics, factor: Array) -> Array:
    """Of the lookahead, over which even a step that is wholly wrong does no harm."""
    rtol, atol = dynamics.tolerance
    return jnp.clip(
        factor * jnp.where(rtol > 0, rtol, _LARGEST_FIRST * atol), roundoff(), _LARGEST_FIRST
    )


def _lookahead(integrator: Integrator, t: Array, written: Array, pending: Array) -> Array:
    interval = integrator.dynamics.interval
    ahead = jnp.stack([interval.ts[written], integrator.breakpoints.times[pending]]) - t
    nearest = jnp.min(jnp.where(ahead > 0, ahead, jnp.inf))
    return jnp.clip(nearest, interval.earliest, _longest_lookahead(integrator.dynamics))


def _longest_lookahead(dynamics: Dynamics) -> Array:
    """Steps that are kept for `evaluate` must be accurate before the first output too."""
    return dynamics.interval.length / (
        _LEAST_OUTPUTS if dynamics.settings.steps_for_evaluate else 1
    )


def next_span(integrator: Integrator, state: LoopState) -> Span:
    """The step to try: the controller's length, unless a breakpoint or an output comes first."""
    path, own = state.path, state.controller
    start = (path.t_restart, own.t_local)
    return integrator.breakpoints.span(
        integrator.dynamics, path.delayed, state.stats.pending, start, own.h
    )


def step_tolerance(integrator: Integrator, state: LoopState, span: Span) -> StepTolerance:
    dynamics, own, seen = integrator.dynamics, state.controller, state.magnitudes
    u, h, elapsed = lax.stop_gradient((state.path.u, span.h, state.time - dynamics.interval.origin))
    rtol, atol = (state.accuracy.factor * part for part in dynamics.tolerance)
    # Early errors fade, but all except the first keep some accuracy, lest an oscillation be damped
    # away before the first output.
    weight = jnp.minimum((own.t_local + h) / own.lookahead, 1) ** own.fading
    least = jnp.minimum(10 * jnp.maximum(rtol, roundoff()) ** (2 / 3), 1)
    weight = jnp.where(span.is_first, weight, jnp.maximum(weight, least))
    relaxation: Array | float = 1.0
    if integrator.breakpoints.ends_on_outputs:
        most = _RELAXATION_FOR_EVALUATE if dynamics.settings.steps_for_evaluate else _RELAXATION
        relaxed = jnp.clip(LOOSEST / dynamics.tolerance.rtol, _RELAXATION_FOR_EVALUATE, most)
        relaxation = jnp.where(span.is_first, 1, relaxed)
    own_parts = (elapsed, seen.floor(elapsed + h), own.lookahead, weight, relaxation)
    tolerance = StepTolerance(
        dynamics.state_map, state.accuracy.factor, rtol, atol, u, seen, *own_parts
    )
    return lax.stop_gradient(tolerance)


def newton_hints(state: LoopState, span: Span) -> Hints:
    own, is_wanted = state.controller, state.is_running & ~span.is_empty
    persists = span.is_first | (own.rejections > 1)
    return Hints(
        own.guess,
        state.factored,
        own.noise,
        is_wanted,
        persists,
        own.is_leaping,
        state.accuracy.number,
    )


def next_controller(
    integrator: Integrator,
    state: LoopState,
    attempt: Attempt,
    outcome: StepOutcome,
    stats: Statistics,
) -> Controller:
    dynamics, old, span = integrator.dynamics, state.controller, attempt.stages.span
    log_error = jnp.log(jnp.clip(attempt.error, 1e-12, 1e12))
    log_ideal = jnp.log(span.h) - log_error / dynamics.tableau.stages
    factor = _factor(dynamics, old, attempt, log_error, log_ideal)
    if dynamics.solver.keeps_factors:
        factor = jnp.where(outcome.accepted & (factor > _KEEP[0]) & (factor < _KEEP[1]), 1, factor)
    h = jnp.minimum(span.h * factor, _WITHIN_GUARD * attempt.growth.longest)

    # Restarts tend to be alike, whether at the kinks of a signal or at a series of doses.
    first_h = span.h * jnp.clip(0.5 * jnp.exp(-(1 - _FIRST_POWER) * log_error), *_NEXT_FIRST)
    first_h = jnp.where(outcome.advances & span.is_first, first_h, old.first_h)
    lookahead = _lookahead(integrator, outcome.end, stats.written, stats.pending)
    restart_h = jnp.where(outcome.forced, span.h, first_h)
    restart_h = jnp.where(
        outcome.must_leap, lookahead * negligible_share(dynamics, state.accuracy.factor), restart_h
    )

    goes_on, length = outcome.accepted & ~outcome.restarts, outcome.cut.polynomial.length
    has_lasted = old.t_local + length > roundoff() ** 0.7 * (
        abs(outcome.end) + dynamics.interval.length
    )
    return Controller(
        t_local=jnp.where(outcome.restarts, 0, old.t_local + jnp.where(goes_on, span.h, 0)),
        h=jnp.where(outcome.restarts, restart_h, h),
        guess=jnp.where(
            goes_on & ~span.is_first, _extrapolated(attempt.root.increments, h / span.h), 0
        ),
        log_ideal=jnp.where(outcome.advances, log_ideal, old.log_ideal),
        first_h=first_h,
        lookahead=jnp.where(outcome.restarts, lookahead, old.lookahead),
        fading=jnp.where(outcome.restarts & outcome.advances, 1, old.fading),
        rejections=jnp.where(outcome.accepted | outcome.must_leap, 0, old.rejections + 1),
        stalls=jnp.where(
            outcome.forced | outcome.switches, jnp.where(has_lasted, 1, old.stalls + 1), old.stalls
        ),
        is_leaping=outcome.must_leap | (old.is_leaping & ~outcome.advances),
        noise=_noise(dynamics, old, attempt, outcome),
        tangent_error=attempt.tangents.error,
    )


def _factor(
    dynamics: Dynamics, old: Controller, attempt: Attempt, log_error: Array, log_ideal: Array
) -> Array:
    """The next length over this one."""
    span, is_first, is_rejected = attempt.stages.span, attempt.stages.span.is_first, log_error > 0
    # Steps go on growing fast only while they leave a singularity behind.
    rise = jnp.where(2 * span.h > old.t_local, _MOST_EARLY_RISE, _MOST_RISE)
    trend = _TREND * jnp.clip(log_ideal - old.log_ideal, -_MOST_FALL, rise)
    power = jnp.where(is_first & is_rejected, _FIRST_POWER, 1 / dynamics.tableau.stages)
    factor = SAFETY * jnp.exp(jnp.where(is_rejected | is_first, 0, trend) - power * log_error)
    most = jnp.where(
        old.rejections > 0, jnp.where(is_rejected, _AFTER_TWO_REJECTIONS, 1), _MOST_GROWTH
    )
    factor = jnp.clip(factor, jnp.where(is_first, _FIRST_MOST_SHRINKING, _MOST_SHRINKING), most)

    retreat = jnp.clip(
        _MOST_GROWTH ** (-1 / dynamics.lowest_order(span.t_restart)), *_FIRST_AFTER_NO_ROOT
    )
    retreat = jnp.where(old.is_leaping, _FIRST_AFTER_NO_ROOT[1], retreat)
    return jnp.where(attempt.root.converged, factor, jnp.where(is_first, retreat, _AFTER_NO_ROOT))


def _noise(dynamics: Dynamics, old: Controller, attempt: Attempt, outcome: StepOutcome) -> Array:
    if attempt.values.rounding is None or not dynamics.solver.is_dense:
        return old.noise
    noise = attempt.values.rounding.total
    noise = jnp.where(jnp.isfinite(noise) & attempt.root.converged, noise, old.noise)
    return jnp.where(outcome.restarts, 0, noise)  # the next steps are of another size altogether


def _extrapolated(increments: Array, ratio: Array) -> Array:
    """The last step's polynomial over the next step, which is `ratio` times as long.

    The Legendre series diverges out there, so it is cut off at its smallest terms.
    """
    stages, tableau = len(increments), radau_iia(len(increments))
    powers = [np.pad(series.leg2poly(row), (0, stages))[: stages + 1] for row in np.eye(stages + 1)]
    ahead = 1 + 2 * ratio * tableau.nodes[:, None]
    polynomials = horner(np.stack(powers[1:], axis=1), ahead) - 1  # (stage, degree)
    coefficients = combine(tableau.to_legendre[1:], increments)
    terms = abs(coefficients) * polynomials[-1][:, None]
    pairs = terms + jnp.concatenate([terms[1:], terms[-1:]])
    last = jnp.argmin(pairs, axis=0) - (ratio > 3)
    return combine(polynomials, jnp.where(np.arange(stages)[:, None] <= last, coefficients, 0))


def next_statistics(
    integrator: Integrator,
    state: LoopState,
    attempt: Attempt,
    outcome: StepOutcome,
    events: EventState,
) -> Statistics:
    """`events` is their state after the step."""
    old, span, interval = state.stats, attempt.stages.span, integrator.dynamics.interval
    pending = old.pending + (outcome.lands & span.ahead.is_declared)
    declared = integrator.breakpoints.times
    at_t1 = (pending == len(declared)) | (declared[pending] > interval.t1)
    finishes = outcome.accepted & (events.has_ended | at_t1)
    until = integrator.events.last_output(
        events, outcome.cut, outcome.event, outcome.end, interval.length
    )
    written = jnp.searchsorted(interval.ts, until, side="right").astype(jnp.int32)
    return Statistics(
        code=jnp.where(
            finishes, jnp.int32(0), _failure(integrator, state, attempt, outcome, events)
        ),
        attempts=old.attempts + ~span.is_empty,
        steps=old.steps + outcome.advances,
        pending=pending,
        written=jnp.maximum(old.written, jnp.where(outcome.accepted, written, 0)),
        error=jnp.where(
            outcome.advances, jnp.maximum(old.error, attempt.values.estimate), old.error
        ),
        milestone=jnp.where(old.attempts % _PERIOD == 0, state.time, old.milestone),
    )


def _failure(
    integrator: Integrator,
    state: LoopState,
    attempt: Attempt,
    outcome: StepOutcome,
    events: EventState,
) -> Array:
    """The first cause that holds, as a `Status`; or RUNNING."""
    dynamics = integrator.dynamics
    span = attempt.stages.span
    root = attempt.root
    stats = state.stats
    elapsed = state.time - dynamics.interval.origin
    rtol, atol = dynamics.tolerance
    size = abs(state.path.u)
    stuck = span.is_shortest & ~(outcome.accepted | outcome.must_leap)
    stuck |= (state.controller.stalls > _MOST_STALLS) | (root.ending != 0)
    is_judged = stats.attempts % _PERIOD == _PERIOD - 1
    stands_still = is_judged & (state.time - stats.milestone < _STANDSTILL * elapsed)
    slides = stands_still & dynamics.roughness.unanalysed.state  # along a jump of f
    runs_out = (stats.attempts >= integrator.max_steps) | (
        is_judged & _is_hopeless(integrator, state)
    )
    causes = {
        MEETS_LAYER: outcome.must_leap & (not dynamics.settings.follows_layers),
        Status.INVALID_INPUT: ~attempt.is_in_range & ~span.is_empty,
        Status.TOLERANCE_TOO_TIGHT: jnp.any(atol + rtol * size < 16 * roundoff() * size),
        Status.OUTPUT_TOO_EARLY: _is_too_early(dynamics, state),
        Status.DELAY_TOO_LONG: ~attempt.has_delayed_values & ~span.is_empty,
        Status.EVENTS_PILE_UP: integrator.events.pile_up(events, dynamics.settings.most_events),
        Status.DERIVATIVE_LOST: _loses_derivative(dynamics, state, attempt, outcome, stuck),
        Status.TOO_STIFF: root.too_stiff & (_is_held_back(dynamics, state, span.h) | stuck),
        Status.UNRESOLVED: root.ending == Status.UNRESOLVED,
        Status.BLOW_UP: (stuck & _is_growing(state, attempt, elapsed))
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
    t_local, length = state.controller.t_local, dynamics.interval.length
    is_retry = (state.controller.rejections > 0) & (
        h < jnp.minimum(t_local, _HELD_BACK_AGAIN * length)
    )
    return is_retry | (h < jnp.minimum(t_local / 4, _HELD_BACK * length))


def _loses_derivative(
    dynamics: Dynamics, state: LoopState, attempt: Attempt, outcome: StepOutcome, stuck: Array
) -> Array | bool:
    if not dynamics.settings.differentiated:
        return False
    own = state.controller
    is_infinite = jnp.isinf(attempt.tangents.error) & attempt.root.converged & ~outcome.accepted
    # A leap over an ignition that is too sharp for any step would lose the shift of its time.
    is_late = own.t_local > 1e-3 * negligible_share(dynamics, state.accuracy.factor) * own.lookahead
    return (is_infinite & ((own.rejections > _MOST_LOST) | stuck)) | (outcome.must_leap & is_late)


def _is_hopeless(integrator: Integrator, state: LoopState) -> Array:
    """Whether the pace of the last period would take far more than `max_steps`. A transient gets
    some seconds' worth of steps first, and more if `max_steps` is raised."""
    stats = state.stats
    most = integrator.max_steps.astype(float)
    interval = integrator.dynamics.interval
    least = _STEPS_PER_BREAKPOINT * len(integrator.breakpoints.times)
    patience = jnp.maximum(_PATIENCE * most / len(state.path.u) ** 0.5, least)
    pace = (state.time - stats.milestone) / _PERIOD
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


def _is_growing(state: LoopState, attempt: Attempt, elapsed: Array) -> Array:
    """Whether a mode outruns the step, or an unknown is at its peak and far above its mean."""
    size, seen = abs(state.path.u), state.magnitudes
    at_peak = jnp.any((size >= 0.99 * seen.peak) & (size * elapsed > 4 * seen.area))
    outruns = attempt.growth.longest < attempt.stages.span.h
    return outruns | jnp.any(size > overflowing(size)) | (at_peak & attempt.root.is_finite)
