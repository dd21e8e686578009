"""Solving step by step, which is called a march, and the first steps of every solve.

A march takes its steps in short blocks. Within a block the history term is summed directly, and
between blocks the auxiliary variables are brought up to date, so the cost is O(N log N).

The solution is singular at t0. By default the first steps are graded towards it, and marched. With
the paper's correction terms they are equal, and those that the terms refer to are solved together.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jfde.imex.corrections import Corrections, CorrectionWeights, correction_weights
from jfde.imex.history import Past
from jfde.imex.mesh import BLOCK, Mesh
from jfde.imex.window import Force, Grid, ImplicitStep, Stepper, Window
from jfde.linalg.jacobians import Sparsity, block_jacobian
from jfde.linalg.matrices import Blocks, Matrix, added
from jfde.numerics.roots import newton
from jfde.support.progress import Monitor


def march(window: Window) -> Array:
    """The solution of a window whose length is a whole number of blocks."""

    def advance(past: Past, rows: tuple[Any, Array]) -> tuple[Past, Array]:
        block = dataclasses.replace(window, past=past, contexts=rows[0], source=rows[1])
        ys = march_block(block)
        return block.past_after(ys), ys

    rows = in_groups((window.contexts, window.source), BLOCK)
    return lax.scan(advance, window.past, rows)[1].reshape(window.source.shape)


class _Queued(NamedTuple):
    """One array holds the history terms of the steps to come, and behind them the values so far.
    With so little state, XLA compiles the loop of a simple scalar equation as a single kernel."""

    queue: Array
    waiting: Array
    y: Array
    f: Array
    explicit: Array  # the terms of the next step in y and f


def march_block(block: Window) -> Array:
    """The solution of a short window."""
    first, step = stepping(block)
    return lax.scan(lambda *x: (step(*x), None), first, block.contexts, len(block.source))[0].queue


def stepping(block: Window) -> tuple[_Queued, Callable[[_Queued, Any], _Queued]]:
    """The state before a short window, and the step from one state and a context to the next."""
    known, weights, solve = block.known(), block.stepper.weights, _step_solver(block)
    ahead = block.scheme.kernel.within[1 : len(known)]
    rows = np.arange(len(ahead), dtype=np.int8)[:, None]

    def explicit(y: Array, f_old: Array, f_now: Array) -> Array:
        return block.standstill(y) + weights.f_now * f_now + weights.f_old * f_old

    def step(old: _Queued, context: Any) -> _Queued:
        increment = solve(context, old.queue[0] + old.explicit, old.y)
        y, later = old.y + increment, ahead * block.scheme.weighed(increment)
        queue = jnp.concatenate([old.queue[1:] - jnp.where(rows < old.waiting, later, 0), y[None]])
        f = block.force(context, y)
        return _Queued(queue, old.waiting - 1, y, f, explicit(y, old.f, f))

    y, (f_old, f_now) = block.past.ys[-1], block.past.fs
    return _Queued(known, jnp.int8(len(ahead)), y, f_now, explicit(y, f_old, f_now)), step


def _step_solver(block: Window) -> Callable[[Any, Array, Array], Array]:
    """From a context, the known terms and y to the change of y over one step."""
    stepper, scheme = block.stepper, block.scheme
    if not scheme.method.implicit_in_f:
        return lambda context, explicit, y: stepper.solve(explicit)
    whole = stepper if scheme.sparsity is None else _with_jacobian(block, scheme.sparsity)

    def increment(context: Any, explicit: Array, y: Array) -> Array:
        def residual(new: Array) -> Array:
            terms = explicit + stepper.weights.f_new * block.force(context, new)
            if whole is stepper:
                return new - y - stepper.solve(terms)
            return whole.solve(stepper.pencil(new - y) - terms)

        if scheme.branch is None:
            return newton(residual, y) - y
        scale = stepper.weights.f_new
        is_first = ~jnp.any(block.past.auxiliary) & jnp.all(y == block.past.ys[0])
        rest = explicit / scale - scheme.lam(y)
        step = lax.stop_gradient(
            ImplicitStep(Partial(_forced, block.force, context, rest), y, scale)
        )
        return newton(residual, y, functools.partial(scheme.branch.corrected, step, is_first)) - y

    return increment


def _forced(force: Force, context: Any, rest: Array, u: Array) -> Array:
    return force(context, u) + rest


def _with_jacobian(block: Window, sparsity: Sparsity) -> Stepper:
    """A preconditioner that has f's Jacobian at the start of the block."""
    block, y = lax.stop_gradient((block, block.past.ys[-1]))
    context = jax.tree.map(lambda rows: rows[0], block.contexts)
    of_f = jax.linearize(lambda y: block.force(context, y), y)[1]
    if sparsity.block and isinstance(block.scheme.lam, Blocks):
        own: Matrix = block_jacobian(lambda x: of_f(x.astype(y.dtype)), sparsity.block, len(y))
    else:
        own = sparsity.jacobian(of_f, y.dtype)
    return Stepper(block.stepper.weights, added(own, block.scheme.lam, len(y)), block.scheme)


def in_groups(rows: Any, size: int) -> Any:
    """Split the leading axis of every leaf into groups of `size` rows."""
    return jax.tree.map(lambda leaf: leaf.reshape(-1, size, *leaf.shape[1:]), rows)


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
    (level, _, ends_level), history, fs = row, grid.scheme.history, block.f_values(ys[-3:])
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
        monitor.poll(row[0], count, grid.mesh.block)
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
    _, b = scheme.history.lag_weights(steps)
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
            change = window.f_values(ys)[0] - window.past.fs[-1]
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
    dy, df = ys - window.past.ys[-1], window.f_values(ys) - window.past.fs[-1]
    integrals = combine(weights.lam, window.scheme.lam(dy)) + combine(weights.f, df)
    terms = step.scale * integrals - combine(weights.history, window.scheme.weighed(dy))
    if window.scheme.method.implicit_in_f:
        return terms
    return terms + step.lam_new * combine(weights.extrapolation, df)
