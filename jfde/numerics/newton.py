"""Damped Newton iteration for implicit steps, differentiable by the implicit function theorem."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import gmres

from jfde.numerics.inversion import invert
from jfde.support.precision import roundoff

Map = Callable[[Array], Array]

DENSE_SIZE = 128  # larger systems use GMRES and form no Jacobian
_MAX_ITERATIONS = 100


class _DampedStep(NamedTuple):
    base: Array  # the best point so far
    step: Array  # the move from it to try next
    norm: Array  # of the residual at `base`
    converged: Array
    iterations: Array


def newton(residual: Map, guess: Array) -> Array:
    """The root of `residual` near `guess`, or NaN. Its Jacobian should be near the identity."""

    def pack(x: Array) -> Array:
        return as_real(x.ravel())

    def unpack(x: Array) -> Array:
        return from_real(x, jnp.iscomplexobj(guess)).reshape(guess.shape)

    start = pack(lax.stop_gradient(guess))
    return unpack(lax.custom_root(lambda x: pack(residual(unpack(x))), start, _iterate, _solve))


def as_real(x: Array) -> Array:
    """Complex entries as pairs along the last axis, since f need not be analytic."""
    if not jnp.iscomplexobj(x):
        return x
    return jnp.stack([x.real, x.imag], axis=-1).reshape(*x.shape[:-1], 2 * x.shape[-1])


def from_real(x: Array, is_complex: bool) -> Array:
    return lax.complex(x[..., 0::2], x[..., 1::2]) if is_complex else x


def dense_jacobian(matvec: Map, size: int) -> Array:
    """The matrix of a linear map. Where f has an infinite slope, as a root has at zero, it holds
    the identity's entry, so that the iteration moves off that point."""
    matrix = jax.vmap(matvec, out_axes=1)(jnp.eye(size))
    return jnp.where(jnp.isfinite(matrix), matrix, jnp.eye(size))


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
        return jnp.sum(invert(dense_jacobian(matvec, size)) * right_side[None], axis=1)
    return lax.custom_linear_solve(matvec, right_side, krylov, krylov)


def krylov(matvec: Map, right_side: Array, tol: float | None = None) -> Array:
    """GMRES, with NaN in place of an answer that has not converged."""
    tol = roundoff() ** 0.7 if tol is None else tol
    norm = jnp.linalg.norm(right_side)
    unit = right_side / jnp.where(norm > 0, norm, 1)
    x, _ = gmres(matvec, unit, tol=tol, restart=48, maxiter=40, solve_method="incremental")
    return jnp.where(jnp.linalg.norm(matvec(x) - unit) <= tol ** (4 / 7), norm * x, jnp.nan)
