"""One step of Radau IIA: solve the stages, estimate the error, accept or reject, and choose again.

A solve that has ended keeps its state, so that the members of a batch can go on stepping together.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jfde.radau.breakpoints import NO_EVENT
from jfde.radau.controller import (
    first_controller,
    newton_hints,
    next_controller,
    next_span,
    next_statistics,
    step_tolerance,
)
from jfde.radau.errors import LocalError, Magnitudes, Trial
from jfde.radau.events import event_times, right_side
from jfde.radau.memory import advance_auxiliary, unit_of_time
from jfde.radau.newton import solve_stages
from jfde.radau.stages import Stages
from jfde.radau.state import (
    Accuracy,
    Attempt,
    Integrator,
    LoopState,
    Path,
    Statistics,
    StepOutcome,
    resumed,
)
from jfde.radau.tableau import Polynomial
from jfde.support.machine import strongly_typed
from jfde.tracing.transforms import select

_SETTLED = 0.1  # of the lookahead, from which a step is held to nearly the full tolerance


class StepOutput(NamedTuple):
    """What a step leaves for the outputs."""

    polynomial: Polynomial
    event_times: Array  # as the function of that name gives them
    accepted: Array
    is_settled: Array  # whether it is accurate on its own, and not only in its effect on later ones


def step(integrator: Integrator, state: LoopState) -> tuple[LoopState, StepOutput]:
    dynamics, path, tangents = integrator.dynamics, state.path, integrator.tangents

    # The equations for the stages, from here to t + h.
    span = next_span(integrator, state)
    f = right_side(dynamics, span, path.past, path.u)
    stages = Stages.of(dynamics, span, f, path, state.unit)
    stages = integrator.saltation.with_impulses(stages, path, state.unit)

    # Newton's method solves them. Its iteration is never differentiated, only its result.
    fixed, tolerance = lax.stop_gradient(stages), step_tolerance(integrator, state, span)
    root = solve_stages(fixed, tolerance, newton_hints(state, span))
    trial = Trial(fixed, root.increments, root.inverse, tolerance)
    increments = tangents.increments(stages, trial, path.past)

    # The error in the values and in their tangents, and any growth that the step would hide.
    signs = tangents.indicators(stages, increments, trial)
    error = LocalError.of(trial, signs)
    growth = integrator.guard.inspect(state.guard, trial, error.is_rough)
    tried = Attempt(fixed, root, error, tangents.error(state.tangents, trial, signs), growth)

    # An accepted step moves the solution on, up to the first event inside it.
    outcome = _accept_or_reject(integrator, state, tried, stages, increments)
    new_path = _advanced(integrator, path, stages, increments, outcome)

    # The controller chooses the next step, or the status says why there is none.
    new = _controlled(integrator, state, tried, outcome, new_path)
    is_settled = span.t_local >= _SETTLED * state.controller.lookahead
    times = event_times(outcome.cut, outcome.end)
    return new, StepOutput(outcome.cut.polynomial, times, outcome.accepted, is_settled)


def _accept_or_reject(
    integrator: Integrator, state: LoopState, tried: Attempt, stages: Stages, increments: Array
) -> StepOutcome:
    span, is_running = stages.span, state.is_running
    is_resolved = tried.root.converged & (span.h <= tried.growth.longest)
    is_sound = is_resolved & tried.is_in_range & tried.knows_past
    # The shortest step passes with any finite error: it may cross a jump that was not declared.
    is_finite = jnp.isfinite(tried.values.error + tried.tangents.error)
    passes = (tried.error <= 1) | (span.is_shortest & is_finite)
    accepted = is_running & (span.is_empty | (is_sound & passes))
    advances = accepted & ~span.is_empty
    forced = advances & span.is_shortest & ~span.is_first
    leaps = is_running & ~accepted & span.is_shortest & ~is_resolved & ~state.controller.is_leaping
    leaps &= integrator.dynamics.roughness.levels is not None  # a linear f has no layer to follow

    length = jnp.where(span.is_empty, 0, span.h)
    whole = Polynomial(span.t_restart, span.t_local, length, stages.start, increments)
    cut = integrator.events.cut(state.events, stages, whole, state.path.past, state.unit)
    cut = dataclasses.replace(cut, triggered=cut.triggered & accepted)
    switches, triggers = cut.switches & advances, jnp.any(cut.triggered)
    lands = accepted & span.lands & ~triggers & ~(switches & (cut.fraction < 1))
    end = span.t_restart + (span.t_local + jnp.where(leaps, 0, cut.polynomial.length))
    end, event = (
        jnp.where(lands, span.ahead.time, end),
        jnp.where(lands, span.ahead.event, NO_EVENT),
    )
    restarts = lands | forced | switches | leaps | triggers
    return StepOutcome(
        accepted, advances, forced, switches, leaps, lands, restarts, cut, end, event
    )


def _advanced(
    integrator: Integrator, old: Path, stages: Stages, increments: Array, outcome: StepOutcome
) -> Path:
    dynamics, cut, saltation = integrator.dynamics, outcome.cut, integrator.saltation
    kept = cut.polynomial.increments
    new = (old.u + kept[-1], advance_auxiliary(cut.table, old.auxiliary, kept))
    u, auxiliary = select(outcome.advances, new, (old.u, old.auxiliary))

    end = saltation.step_end(old.left, stages, increments, cut, outcome.end, outcome.advances)
    is_known = outcome.lands & (end.time > dynamics.interval.origin)
    smoothness = jnp.where(is_known, stages.span.ahead.smoothness, 0)
    past = dynamics.delays.record_step(old.past, end.for_delays, outcome.advances)
    past = dynamics.delays.record_breakpoint(past, end.time, smoothness, outcome.restarts)

    jump = functools.partial(saltation.jump, dynamics, past, end.time)
    u, left = integrator.events.apply(jump, (u, end.left), outcome.event, end.time_shift, cut)
    return Path(jnp.where(outcome.restarts, end.time, old.t_restart), u, auxiliary, past, left)


def _controlled(
    integrator: Integrator, old: LoopState, tried: Attempt, outcome: StepOutcome, path: Path
) -> LoopState:
    """The state with its new `path`. No other part of it has a derivative."""
    us, length, kept = (old.path.u, path.u), outcome.cut.polynomial.length, outcome.accepted
    tangents = integrator.tangents.after(
        old.tangents, integrator.dynamics, us, length, tried.tangents, kept
    )
    integrator, old, outcome, us, length = lax.stop_gradient((integrator, old, outcome, us, length))
    dynamics, cut = integrator.dynamics, outcome.cut

    seen = old.magnitudes.after(dynamics.state_map, *us, length, tried.values.rounding)
    events = integrator.events.after(old.events, cut, outcome.event, outcome.end, kept)
    guard = integrator.guard.after(
        old.guard, dynamics, tried.growth, cut, outcome.advances, tried.error
    )
    stats = next_statistics(integrator, old, tried, outcome, events)
    controller = next_controller(integrator, old, tried, outcome, stats)
    return old._replace(
        path=path,
        controller=select(old.is_running, controller, old.controller),
        stats=select(old.is_running, stats, old.stats),
        magnitudes=select(kept, seen, old.magnitudes),
        factored=old.factored and tried.root.inverse.factored,
        events=events,
        guard=integrator.guard.at_restart(guard, dynamics, outcome.end, outcome.restarts),
        tangents=tangents,
    )


def initial_state(integrator: Integrator, accuracy: Accuracy) -> LoopState:
    """The state at t0: at the origin, or where a checkpoint has left off."""
    fixed = lax.stop_gradient(integrator)
    dynamics, interval, none = fixed.dynamics, fixed.dynamics.interval, jnp.int32(0)
    pending = _first_pending(fixed)
    controller, code = first_controller(fixed, accuracy.factor, pending)
    alpha, solver = dynamics.memory.orders(interval.t0[None])[0], dynamics.solver
    state = LoopState(
        path=_initial_path(integrator),
        controller=controller,
        stats=Statistics(code, none, none, pending, none, jnp.zeros(()), interval.t0),
        magnitudes=Magnitudes.start(dynamics.state_map, dynamics.u0),
        factored=solver.blank(dynamics.tableau.shifts(alpha), alpha)
        if solver.keeps_factors
        else None,
        events=fixed.events.init(interval.t0),
        guard=fixed.guard.init(dynamics),
        tangents=fixed.tangents.init(dynamics),
        accuracy=accuracy,
        unit=unit_of_time(
            interval.longest_lag, dynamics.settings.scheme.exponentials, accuracy.number
        ),
    )
    return strongly_typed(
        state if integrator.saved is None else resumed(integrator, state, accuracy.number)
    )


def _initial_path(integrator: Integrator) -> Path:
    dynamics, settings, size = (
        integrator.dynamics,
        integrator.dynamics.settings,
        len(integrator.dynamics.u0),
    )
    columns = integrator.saltation.columns_for_delays(size)
    return Path(
        dynamics.interval.t0,
        dynamics.u0,
        jnp.zeros((size, len(settings.scheme.exponentials.rates))),
        dynamics.delays.init(settings.steps_for_delays, dynamics.tableau, columns),
        integrator.saltation.init(dynamics),
    )


def _first_pending(integrator: Integrator) -> Array:
    """The breakpoint at t0 takes an empty step, which only events, delays and slopes there need."""
    dynamics, times, t0 = (
        integrator.dynamics,
        integrator.breakpoints.times,
        integrator.dynamics.interval.t0,
    )
    visits = (
        len(integrator.events)
        or dynamics.delays.lags is not None
        or dynamics.settings.differentiated
    )
    return jnp.minimum(
        jnp.sum(times < t0 if visits else times <= t0, dtype=jnp.int32), len(times) - 1
    )
