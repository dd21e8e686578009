"""Trying one step: its stages, and its error."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfde.equations.operators import shares_orders
from jfde.equations.result import Status
from jfde.linalg import matrices
from jfde.linalg.solver import Factored
from jfde.numerics.layers import Followed
from jfde.radau.control.error_norm import ErrorNorm, top_coefficient
from jfde.radau.control.estimate import Defects, Rounding
from jfde.radau.control.tangents import tangent_of
from jfde.radau.discontinuities import saltation, stops
from jfde.radau.discontinuities.branches import Locked
from jfde.radau.newton import roots
from jfde.radau.newton.iteration import Root, implicit, solve_stages
from jfde.radau.scheme.dense_output import Polynomial
from jfde.radau.scheme.dynamics import Dynamics
from jfde.radau.scheme.history import Derivative, step_table
from jfde.radau.scheme.lagged import Lagged, arguments_at
from jfde.radau.scheme.stages import RightSide, Stages
from jfde.radau.stepping.extent import Clock, Extent, clock, next_extent
from jfde.radau.stepping.state import Controller, LoopState, SolutionState
from jfde.radau.stepping.trial import Trial
from jfde.support.batching import when
from jfde.support.precision import roundoff

_NEWTON_SHARE = 0.02  # of the tolerance; the estimate of a step's error is far above the truth
_ROUGH = 0.01  # top coefficient over the change; a jump at the start of a step has 0.07 or more
_LENIENCY, _KEPT_LENIENCY = 32.0, 8.0  # the second if `evaluate` may read the inside


class Errors(NamedTuple):
    """Of a step, in units of what is allowed."""

    values: Array
    tangents: Array
    perturbation: Array


class Attempt(NamedTuple):
    extent: Extent
    polynomial: Polynomial
    table: Array
    factored: Factored
    locked: Locked | None
    converged: Array
    finite: Array
    in_range: Array  # whether the orders were
    remembered: Array  # whether the delayed values were
    errors: Errors
    estimate: Array  # in units of y
    noises: tuple[Rounding | None, Rounding | None]  # in the values, and in the tangents
    perturbed: Array | None  # the increments of the perturbation
    longest: Array  # the step that would resolve every growing mode
    too_tight: Array
    too_stiff: Array  # for GMRES
    ending: Array  # a `Status`, if the solution ends inside a layer that the step was to leap


def attempt(dynamics: Dynamics, state: LoopState, tangent_error: Array | None) -> Attempt:
    """`tangent_error` is given when the adjoint goes through a step again."""
    extent, controller, path = next_extent(dynamics, state), state.controller, state.path
    times, table = (
        clock(dynamics, state, extent),
        step_table(extent.h / state.unit, dynamics.modes, dynamics.tableau),
    )
    stages = _stages(dynamics, state, extent.h, times, table)
    fixed, h, elapsed = lax.stop_gradient((stages, extent.h, state.time - dynamics.origin))
    norm = ErrorNorm.of(dynamics, state.strictness, path.u, state.magnitudes, elapsed + h)
    weight = _weight(controller, h, norm.rtol)
    root, ending = _own_root(fixed, state, norm, weight, extent, times)
    increments = solved = jnp.where(root.converged & ~extent.is_empty, root.increments, 0)
    if dynamics.settings.differentiated:
        increments = implicit(stages, solved, root.inverse, norm.rtol + 64 * roundoff())
        increments = jnp.where(extent.is_empty, _tangent_line(dynamics, path), increments)
    leniency = _leniency(dynamics, controller)
    trial = Trial(state, fixed, solved, root.inverse, h, elapsed, weight, leniency)
    if dynamics.settings.differentiated and tangent_error is None:
        defects = Defects.of(stages, increments, times)
        of_tangents = trial.of_tangents(tangent_of(defects))
    else:
        defects = Defects.of(fixed, solved, times)
        of_tangents = (jnp.zeros(()) if tangent_error is None else tangent_error), None
    estimate, noise = trial.measured(lax.stop_gradient(defects))
    excess = jnp.max(estimate / (norm.allowed(solved) + (0 if noise is None else noise.total)))
    of_perturbation, perturbed = trial.of_perturbation(
        *lax.stop_gradient((table, times(dynamics.tableau.nodes)))
    )
    alpha, (rtol, atol), size = fixed.derivative.alpha, dynamics.tolerance, abs(fixed.start)
    length = jnp.where(extent.is_empty, 0, extent.h)
    return Attempt(
        extent=extent,
        polynomial=Polynomial(path.anchor, controller.offset, length, path.u, increments),
        table=table,
        factored=root.inverse.factored,
        locked=stages.force if isinstance(stages.force, Locked) else None,
        converged=root.converged,
        finite=root.finite,
        in_range=jnp.array(True) if dynamics.order is None else _in_range(dynamics, alpha),
        remembered=jnp.array(True) if stages.lagged is None else stages.lagged.found,
        errors=Errors(weight * excess, of_tangents[0], of_perturbation),
        estimate=weight * jnp.max(estimate),
        noises=(noise, of_tangents[1]),
        perturbed=perturbed,
        longest=trial.longest(is_rough=excess > 1),
        too_tight=jnp.any(atol + rtol * size < 16 * roundoff() * size),
        too_stiff=root.too_stiff,
        ending=ending,
    )


def _in_range(dynamics: Dynamics, alpha: Array) -> Array:
    return jnp.all((alpha > 0) & (alpha <= 1)) & shares_orders(
        lax.stop_gradient(dynamics.mass), alpha
    )


def _stages(dynamics: Dynamics, state: LoopState, h: Array, times: Clock, table: Array) -> Stages:
    path, nodes, derivative = state.path, times(dynamics.tableau.nodes), dynamics.derivative
    if derivative is None:
        derivative = Derivative.of(dynamics.orders(nodes), dynamics.modes, dynamics.tableau)
    force: RightSide = dynamics.force
    if dynamics.branches.size:
        start = times(0.0)
        outcomes = dynamics.branches.outcomes(
            start, *arguments_at(dynamics, path.past, start, path.u)
        )
        force = Locked(dynamics.branches, outcomes)
    stages = Stages(
        dynamics,
        force,
        path.u,
        derivative,
        h**derivative.alpha,
        matrices.times(dynamics.mass, derivative.load(table, path.amplitudes, h / state.unit)),
        jax.vmap(force.context)(nodes),
        None if path.past is None else Lagged.of(dynamics, path.past, nodes, h, path.u),
        None if dynamics.solver.is_dense else dynamics.lam(path.u),
    )
    return (
        stages
        if path.seam is None
        else _with_impulses(stages, state, h, times(dynamics.tableau.knots))
    )


def _with_impulses(stages: Stages, state: LoopState, h: Array, knots: Array) -> Stages:
    path = state.path
    dynamics, seam, past, t, u = stages.dynamics, path.seam, path.past, knots[0], path.u
    assert seam is not None
    impulse, lagged = jnp.zeros_like(u), stages.lagged
    if dynamics.switches.size:
        arguments = arguments_at(dynamics, past, t, u)
        impulse += saltation.impulse_of_switches(
            dynamics, seam, (path.amplitudes, state.unit), t, arguments
        )
    if isinstance(stages.force, Locked):
        impulse += saltation.impulse_of_branches(dynamics, seam, past, t, u, stages.force.outcomes)
    if past is not None and lagged is not None:
        of_jumps, defect = saltation.echoes(dynamics, seam, past, knots, h, u)
        impulse, lagged = (
            impulse + of_jumps,
            dataclasses.replace(lagged, known=lagged.known + defect),
        )
    impulse = seam.impulse + jnp.where(seam.time > dynamics.origin, impulse, 0)
    source = lax.stop_gradient(stages.scale / h) * dynamics.tableau.impulse[:, None] * impulse
    return dataclasses.replace(stages, load=stages.load - source, lagged=lagged)


def _tangent_line(dynamics: Dynamics, path: SolutionState) -> Array:
    """The increments over a unit of time that give an output on a stop its slope. Below order 1
    there is no such slope."""
    fixed, past, t, u = lax.stop_gradient((dynamics, path.past, path.anchor, path.u))
    t += jnp.maximum(stops.margin(fixed, t), fixed.shortest)
    rate = fixed.rate(t, *arguments_at(fixed, past, t, u))
    return dynamics.tableau.nodes[:, None] * jnp.where(
        fixed.has_slope(t[None]) & jnp.isfinite(rate), rate, 0
    )


def _weight(controller: Controller, h: Array, rtol: Array) -> Array:
    """How much the error of a step counts. Early ones fade, but all except the first keep some
    accuracy, lest an oscillation be damped away before the first output."""
    weight = jnp.minimum((controller.offset + h) / controller.reach, 1) ** controller.power
    least = jnp.minimum(10 * jnp.maximum(rtol, roundoff()) ** (2 / 3), 1)
    return jnp.where(controller.offset > 0, jnp.maximum(weight, least), weight)


def _leniency(dynamics: Dynamics, controller: Controller) -> Array | float:
    """How far the estimate may exceed the tolerance, as it is one for the inside of a step."""
    if not dynamics.ends_steps_on_outputs:
        return 1.0
    most = _KEPT_LENIENCY if dynamics.settings.kept else _LENIENCY
    return jnp.where(
        controller.offset > 0, jnp.clip(3e-3 / dynamics.tolerance.rtol, _KEPT_LENIENCY, most), 1
    )


def _own_root(
    stages: Stages, state: LoopState, norm: ErrorNorm, weight: Array, extent: Extent, times: Clock
) -> tuple[Root, Array]:
    """The root, which counts as converged only if it is the solution's own; and the `ending`."""
    controller, known, none = state.controller, jnp.zeros_like(stages.start), jnp.int32(0)
    if stages.dynamics.levels is None:
        return _solved(stages, state, controller.guess, norm, weight, extent), none
    t = lax.stop_gradient(times(stages.dynamics.tableau.nodes[stages.central]))
    is_leaping = controller.is_leaping & state.is_running & ~extent.is_empty

    def leap() -> tuple[Array, Array, Array]:
        layer = roots.across_layer(stages, t, is_leaping)
        ending = jnp.where(layer.has_begun & ~layer.is_complete, _ending(stages, layer), 0)
        return jnp.where(layer.is_complete, layer.change, 0), layer.has_begun, ending

    known, is_checked, ending = when(is_leaping, leap, (known, jnp.array(True), none))
    root = _solved(stages, state, controller.guess + known, norm, weight, extent)
    sizes = jnp.max(abs(root.increments), axis=0)
    is_rough = jnp.any(
        top_coefficient(root.increments) > _ROUGH * sizes + norm.allowed(0 * root.increments)
    )
    is_rough = root.converged & ((controller.offset == 0) | (is_rough & (weight < 0.1)))
    strays = roots.strays(stages, root.inverse, (known, root.increments), t, is_rough)
    return root._replace(converged=root.converged & (ending == 0) & ~(strays & is_checked)), ending


