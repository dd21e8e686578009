"""The state in which a pass begins: at the origin, or where a run has left off."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.equations.result import Status
from jfde.linalg.solver import Factored
from jfde.numerics.forcing import measure_singularity
from jfde.numerics.quadrature import Exponentials
from jfde.radau.control import growth
from jfde.radau.control.error_norm import Magnitudes
from jfde.radau.control.perturbation import Perturbation
from jfde.radau.discontinuities.crossings import level_and_noise
from jfde.radau.discontinuities.firing import EventSpacing
from jfde.radau.discontinuities.saltation import Seam, lost_at_checkpoint
from jfde.radau.discontinuities.stops import BreakingPoints
from jfde.radau.scheme.dense_output import DenseOutput
from jfde.radau.scheme.dynamics import Dynamics
from jfde.radau.scheme.runs import Memory, Notes
from jfde.radau.stepping.state import (
    RUNNING,
    Controller,
    LoopState,
    PassChoice,
    SolutionState,
    Statistics,
)
from jfde.support.machine import roundoff, strongly_typed

_LEAST_OUTPUTS = 1024  # the solve is accurate from this fraction of the interval on, at the latest
_BITS = 31  # of `Notes.armed`


def reach_from(dynamics: Dynamics, anchor: Array, written: Array, pending: Array) -> Array:
    """The distance to the next output or stop. Errors made long before it fade."""
    ahead = jnp.stack([dynamics.ts[written], dynamics.stops[pending]]) - anchor
    nearest = jnp.min(jnp.where(ahead > 0, ahead, jnp.inf))
    return lax.stop_gradient(jnp.clip(nearest, dynamics.earliest, _latest_reach(dynamics)))


def negligible_share(dynamics: Dynamics, strictness: Array) -> Array:
    """Of the reach, over which even a step that is wholly wrong does no harm."""
    rtol, atol = dynamics.tolerance
    return jnp.clip(strictness * jnp.where(rtol > 0, rtol, 1e-3 * atol), roundoff(), 1e-3)


def _latest_reach(dynamics: Dynamics) -> Array:
    """Steps that are kept for `evaluate` must be accurate before the first output too."""
    return dynamics.span / (_LEAST_OUTPUTS if dynamics.settings.kept else 1)


def initial_state(dynamics: Dynamics, choice: PassChoice) -> LoopState:
    state = _at_origin(dynamics, choice)
    if dynamics.runs is not None:
        runs = (dynamics.runs.memory, dynamics.runs.notes)
        state = _resumed(dynamics, state, *jax.tree.map(lambda rows: rows[choice.number], runs))
    return strongly_typed(state)


def unit_of_time(extent: Any, modes: Exponentials, number: Any) -> Any:
    """Of the modes' rates in a pass. Half a spacing turns the kernel's error round, so that the
    check sees that too."""
    return extent * (1 + math.expm1(modes.spacing / 2) * (number % 2))


def _at_origin(dynamics: Dynamics, choice: PassChoice) -> LoopState:
    fixed, settings = lax.stop_gradient(dynamics), dynamics.settings
    code, h, power = _first_step(fixed, choice.strictness)
    zero, none, no = jnp.zeros(()), jnp.int32(0), jnp.array(False)
    guess = jnp.zeros((fixed.tableau.stages, len(fixed.u0)))
    noise = jnp.zeros_like(fixed.u0) if fixed.solver.is_dense else zero
    # The stop at t0 takes a turn of the loop, which only events, echoes and slopes there need.
    visits_t0 = fixed.has_events or fixed.delays is not None or settings.differentiated
    pending = jnp.sum(
        (fixed.stops < fixed.t0) | ((fixed.stops == fixed.t0) & (not visits_t0)), dtype=jnp.int32
    )
    pending = jnp.minimum(pending, len(fixed.stops) - 1)
    reach = reach_from(fixed, fixed.t0, jnp.sum(fixed.ts <= fixed.t0), pending)
    is_guarded = settings.check and not growth.sees_all(dynamics)
    return LoopState(
        _initial_path(dynamics),
        Controller(zero, h, guess, zero, h, reach, power, none, none, no, noise, zero),
        Statistics(code.astype(jnp.int32), none, none, pending, none, none, zero, fixed.t0, no),
        Magnitudes.start(fixed.state_map, fixed.u0),
        Magnitudes.start(fixed.state_map, 0 * fixed.u0) if settings.differentiated else None,
        Perturbation.start(fixed) if is_guarded else None,
        _no_factors(fixed) if fixed.solver.keeps_factors else None,
        jnp.zeros(len(fixed.watched), bool),
        EventSpacing.start(fixed.t0),
        choice.strictness,
        unit_of_time(fixed.extent, fixed.modes, choice.number),
    )


def _resumed(dynamics: Dynamics, state: LoopState, memory: Memory, notes: Notes) -> LoopState:
    """A new piece may be a jump in f, and starts as after one."""
    path = with_memory(state.path, memory)
    if path.past is not None:
        assert notes.step_times is not None and notes.steps_kept is not None
        past = path.past._replace(times=notes.step_times, added=notes.steps_kept)
        path = path._replace(past=past, breaking_points=notes.breaking_points)
    own = state.controller
    h = jnp.where((notes.first_step > 0) & (own.power == 1), notes.first_step, own.h)
    # A condition that has only just reached zero still fires. One that is above it is a new one.
    levels = [
        level_and_noise(w, dynamics.state_map, dynamics.t0, memory.u) for w, _ in dynamics.watched
    ]
    is_low = jnp.array([level <= noise for level, noise in levels], bool)
    armed = is_low & (notes.armed >> np.minimum(np.arange(len(levels)), _BITS) & 1 == 1)
    controller = own._replace(h=h, fresh=h)
    return state._replace(
        path=path, controller=controller, magnitudes=notes.magnitudes, armed=armed
    )


def with_memory(path: SolutionState, memory: Memory) -> SolutionState:
    past = path.past and path.past._replace(values=memory.step_values)  # type: ignore[arg-type]
    return path._replace(u=memory.u, amplitudes=memory.amplitudes, past=past)


def left_by(dynamics: Dynamics, state: LoopState) -> tuple[Memory, Notes]:
    """What the next piece needs of a pass."""
    path, flags = state.path, state.armed[:_BITS]
    times, values, kept = path.past or (None, None, None)
    armed = jnp.sum(flags * 2 ** np.arange(len(flags)), dtype=jnp.int32)
    notes = Notes(
        state.controller.fresh, state.magnitudes, armed, times, kept, path.breaking_points
    )
    u = path.u
    if path.seam is not None and dynamics.branches.size:
        u += lost_at_checkpoint(dynamics, path.seam, path.past, path.anchor, u)
    return Memory(u, path.amplitudes, values), lax.stop_gradient(notes)


def _no_factors(dynamics: Dynamics) -> Factored:
    alpha = dynamics.orders(dynamics.t0[None])[0]
    return dynamics.solver.blank(dynamics.tableau.shifts(alpha), alpha)


def _initial_path(dynamics: Dynamics) -> SolutionState:
    size, settings, has_delays = len(dynamics.u0), dynamics.settings, dynamics.delays is not None
    columns = size * (1 + settings.stops_move)
    return SolutionState(
        dynamics.t0,
        dynamics.u0,
        jnp.zeros((size, len(dynamics.modes.rates))),
        DenseOutput.empty(settings.remembered, dynamics.tableau.stages, columns)
        if has_delays
        else None,
        BreakingPoints.empty() if has_delays else None,
        Seam.start(dynamics) if settings.stops_move else None,
    )


def _first_step(dynamics: Dynamics, strictness: Array) -> tuple[Array, Array, Array]:
    """A status, the length of the first step, and the power by which early errors fade."""
    rtol, atol = dynamics.tolerance
    first = jnp.min(jnp.where(dynamics.ts > dynamics.t0, dynamics.ts, dynamics.t1) - dynamics.t0)
    reach = jnp.minimum(first, _latest_reach(dynamics))
    share = negligible_share(dynamics, strictness)
    h, power, too_singular = reach * share, jnp.ones(()), jnp.array(False)
    if dynamics.force.depends_on_time:
        at_rest = dynamics.at_rest(dynamics.u0)
        alpha = dynamics.orders((dynamics.t0 + reach)[None])[0]
        found = measure_singularity(
            lambda t: dynamics.force(t, *at_rest),
            dynamics.t0,
            dynamics.u0,
            alpha,
            dynamics.shortest,
            first,
        )
        h, power = (
            jnp.minimum(h, found.offset_for(share)),
            jnp.min(jnp.where(found.share > 0, found.power, 1)),
        )
        too_singular = found.exceeds(rtol / 3, atol / 3)
    code = jnp.where(too_singular, Status.TOO_SINGULAR, RUNNING)
    code = jnp.where(first < 0.99 * dynamics.earliest, Status.OUTPUT_TOO_EARLY, code)
    return (
        jnp.where(dynamics.valid, code, Status.INVALID_INPUT),
        jnp.maximum(h, dynamics.shortest),
        power,
    )
