"""The first steps, where the solution is singular: graded, or with the paper's corrections."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.imex.engines.march import march_block
from jfde.imex.scheme.corrections import Corrections, CorrectionWeights, correction_weights
from jfde.imex.scheme.grid import Grid
from jfde.imex.scheme.history import Past
from jfde.imex.scheme.mesh import Mesh
from jfde.imex.scheme.window import Stepper, Window
from jfde.numerics.newton import newton
from jfde.support.progress import Monitor


class Start(NamedTuple):
    """The first values, and what they leave to the uniform steps."""

    ys: Array
    past: Past
    stepper: Stepper
    source: Array | None  # a row for each of the remaining steps


class Marching(NamedTuple):
    """What one block of steps leaves to the next."""

    past: Past
    factors: Array

    @classmethod
    def start(cls, grid: Grid) -> "Marching":
        return cls(grid.initial_past(), grid.stepper(0).factors)


def block_rows(mesh: Mesh, count: int) -> tuple[np.ndarray, ...]:
    """For the first so many blocks: the level, the position at the start, and whether the level
    ends with it."""
    first_nodes = mesh.block * np.arange(count)
    levels = np.searchsorted(mesh.first_nodes, first_nodes, side="right") - 1
    origins = mesh.origins[levels] + (first_nodes - mesh.first_nodes[levels]) * mesh.sizes[levels]
    return levels, origins, np.isin(first_nodes + mesh.block, mesh.first_nodes)


def block_at(grid: Grid, old: Marching, row: tuple[Any, ...]) -> tuple[Window, Array]:
    """The equations of a block, and the positions at the ends of its steps."""
    (level, origin, _), mesh = row, grid.mesh
    ends = origin + jnp.asarray(mesh.sizes)[level] * jnp.arange(1.0, mesh.block + 1)
    contexts = grid.contexts(grid.time(jnp.minimum(ends, mesh.steps)))
    return grid.window(grid.stepper(level, old.factors), old.past, contexts, mesh.block), ends


def after_block(
    grid: Grid, old: Marching, row: tuple[Any, ...], block: Window, ys: Array
) -> Marching:
    (level, _, ends_level), history, fs = row, grid.scheme.history, block.forces(ys[-3:])
    new = Marching(history.extend(old.past, ys, fs), old.factors)

    def coarsened() -> Marching:
        return Marching(history.coarsen(new.past, ys, fs), grid.stepper(level + 1).factors)

    return lax.cond(ends_level, coarsened, lambda: new)


def next_block(grid: Grid, old: Marching, row: tuple[Any, ...]) -> tuple[Marching, Array]:
    block = block_at(grid, old, row)[0]
    ys = march_block(block)
    return after_block(grid, old, row, block, ys), ys


def graded_start(grid: Grid, monitor: Monitor) -> Start:
    """March through the levels of the graded mesh."""
    count = sum(grid.mesh.levels) // grid.mesh.block

    def advance(old: Marching, row: tuple[Any, ...]) -> tuple[Marching, Array]:
        monitor.beat(row[0], count, grid.mesh.block)
        return next_block(grid, old, row[1:])

    rows = (np.arange(count), *block_rows(grid.mesh, count))
    end, ys = lax.scan(advance, Marching.start(grid), rows)
    return Start(ys.reshape(-1, ys.shape[-1]), end.past, grid.stepper(-1, end.factors), None)


def starting_steps(corrections: Corrections, p: int) -> int:
    """How many steps the paper's scheme must solve together."""
    return max(corrections.terms, p, 1)


def corrected_start(grid: Grid, corrections: Corrections) -> Start:
    """Solve together the steps that the corrections refer to, which makes them a known source."""
    scheme, steps = grid.scheme, grid.mesh.steps
    count = starting_steps(corrections, scheme.method.p)
    weights = correction_weights(
        corrections, scheme.method, grid.system.alpha, scheme.history, steps
    )
    _, b = scheme.history.coefficients(steps)
    curvature = jnp.pad(b[:-1], ((1, 0), (0, 0)))
    contexts = grid.contexts(grid.time(np.arange(1, count + 1)))
    window = grid.window(grid.stepper(0), grid.initial_past(), contexts, count)

    def source(ys: Array, rows: slice) -> Array:
        own = CorrectionWeights(*(w[rows] for w in weights))
        # The paper interpolates the first interval linearly: take its curvature back out.
        first = scheme.weighed(ys[0] - grid.system.u0)
        return _correction_terms(window, own, ys) + curvature[rows] * first

    def residual(ys: Array) -> Array:
        terms = source(ys, slice(count))
        if scheme.method.p and not scheme.method.implicit_in_f:
            change = window.forces(ys)[0] - window.past.fs[-1]
            terms = terms.at[0].add(window.stepper.weights.lam_new * change)
        defect = dataclasses.replace(window, source=terms).residual(ys)
        return jax.vmap(window.stepper.solve)(defect)

    ys = newton(residual, jnp.broadcast_to(grid.system.u0, window.source.shape))
    return Start(ys, window.past_after(ys), window.stepper, source(ys, slice(count, None)))


def _correction_terms(window: Window, weights: CorrectionWeights, ys: Array) -> Array:
    """The corrections on the right side of (3.8) or (3.14), given the first values."""

    def combine(table: Array, values: Array) -> Array:
        return jnp.sum(table * values[: table.shape[1]], axis=1)

    step = window.stepper.weights
    dy, df = ys - window.past.ys[-1], window.forces(ys) - window.past.fs[-1]
    integrals = combine(weights.lam, window.scheme.lam(dy)) + combine(weights.f, df)
    terms = step.scale * integrals - combine(weights.history, window.scheme.weighed(dy))
    if window.scheme.method.implicit_in_f:
        return terms
    return terms + step.lam_new * combine(weights.extrapolation, df)
