"""Solving the uniform steps one window after another, and differentiating each solution.

A window is a run of equal steps whose equations are solved together, by Picard iteration or by a
march. Windows keep each FFT in cache, and Picard contracts faster over one than it would over the
whole interval. The sum of exponentials carries the history from one to the next.

Derivatives come from the window's residual by the implicit function theorem. The tangent equations
are a window too and the adjoint is its transpose, so the same engines solve all three, and no
iteration is differentiated or stored.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jfde.equations.system import System
from jfde.imex.history import Past
from jfde.imex.march import Start, in_groups, march
from jfde.imex.mesh import BLOCK
from jfde.imex.picard import (
    FEWEST_PREDICTED_STEPS,
    MARCH,
    PREDICTOR_DEGREE,
    Circulant,
    Engine,
    Equations,
    Forecast,
    Guess,
    Map,
    Predictor,
    picard,
)
from jfde.imex.window import Force, Grid, Stepper, Window
from jfde.linalg.matrices import common_block
from jfde.numerics.derivatives import split_perturbed, unchanged
from jfde.support.progress import Monitor
from jfde.tracing.transforms import standard_arithmetic

_WINDOW_STEPS = 2048  # whose FFTs stay in a CPU's cache
_WINDOW_ENTRIES = 2**20  # bounds a window's arrays, the circulant's blocks among them
_SHORTEST_PREDICTED = 256  # steps in a window; in fewer, the predictor costs more than it saves
_WIDE = 64  # entries per step beyond which a step is parallel enough for a march to win


class Effort(NamedTuple):
    """What a window took."""

    sweeps: Array
    marched: Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve_window(
    engine: Engine, window: Window, inverse: Circulant | None, forecast: Forecast | None
) -> tuple[Array, Effort]:
    """The root of the window's residual. `inverse` is None for a march alone."""
    if inverse is None:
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
    ys = ys + forecast.change
    linear = linear + window.linear_terms(jnp.pad(forecast.change, ((1, 0), (0, 0))))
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
        if inverse is None:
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


class WindowLayout(NamedTuple):
    """How the uniform steps are cut up and solved."""

    engine: Engine
    windows: int
    length: int


def lay_out_windows(engine: Engine, system: System, steps: int) -> WindowLayout:
    """Equal windows of whole blocks that cover `steps` steps."""
    size = len(system.u0)
    entries = size * (common_block(size, system.lam, system.mass) or size)
    # Short noisy paths come in batches, which are wide too.
    is_wide = entries > _WIDE or (system.noise is not None and steps <= _WINDOW_STEPS)
    if engine.accepts_march and is_wide:
        engine = MARCH
    longest = min(_WINDOW_STEPS, max(BLOCK, _WINDOW_ENTRIES // entries))
    longest = engine.picard.window or longest
    windows = max(1, math.ceil(steps / longest))
    return WindowLayout(engine, windows, BLOCK * max(1, math.ceil(steps / windows / BLOCK)))


class Uniform(NamedTuple):
    """The values after the start, and how they were found."""

    ys: Array
    efforts: Effort  # one entry per window
    wraps_around: Array


class _Padded(eqx.Module):
    """A force that ignores the steps past t1 that fill the last window, lest they blow up."""

    force: Force
    filler: Array

    def __call__(self, context: tuple[Any, Array], u: Array) -> Array:
        inner, live = context
        return self.force(inner, jnp.where(live, u, self.filler))


def _contexts(grid: Grid, ends: Array) -> Any:
    """For the steps that end at the positions `ends`, some of which may lie past t1."""
    return grid.contexts(grid.time(jnp.minimum(ends, grid.mesh.steps))), ends <= grid.mesh.steps


def _padded_window(
    grid: Grid, stepper: Stepper, past: Past, contexts: Any, source: Array | None
) -> Window:
    window = grid.window(stepper, past, contexts, len(contexts[1]))
    source = window.source if source is None else source
    return dataclasses.replace(window, force=_Padded(window.force, past.ys[-1]), source=source)


def uniform_steps(grid: Grid, start: Start, layout: WindowLayout, monitor: Monitor) -> Uniform:
    """Solve from the end of `start` to t1."""
    steps = grid.mesh.nodes - 1 - len(start.ys)
    stepper = start.stepper
    inverse = None
    if layout.engine.iterates:
        inverse = lax.stop_gradient(
            Circulant(grid.scheme, stepper, layout.engine.picard.circulant_epsilon)
        )

    predicts = (
        inverse is not None
        and steps >= FEWEST_PREDICTED_STEPS
        and layout.length > _SHORTEST_PREDICTED
    )
    predictor = Predictor(lax.stop_gradient(grid.scheme)) if predicts else None

    def ends(index: Array) -> Array:
        return grid.mesh.steps - steps + index * layout.length + jnp.arange(1, layout.length + 1)

    def advance(state: tuple[Past, Any], row: tuple[Any, ...]) -> tuple[Any, tuple[Array, Effort]]:
        (past, trend), (index, source, contexts) = state, row
        window = _padded_window(
            grid, stepper, past, contexts or _contexts(grid, ends(index)), source
        )
        forecast = None if predictor is None else predictor.forecast(trend)
        ys, effort = solve_window(layout.engine, window, inverse, forecast)
        monitor.poll_and_report(index, layout.windows, layout.length)
        trend = None if predictor is None else predictor.coefficients(lax.stop_gradient(ys))
        return (window.past_after(ys), trend), (ys, effort)

    no_trend = (
        jnp.zeros((PREDICTOR_DEGREE, start.ys.shape[1]), start.ys.dtype) if predicts else None
    )
    padding = ((0, layout.windows * layout.length - steps), (0, 0))
    sources = in_groups(jax.tree.map(lambda s: jnp.pad(s, padding), start.source), layout.length)
    indices = jnp.arange(layout.windows)
    # For a long run of a small system, all cores work out f's terms in t at once.
    contexts = jax.vmap(lambda index: _contexts(grid, ends(index)))(indices) if predicts else None
    ys, efforts = lax.scan(advance, (start.past, no_trend), (indices, sources, contexts))[1]
    wraps = jnp.array(False) if inverse is None else inverse.wraps_around(stepper, ys[0])
    return Uniform(ys.reshape(-1, ys.shape[-1])[:steps], efforts, wraps)
