"""Trying one step: where it ends, its stages, and its error."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfde.radau import growth, pulses, stops
from jfde.radau.control import Yardstick, top_coefficient
from jfde.radau.dynamics import Dynamics
from jfde.radau.history import Derivative, step_table
from jfde.radau.iteration import implicit, solve_stages
from jfde.radau.record import Piece
from jfde.radau.stages import Lagged, Stages
from jfde.radau.tableau import NODES, STAGES
from jfde.radau.walk import Walk
from jfde.support.precision import roundoff

_NEWTON_SHARE = 0.01  # of the tolerance; the estimate of a step's error is far above the truth

Watch = Callable[[Yardstick, Array, Array], Array]
"""Gives the error of the tangents of a step, in a solve that is being differentiated."""


class Span(NamedTuple):
    """The extent of a step."""

    h: Array
    stop: stops.Stop
    lands: Array  # on `stop`
    is_empty: Array  # then it only visits `stop`, and `h` is a stand-in
    is_shortest: Array


class Attempt(NamedTuple):
    span: Span
    piece: Piece
    table: Array
    converged: Array
    finite: Array
    in_range: Array  # whether the orders were
    remembered: Array  # whether the delayed values were
    error: Array  # in units of what is allowed
    strain: Array  # the same for the tangents, before it is weighed
    weight: Array
    estimate: Array  # in units of y
    longest: Array  # the step that would resolve every growing mode
    too_tight: Array


def _span(dynamics: Dynamics, walk: Walk) -> Span:
    anchor, offset = walk.path.anchor, walk.pace.offset
    shortest = jnp.maximum(dynamics.shortest, 8 * roundoff() * offset)
    h = jnp.maximum(walk.pace.h, shortest)
    if dynamics.force.depends_on_time or dynamics.watched:
        h = jnp.minimum(h, dynamics.span / pulses.FEWEST_STEPS)
    ahead = offset + h * jnp.array([0, 1.1])
    stop = stops.next_stop(dynamics, walk.tally.pending, walk.path.origins, anchor, ahead)
    remaining = (stop.time - anchor) - offset
    lands, is_empty = remaining <= 1.05 * h, remaining <= dynamics.shortest / 2
    # Two even steps are safer than a full one and a sliver.
    h = jnp.where(lands, remaining, lax.stop_gradient(jnp.minimum(h, remaining / 2)))
    return Span(jnp.where(is_empty, shortest, h), stop, lands, is_empty, h <= 1.05 * shortest)


def _stages(dynamics: Dynamics, walk: Walk, h: Array, times: Array, table: Array) -> Stages:
    path, derivative = walk.path, dynamics.derivative
    if derivative is None:
        derivative = Derivative.of(dynamics.orders(times), dynamics.modes)
    load = (h / dynamics.span) ** derivative.alpha * derivative.load(table, path.amplitudes)
    lagged = None if path.past is None else Lagged(dynamics, path.past, times, h, path.u)
    contexts = jax.vmap(dynamics.force.context)(times)
    return Stages(dynamics, path.u, derivative, h**derivative.alpha, load, contexts, lagged)


def _weight(walk: Walk, h: Array, rtol: Array) -> Array:
    """How much the error of a step counts. Early ones fade, but all except the first keep some
    accuracy, lest an oscillation be damped away before the first output."""
    pace = walk.pace
    weight = jnp.minimum((pace.offset + h) / pace.reach, 1) ** pace.power
    least = jnp.minimum(10 * jnp.maximum(rtol, roundoff()) ** (2 / 3), 1)
    return jnp.where(pace.offset > 0, jnp.maximum(weight, least), weight)


def attempt(dynamics: Dynamics, walk: Walk, watch: Watch | None) -> Attempt:
    span, pace, anchor = _span(dynamics, walk), walk.pace, walk.path.anchor

    def times(fractions: Array) -> Array:
        return stops.between(dynamics, anchor, span.stop.time, pace.offset + span.h * fractions)

    table = step_table(span.h / dynamics.span, dynamics.modes)
    stages = _stages(dynamics, walk, span.h, times(jnp.asarray(NODES)), table)
    fixed, h = lax.stop_gradient((stages, span.h))
    elapsed = walk.time - dynamics.t0 + h
    yardstick = Yardstick.of(dynamics, walk.strictness, walk.path.u, walk.seen, elapsed)
    weight = _weight(walk, h, yardstick.rtol)
    share = _NEWTON_SHARE / jnp.maximum(
        weight, 1e3 * jnp.maximum(yardstick.rtol, roundoff()) ** 0.8
    )
    share = jnp.maximum(share, _NEWTON_SHARE)
    stubborn = (pace.offset == 0) | (pace.rejections > 1)
    root = solve_stages(
        fixed, pace.guess, lambda x: yardstick.allowed(x, share), stubborn & ~span.is_empty
    )
    solved = jnp.where(root.converged & ~span.is_empty, root.base + root.step, 0)
    estimate = top_coefficient(solved)
    alpha, scale = fixed.derivative.alpha, fixed.scale
    if dynamics.force.depends_on_time:
        arguments = [rows[STAGES // 2] for rows in fixed.arguments(solved)]
        missed = pulses.missed_forcing(
            lambda x: fixed.dynamics.force.along(lax.stop_gradient(times(x)), *arguments),
            fixed.is_dense,
        )
        effect = abs(root.inverse(jnp.broadcast_to(scale * missed, solved.shape))[-1])
        estimate += jnp.where(elapsed > h, effect, 0)  # f may be infinite at t0
    allowed = yardstick.allowed(solved)
    increments, strain = solved, jnp.zeros(())
    if watch is not None:
        increments = implicit(
            stages, solved, root.inverse, jnp.maximum(yardstick.rtol, 64 * roundoff())
        )
        increments = jnp.where(span.is_empty, 0, increments)
        strain = watch(yardstick, walk.path.u, increments)
    # An oscillation that the first step of a stretch misses never shows again.
    is_rough = (pace.offset == 0) & jnp.any(estimate > allowed)
    slowest = jnp.where(is_rough, -40 / pace.reach, 1 / dynamics.span)
    longest = growth.longest_step(root.inverse.jacobian, alpha[-1], scale[-1], h, slowest)
    rtol, atol = dynamics.tolerance
    sizes = lax.stop_gradient(abs(walk.path.u))
    return Attempt(
        span,
        Piece(anchor, pace.offset, jnp.where(span.is_empty, 0, span.h), walk.path.u, increments),
        table,
        root.converged,
        root.finite,
        jnp.all((alpha >= 0) & (alpha <= 1))
        if dynamics.order is None
        else jnp.all((alpha > 0) & (alpha <= 1)),
        jnp.array(True) if stages.lagged is None else stages.lagged.found,
        weight * jnp.max(estimate / allowed),
        strain,
        weight,
        weight * jnp.max(estimate),
        jnp.where(jnp.any(solved != 0), longest, jnp.inf),
        jnp.any(atol + rtol * sizes < 16 * roundoff() * sizes),
    )
