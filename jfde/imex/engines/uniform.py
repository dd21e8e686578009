"""The uniform steps after the start, one window at a time.

Windows keep each FFT in cache and make Picard contract faster than it would over the whole
interval; the modes carry the history from one to the next.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jfde.equations.system import System
from jfde.imex.engines import predictor
from jfde.imex.engines.circulant import Circulant
from jfde.imex.engines.march import in_groups
from jfde.imex.engines.options import Auto, Engine, March, Picard
from jfde.imex.engines.root import Effort, solve_window
from jfde.imex.engines.start import Start
from jfde.imex.scheme.grid import Grid
from jfde.imex.scheme.history import Past
from jfde.imex.scheme.mesh import BLOCK
from jfde.imex.scheme.window import Force, Stepper, Window
from jfde.linalg.matrices import common_block
from jfde.support.progress import Monitor

_WINDOW_STEPS = 2048
_WINDOW_ENTRIES = 2**20  # bounds a window's arrays, the circulant's blocks among them
_WIDE = 64  # entries per step beyond which a step is parallel enough for a march to win


class Plan(NamedTuple):
    """How the uniform steps are cut up and solved."""

    engine: Engine
    windows: int
    length: int


def plan_windows(engine: Engine, system: System, steps: int) -> Plan:
    """Equal windows of whole blocks that cover `steps` steps."""
    size = len(system.u0)
    entries = size * (common_block(size, system.lam, system.mass) or size)
    # Short noisy paths come in batches, which are wide too.
    is_wide = entries > _WIDE or (system.noise is not None and steps <= _WINDOW_STEPS)
    if isinstance(engine, Auto) and is_wide:
        engine = March()
    longest = min(_WINDOW_STEPS, max(BLOCK, _WINDOW_ENTRIES // entries))
    if isinstance(engine, Picard) and engine.window:
        longest = engine.window
    windows = max(1, math.ceil(steps / longest))
    return Plan(engine, windows, BLOCK * max(1, math.ceil(steps / windows / BLOCK)))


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


def uniform_steps(grid: Grid, start: Start, plan: Plan, monitor: Monitor) -> Uniform:
    """Solve from the end of `start` to t1."""
    steps = grid.mesh.nodes - 1 - len(start.ys)
    stepper = start.stepper
    inverse = None
    if isinstance(plan.engine, Picard):
        inverse = lax.stop_gradient(Circulant(grid.scheme, stepper, plan.engine.circulant_epsilon))

    foresees = inverse is not None and steps >= predictor.FEWEST_STEPS and plan.length > 256
    seer = predictor.Predictor(lax.stop_gradient(grid.scheme)) if foresees else None

    def ends(index: Array) -> Array:
        return grid.mesh.steps - steps + index * plan.length + jnp.arange(1, plan.length + 1)

    def advance(state: tuple[Past, Any], row: tuple[Any, ...]) -> tuple[Any, tuple[Array, Effort]]:
        (past, trend), (index, source, contexts) = state, row
        window = _padded_window(
            grid, stepper, past, contexts or _contexts(grid, ends(index)), source
        )
        forecast = None if seer is None else seer.forecast(trend)
        ys, effort = solve_window(plan.engine, window, inverse, forecast)
        monitor.passing(index, plan.windows, plan.length)
        trend = None if seer is None else seer.coefficients(lax.stop_gradient(ys))
        return (window.past_after(ys), trend), (ys, effort)

    level = jnp.zeros((predictor.DEGREE, start.ys.shape[1]), start.ys.dtype) if foresees else None
    padding = ((0, plan.windows * plan.length - steps), (0, 0))
    sources = in_groups(jax.tree.map(lambda s: jnp.pad(s, padding), start.source), plan.length)
    indices = jnp.arange(plan.windows)
    # For a long run of a small system, all cores work out f's terms in t at once.
    contexts = jax.vmap(lambda index: _contexts(grid, ends(index)))(indices) if foresees else None
    ys, efforts = lax.scan(advance, (start.past, level), (indices, sources, contexts))[1]
    wraps = jnp.array(False) if inverse is None else inverse.wraps_around(stepper, ys[0])
    return Uniform(ys.reshape(-1, ys.shape[-1])[:steps], efforts, wraps)
