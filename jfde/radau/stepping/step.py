"""One turn of the loop: try a step, accept or reject it, and move on."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jfde.radau.discontinuities.firing import apply_events
from jfde.radau.scheme import history
from jfde.radau.scheme.dense_output import Polynomial
from jfde.radau.scheme.dynamics import Dynamics
from jfde.radau.stepping.attempt import Attempt, StepResult, TangentControl, attempt, decide
from jfde.radau.stepping.controller import next_controller
from jfde.radau.stepping.state import LoopState, SolutionState
from jfde.radau.stepping.statistics import next_statistics
from jfde.support.batching import select


class StepOutput(NamedTuple):
    """What a turn leaves for the outputs."""

    polynomial: Polynomial
    end: Array
    accepted: Array
    settled: Array  # whether the step was held to the full tolerance, or nearly


def step(
    dynamics: Dynamics, state: LoopState, tangent_control: TangentControl | None
) -> tuple[LoopState, StepOutput]:
    """A state that has ended stays as it is, so that the members of a batch can go on together."""
    tried = attempt(dynamics, state, tangent_control)
    move = decide(dynamics, state, tried)
    path, ends = _moved(dynamics, state.path, tried, move)
    settled = state.controller.offset >= 0.1 * state.controller.reach
    rest = _controlled(*lax.stop_gradient((dynamics, state, tried, move, path.u)), ends)
    return rest._replace(path=path), StepOutput(
        move.cut.polynomial, move.end, move.accepted, settled
    )


def _moved(
    dynamics: Dynamics, path: SolutionState, tried: Attempt, move: StepResult
) -> tuple[SolutionState, Array]:
    """The path after the move, and whether an event ends it."""
    polynomial, table = move.cut.polynomial, tried.table
    if dynamics.watched:
        table = history.step_table(polynomial.length / dynamics.span, dynamics.modes)
    amplitudes = history.advance(table, path.amplitudes, polynomial.increments)
    amplitudes = jnp.where(move.advances, amplitudes, path.amplitudes)
    u = jnp.where(move.accepted, path.u + polynomial.increments[-1], path.u)
    u, ends = apply_events(dynamics, move.end, u, move.kind, move.cut.fired)
    past, breaking_points = path.past, path.breaking_points
    if past is not None and breaking_points is not None:
        past = past.add(polynomial, move.advances)
        is_plain = move.lands & (move.end > dynamics.t0)
        smoothness = jnp.where(is_plain, tried.span.stop.smoothness, 0)
        breaking_points = breaking_points.add(move.end, smoothness, move.restarts)
    anchor = jnp.where(move.restarts, move.end, path.anchor)
    return SolutionState(anchor, u, amplitudes, past, breaking_points), ends


def _controlled(
    dynamics: Dynamics, old: LoopState, tried: Attempt, move: StepResult, u: Array, ends: Array
) -> LoopState:
    """All of the state but its path, which has moved on to `u`."""
    spacing = select(jnp.any(move.cut.fired), old.spacing.after(move.end), old.spacing)
    magnitudes = old.magnitudes.after(dynamics.state_map, old.path.u, u, move.cut.polynomial.length)
    magnitudes, armed = select(
        move.accepted, (magnitudes, move.cut.armed), (old.magnitudes, old.armed)
    )
    stats = next_statistics(dynamics, old._replace(spacing=spacing), tried, move, ends)
    controller = next_controller(dynamics, old.controller, tried, move, stats)
    controller, stats = select(old.is_running, (controller, stats), (old.controller, old.stats))
    return LoopState(old.path, controller, stats, magnitudes, armed, spacing, old.strictness)
