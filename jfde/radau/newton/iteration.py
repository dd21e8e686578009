"""Solving the stage equations, and differentiating that solution implicitly."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.numerics.directions import irregular
from jfde.numerics.newton import krylov
from jfde.numerics.perturbation import split_perturbed
from jfde.radau.newton.matrix import IterationMatrix, Map
from jfde.radau.scheme.stages import Stages
from jfde.support.batching import when
from jfde.support.precision import roundoff
from jfde.tracing.context import standard_arithmetic

_ITERATIONS = 12  # after which a shorter step is the better remedy
_MOST_ITERATIONS = 100  # where it has not been
_SLOW = 0.2  # the rate of convergence from which the Jacobian is taken again
_KRYLOV_TOLERANCE = 1e-4


class NewtonState(NamedTuple):
    base: Array
    step: Array  # to be tried from `base`
    size: Array  # of `step`, in units of the error allowed
    inverse: IterationMatrix
    slow: Array
    turns: Array
    converged: Array
    finite: Array  # whether f was so at every point near the start
    stiffness: Array  # of f, where the Jacobian is not formed


def solve_stages(stages: Stages, guess: Array, allowed: Map, stubborn: Array) -> NewtonState:
    """Newton's iteration with an old Jacobian for as long as that converges briskly.

    `allowed` gives the error that each unknown may keep, from the increments.
    """
    reach = jnp.max(abs(stages.start))

    def attempt(old: NewtonState) -> NewtonState:
        x = old.base + old.step
        residual = stages.residual(x)
        inverse, step = _correction(stages, old, x, residual)
        size = jnp.max(abs(step) / allowed(x + step))
        rate = size / old.size
        # The errors still to come form a geometric series.
        converged = size * jnp.where(old.turns > 0, jnp.minimum(2 * rate, 1), 1) <= 1
        finite = jnp.all(jnp.isfinite(residual))
        overshot = (old.turns > 0) & ~(finite & jnp.isfinite(size))
        is_wild = (jnp.max(abs(x)) > 10 * reach) & (reach > 0)  # where f may well overflow
        diverges = (rate > 2) & (
            stages.dynamics.is_dense | old.slow
        )  # else GMRES is still to be tried
        return NewtonState(
            jnp.where(overshot, old.base, x),
            jnp.where(overshot, old.step / 2, step),
            jnp.where(overshot, old.size, size),
            inverse,
            (rate > _SLOW) | overshot | (old.slow & (not stages.dynamics.is_dense)),
            jnp.where(diverges & ~stubborn, _MOST_ITERATIONS, old.turns + 1),
            converged & finite,
            old.finite & (finite | is_wild),
            old.stiffness,
        )

    def unfinished(state: NewtonState) -> Array:
        limit = jnp.where(stubborn, _MOST_ITERATIONS, _ITERATIONS)
        return ~state.converged & (state.turns < limit) & ~jnp.isnan(state.size)

    inverse = _first_inverse(stages, guess)
    yes, no = jnp.array(True), jnp.array(False)
    stiffness = _stiffness_beyond_lam(stages, inverse, guess)
    slow, size = yes if stages.dynamics.is_dense else stiffness > 1, jnp.array(jnp.inf)
    first = NewtonState(guess, 0 * guess, size, inverse, slow, jnp.int32(0), no, yes, stiffness)
    return lax.while_loop(unfinished, attempt, first)


def _first_inverse(stages: Stages, guess: Array) -> IterationMatrix:
    if not stages.dynamics.is_dense:
        return stages.inverse(guess)
    n, dtype = len(stages.start), jnp.result_type(guess, 1j)
    tableau = stages.dynamics.tableau
    return IterationMatrix(
        tableau, jnp.zeros((1, n, n)), jnp.zeros((len(tableau.eigenvalues), 1, n, n), dtype)
    )


def _stiffness_beyond_lam(stages: Stages, inverse: IterationMatrix, guess: Array) -> Array:
    """The gain of a plain correction on rounding noise. On a smooth solution, a gain above 1 goes
    unseen until that noise is large enough to hold back the steps."""
    if stages.dynamics.is_dense:
        return jnp.zeros(())
    noise = irregular(stages.start.shape) * jnp.ones_like(guess)
    left = inverse(jax.jvp(stages.residual, (guess,), (noise,))[1]) - noise
    return jnp.max(abs(left)) / jnp.max(abs(noise))


def _correction(
    stages: Stages, old: NewtonState, x: Array, residual: Array
) -> tuple[IterationMatrix, Array]:
    if stages.dynamics.is_dense:
        inverse = when(old.slow, lambda: stages.inverse(x), old.inverse)
        return inverse, -inverse(residual)
    plain = old.inverse(residual)

    def accelerated() -> Array:
        return _accelerated(jax.linearize(stages.residual, x)[1], old.inverse, plain)

    return old.inverse, -when(old.slow, accelerated, plain)


def _accelerated(matvec: Map, inverse: Map, preconditioned: Array) -> Array:
    """GMRES's improvement on a plain correction, or that itself where f has an infinite slope."""
    improved = krylov(lambda x: inverse(matvec(x)), preconditioned, _KRYLOV_TOLERANCE)
    return jnp.where(jnp.isfinite(improved), improved, preconditioned)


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
    _, change = jax.jvp(lambda inputs: complete(inputs).residual(increments), (inputs,), (changes,))
    _, matvec = jax.linearize(stages.residual, increments)

    def transposed(x: Array) -> Array:
        return jax.linear_transpose(inverse, increments)(x)[0]

    # A tangent that is NaN has its step shortened. The adjoint must take the step as it is.
    forward = functools.partial(solve_linear, inverse, accuracy, stages.dynamics.is_dense)
    backward = functools.partial(
        solve_linear, transposed, accuracy, stages.dynamics.is_dense, tolerable=np.inf
    )
    return increments, lax.custom_linear_solve(matvec, -change, forward, backward)


@standard_arithmetic()
def solve_linear(
    inverse: Map, accuracy: Array, is_dense: bool, matvec: Map, right: Array, tolerable: float = 0.0
) -> Array:
    """Solve the linearised equations to a relative `accuracy`; NaN if not even `tolerable`."""

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, before, count = state
        step = inverse(right - matvec(x))
        if not is_dense:
            step = when(count > 3, lambda: _accelerated(matvec, inverse, step), step)
        x += step
        sizes = jnp.max(abs(x), axis=0)
        size = jnp.max(abs(step) / (sizes + 1e-3 * jnp.max(sizes) + jnp.finfo(x.dtype).tiny))
        at_rounding = (size > before / 2) & (size < roundoff() ** 0.6)
        return x, size, jnp.where(at_rounding, _MOST_ITERATIONS, count + 1)

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        return (state[1] > accuracy) & (state[2] < _MOST_ITERATIONS // 2)

    start = (jnp.zeros_like(right), jnp.array(jnp.inf), jnp.int32(0))
    x, size, _ = lax.while_loop(unfinished, improve, start)
    return jnp.where(size <= jnp.maximum(accuracy, max(roundoff() ** 0.6, tolerable)), x, jnp.nan)
