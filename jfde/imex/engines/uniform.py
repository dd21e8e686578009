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
from jfde.imex.engines.circulant import Circulant
from jfde.imex.engines.march import in_groups
from jfde.imex.engines.options import Auto, Engine, March, Picard
from jfde.imex.engines.root import Effort, solve_window
from jfde.imex.engines.start import Start
from jfde.imex.scheme.grid import Grid
from jfde.imex.scheme.history import Past
from jfde.imex.scheme.mesh import BLOCK
from jfde.imex.scheme.window import Force, Window
from jfde.support.progress import Report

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
    entries = len(system.u0) * system.lam.shape[-1]
    if isinstance(engine, Auto) and entries > _WIDE:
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

    def __call__(self, context: tuple[Array, Array], u: Array) -> Array:
        t, live = context
        return self.force(t, jnp.where(live, u, self.filler))


def _padded_window(grid: Grid, past: Past, ends: Array, source: Array | None) -> Window:
    """The window whose steps end at the positions `ends`, some of which may lie past t1."""
    times = grid.time(jnp.minimum(ends, grid.mesh.steps))
    window = grid.window(grid.stepper(-1), past, times)
    return dataclasses.replace(
        window,
        force=_Padded(window.force, past.ys[-1]),
        contexts=(times, ends <= grid.mesh.steps),
        source=window.source if source is None else source,
    )


def uniform_steps(grid: Grid, start: Start, plan: Plan, report: Report | None) -> Uniform:
    """Solve from the end of `start` to t1."""
    steps = grid.mesh.nodes - 1 - len(start.ys)
    stepper = grid.stepper(-1)
    inverse = None
    if isinstance(plan.engine, Picard):
        inverse = lax.stop_gradient(Circulant(grid.scheme, stepper, plan.engine.circulant_epsilon))

    def advance(past: Past, row: tuple[Array, Any]) -> tuple[Past, tuple[Array, Effort]]:
        index, source = row
        first = grid.mesh.steps - steps + index * plan.length
        window = _padded_window(grid, past, first + jnp.arange(1, plan.length + 1), source)
        ys, effort = solve_window(plan.engine, window, inverse)
        if report:
            report((index + 1) / plan.windows)
        return window.past_after(ys), (ys, effort)

    padding = ((0, plan.windows * plan.length - steps), (0, 0))
    sources = in_groups(jax.tree.map(lambda s: jnp.pad(s, padding), start.source), plan.length)
    ys, efforts = lax.scan(advance, start.past, (jnp.arange(plan.windows), sources))[1]
    wraps = jnp.array(False) if inverse is None else inverse.wraps_around(stepper, ys[0])
    return Uniform(ys.reshape(-1, ys.shape[-1])[:steps], efforts, wraps)
