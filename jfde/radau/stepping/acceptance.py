"""Deciding what is done with an attempt."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jfde.radau.discontinuities.branches import end_of_branch
from jfde.radau.discontinuities.firing import Cut, cut_at_crossing
from jfde.radau.scheme.dynamics import JUMP, Dynamics
from jfde.radau.stepping.attempt import Attempt
from jfde.radau.stepping.extent import clock
from jfde.radau.stepping.state import LoopState


class StepResult(NamedTuple):
    accepted: Array
    advances: Array  # accepted, and not empty
    forced: Array  # accepted as the shortest possible, across a discontinuity that was not known
    switches: Array  # ends where f takes another branch on the state
    leaps: Array  # rejected as the shortest possible, so that the next step must leap the layer
    lands: Array
    restarts: Array
    cut: Cut
    end: Array
    kind: Array  # of the timed event at the end
    error: Array


def decide(dynamics: Dynamics, state: LoopState, tried: Attempt) -> StepResult:
    extent, errors = tried.extent, tried.errors
    error = jnp.maximum(jnp.maximum(errors.values, errors.tangents), errors.perturbation)
    error = jnp.where(jnp.isnan(error), jnp.inf, error)  # as on the verge of overflow
    sound = tried.converged & tried.in_range & tried.remembered & (extent.h <= tried.longest)
    passes = (error <= 1) | (extent.is_shortest & jnp.isfinite(errors.values + errors.tangents))
    accepted = state.is_running & (extent.is_empty | (sound & passes))
    advances = accepted & ~extent.is_empty
    cut, switches = _cut(dynamics, state, tried)
    cut, switches = cut._replace(fired=cut.fired & accepted), switches & advances
    forced = advances & extent.is_shortest & (state.controller.offset > 0)
    lands = accepted & extent.lands & ~jnp.any(cut.fired) & ~(switches & (cut.fraction < 1))
    anchor, offset, length = cut.polynomial[:3]
    leaps = _leaps(dynamics, state, tried) & ~accepted
    end = jnp.where(lands, extent.stop.time, anchor + (offset + jnp.where(leaps, 0, length)))
    restarts = lands | forced | switches | leaps | jnp.any(cut.fired)
    kind = jnp.where(lands, extent.stop.kind, JUMP)
    return StepResult(
        accepted, advances, forced, switches, leaps, lands, restarts, cut, end, kind, error
    )


def _leaps(dynamics: Dynamics, state: LoopState, tried: Attempt) -> Array:
    """Whether no step can follow a nonlinear f from here, and no leap has been tried."""
    if dynamics.levels is None:
        return jnp.array(False)
    is_outrun = ~tried.converged | (tried.extent.h > tried.longest)
    return state.is_running & tried.extent.is_shortest & is_outrun & ~state.controller.is_leaping


def _cut(dynamics: Dynamics, state: LoopState, tried: Attempt) -> tuple[Cut, Array]:
    """The step up to the first event or change of branch, and whether there is such a change."""
    polynomial, latest, switches = tried.polynomial, jnp.array(jnp.inf), jnp.array(False)
    if tried.locked is None and not dynamics.watched:
        return Cut.none(polynomial, state.armed), switches
    is_empty = tried.extent.is_empty
    moving = polynomial._replace(increments=jnp.where(is_empty, 0, polynomial.increments))
    if tried.locked is not None:
        times = clock(dynamics, state, tried.extent)
        latest, switches = end_of_branch(dynamics, tried.locked, state.path.past, moving, times)
        latest = jnp.where(is_empty, jnp.inf, latest)
    cut = cut_at_crossing(dynamics, moving, state.armed, latest)
    increments = jnp.where(is_empty, polynomial.increments, cut.polynomial.increments)
    cut = cut._replace(polynomial=cut.polynomial._replace(increments=increments))
    return cut, switches | (latest <= 1)
