"""Trying one step: where it ends, its stages, and its error."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfde.radau.control import growth, pulses
from jfde.radau.control.error_norm import ErrorNorm, top_coefficient
from jfde.radau.discontinuities import stops
from jfde.radau.discontinuities.firing import Cut, cut_at_crossing
from jfde.radau.newton.iteration import NewtonState, implicit, solve_stages, stiffness_beyond_lam
from jfde.radau.scheme.dense_output import Polynomial
from jfde.radau.scheme.dynamics import JUMP, Dynamics
from jfde.radau.scheme.history import Derivative, step_table
from jfde.radau.scheme.stages import Lagged, Stages
from jfde.radau.scheme.tableau import NODES
from jfde.radau.stepping.state import Controller, LoopState
from jfde.support.precision import roundoff

_NEWTON_SHARE = 0.01  # of the tolerance; the estimate of a step's error is far above the truth

TangentControl = Callable[[ErrorNorm, Array, Array], Array]
"""Gives the error of the tangents of a step, in a solve that is being differentiated."""


class Extent(NamedTuple):
    """The extent of a step."""

    h: Array
    stop: stops.Stop
    lands: Array  # on `stop`
    is_empty: Array  # then it only visits `stop`, and `h` is a stand-in
    is_shortest: Array


class Attempt(NamedTuple):
    span: Extent
    polynomial: Polynomial
    table: Array
    converged: Array
    finite: Array
    in_range: Array  # whether the orders were
    remembered: Array  # whether the delayed values were
    error: Array  # in units of what is allowed
    tangent_error: Array  # the same for the tangents
    weight: Array  # of both
    estimate: Array  # in units of y
    longest: Array  # the step that would resolve every growing mode
    too_tight: Array
    too_stiff: Array  # for GMRES


class StepResult(NamedTuple):
    """What is done with an attempt."""

    accepted: Array
    advances: Array  # accepted, and not empty
    forced: Array  # accepted as the shortest possible, across a discontinuity that was not known
    lands: Array
    restarts: Array
    cut: Cut
    end: Array
    kind: Array  # of the timed event at the end
    error: Array  # weighed


def _span(dynamics: Dynamics, state: LoopState) -> Extent:
    anchor, offset = state.path.anchor, state.controller.offset
    shortest = jnp.maximum(dynamics.shortest, 8 * roundoff() * offset)
    h = jnp.maximum(state.controller.h, shortest)
    if dynamics.force.depends_on_time or dynamics.watched:
        h = jnp.minimum(h, dynamics.span / pulses.FEWEST_STEPS)
    ahead = offset + h * jnp.array([0, 1.1])
    stop = stops.next_stop(dynamics, state.stats.pending, state.path.breaking_points, anchor, ahead)
    remaining = (stop.time - anchor) - offset
    lands, is_empty = remaining <= 1.05 * h, remaining <= dynamics.shortest / 2
    # Two even steps are safer than a full one and a sliver.
    h = jnp.where(lands, remaining, lax.stop_gradient(jnp.minimum(h, remaining / 2)))
    return Extent(jnp.where(is_empty, shortest, h), stop, lands, is_empty, h <= 1.05 * shortest)


def _stages(dynamics: Dynamics, state: LoopState, h: Array, times: Array, table: Array) -> Stages:
    path, derivative = state.path, dynamics.derivative
    if derivative is None:
        derivative = Derivative.of(dynamics.orders(times), dynamics.modes)
    load = (h / dynamics.span) ** derivative.alpha * derivative.load(table, path.amplitudes)
    lagged = None if path.past is None else Lagged(dynamics, path.past, times, h, path.u)
    contexts = jax.vmap(dynamics.force.context)(times)
    return Stages(dynamics, path.u, derivative, h**derivative.alpha, load, contexts, lagged)


def _weight(state: LoopState, h: Array, rtol: Array) -> Array:
    """How much the error of a step counts. Early ones fade, but all except the first keep some
    accuracy, lest an oscillation be damped away before the first output."""
    controller = state.controller
    weight = jnp.minimum((controller.offset + h) / controller.reach, 1) ** controller.power
    least = jnp.minimum(10 * jnp.maximum(rtol, roundoff()) ** (2 / 3), 1)
    return jnp.where(controller.offset > 0, jnp.maximum(weight, least), weight)


def attempt(
    dynamics: Dynamics, state: LoopState, tangent_control: TangentControl | None
) -> Attempt:
    span, controller, path = _span(dynamics, state), state.controller, state.path

    def times(fractions: Any) -> Array:
        offsets = controller.offset + span.h * fractions
        return stops.between(dynamics, path.anchor, span.stop.time, offsets)

    table = step_table(span.h / dynamics.span, dynamics.modes)
    stages = _stages(dynamics, state, span.h, times(NODES), table)
    fixed, h, elapsed = lax.stop_gradient((stages, span.h, state.time - dynamics.t0))
    norm = ErrorNorm.of(dynamics, state.strictness, path.u, state.magnitudes, elapsed + h)
    weight = _weight(state, h, norm.rtol)
    root = _solved(fixed, controller, norm, weight, span.is_empty)
    solved = jnp.where(root.converged & ~span.is_empty, root.base + root.step, 0)
    estimate, allowed = top_coefficient(solved), norm.allowed(solved)
    if dynamics.force.depends_on_time:  # but f may be infinite at t0
        estimate += jnp.where(elapsed > 0, pulses.missed(fixed, solved, root.inverse, times), 0)
    increments, tangent_error = solved, jnp.zeros(())
    if tangent_control is not None:
        increments = implicit(stages, solved, root.inverse, 10 * norm.rtol + 64 * roundoff())
        increments = jnp.where(span.is_empty, 0, increments)
        tangent_error = tangent_control(norm, path.u, increments)
    # An oscillation that the first step of a stretch misses never shows again.
    is_rough = (controller.offset == 0) & jnp.any(estimate > allowed)
    slowest = jnp.where(is_rough, -40 / controller.reach, 1 / dynamics.span)
    alpha, (rtol, atol), size = fixed.derivative.alpha, dynamics.tolerance, abs(fixed.start)
    longest = growth.longest_step(root.inverse.jacobian, alpha[-1], fixed.scale[-1], h, slowest)
    return Attempt(
        span=span,
        polynomial=Polynomial(
            path.anchor, controller.offset, jnp.where(span.is_empty, 0, span.h), path.u, increments
        ),
        table=table,
        converged=root.converged,
        finite=root.finite,
        in_range=jnp.array(True) if dynamics.order is None else jnp.all((alpha > 0) & (alpha <= 1)),
        remembered=jnp.array(True) if stages.lagged is None else stages.lagged.found,
        error=jnp.max(estimate / allowed),
        tangent_error=tangent_error,
        weight=weight,
        estimate=weight * jnp.max(estimate),
        longest=jnp.where(jnp.any(solved != 0), longest, jnp.inf),
        too_tight=jnp.any(atol + rtol * size < 16 * roundoff() * size),
        too_stiff=~root.converged
        & (stiffness_beyond_lam(fixed, root.inverse, controller.guess) > 30),
    )


def _solved(
    stages: Stages, controller: Controller, norm: ErrorNorm, weight: Array, is_empty: Array
) -> NewtonState:
    # A step that counts for little may be solved roughly, but not to fewer than five digits or so.
    least = jnp.minimum(1e3 * jnp.maximum(norm.rtol, roundoff()) ** 0.8, 1)
    share = _NEWTON_SHARE / jnp.maximum(weight, least)
    stubborn = ((controller.offset == 0) | (controller.rejections > 1)) & ~is_empty
    return solve_stages(stages, controller.guess, lambda x: norm.allowed(x, share), stubborn)


def decide(dynamics: Dynamics, state: LoopState, tried: Attempt) -> StepResult:
    span, cut = tried.span, Cut(tried.polynomial, state.armed, state.armed)
    # A tangent that stays lost on shorter steps is the equation's own, and is left as NaN.
    lost = jnp.isinf(tried.tangent_error) & (state.controller.rejections > 3)
    error = tried.weight * jnp.maximum(tried.error, jnp.where(lost, 0, tried.tangent_error))
    sound = tried.converged & tried.in_range & tried.remembered & (span.h <= tried.longest)
    accepted = state.is_running & (span.is_empty | (sound & ((error <= 1) | span.is_shortest)))
    advances = accepted & ~span.is_empty
    if dynamics.watched:
        cut = cut_at_crossing(dynamics, tried.polynomial, state.armed)
        cut = cut._replace(fired=cut.fired & accepted)
    forced = advances & (error > 1) & (state.controller.offset > 0)
    lands = accepted & span.lands & ~jnp.any(cut.fired)
    end = jnp.where(
        lands,
        span.stop.time,
        cut.polynomial.anchor + (cut.polynomial.offset + cut.polynomial.length),
    )
    restarts, kind = lands | forced | jnp.any(cut.fired), jnp.where(lands, span.stop.kind, JUMP)
    return StepResult(accepted, advances, forced, lands, restarts, cut, end, kind, error)
