"""The tangents that `jax.jvp` carries through a step, and the control of their error.

The step sizes are held fixed, and the stage equations are differentiated by the implicit function
theorem, so no iteration is differentiated. Steps that suit a solution at rest may be far too long
for its derivative, so the tangents get an error test of their own, and can reject a step.

Tangents lie along a named axis of `vmap`. Each is for a change of an input by 1, or by its own size
if that is larger.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.linalg.solver import LARGE
from jfde.numerics.derivatives import split_perturbed
from jfde.radau.dynamics import Dynamics
from jfde.radau.errors import (
    Indicators,
    LocalError,
    Magnitudes,
    Rounding,
    SolvedStep,
    rounding_level,
    sizes_over_step,
)
from jfde.radau.newton import solve_linearised
from jfde.radau.stages import IterationMatrix, Stages
from jfde.support.machine import roundoff
from jfde.tracing.transforms import select, standard_arithmetic

DIRECTIONS = "jfde_directions"
_SHARE = 3.0  # of the tolerance, for a step; the global check tightens it where that is too much
_DECAY = 1e-3  # of its mean size, below which a tangent is no longer followed in relative terms
_SHORT = 0.25  # of the time since the restart; smooth solutions take longer steps
_SUDDEN = 4.0  # the change of f over one quarter of a step, over that in any other; a root has 2.4
_AT_JUMP = 100.0  # the error that such a step is given, which about halves it


class TangentError(NamedTuple):
    error: Array  # in the worst direction, in units of what is allowed
    rounding: Rounding | None = None


class Tangents(eqx.Module):
    """The interface, as it acts in a solve for values alone."""

    def init(self, dynamics: Dynamics) -> Magnitudes | None:
        """This part of the loop's state."""
        return None

    def increments(self, stages: Stages, solved: SolvedStep, past: Any) -> Array:
        """Those of the trial, with their derivative."""
        return solved.increments

    def measured(
        self, stages: Stages, increments: Array, solved: SolvedStep
    ) -> tuple[Stages, Array]:
        """What the error indicators are made from: with its tangents, if those are controlled."""
        return solved.stages, solved.increments

    def error(
        self, own: Any, solved: SolvedStep, indicators: Indicators, values: LocalError
    ) -> TangentError:
        return TangentError(jnp.zeros(()))

    def after(
        self,
        own: Any,
        dynamics: Dynamics,
        us: tuple[Array, Array],
        h: Array,
        found: TangentError,
        kept: Array,
    ) -> Magnitudes | None:
        """The state after a step between the two `us`, which counts if it is `kept`."""
        return own


class _ImplicitTangents(Tangents):
    def increments(self, stages: Stages, solved: SolvedStep, past: Any) -> Array:
        accuracy = solved.tolerance.rtol + 64 * roundoff()
        increments = _implicit(stages, solved.increments, solved.inverse, accuracy)
        return jnp.where(stages.span.is_empty, _tangent_line(solved.stages, past), increments)


class ControlledTangents(_ImplicitTangents):
    """Forward mode, in which the tangents take part in the choice of steps."""

    def init(self, dynamics: Dynamics) -> Magnitudes:
        return Magnitudes.start(dynamics.state_map, 0 * dynamics.u0)

    def measured(
        self, stages: Stages, increments: Array, solved: SolvedStep
    ) -> tuple[Stages, Array]:
        return stages, increments

    def error(
        self, own: Magnitudes, solved: SolvedStep, indicators: Indicators, values: LocalError
    ) -> TangentError:
        dynamics = solved.stages.dynamics
        tolerance = solved.tolerance
        indicators = tangent_of(indicators)
        sizes = sizes_over_step(dynamics.state_map, indicators.start, indicators.increments)
        elapsed, rounding = tolerance.elapsed + solved.stages.span.h, solved.rounding(indicators)
        assert rounding is not None
        tolerated, least = allowed_in_tangents(dynamics, sizes, own, tolerance.magnitudes, elapsed)
        allowed = _SHARE * tolerance.factor * tolerated + least + rounding.total
        # The rounding of y reaches a tangent too, as through the history in one for the order. That
        # counts only once the steps have grown short, since shorter ones would not cure it.
        span = solved.stages.span
        assert values.rounding is not None
        allowed += jnp.where(span.h < _SHORT * span.t_local, values.rounding.total, 0)
        excess = worst(jnp.max(solved.estimate(indicators) / allowed))
        error = tolerance.weight * excess
        if dynamics.roughness.may_be_steep:
            # Steps shrink until they resolve it. If it is a true jump, the derivative is lost.
            rejected = jnp.where(solved.stages.span.is_shortest, jnp.inf, _AT_JUMP)
            error = jnp.maximum(error, jnp.where(_hides_jump(solved), rejected, 0))
        return TangentError(error, rounding)

    def after(
        self,
        own: Magnitudes,
        dynamics: Dynamics,
        us: tuple[Array, Array],
        h: Array,
        found: TangentError,
        kept: Array,
    ) -> Magnitudes:
        start, end = tangent_of(us)
        new = own.after(dynamics.state_map, start, end, lax.stop_gradient(h), found.rounding)
        return select(kept, new, own)


class ReplayedTangents(_ImplicitTangents):
    """The adjoint goes through a step again, and must take it as forward mode did."""

    known_error: Array

    def error(
        self, own: Any, solved: SolvedStep, indicators: Indicators, values: LocalError
    ) -> TangentError:
        return TangentError(self.known_error)


