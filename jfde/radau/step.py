"""One step of Radau IIA: solve the stages, estimate the error, accept or reject, and choose again.

With the Radau matrix A and nodes c, a step of length h from (t, u) solves for the increments dY in

    M (A^-alpha dY + history term) = h^alpha (lam Y + f(t + c h, Y)),    Y = u + dY

and ends at the last stage. At alpha = 1 the history term is zero, and this is the method of Hairer
and Wanner, Solving Ordinary Differential Equations II, section IV.8.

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
from jfde.radau.errors import Indicators, LocalError, Magnitudes, SolvedStep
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
    """One attempt. If it is rejected, only the controller and the counts change."""
    dynamics, path, tangents = integrator.dynamics, state.path, integrator.tangents

    # The equations for the stages, from here to t + h.
    span = next_span(integrator, state)
    f = right_side(dynamics, span, path.delayed, path.u)
    stages = Stages.of(dynamics, span, f, path, state.unit)
    stages = integrator.saltation.with_impulses(stages, path, state.unit)

    # Newton's method solves them. Its iteration is never differentiated, only its result.
    fixed, tolerance = lax.stop_gradient(stages), step_tolerance(integrator, state, span)
    root = solve_stages(fixed, tolerance, newton_hints(state, span))
    solved = SolvedStep(fixed, root.increments, root.inverse, tolerance)
    increments = tangents.increments(stages, solved, path.delayed)

    # The error in the values and in their tangents, and any growth that the step would hide.
    indicators = Indicators.of(*tangents.measured(stages, increments, solved))
    value_error = LocalError.of(solved, indicators)
    tangent_error = tangents.error(state.tangents, solved, indicators, value_error)
    growth = integrator.guard.inspect(state.guard, solved, value_error.fails_unweighted)
    attempt = Attempt(fixed, root, value_error, tangent_error, growth)

    # An accepted step moves the solution on, up to the first event inside it.
    accepted = state.is_running & _passes(attempt)
    outcome = _outcome(integrator, state, attempt, accepted, stages, increments)
    new_path = _advanced(integrator, path, stages, increments, outcome)

    # The controller chooses the next step, or says why there is none.
    new = _controlled(integrator, state, attempt, outcome, new_path)
    is_settled = span.t_local >= _SETTLED * state.controller.lookahead
    times = event_times(outcome.cut, outcome.end)
    return new, StepOutput(outcome.cut.polynomial, times, accepted, is_settled)


def _passes(attempt: Attempt) -> Array:
    """The error test. The shortest step passes it with any finite error, since it may cross a jump
    that was not declared. An empty step only visits a breakpoint, and always passes."""
    span = attempt.stages.span
    is_finite = jnp.isfinite(attempt.values.error + attempt.tangents.error)
    is_accurate = (attempt.error <= 1) | (span.is_shortest & is_finite)
    is_sound = attempt.is_resolved & attempt.is_in_range & attempt.has_delayed_values
    return span.is_empty | (is_sound & is_accurate)


def _must_leap(state: LoopState, attempt: Attempt) -> Array:
    """Whether even the shortest step cannot follow the solution, and no leap has been tried."""
    if (
        attempt.stages.dynamics.roughness.layer_indicators is None
    ):  # a linear f has no layer to follow
        return jnp.array(False)
    is_outrun = attempt.stages.span.is_shortest & ~attempt.is_resolved
    return state.is_running & is_outrun & ~state.controller.is_leaping


def _outcome(
    integrator: Integrator,
    state: LoopState,
    attempt: Attempt,
    accepted: Array,
    stages: Stages,
    increments: Array,
) -> StepOutcome:
    """Where the step ends, and whether the integration restarts there."""
    span = stages.span
    length = jnp.where(span.is_empty, 0, span.h)
    whole = Polynomial(span.t_restart, span.t_local, length, stages.start, increments)
    cut = integrator.events.cut(state.events, stages, whole, state.path.delayed, state.unit)
    cut = dataclasses.replace(cut, triggered=cut.triggered & accepted)

    advances, triggers = accepted & ~span.is_empty, jnp.any(cut.triggered)
    switches = advances & cut.switches
    forced = advances & span.is_shortest & ~span.is_first
    must_leap = ~accepted & _must_leap(state, attempt)
    lands = accepted & span.lands & ~triggers & ~(switches & (cut.fraction < 1))
    end = span.t_restart + (span.t_local + jnp.where(must_leap, 0, cut.polynomial.length))
    return StepOutcome(
        accepted=accepted,
        advances=advances,
        forced=forced,
        switches=switches,
        must_leap=must_leap,
        lands=lands,
        restarts=lands | forced | switches | must_leap | triggers,
        cut=cut,
        end=jnp.where(lands, span.ahead.time, end),
        event=jnp.where(lands, span.ahead.event, NO_EVENT),
    )


def _advanced(
    integrator: Integrator, old: Path, stages: Stages, increments: Array, outcome: StepOutcome
) -> Path:
    dynamics, cut, saltation = integrator.dynamics, outcome.cut, integrator.saltation
    changes = cut.polynomial.increments
    new = (old.u + changes[-1], advance_auxiliary(cut.table, old.auxiliary, changes))
    u, auxiliary = select(outcome.advances, new, (old.u, old.auxiliary))

    end = saltation.step_end(old.left_limit, stages, increments, cut, outcome.end, outcome.advances)
    is_known = outcome.lands & (end.time > dynamics.interval.origin)
    smoothness = jnp.where(is_known, stages.span.ahead.smoothness, 0)
    past = dynamics.delays.record_step(old.delayed, end.for_delays, outcome.advances)
    past = dynamics.delays.record_breakpoint(past, end.time, smoothness, outcome.restarts)

    jump = functools.partial(saltation.jump, dynamics, past, end.time)
    u, left = integrator.events.apply(jump, (u, end.left), outcome.event, end.time_shift, cut)
    return Path(jnp.where(outcome.restarts, end.time, old.t_restart), u, auxiliary, past, left)


def _controlled(
    integrator: Integrator, old: LoopState, attempt: Attempt, outcome: StepOutcome, path: Path
) -> LoopState:
    """The state with its new `path`. No other part of it has a derivative."""
    us, length, accepted = (old.path.u, path.u), outcome.cut.polynomial.length, outcome.accepted
    tangents = integrator.tangents.after(
        old.tangents, integrator.dynamics, us, length, attempt.tangents, accepted
    )
    integrator, old, outcome, us, length = lax.stop_gradient((integrator, old, outcome, us, length))
    dynamics, cut = integrator.dynamics, outcome.cut

    seen = old.magnitudes.after(dynamics.state_map, *us, length, attempt.values.rounding)
    events = integrator.events.after(old.events, cut, outcome.event, outcome.end, accepted)
    guard = integrator.guard.after(
        old.guard, dynamics, attempt.growth, cut, outcome.advances, attempt.error
    )
    stats = next_statistics(integrator, old, attempt, outcome, events)
    controller = next_controller(integrator, old, attempt, outcome, stats)
    return old._replace(
        path=path,
        controller=select(old.is_running, controller, old.controller),
        stats=select(old.is_running, stats, old.stats),
        magnitudes=select(accepted, seen, old.magnitudes),
        factored=None if old.factored is None else attempt.root.inverse.factored,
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
    factored = solver.blank(dynamics.tableau.shifts(alpha), alpha) if solver.keeps_factors else None
    terms = dynamics.settings.scheme.exponentials
    state = LoopState(
        path=_initial_path(integrator),
        controller=controller,
        stats=Statistics(code, none, none, pending, none, jnp.zeros(()), interval.t0),
        magnitudes=Magnitudes.start(dynamics.state_map, dynamics.u0),
        factored=factored,
        events=fixed.events.init(interval.t0),
        guard=fixed.guard.init(dynamics),
        tangents=fixed.tangents.init(dynamics),
        accuracy=accuracy,
        unit=unit_of_time(interval.memory_length, terms, accuracy.number),
    )
    return strongly_typed(
        state if integrator.saved is None else resumed(integrator, state, accuracy.number)
    )


def _initial_path(integrator: Integrator) -> Path:
    dynamics = integrator.dynamics
    settings = integrator.dynamics.settings
    size = len(integrator.dynamics.u0)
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
    dynamics = integrator.dynamics
    times = integrator.breakpoints.times
    t0 = integrator.dynamics.interval.t0
    visits = (
        len(integrator.events)
        or dynamics.delays.lags is not None
        or dynamics.settings.differentiated
    )
    return jnp.minimum(
        jnp.sum(times < t0 if visits else times <= t0, dtype=jnp.int32), len(times) - 1
    )
