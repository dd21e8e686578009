"""The integrator with its parts, and the state that its loop carries from step to step.

Each feature is a part with an `init` for its own field of the state. Delays are a part of
`Dynamics`, since f reads them, and the others are parts of `Integrator`. A solve that lacks the
feature gets the plain kind of that part, so the step needs no flag for it.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jfde.linalg.solver import Factored
from jfde.radau.breakpoints import NO_EVENT, Breakpoints
from jfde.radau.discretisation import Settings
from jfde.radau.dynamics import Dynamics, Inputs, Saved, SavedControl, SavedSolution
from jfde.radau.errors import LocalError, Magnitudes
from jfde.radau.events import Cut, Events, EventState
from jfde.radau.growth import GrowthFound, GrowthGuard, guard_for
from jfde.radau.newton import Root
from jfde.radau.saltation import MovingBreakpoints, Saltation
from jfde.radau.stages import Stages
from jfde.radau.tangents import ControlledTangents, TangentError, Tangents

RUNNING, MEETS_LAYER = -1, -2  # beside the codes of `Status`; users see neither


class Integrator(eqx.Module):
    """Everything about a solve that is known before its first step."""

    dynamics: Dynamics
    breakpoints: Breakpoints
    events: Events
    guard: GrowthGuard
    tangents: Tangents
    saltation: Saltation
    max_steps: Array
    saved: Saved | None  # to go on from

    def __init__(self, settings: Settings, inputs: Inputs) -> None:
        self.dynamics = dynamics = Dynamics(settings, inputs)
        self.breakpoints, schedule = Breakpoints(dynamics, inputs), inputs.problem.schedule
        conditions = tuple(condition for condition, _ in schedule.state_events)
        resets = tuple(reset for _, reset in schedule.state_events)
        timed = tuple(reset for _, reset in schedule.time_events)
        self.events = Events(dynamics.state_map, timed, conditions, resets)
        self.guard = guard_for(dynamics)
        self.tangents = ControlledTangents() if settings.differentiated else Tangents()
        self.saltation = MovingBreakpoints() if settings.breakpoints_move else Saltation()
        self.max_steps, self.saved = inputs.max_steps, inputs.saved

    @property
    def is_valid(self) -> Array:
        """Whether all traced inputs are in range."""
        dynamics, times = self.dynamics, self.breakpoints.times
        interval, tolerance, lags = dynamics.interval, dynamics.tolerance, dynamics.delays.lags
        valid = dynamics.is_valid & jnp.all(
            jnp.isfinite(jnp.hstack([interval.length, times, *tolerance]))
        )
        valid &= (interval.length > 0) & (jnp.minimum(*tolerance) >= 0) & (sum(tolerance) > 0)
        if self.saved is None:
            valid &= ~jnp.any((times < interval.t0) & (self.breakpoints.events != NO_EVENT))
        return valid if lags is None else valid & jnp.all(lags > 0)

    def placing_breakpoints(self) -> Any:
        """Numbers that move if any breakpoint does. One that depends on y counts as moving."""
        dynamics, times = self.dynamics, self.breakpoints.times
        if dynamics.roughness.state_switches.size or self.events.conditions:
            return eqx.filter(self, eqx.is_inexact_array)
        switches = dynamics.roughness.time_switches
        t0 = dynamics.interval.t0
        lags = dynamics.delays.lags
        point = lax.stop_gradient(dynamics.switch_arguments(t0))
        switching = switches.switching(jnp.full(switches.size, jnp.nan), t0, *point)
        return (
            (switching, times, lags) if switches.size or lags is not None or len(times) > 2 else ()
        )


class Accuracy(NamedTuple):
    """What sets one integration over the interval apart from another."""

    factor: Array  # its tolerance for a step, over the user's
    number: Array


class Path(NamedTuple):
    """The solution so far. Only this part of the state has a derivative."""

    t_restart: Array  # t0, or the latest breakpoint or event
    u: Array
    auxiliary: Array  # the memory, as (d, exponentials)
    delayed: Any  # the earlier steps that delays read, or None
    left_limit: Any  # for the saltation term of a derivative, or None


class Controller(NamedTuple):
    """The choice of steps."""

    t_local: Array  # since the restart
    h: Array  # to try next
    guess: Array  # for its increments
    log_ideal: Array  # of the length that would have suited the last step
    first_h: Array  # to try after a restart
    lookahead: Array  # from the restart to the first time that matters
    fading: Array  # an error made at the local time s weighs (s / lookahead) to this power
    rejections: Array  # in a row
    stalls: Array  # restarts in a row that brought no progress
    is_leaping: Array  # whether the next step is to leap a layer that no step can resolve
    noise: Array  # that rounding left in the last attempt
    tangent_error: Array  # of the last attempt, for the adjoint


class Statistics(NamedTuple):
    code: Array  # a `Status`, or RUNNING
    attempts: Array
    steps: Array
    pending: Array  # the index of the next declared breakpoint
    written: Array  # outputs
    error: Array  # the largest estimate of a step
    milestone: Array  # the time reached some thousands of attempts ago


class LoopState(NamedTuple):
    path: Path
    controller: Controller
    stats: Statistics
    magnitudes: Magnitudes
    factored: Factored | None  # if later steps may use it
    events: EventState
    guard: Any
    tangents: Magnitudes | None
    accuracy: Accuracy
    unit: Array  # of time, in the rates of the memory

    @property
    def time(self) -> Array:
        return self.path.t_restart + self.controller.t_local

    @property
    def is_running(self) -> Array:
        return self.stats.code == RUNNING


class Attempt(NamedTuple):
    """A step that has been solved and measured."""

    stages: Stages
    root: Root
    values: LocalError
    tangents: TangentError
    growth: GrowthFound

    @property
    def error(self) -> Array:
        """The largest, in units of what is allowed. NaN counts as infinite."""
        error = jnp.maximum(jnp.maximum(self.values.error, self.tangents.error), self.growth.error)
        return jnp.where(jnp.isnan(error), jnp.inf, error)

    @property
    def is_resolved(self) -> Array:
        """Whether it has its root, and is short enough for every growing mode."""
        return self.root.converged & (self.stages.span.h <= self.growth.longest)

    @property
    def is_in_range(self) -> Array:
        dynamics = self.stages.dynamics
        return dynamics.memory.is_valid(self.stages.memory, dynamics.mass)

    @property
    def has_delayed_values(self) -> Array:
        return jnp.all(jnp.array([each.is_found for each in self.stages.lagged], bool))


class StepOutcome(NamedTuple):
    """What is done with an attempt."""

    accepted: Array
    advances: Array  # accepted, and not empty
    forced: Array  # accepted as the shortest possible, across a discontinuity that was not known
    switches: Array  # ends where f takes another branch on the state
    must_leap: Array  # rejected as the shortest possible, so the next step must leap the layer
    lands: Array  # on a breakpoint
    restarts: Array  # for any of the last four reasons, or after a state event
    cut: Cut
    end: Array
    event: Array  # the time event at the end, or NO_EVENT


def with_saved(path: Path, saved: SavedSolution) -> Path:
    past = path.delayed
    if past is not None:
        past = past._replace(steps=past.steps._replace(values=saved.step_values))
    return path._replace(u=saved.u, auxiliary=saved.auxiliary, delayed=past)


def resumed(integrator: Integrator, state: LoopState, number: Array) -> LoopState:
    """The state at t0, with the saved solution of this `number` put in. A new piece may be a jump
    in f, and starts as after one."""
    assert integrator.saved is not None
    solution, control = jax.tree.map(lambda rows: rows[number], integrator.saved[-2:])
    path, own = with_saved(state.path, solution), state.controller
    if path.delayed is not None:
        steps = path.delayed.steps._replace(times=control.step_times, added=control.steps_added)
        path = path._replace(
            delayed=path.delayed._replace(steps=steps, breakpoints=control.breakpoints)
        )
    h = jnp.where((control.first_h > 0) & (own.fading == 1), control.first_h, own.h)
    events = integrator.events.resumed(state.events.latest, solution.u, control.enabled)
    controller = own._replace(h=h, first_h=h)
    return state._replace(
        path=path, controller=controller, magnitudes=control.magnitudes, events=events
    )


def to_save(integrator: Integrator, state: LoopState) -> tuple[SavedSolution, SavedControl]:
    """What the next piece needs of an integration."""
    (times, values, added), breakpoints = state.path.delayed or ((None, None, None), None)
    enabled, first_h = integrator.events.saved(state.events), state.controller.first_h
    control = SavedControl(first_h, state.magnitudes, enabled, times, added, breakpoints)
    u = integrator.saltation.at_checkpoint(integrator.dynamics, state.path)
    return SavedSolution(u, state.path.auxiliary, values), lax.stop_gradient(control)