@jax.custom_jvp
def _implicit(
    stages: Stages, increments: Array, inverse: IterationMatrix, accuracy: Array
) -> Array:
    """`increments`, which solve the equations, with the derivative that keeps them solved."""
    return increments


@functools.partial(_implicit.defjvp, symbolic_zeros=True)
@standard_arithmetic()
def _implicit_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    stages, _, inverse, accuracy = primals
    increments = _implicit(*primals)
    inputs, changes, complete = split_perturbed(stages, tangents[0])

    def residual(stages: Stages, increments: Array) -> Array:
        # Else h^alpha would hand the error in a stiff f, times log h, to the derivative in alpha.
        scale = stages.memory.scale
        return stages.residual(increments) * (lax.stop_gradient(scale) / scale)

    _, change = jax.jvp(lambda moved: residual(complete(moved), increments), (inputs,), (changes,))
    _, matvec = jax.linearize(functools.partial(residual, stages), increments)
    # A tangent that is NaN has its step shortened. The adjoint must take the step as it is.
    forward = functools.partial(solve_linearised, inverse, accuracy)
    backward = functools.partial(solve_linearised, inverse.transposed(), accuracy, tolerable=np.inf)
    return increments, lax.custom_linear_solve(matvec, -change, forward, backward)


def _hides_jump(solved: SolvedStep) -> Array:
    """Whether f jumps with u inside a step, as x / |x| or a very steep tanh does.

    No stage sees its slope, so the tangents would be smooth, and wrong by the jump over the speed.
    The line is a little longer than the step, so that rounding does not look like a jump.
    """
    stages, change = solved.stages, solved.increments[-1]
    context, (_, *lagged) = stages.middle(solved.increments)
    beyond = roundoff() ** 0.7 * abs(stages.start) * jnp.sign(change)
    line = stages.start - beyond + np.linspace(0, 1, 5)[:, None] * (change + 2 * beyond)
    rates = jax.vmap(lambda u: stages.rhs(context, u, *lagged))(line)
    changes = abs(jnp.diff(rates, axis=0))
    largest = jnp.max(changes, axis=0)
    is_sudden = jnp.sum(_SUDDEN * changes >= largest, axis=0) == 1
    least = relative_tolerance(stages.dynamics) * jnp.max(abs(rates), axis=0)
    return jnp.any(is_sudden & (solved.tolerance.weight * largest > least)) & ~stages.span.is_first


def _tangent_line(stages: Stages, past: Any) -> Array:
    """The increments over a unit of time that give an output on a breakpoint its slope. Below
    order 1 there is no such slope."""
    dynamics, t, interval = stages.dynamics, stages.span.t_restart, stages.dynamics.interval
    t += jnp.maximum(interval.margin(t), interval.shortest)
    rate = dynamics.rhs(t, *dynamics.delays.at(lax.stop_gradient(past), t, stages.start))
    slope = jnp.where(dynamics.has_slope(t[None]) & jnp.isfinite(rate), rate, 0)
    return dynamics.tableau.nodes[:, None] * slope


def tangent_of(tree: Any) -> Any:
    """The tangents that `jax.jvp` carries with these values, as values."""
    return lax.stop_gradient(jax.tree.map(_revealed, tree))


@jax.custom_jvp
def _revealed(x: Array) -> Array:
    return jnp.zeros_like(x)


@_revealed.defjvp
def _reveal(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return tangents[0], jnp.zeros_like(tangents[0])


def worst(excess: Array) -> Array:
    """The largest over all directions, where NaN counts as infinite."""
    excess = lax.stop_gradient(jnp.where(jnp.isnan(excess), jnp.inf, excess))
    try:
        return lax.pmax(excess, DIRECTIONS)
    except NameError:  # a single direction has no axis
        return excess


def relative_tolerance(dynamics: Dynamics) -> Array:
    """With `atol` alone, a huge tangent could not be held to that."""
    return jnp.where(dynamics.tolerance.rtol > 0, dynamics.tolerance.rtol, roundoff() ** (2 / 3))


def allowed_in_tangents(
    dynamics: Dynamics, sizes: Array, own: Magnitudes, values: Magnitudes, elapsed: Array
) -> tuple[Array, Array]:
    """The error that the tolerance allows in tangents of these sizes, and that rounding leaves."""
    interval = dynamics.interval
    mean = own.area / jnp.maximum(elapsed - (interval.t0 - interval.origin), interval.shortest)
    counted = jnp.maximum(sizes, jnp.where(own.crossed, mean, _DECAY * mean))
    rounding = rounding_level(dynamics.state_map, sizes, own.peak)
    if dynamics.settings.has_random_tangents and len(dynamics.u0) > LARGE:
        # A random tangent of a field is near zero somewhere, and counts only as a whole.
        counted = jnp.maximum(counted, rounding / (8 * roundoff()))
    # atol is meant for y, and must not swallow a tangent that is far smaller.
    share = jnp.minimum(jnp.maximum(sizes, mean) / jnp.maximum(values.peak, 1), 1)
    # One that has never risen above the rounding of y may be all that is left of terms that cancel.
    unseen = jnp.maximum(own.peak, sizes) < 1024 * roundoff() * values.peak
    floor = 16 * roundoff() * jnp.where(unseen, 4 * values.peak, own.peak)
    return relative_tolerance(
        dynamics
    ) * counted + dynamics.tolerance.atol * share, rounding + floor