def _ending(stages: Stages, layer: Followed) -> Array:
    """Why a layer could not be followed to its end."""
    has_grown = jnp.max(abs(layer.change)) > 10 * jnp.max(abs(stages.start))
    goes_on = layer.goes_on & (not stages.dynamics.unread.state)  # else it slides along a jump
    goes_on &= jnp.max(abs(layer.change)) < jnp.finfo(layer.change.dtype).max ** 0.1
    ending = jnp.where(goes_on, Status.UNRESOLVED, Status.NEWTON_FAILED)
    return jnp.where(has_grown & ~goes_on, Status.BLOW_UP, ending)


def _solved(
    stages: Stages, state: LoopState, guess: Array, norm: ErrorNorm, weight: Array, extent: Extent
) -> Root:
    controller = state.controller
    # A step that counts for little may be solved roughly, but not to fewer than five digits or so.
    least = jnp.minimum(1e3 * jnp.maximum(norm.rtol, roundoff()) ** 0.8, 1)
    share = _NEWTON_SHARE / jnp.maximum(weight, least)
    stubborn = (controller.offset == 0) | (controller.rejections > 1)
    # Across a jump of f the stages may have no exact solution, however short the step. If the
    # next such step follows at once, the solution slides along that jump.
    has_lasted = controller.offset > roundoff() ** 0.5 * stages.dynamics.span
    slack = jnp.where(extent.is_shortest & has_lasted, 64 * roundoff() * norm.peak, 0)
    slack += controller.noise / 4
    if not stages.dynamics.solver.is_dense:
        # An inexact matrix leaves errors even in a linear equation, which a seed below atol feels.
        size = jnp.max(abs(stages.start))
        norm = norm._replace(
            atol=jnp.fmin(norm.atol, jnp.where(size > 0, 1e-4 * state.strictness * size, jnp.nan))
        )
    return solve_stages(
        stages,
        guess,
        state.factored,
        lambda x: norm.allowed(x, share) + slack,
        (state.is_running & ~extent.is_empty, stubborn),
    )
