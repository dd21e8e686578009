"""Solving one window with the chosen engine, and differentiating that solution.

Derivatives come from the window's residual by the implicit function theorem. The tangent equations
are a window too and the adjoint is its transpose, so the same engines solve all three, and no
iteration is differentiated or stored.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfde.imex.engines.circulant import Circulant
from jfde.imex.engines.march import march
from jfde.imex.engines.options import Engine, March
from jfde.imex.engines.picard import Equations, Guess, Map, picard
from jfde.imex.engines.predictor import Forecast
from jfde.imex.scheme.window import Window
from jfde.numerics.perturbation import split_perturbed, unchanged
from jfde.tracing.context import standard_arithmetic


class Effort(NamedTuple):
    """What a window took."""

    sweeps: Array
    marched: Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve_window(
    engine: Engine, window: Window, inverse: Circulant | None, forecast: Forecast | None
) -> tuple[Array, Effort]:
    """The root of the window's residual. `inverse` is None if `engine` is `March`."""
    if isinstance(engine, March) or inverse is None:
        return march(window), Effort(jnp.zeros(()), jnp.ones(()))
    known = window.known()
    equations = Equations(functools.partial(window.balance, known=known), window.forcing, inverse)
    ys, converged, sweeps = picard(equations, _guess(window, known, forecast), engine)
    return _or_else(ys, converged, lambda: march(window)), Effort(sweeps, 1.0 - converged)


def _guess(window: Window, known: Array, forecast: Forecast | None) -> Guess:
    """The latest value, held or carried on. Neither takes an FFT for its residual."""
    y = window.past.ys[-1]
    ys, linear = jnp.broadcast_to(y, known.shape), window.standstill(y)
    if forecast is None:
        forcing = window.forcing(ys)
        return Guess(ys, forcing, -known - linear - forcing)
    ys, linear = (
        ys + forecast.change,
        linear + window.linear_terms(jnp.pad(forecast.change, ((1, 0), (0, 0)))),
    )
    forcing = window.forcing(ys)
    memory = window.scheme.weighed(forecast.memory)
    size = abs(memory) + abs(known) + abs(linear) / 2 + abs(forcing)
    return Guess(ys, forcing, memory - known - linear - forcing, size)


@functools.partial(solve_window.defjvp, symbolic_zeros=True)
@standard_arithmetic()
def _solve_window_jvp(
    engine: Engine, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[tuple[Array, Effort], tuple[Array, Effort]]:
    window, inverse, _ = primals
    ys, effort = solve_window(engine, *primals)
    inputs, changes, complete = split_perturbed(window, tangents[0])
    _, change = jax.jvp(lambda inputs: complete(inputs).residual(ys), (inputs,), (changes,))
    tangent = _linear_solve(engine, window, inverse, ys, -change)
    return (ys, effort), (tangent, unchanged(effort))


def _linear_solve(
    engine: Engine, window: Window, inverse: Circulant | None, ys: Array, right_side: Array
) -> Array:
    """The change of `ys` under the change `right_side` of the source, transposable."""
    zero = jnp.zeros_like(ys)
    linear = window.linearised(ys, zero)

    def matvec(change: Array) -> Array:
        return linear.balance(change, linear.forcing(change), zero)[0]

    def by_march(source: Array) -> Array:
        return march(window.linearised(ys, source))

    @standard_arithmetic()
    def solve(orient: Callable[[Map], Map], oriented: Map, b: Array) -> Array:
        if isinstance(engine, March) or inverse is None:
            return orient(by_march)(b)

        def residual(x: Array, _: Array) -> tuple[Array, Array]:
            # A cotangent is often zero at most steps, so the whole window sets the scale.
            return oriented(x) - b, jnp.max(abs(b) + 1e-3 * abs(x), axis=0)

        equations = Equations(residual, orient(linear.forcing), orient(inverse))
        x, converged, _ = picard(equations, Guess(zero, zero, -b), engine)
        return _or_else(x, converged, lambda: orient(by_march)(b))

    def transposed(operator: Map) -> Map:
        return lambda b: jax.vjp(operator, zero)[1](b)[0]

    forward, backward = (functools.partial(solve, orient) for orient in (lambda m: m, transposed))
    return lax.custom_linear_solve(matvec, right_side, forward, backward)


def _or_else(ys: Array, converged: Array, fallback: Callable[[], Array]) -> Array:
    """`ys` if Picard converged.

    A loop and not a `cond`: under `vmap` it costs nothing unless some member needs it.
    """
    state = (ys, converged)
    return lax.while_loop(lambda s: ~s[1], lambda _: (fallback(), jnp.array(True)), state)[0]
