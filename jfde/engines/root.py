"""Solving one window with the chosen engine, and differentiating that solution.

Derivatives come from the window's residual by the implicit function theorem. The tangent equations
are a window too and the adjoint is its transpose, so the same engines solve all three, and no
iteration is differentiated or stored.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfde.engines.circulant import Circulant
from jfde.engines.march import march
from jfde.engines.options import Engine, March, Picard
from jfde.engines.picard import Iterate, picard
from jfde.precision import standard_arithmetic
from jfde.scheme.window import Window

Map = Callable[[Array], Array]


class Effort(NamedTuple):
    """What a window took. Floats, because integers cannot pass through a derivative rule."""

    sweeps: Array
    marched: Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve_window(engine: Engine, window: Window, inverse: Circulant | None) -> tuple[Array, Effort]:
    """The root of the window's residual. `inverse` is None if `engine` is `March`."""
    if isinstance(engine, March) or inverse is None:
        return march(window), Effort(jnp.zeros(()), jnp.ones(()))
    guess = jnp.broadcast_to(window.past.ys[-1], window.source.shape)
    found = picard(functools.partial(window.balance, known=window.known()), inverse, guess, engine)
    ys = _or_else(found, lambda: march(window))
    return ys, Effort(found.sweeps, 1.0 - found.converged)


@solve_window.defjvp
@standard_arithmetic()
def _solve_window_jvp(
    engine: Engine, primals: tuple[Window, Circulant | None], tangents: tuple[Window, object]
) -> tuple[tuple[Array, Effort], tuple[Array, Effort]]:
    window, inverse = primals
    ys, effort = solve_window(engine, window, inverse)
    _, change = jax.jvp(lambda window: window.residual(ys), (window,), (tangents[0],))
    tangent = _linear_solve(engine, window, inverse, ys, -change)
    return (ys, effort), (tangent, jax.tree.map(jnp.zeros_like, effort))


def _linear_solve(
    engine: Engine, window: Window, inverse: Circulant | None, ys: Array, right_side: Array
) -> Array:
    zero = jnp.zeros_like(ys)

    def matvec(change: Array) -> Array:
        return window.linearised(ys, zero).balance(change, zero)[0]

    def by_march(source: Array) -> Array:
        return march(window.linearised(ys, source))

    def solver(orient: Callable[[Map], Map]) -> Callable[[Map, Array], Array]:
        def solve(oriented: Map, b: Array) -> Array:
            if isinstance(engine, March) or inverse is None:
                return orient(by_march)(b)
            found = _linear_picard(oriented, orient(inverse), b, engine)
            return _or_else(found, lambda: orient(by_march)(b))

        return standard_arithmetic()(solve)

    def transposed(linear: Map) -> Map:
        return lambda b: jax.vjp(linear, zero)[1](b)[0]

    return lax.custom_linear_solve(matvec, right_side, solver(lambda m: m), solver(transposed))


def _linear_picard(matvec: Map, inverse: Map, b: Array, engine: Picard) -> Iterate:
    # A cotangent is often zero at most steps, so the whole window sets the scale.
    size = jnp.max(abs(b), axis=0)

    def balance(x: Array) -> tuple[Array, Array]:
        return matvec(x) - b, size + 1e-3 * jnp.max(abs(x), axis=0)

    return picard(balance, inverse, jnp.zeros_like(b), engine)


def _or_else(found: Iterate, fallback: Callable[[], Array]) -> Array:
    """Picard's values if it converged.

    A loop and not a `cond`: under `vmap` it costs nothing unless some member needs it.
    """
    state = (found.ys, found.converged)
    return lax.while_loop(lambda s: ~s[1], lambda _: (fallback(), jnp.array(True)), state)[0]
