"""Solving the stage equations, and differentiating that solution implicitly."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.linalg.krylov import gmres
from jfde.linalg.solver import Factored
from jfde.linalg.vectors import Map
from jfde.numerics.perturbation import split_perturbed
from jfde.radau.newton.matrix import IterationMatrix
from jfde.radau.newton.quality import Quality
from jfde.radau.scheme.stages import Stages
from jfde.support.batching import when
from jfde.support.precision import roundoff
from jfde.tracing.context import standard_arithmetic

_ITERATIONS = 12  # after which a shorter step is the better remedy
_MOST_ITERATIONS = 100  # where it has not been
# A derivative feels the error of the values through the curvature of f, and may be far smaller than
# they are. So the iteration goes on to this share of the error allowed, while it converges briskly.
_POLISHED = 1e-4
_SLOW = 0.2  # the rate of convergence from which the Jacobian is taken again


class NewtonState(NamedTuple):
    base: Array
    step: Array  # to be tried from `base`
    size: Array  # of `step`, in units of the error allowed
    factored: Factored
    renews: Array  # whether the next turn sets up again
    is_fresh: Array  # whether this step has done so
    accelerates: Array  # by GMRES
    quality: Quality
    turns: Array
    converged: Array
    is_done: Array  # converged, and polished if a derivative needs that
    finite: Array  # whether f was so at every point near the start
    first_residual: Array


class Root(NamedTuple):
    increments: Array
    inverse: IterationMatrix
    converged: Array
    finite: Array
    too_stiff: Array  # for GMRES


def solve_stages(
    stages: Stages, guess: Array, kept: Factored | None, allowed: Map, effort: tuple[Array, Array]
) -> Root:
    """Newton's iteration with an old Jacobian for as long as that converges briskly.

    `allowed` gives the error that each unknown may keep, from the increments. `effort` says whether
    the root is wanted at all, and whether shorter steps are no remedy.
    """
    solver, yes, no = stages.dynamics.solver, jnp.array(True), jnp.array(False)
    wanted, stubborn = effort
    factored, renews = solver.blank(*stages.pencil), yes
    if kept is not None:
        factored, renews = kept, ~solver.suits(kept, *stages.pencil)

    def unfinished(state: NewtonState) -> Array:
        limit = jnp.where(stubborn, _MOST_ITERATIONS, _ITERATIONS * (1 + solver.keeps_factors))
        is_hopeful = (state.quality.tolerance > 0) & ~jnp.isnan(state.size)
        return ~state.is_done & (state.turns < limit) & is_hopeful

    size, quality, turns = jnp.array(jnp.inf), Quality.exact(), jnp.int32(0)
    idle = ~wanted
    first = NewtonState(
        guess, 0 * guess, size, factored, renews, no, no, quality, turns, idle, idle, yes, size
    )
    turn = functools.partial(_turn, stages, allowed, stubborn, unfinished)
    end = lax.while_loop(unfinished, turn, first)
    is_sound = (end.quality.tolerance > 0) & ~_has_given_up(end.quality, end.size, end.finite)
    too_stiff = ~is_sound | (~end.converged & (end.quality.gain > 30))
    inverse = stages.inverse(end.factored, end.quality)
    return Root(end.base + end.step, inverse, end.converged & is_sound, end.finite, too_stiff)


def _has_given_up(quality: Quality, size: Array, finite: Array) -> Array:
    """Whether GMRES has, and not f."""
    return quality.is_poor & jnp.isnan(size) & finite


def _turn(
    stages: Stages, allowed: Map, stubborn: Array, is_live: Any, old: NewtonState
) -> NewtonState:
    solver, x = stages.dynamics.solver, old.base + old.step
    residual = stages.residual(x)
    new, step = _correction(stages, old._replace(renews=old.renews & is_live(old)), x, residual)
    size = jnp.max(abs(step) / allowed(x + step))
    rate = size / old.size
    # The errors still to come form a geometric series. After an overshoot its rate is an illusion.
    left = size * jnp.where(old.turns > 0, jnp.clip(2 * rate, 1e-3, 1), 1)
    finite = jnp.all(jnp.isfinite(residual))
    # A Jacobian from far up an exponential makes every correction tiny, at a root or not.
    norm, largest = jnp.max(abs(residual)), jnp.max(abs(stages.start) + abs(x))
    is_lost = (norm > 1e3 * old.first_residual) & (norm > 0.1 * largest)
    converged = is_done = (left <= 1) & finite & ~is_lost
    if stages.dynamics.settings.differentiated and stages.dynamics.levels is not None:
        is_done &= (left <= _POLISHED) | (rate > 0.4)
    overshot = (old.turns > 0) & ~(finite & jnp.isfinite(size))
    overshot &= ~_has_given_up(new.quality, size, finite)
    reach = jnp.max(abs(stages.start))
    is_wild = (jnp.max(abs(x)) > 10 * reach) & (reach > 0)  # where f may well overflow
    is_slow = (rate > _SLOW * (1 + solver.keeps_factors)) | overshot
    is_slow |= ~new.is_fresh & (new.quality.gain > 1.5 * _SLOW)
    renews = is_slow & (solver.is_whole | ~new.is_fresh)
    diverges = (rate > 2) & (new.accelerates | (solver.is_whole & new.is_fresh))
    return new._replace(
        base=jnp.where(overshot, old.base, x),
        step=jnp.where(overshot, old.step / 2, step),
        size=jnp.where(overshot, old.size, size),
        renews=renews,
        accelerates=new.accelerates | (is_slow & ~renews),
        turns=jnp.where(diverges & ~stubborn, _MOST_ITERATIONS, old.turns + 1),
        converged=converged,
        is_done=is_done,
        finite=old.finite & (finite | is_wild),
        first_residual=jnp.where(old.turns == 0, norm, old.first_residual),
    )


def _correction(
    stages: Stages, old: NewtonState, x: Array, residual: Array
) -> tuple[NewtonState, Array]:
    factored = when(old.renews, lambda: stages.set_up(x, old.factored, old.renews), old.factored)
    new = old._replace(factored=factored, is_fresh=old.is_fresh | old.renews)
    inverse = stages.inverse(factored, old.quality)
    plain = inverse(residual)
    if inverse.solver.is_whole:
        return new, -plain

    def matvec(change: Array) -> Array:
        return jax.jvp(stages.residual, (x,), (change,))[1]

    def measured() -> Quality:
        return Quality.of(lambda change: inverse(matvec(change)), x, inverse.solver.restart)

    quality = when(old.renews | (old.turns == 0), measured, old.quality)
    inverse = stages.inverse(factored, quality)
    new = new._replace(quality=quality, accelerates=old.accelerates | quality.is_poor)
    accelerates = new.accelerates & (quality.tolerance > 0)
    return new, -when(accelerates, lambda: _accelerated(matvec, inverse, plain), plain)


def _accelerated(matvec: Map, inverse: IterationMatrix, preconditioned: Array) -> Array:
    """GMRES's improvement on a plain correction, or that itself where f has an infinite slope. A
    poor one is no substitute: it may be small when the error is not."""
    options = (inverse.quality.tolerance, inverse.solver.restart)
    improved = gmres(lambda x: inverse(matvec(x)), preconditioned, *options)
    return jnp.where(jnp.isfinite(improved) | inverse.quality.is_poor, improved, preconditioned)


@jax.custom_jvp
def implicit(stages: Stages, increments: Array, inverse: IterationMatrix, accuracy: Array) -> Array:
    """`increments`, which solve the equations, with the derivative that keeps them solved."""
    return increments


@functools.partial(implicit.defjvp, symbolic_zeros=True)
@standard_arithmetic()
def _implicit_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    stages, _, inverse, accuracy = primals
    increments = implicit(*primals)
    inputs, changes, complete = split_perturbed(stages, tangents[0])

    def residual(stages: Stages, increments: Array) -> Array:
        # Else h^alpha would hand the error in a stiff f, times log h, to the derivative in alpha.
        return stages.residual(increments) * (lax.stop_gradient(stages.scale) / stages.scale)

    _, change = jax.jvp(lambda moved: residual(complete(moved), increments), (inputs,), (changes,))
    _, matvec = jax.linearize(functools.partial(residual, stages), increments)
    # A tangent that is NaN has its step shortened. The adjoint must take the step as it is.
    forward = functools.partial(solve_linear, inverse, accuracy)
    backward = functools.partial(solve_linear, inverse.transposed(), accuracy, tolerable=np.inf)
    return increments, lax.custom_linear_solve(matvec, -change, forward, backward)


@standard_arithmetic()
def solve_roughly(inverse: IterationMatrix, accuracy: Array, matvec: Map, right: Array) -> Array:
    """As `solve_linear`, but where solves are dear, with no last one to confirm the answer."""
    if inverse.solver.is_dense:
        return solve_linear(inverse, accuracy, matvec, right)
    share = 1 if inverse.solver.is_whole else jnp.clip(2 * inverse.quality.gain, accuracy / 2, 1)
    return solve_linear(inverse, accuracy / share, matvec, right, floor=0.1)


@standard_arithmetic()
def solve_linear(
    inverse: IterationMatrix,
    accuracy: Array,
    matvec: Map,
    right: Array,
    tolerable: float = 0.0,
    floor: float = 1e-3,
) -> Array:
    """Solve the linearised equations to a relative `accuracy`; NaN if not even `tolerable`.
    No unknown counts as smaller than `floor` times the largest."""

    def improve(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        x, before, count, is_slow = state
        step = inverse(right - matvec(x))
        if not inverse.solver.is_whole:
            step = when(is_slow, lambda: _accelerated(matvec, inverse, step), step)
        x += step
        sizes = jnp.max(abs(x), axis=0)
        size = jnp.max(abs(step) / (sizes + floor * jnp.max(sizes) + jnp.finfo(x.dtype).tiny))
        at_rounding = (size > before / 2) & (size < roundoff() ** 0.6)
        # In a conserved sum the rounding of a stiff f adds up to far more.
        at_rounding |= (size >= before) & (size < roundoff() ** 0.25) & inverse.solver.is_dense
        is_slow |= (count > 1) & (size > _SLOW * before)
        return x, size, jnp.where(at_rounding, _MOST_ITERATIONS, count + 1), is_slow

    def unfinished(state: tuple[Array, ...]) -> Array:
        return (state[1] > accuracy) & (state[2] < _MOST_ITERATIONS // 2)

    start = (jnp.zeros_like(right), jnp.array(jnp.inf), jnp.int32(0), inverse.quality.is_poor)
    x, size, count, _ = lax.while_loop(unfinished, improve, start)
    is_solved = size <= jnp.maximum(accuracy, max(roundoff() ** 0.6, tolerable))
    return jnp.where(is_solved | (count == _MOST_ITERATIONS), x, jnp.nan)
