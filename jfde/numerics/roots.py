"""Damped Newton iteration for implicit steps, differentiable by the implicit function theorem."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfde.linalg.direct import invert
from jfde.linalg.jacobians import DENSE_SIZE, block_jacobian
from jfde.linalg.matrices import Map, as_real, from_real
from jfde.linalg.solver import LONG_RESTART, SHORT_RESTART, gmres
from jfde.support.machine import roundoff

_MAX_ITERATIONS = 100


class _DampedStep(NamedTuple):
    base: Array  # the best point so far
    step: Array  # the move from it to try next
    norm: Array  # of the residual at `base`
    converged: Array
    iterations: Array


def newton(
    residual: Map, guess: Array, corrected: Callable[[Map, Array], Array] | None = None
) -> Array:
    """The root of `residual` near `guess`, or NaN. Its Jacobian should be near the identity.

    `corrected` may put another root in its place. It receives the iteration, as a function from a
    guess to a root, and what that found.
    """

    def pack(x: Array) -> Array:
        return as_real(x.ravel())

    def unpack(x: Array) -> Array:
        return from_real(x, jnp.iscomplexobj(guess)).reshape(guess.shape)

    def solve(packed: Map, start: Array) -> Array:
        iterate = functools.partial(_iterate, packed)
        return iterate(start) if corrected is None else corrected(iterate, iterate(start))

    start = pack(lax.stop_gradient(guess))
    return unpack(lax.custom_root(lambda x: pack(residual(unpack(x))), start, solve, _solve))


def _iterate(residual: Map, guess: Array) -> Array:
    def attempt(trial: _DampedStep) -> _DampedStep:
        x = trial.base + trial.step
        value, jacobian = jax.linearize(residual, x)
        step, norm = -_solve(jacobian, value), jnp.max(abs(value))
        # Off an infinite slope there is no telling how far is too far, so any step is taken.
        is_steep = ~jnp.all(jnp.isfinite(jacobian(jnp.ones_like(x)))) & jnp.isfinite(norm)
        step = jnp.where(is_steep & ~jnp.isfinite(step), -value, step)
        # The error after a step is about its square, so the step need not reach rounding level.
        size = abs(x) + abs(guess)
        converged = jnp.all(abs(step) <= roundoff() ** 0.6 * size + 64 * roundoff() * jnp.max(size))
        accept = converged | (norm < trial.norm)
        return _DampedStep(
            jnp.where(accept, x, trial.base),
            jnp.where(accept, step, trial.step / 2),
            jnp.where(accept, jnp.where(is_steep, jnp.inf, norm), trial.norm),
            converged,
            trial.iterations + 1,
        )

    def unfinished(trial: _DampedStep) -> Array:
        alive = jnp.all(jnp.isfinite(trial.base + trial.step))
        return ~trial.converged & alive & (trial.iterations < _MAX_ITERATIONS)

    start = _DampedStep(
        guess, jnp.zeros_like(guess), jnp.array(jnp.inf), jnp.array(False), jnp.array(0)
    )
    end = lax.while_loop(unfinished, attempt, start)
    return jnp.where(end.converged, end.base + end.step, jnp.nan)


def _solve(matvec: Map, right_side: Array) -> Array:
    size = len(right_side)
    if size <= DENSE_SIZE:
        inverse = invert(block_jacobian(matvec, size, size).data[0])
        return jnp.sum(inverse * right_side[None], axis=1)
    restart = LONG_RESTART if size <= 2**12 else SHORT_RESTART
    krylov = functools.partial(gmres, tolerance=roundoff() ** 0.7, restart=restart)
    return lax.custom_linear_solve(matvec, right_side, krylov, krylov)
