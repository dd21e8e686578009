"""One turn of the loop: try a step, accept or reject it, and move on."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfde.radau.control.perturbation import Perturbation
from jfde.radau.control.tangents import tangent_of
from jfde.radau.discontinuities.firing import apply_events, ends_the_solve
from jfde.radau.discontinuities.saltation import Seam, change_of
from jfde.radau.scheme import history
from jfde.radau.scheme.dense_output import Polynomial
from jfde.radau.scheme.dynamics import Dynamics
from jfde.radau.scheme.tableau import combine
from jfde.radau.stepping.acceptance import StepResult, decide
from jfde.radau.stepping.attempt import Attempt, attempt
from jfde.radau.stepping.controller import next_controller
from jfde.radau.stepping.extent import clock
from jfde.radau.stepping.state import LoopState, SolutionState
from jfde.radau.stepping.statistics import next_statistics
from jfde.tracing.transforms import select


class StepOutput(NamedTuple):
    """What a turn leaves for the outputs."""

    polynomial: Polynomial
    ends: Array  # the time of each event that fired; and last, that of the step's end
    accepted: Array
    settled: Array  # whether the step was held to the full tolerance, or nearly


def step(
    dynamics: Dynamics, state: LoopState, tangent_error: Array | None = None
) -> tuple[LoopState, StepOutput]:
    """A pass that has ended stays as it is, so that the members of a batch can go on together."""
    tried = attempt(dynamics, state, tangent_error)
    result, table = decide(dynamics, state, tried), tried.table
    polynomial, cut = result.cut.polynomial, result.cut
    if dynamics.watched or tried.locked is not None:
        table = history.step_table(polynomial.length / state.unit, dynamics.modes, dynamics.tableau)
    path = _moved(dynamics, state, tried, result, table)
    rest = _controlled(*lax.stop_gradient((dynamics, state, tried, result, path.u, table)))
    if state.tangent_magnitudes is not None and tangent_error is None:
        start, end = tangent_of((state.path.u, path.u))
        length, old = lax.stop_gradient(polynomial.length), state.tangent_magnitudes
        assert tried.noises[1] is not None
        new = old.after(dynamics.state_map, start, end, length, tried.noises[1].inherited)
        rest = rest._replace(tangent_magnitudes=select(result.accepted, new, old))
    ends = result.end + jnp.append(_of_those_fired(cut.lateness, cut.fired), 0)
    settled = state.controller.offset >= 0.1 * state.controller.reach
    return rest._replace(path=path), StepOutput(polynomial, ends, result.accepted, settled)


def _of_those_fired(values: Array, fired: Array) -> Array:
    """They come first, and zeros after. A sort would keep the loop from being one kernel."""
    if len(fired) < 2:
        return values
    places = jnp.searchsorted(jnp.cumsum(fired), jnp.arange(len(fired)), side="right")
    return jnp.append(values, 0)[places]


def _moved(
    dynamics: Dynamics, state: LoopState, tried: Attempt, result: StepResult, table: Array
) -> SolutionState:
    (anchor, u, amplitudes, past, points, seam), polynomial = state.path, result.cut.polynomial
    advanced = history.advance(table, amplitudes, polynomial.increments)
    amplitudes, u = select(
        result.advances, (advanced, u + polynomial.increments[-1]), (amplitudes, u)
    )
    end, lateness = result.end, jnp.zeros(())
    if seam is not None:
        # Steps go on moving with the first of several stops at one time.
        lateness = jnp.where(result.advances, 0, change_of(end - anchor))
        end, polynomial = end - lateness, seam.with_integral(polynomial)
        seam = select(result.advances, _seam(dynamics, state, tried, result, polynomial), seam)
    if past is not None and points is not None:
        past = past.add(polynomial, result.advances)
        is_plain = result.lands & (end > dynamics.origin)
        points = points.add(
            end, jnp.where(is_plain, tried.extent.stop.smoothness, 0), result.restarts
        )
    u, seam = apply_events(dynamics, past, end, (u, seam), result.kind, lateness, result.cut)
    return SolutionState(jnp.where(result.restarts, end, anchor), u, amplitudes, past, points, seam)


def _seam(
    dynamics: Dynamics, state: LoopState, tried: Attempt, result: StepResult, widened: Polynomial
) -> Seam:
    x, size = result.cut.fraction, len(state.path.u)
    at, increments, h = lax.stop_gradient((x, tried.polynomial.increments, tried.extent.h))
    slope = combine(jax.jvp(dynamics.tableau.basis, (at,), (jnp.ones(()),))[1], increments) / h
    outcomes = jnp.zeros(0) if tried.locked is None else tried.locked.outcomes
    integral = (widened.start + widened.increments[-1])[size:]
    return Seam(clock(dynamics, state, tried.extent)(x), slope, outcomes, 0 * slope, integral)


def _controlled(
    dynamics: Dynamics, old: LoopState, tried: Attempt, result: StepResult, u: Array, table: Array
) -> LoopState:
    """All of the state but its path, which has moved on to `u`."""
    cut = result.cut
    spacing = select(jnp.any(cut.fired), old.spacing.after(result.end), old.spacing)
    seen = old.magnitudes.after(
        dynamics.state_map,
        old.path.u,
        u,
        cut.polynomial.length,
        tried.noises[0] and tried.noises[0].inherited,
    )
    seen, armed = select(result.accepted, (seen, cut.armed), (old.magnitudes, old.armed))
    ends = ends_the_solve(dynamics, result.kind, cut.fired)
    stats = next_statistics(dynamics, old._replace(spacing=spacing), tried, result, ends)
    controller = next_controller(dynamics, old, tried, result, stats)
    controller, stats = select(old.is_running, (controller, stats), (old.controller, old.stats))
    perturbation = old.perturbation and _perturbed(dynamics, old.perturbation, tried, result, table)
    return old._replace(
        controller=controller,
        stats=stats,
        magnitudes=seen,
        perturbation=perturbation,
        factored=old.factored and tried.factored,
        armed=armed,
        spacing=spacing,
    )


def _perturbed(
    dynamics: Dynamics, old: Perturbation, tried: Attempt, result: StepResult, table: Array
) -> Perturbation:
    assert tried.perturbed is not None
    increments = tried.perturbed
    if dynamics.watched or tried.locked is not None:
        increments = dynamics.tableau.shortened(increments, result.cut.fraction)
    polynomial = result.cut.polynomial._replace(start=old.u, increments=increments)
    is_limiting = (tried.errors.perturbation >= result.error) & (result.error > 0.01)
    new = old.after(table, polynomial, is_limiting, result.advances)
    return new.renewed(dynamics, result.end, result.restarts)
